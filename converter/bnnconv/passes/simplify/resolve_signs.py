"""sign(x) before a layer  ->  where(x >= 0, 1, -1), if x can be 0 only by an accident of rounding.

A bare sign gives 0 at 0, so it has three values. Where a zero can come about by design, the sign stays, the layer runs
as a ternary one, and it is told why.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.binary_layer import MANY_INPUT_VALUES, MANY_OF_BOTH, MANY_WEIGHT_VALUES
from bnnconv.analysis.chain import Chain, variables
from bnnconv.analysis.landings import Landings, after_chain, landings_of, of_data, whole_weights
from bnnconv.analysis.levels import two_levels
from bnnconv.analysis.linear import BinaryWeights, Linear, as_int8
from bnnconv.analysis.padding import unpadded
from bnnconv.graph import Graph, Op, Refusal, Tensor, build, constant
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.graph.schema import Activation

_ADVICE = "To make it binary, write where({0} >= 0, 1.0, -1.0) for sign({0})"
_MEANT_AS_TERNARY = 0.1  # weights of which this share is 0
_MOVES = (*layout.SELECTIONS, *layout.PADS, "CONCATENATION", "SPACE_TO_BATCH_ND")


def resolve_signs(graph: Graph) -> None:
    known = {x: of_data("the model's input can land there") for x in graph.inputs}
    kept: dict[Op, str] = {}
    for op in graph.ops():
        layer = Linear.of(op)
        if not (layer or op.kind == "TRANSPOSE_CONV"):
            continue
        signs = _bare_signs(op[0 if layer else 2])
        if signs and layer and not (BinaryWeights.of(layer.weights) or _zero_weights(layer)):
            continue
        for sign in signs:
            if sign.alive and sign not in kept:
                if (found := _landings(sign[0], known)).reaches_zero.any():
                    kept[sign] = found.origin
                else:
                    graph.replace(sign.output, _two_valued(sign[0]))
        if layer:
            op.refusal = _reason(
                replace(layer, input=op[0]), [kept[sign] for sign in signs if sign in kept and not _reads_signs(sign)]
            )
    for op in dict.fromkeys(op for sign in kept for op in _layers_before(sign[0])):
        _keep_sums_exact(graph, op)


def _reason(layer: Linear, origins: list[str]) -> Refusal | None:
    causes = [f"sign gives 0 at 0, and {origins[0]}. {_ADVICE.format('x')}"] if origins else []
    if 0 < (zeros := _zero_weights(layer)) < _MEANT_AS_TERNARY * layer.weights.size:
        if not origins and not two_levels(unpadded(layer)[0]):
            return None
        causes += [
            f"{zeros} of its weights {'is' if zeros == 1 else 'are'} exactly 0, as sign(0) is. {_ADVICE.format('w')}"
        ]
    reason = MANY_OF_BOTH if len(causes) > 1 else MANY_INPUT_VALUES if origins else MANY_WEIGHT_VALUES
    return Refusal(f"{reason}: {'. Also, '.join(causes)}", is_quantized=True) if causes else None


def _zero_weights(layer: Linear) -> int:
    """Count the zeros that alone keep the weights from being binary."""
    if layer.weights.all() or BinaryWeights.of(layer.weights):
        return 0
    signs, _, is_ternary = as_int8(layer.weights, steps=1)
    return int((signs[signs.any(axis=(1, 2, 3))] == 0).sum()) if is_ternary else 0


def _above(x: Tensor, joins: bool) -> Iterator[Op]:
    """Yield the ops that lead to `x` without weighing anything, and those where that ends."""
    reached = [x]
    for op in filter(None, (tensor.producer for tensor in reached)):
        yield op
        is_passed = op.kind in ELEMENTWISE and (joins or (op.kind != "SIGN" and len(variables(op)) == 1))
        if is_passed or op.kind in _MOVES or (joins and op.kind in ("AVERAGE_POOL_2D", "MEAN")):
            reached += [source for source in variables(op) if source.dtype == np.float32 and source not in reached]


def _bare_signs(x: Tensor) -> list[Op]:
    """Larq's sign(sign(x) + 0.1) and Heaviside's function have two values already."""
    signs = [op for op in _above(x, joins=False) if op.kind == "SIGN" and not _is_larqs(op)]
    return [] if not signs or two_levels(x) else [sign for sign in signs if not two_levels(sign.output)]


def _reads_signs(sign: Op) -> bool:
    """As Larq's SteTern does, whose zeros are meant."""
    return any(op.kind == "SIGN" for op in Chain.ending_at(sign[0]).ops)


def _is_larqs(sign: Op) -> bool:
    """A quick look at the inner sign's three values, which spares most Keras models a search."""
    inner = next((op for op in Chain.ending_at(sign[0]).ops if op.kind == "SIGN"), None)
    chain = inner and Chain.between(inner.output, sign.output)
    return bool(chain and chain(np.array([[-1], [0], [1]])).all())


def _layers_before(x: Tensor) -> Iterator[Op]:
    return (op for op in _above(x, joins=True) if Linear.of(op))


def _landings(wanted: Tensor, known: dict[Tensor, Landings]) -> Landings:
    """Not recursive, since a trunk can be hundreds of ops deep."""
    pending = [wanted]
    while pending:
        tensor = pending[-1]
        op, chain = tensor.producer, Chain.ending_at(tensor)
        if tensor in known:
            pending.pop()
        elif op is None or tensor.quantization:
            known[tensor] = of_data("its input is a constant or an integer")
        elif missing := [x for x in ([chain.source] if chain.ops else variables(op)) if x not in known]:
            pending += missing
        else:
            known[tensor] = after_chain(chain, known[chain.source]) if chain.ops else landings_of(op, known)
    # A batch norm's are many, and quick to find again.
    return known.pop(wanted) if Chain.ending_at(wanted).ops else known[wanted]


def _two_valued(x: Tensor) -> Tensor:
    zero, one, minus_one = (constant(value, x.dtype) for value in (0, 1, -1))
    is_positive = Op("GREATER_EQUAL", [x, zero], [x.like(dtype=bool)]).output
    return Op("SELECT_V2", [is_positive, one, minus_one], [x.like()]).output


def _keep_sums_exact(graph: Graph, op: Op) -> None:
    """Take out the scale that a batch norm has left in weights of ±1: ±0.1 do not cancel to 0 as they do."""
    if not (layer := Linear.of(op)):
        return
    integers, scale = whole_weights(layer.weights) or (layer.weights, np.ones(1))
    if (scale != 1).any():
        plain = replace(layer, weights=integers, bias=np.zeros_like(layer.bias), activation=Activation.NONE).build()
        if plain.producer:
            plain.producer.refusal = op.refusal
        y = build.affine(plain, scale, layer.bias)
        graph.replace(op.output, build.elementwise(layer.activation.name, y) if layer.activation else y)
