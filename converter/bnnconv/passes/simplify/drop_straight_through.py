"""Remove what a hand-written quantiser needs only for its gradient or its shape.

x + stop_gradient(q - x)          ->  q
where(c, ones_like(x), ...)       ->  where(c, 1, ...)
"""

from collections import Counter

from bnnconv.analysis.chain import variables
from bnnconv.graph import Graph, Op, Tensor, constant
from bnnconv.graph.evaluate import ELEMENTWISE, activation_of, evaluate
from bnnconv.spec.bits import Array

_SIGNS = {"ADD": (1, 1), "SUB": (1, -1), "NEG": (-1,)}
_DEPTH = 3
_MAX_ANCESTORS = 64


def drop_straight_through(graph: Graph) -> None:
    for op in graph.ops():
        if op.alive and op.kind in ELEMENTWISE and not op.output.quantization:
            _use_scalars(graph, op)
            if survivor := _only_term(op):
                replacement = (
                    Op(activation_of(op).name, [survivor], [op.output.like()]).output if activation_of(op) else survivor
                )
                graph.replace(op.output, replacement)


def _only_term(op: Op) -> Tensor | None:
    """Return the one tensor that is left when a small sum's terms have cancelled."""
    if op.kind not in _SIGNS or op.output.dtype.kind != "f":
        return None
    sums = [list(zip(filter(None, op.inputs), _SIGNS[op.kind], strict=True))]
    for _ in range(_DEPTH):
        sums = [expanded for terms in sums for expanded in _expansions(terms)]
        for terms in sums:
            weights: Counter[Tensor] = Counter()
            for tensor, sign in terms:
                weights[tensor] += sign
            match [(tensor, weight) for tensor, weight in weights.items() if weight]:
                case [(tensor, 1)] if tensor.shape == op.output.shape and tensor.data is None:
                    return tensor if all(_are_related(tensor, other) for other in weights) else None
    return None


def _are_related(a: Tensor, b: Tensor) -> bool:
    """Whether both come of one tensor, as a quantiser's terms do. Adding and subtracting anything else may round."""
    return not _ancestors(a).isdisjoint(_ancestors(b))


def _ancestors(tensor: Tensor) -> set[Tensor]:
    found = [tensor] if tensor.data is None else []
    for y in found:
        if y.producer and y.producer.kind in ELEMENTWISE and len(found) < _MAX_ANCESTORS:
            found += [x for x in variables(y.producer) if x not in found]
    return set(found)


def _expansions(terms: list[tuple[Tensor, int]]) -> list[list[tuple[Tensor, int]]]:
    """Return the sum with each term in turn replaced by the terms that make it."""
    return [
        [*terms[:i], *terms[i + 1 :], *((op[j], sign * inner) for j, inner in enumerate(_SIGNS[op.kind]))]
        for i, (tensor, sign) in enumerate(terms)
        if (op := tensor.made_by(*_SIGNS)) and not activation_of(op)
    ]


def _use_scalars(graph: Graph, op: Op) -> None:
    fills = {tensor: value for tensor in variables(op) if (value := _fill_value(tensor, _DEPTH)) is not None}
    if fills and any(tensor not in fills and tensor.shape == op.output.shape for tensor in variables(op)):
        for index, tensor in enumerate(op.inputs):
            if tensor in fills:
                graph.rewire(op, index, constant(fills[tensor], tensor.dtype))
        if op.kind == "SELECT":  # does not broadcast
            op.kind, op.stored, op.version = "SELECT_V2", None, 1


def _fill_value(tensor: Tensor, depth: int) -> Array | None:
    """Return the one value that fills a tensor."""
    op = tensor.producer
    if op is None or not depth:
        return tensor.data.reshape(()) if tensor.data is not None and tensor.data.size == 1 else None
    if op.kind == "ZEROS_LIKE":
        return constant(0, tensor.dtype).value
    if op.kind in ("FILL", "BROADCAST_TO"):
        return _fill_value(op[1 if op.kind == "FILL" else 0], depth - 1)
    if op.kind not in ELEMENTWISE:
        return None
    values = [value for x in filter(None, op.inputs) if (value := _fill_value(x, depth - 1)) is not None]
    return evaluate(op, values) if len(values) == len(op.inputs) else None
