"""Runs one op of the source on its own, in the stock interpreter, and brackets its rounding."""

import copy
from collections.abc import Mapping

import numpy as np

from bnnconv.analysis.probing import invoke
from bnnconv.graph import Graph, Model, Op, Tensor, write
from bnnconv.graph.evaluate import ELEMENTWISE, activation_of
from bnnconv.runtime import Interpreter
from bnnconv.verification.measures import Streams
from bnnconv.verification.taps import has_weights

# Of a tensor's RMS: well above what the order of a float32 sum can change, and far below a flipped sign's effect.
_ROUNDING = 1e-4


def run_alone(model: Model, op: Op, known: Mapping[Tensor, Streams]) -> list[Streams]:
    """Return the op's outputs. `known` has all of its inputs but the constants."""
    stand_ins = {x: _unlinked(x) for x in (*op.inputs, *op.outputs) if x}
    fed = [x for x in dict.fromkeys(op.inputs) if x and x in known]
    for x in fed:
        stand_ins[x].shape = known[x][0].shape
    twin = Op(op.kind, [x and stand_ins[x] for x in op.inputs], [stand_ins[y] for y in op.outputs], op.options)
    twin.version, twin.stored, twin.intermediates = op.version, op.stored, op.intermediates
    rounds = bool(fed) and op.output.dtype == np.float32 and (has_weights(op) or op.kind in ("MUL", "DIV"))
    if activation := rounds and activation_of(op):
        twin.options["fusedActivationFunction"] = 0
    interpreter = Interpreter(write(Model([Graph([stand_ins[x] for x in fed], twin.outputs), *model.graphs[1:]])))
    count = max((len(known[x]) for x in fed), default=1)
    runs = [invoke(interpreter, [known[x][index % len(known[x])] for x in fed]) for index in range(count)]
    outputs: list[Streams] = list(zip(*runs, strict=True))
    if rounds:
        outputs[0] = _bracketed(outputs[0])
    if activation:
        outputs[0] = [ELEMENTWISE[activation.name](stream) for stream in outputs[0]]
    return outputs


def _unlinked(tensor: Tensor) -> Tensor:
    twin = copy.copy(tensor)
    twin.producer, twin.consumers = None, []
    return twin


def _bracketed(streams: Streams) -> Streams:
    """Whole numbers are left alone: they are binary sums, which no order of addition changes."""
    values = streams[0]
    if not values.ndim or not np.isfinite(values).all() or np.array_equal(values, np.rint(values)):
        return streams
    squares = np.square(values).reshape(-1, values.shape[-1]).mean(axis=0)
    slack = _ROUNDING * np.sqrt(np.maximum(squares, squares.mean()))
    return [values, np.minimum.reduce(streams) - slack, np.maximum.reduce(streams) + slack]
