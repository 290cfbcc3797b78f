"""Runs a graph's ops one at a time, in the stock interpreter, and brackets their rounding."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.chain import variables
from bnnconv.analysis.probing import interpreter_for, invoke
from bnnconv.graph import Graph, Model, Op, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE, activation_of, real_values
from bnnconv.runtime import Interpreter
from bnnconv.spec import ops
from bnnconv.spec.bits import Array
from bnnconv.verification.measures import ROUNDING, Streams
from bnnconv.verification.taps import has_weights

_MOVES = (*layout.SELECTIONS, *layout.PADS, "CONCATENATION", "PACK", "SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND")
_INEXACT = ("DIV", "EXP", "LOGISTIC", "MUL", "TANH")  # of the elementwise ops
_JUMP = 100 * ROUNDING  # streams that are further apart than this have fallen on two sides of an edge
_MAX_TURNS = 1 << 16

Learner = Callable[[Tensor, Streams], Streams]  # sees each tensor, and returns what to go on from


class BracketingRun:
    def __init__(self, model: Model, int8_layers: set[str]) -> None:
        """The layers `int8_layers` may be a step out once their outputs are rounded."""
        self._model, self._int8_layers = model, int8_layers
        self._interpreters: dict[Op, Interpreter] = {}  # of the loops' ops, which run many times
        # Tensors that their streams no longer bound, since a layer has summed values that are on an edge.
        self.on_edge: set[Tensor] = set()

    def __call__(self, graph: Graph, inputs: Sequence[Streams], learn: Learner = lambda _, x: x) -> list[Streams]:
        every_op = graph.ops()
        uses = Counter([*graph.outputs, *(x for op in every_op for x in op.inputs)])
        known = {x: learn(x, streams) for x, streams in zip(graph.inputs, inputs, strict=True)}
        for op in every_op:
            operands = [known.get(x) or [x.value] for x in op.inputs if x and (x in known or x.data is not None)]
            results = self._control(op, operands) if op.kind in ("IF", "WHILE") else self._run(op, known, graph)
            if any(x in self.on_edge for x in op.inputs) or (has_weights(op) and _has_jumped(operands)):
                self.on_edge.update(op.outputs)
            known |= {y: learn(y, streams) for y, streams in zip(op.outputs, results, strict=True)}
            uses.subtract(op.inputs)
            for spent in (x for x in op.inputs if x and not uses[x]):
                known.pop(spent, None)
        return [known.get(y) or [y.value] for y in graph.outputs]

    def _control(self, op: Op, values: list[Streams]) -> list[Streams]:
        graphs = {name[:4]: self._model.graphs[index] for name, index in op.options.items()}
        edges, doubts = len(self.on_edge), []

        def holds(condition: Streams) -> bool:
            doubts.append(len({bool(stream.all()) for stream in condition}) > 1)
            return bool(condition[0].all())

        if op.kind == "IF":
            values = self(graphs["then" if holds(values[0]) else "else"], values[1:])
        while op.kind == "WHILE" and len(doubts) < _MAX_TURNS and holds(self(graphs["cond"], values)[0]):
            values = self(graphs["body"], values)
        if any(doubts) or len(self.on_edge) > edges:
            self.on_edge.update(op.outputs)
        return values

    def _run(self, op: Op, known: dict[Tensor, Streams], graph: Graph) -> list[Streams]:
        fed = [x for x in dict.fromkeys(op.inputs) if x and x in known]
        if op.kind == "DEQUANTIZE" and op[0].data is not None:  # XNNPACK fails on one that feeds no layer
            return [[real_values(op[0])]]
        rounds = bool(fed) and op.output.dtype == np.float32 and _rounds(op)
        activation = activation_of(op) if op.output.dtype == np.float32 else None  # applied here, after the brackets
        interpreter = self._interpreters.get(op) or self._interpreter(op, {x: known[x] for x in fed}, bool(activation))
        if graph is not self._model.main:
            self._interpreters[op] = interpreter
        count = max((len(known[x]) for x in fed), default=1)
        cases = [[known[x][index % len(known[x])] for x in fed] for index in range(count)]
        if count > 1 and not (op.kind in ELEMENTWISE or op.kind in _MOVES or has_weights(op)):
            cases += _mixed(cases[1], cases[2])  # a softmax, for one, ignores what moves all its inputs alike
        outputs: list[Streams] = list(zip(*(invoke(interpreter, case) for case in cases), strict=True))
        outputs = [[y[0], np.minimum.reduce(y), np.maximum.reduce(y)] if len(y) > 3 else y for y in outputs]
        if rounds:
            outputs[0] = _bracketed(outputs[0])
        if activation:
            outputs[0] = [ELEMENTWISE[activation.name](stream) for stream in outputs[0]]
        if op.kind in ("FLOOR", "QUANTIZE") and _layer_before(op) in self._int8_layers:
            outputs[0] = _a_step_wider(outputs[0])
        return outputs

    def _interpreter(self, op: Op, fed: dict[Tensor, Streams], without_activation: bool) -> Interpreter:
        stand_ins = {x: x.unlinked() for x in (*op.inputs, *op.outputs) if x}
        for x, streams in fed.items():
            stand_ins[x].shape = streams[0].shape
        twin = op.on(stand_ins)
        if without_activation:
            twin.options["fusedActivationFunction"] = 0
        return interpreter_for(Graph([stand_ins[x] for x in fed], twin.outputs), self._model)


def _rounds(op: Op) -> bool:
    if op.kind in ELEMENTWISE:
        return op.kind in _INEXACT
    return has_weights(op) or (op.kind not in _MOVES and op.kind not in ops.RECORDS)


def _layer_before(op: Op) -> str | None:
    """Name the layer whose output this op reads, perhaps scaled, pooled or reshaped."""
    while (x := next(iter(variables(op)), None)) and x.producer and not has_weights(op := x.producer):
        if op.kind not in ELEMENTWISE and op.kind not in _MOVES:
            return None
    return op.layer if has_weights(op) else None


def _mixed(low: Sequence[Array], high: Sequence[Array]) -> list[list[Array]]:
    masks = [np.random.default_rng(0).random(x.shape) < 0.5 for x in low]
    return [[np.where(*parts) for parts in zip(masks, a, b, strict=True)] for a, b in ((low, high), (high, low))]


def _has_jumped(operands: Sequence[Streams]) -> bool:
    def is_split(streams: Streams) -> bool:
        values = np.asarray(streams, np.float32)
        return bool(np.ptp(values, axis=0).max(initial=0) > _JUMP * np.abs(values[0]).max(initial=0))

    return any(len(streams) > 1 and is_split(streams) for streams in operands)


def _bracketed(streams: Streams) -> Streams:
    """Whole numbers are left alone: they are binary sums, which no order of addition changes."""
    values = streams[0]
    if not values.size or not np.isfinite(values).all() or np.array_equal(values, np.rint(values)):
        return streams
    squares = np.square(values).reshape(-1, *values.shape[-1:]).mean(axis=0)
    slack = ROUNDING * np.sqrt(np.maximum(squares, squares.mean()))
    return [values, np.asarray(np.minimum.reduce(streams) - slack), np.asarray(np.maximum.reduce(streams) + slack)]


def _a_step_wider(streams: Streams) -> Streams:
    values = streams[0]
    limits = np.iinfo(values.dtype) if values.dtype.kind in "iu" else np.finfo(values.dtype)
    low, high = np.minimum.reduce(streams) - np.float32(1), np.maximum.reduce(streams) + np.float32(1)
    return [values, *np.clip([low, high], limits.min, limits.max).astype(values.dtype)]
