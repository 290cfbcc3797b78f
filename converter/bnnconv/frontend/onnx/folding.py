"""What goes into a layer's weights, as TensorFlow's converter would put it there for a Keras model."""

import math
from dataclasses import replace

import numpy as np

from bnnconv.analysis.chain import Chain
from bnnconv.analysis.layout import keeps_channels
from bnnconv.analysis.line import Line, lines_after
from bnnconv.analysis.linear import DENSE, BinaryWeights, Linear, as_int8
from bnnconv.graph import Graph, Tensor, build, constant
from bnnconv.graph.evaluate import BOUNDS
from bnnconv.graph.schema import Activation
from bnnconv.spec.bits import Array

_ACTIVATIONS = {BOUNDS.get(x.name, (-np.inf, np.inf)): x for x in Activation if x != Activation.TANH}


def fold_transposes(graph: Graph) -> None:
    """A dense layer whose outputs are reshaped to an image writes them channels last at once."""
    for op in graph.ops():
        if op.kind != "TRANSPOSE" or op[1].value[0] or not (reshape := op[0].made_by("RESHAPE")):
            continue
        chain = Chain.ending_at(reshape[0])
        layer, inner = Linear.of(chain.source.producer), [size or 0 for size in op[0].shape[1:]]
        if not layer or layer.kind != DENSE or chain.source.shape != (op[0].shape[0], math.prod(inner)):
            continue
        users = {*chain.ops, reshape, op}
        if any(
            x in graph.outputs or not users.issuperset(x.consumers)
            for x in (chain.source, *(y.output for y in users - {op}))
        ):
            continue
        order = np.arange(chain.source.channels).reshape(inner).transpose(op[1].value[1:] - 1).ravel()
        made = {chain.source: replace(layer, weights=layer.weights[order], bias=layer.bias[order]).build()}
        for link in chain.ops:
            inputs = [made.get(x) or _reordered(x, order) for x in filter(None, link.inputs)]
            made[link.output] = link.copy(inputs, link.output.like()).output
        graph.replace(op.output, build.reshape(made[chain.output], op.output.shape))


def _reordered(operand: Tensor, order: Array) -> Tensor:
    return constant(operand.value[..., order]) if operand.channels > 1 else operand


def fold_lines(graph: Graph) -> None:
    """A real-valued layer, then a bias, a batch norm or a ReLU  ->  one builtin."""
    for op in graph.ops():
        layer = Linear.of(op) if op.alive else None
        # Sums of weights that are ±1 or 0 are exact, which a sign at 0 relies on. A scale folded in would spoil that.
        if not layer or BinaryWeights.of(layer.weights) or as_int8(layer.weights, steps=1)[2]:
            continue
        reader = graph.only_consumer(op.output)
        reshape = reader if reader and reader.kind == "RESHAPE" and keeps_channels(reader) else None  # of a 1-D layer
        start = (reshape or op).output
        *_, (end, line) = (found for found in lines_after(graph, start) if _activation(found[1]) is not None)
        if end is not start:
            weights = layer.weights * line.scale.astype(np.float32)[:, None, None, None]
            bias = line.unbounded()(layer.bias)
            y = replace(layer, weights=weights, bias=bias, activation=Activation(_activation(line) or 0)).build()
            graph.replace(end, reshape.copy([y, reshape[1]], end.like()).output if reshape else y)


def _activation(line: Line) -> Activation | None:
    is_uniform = (line.low == line.low[0]).all() and (line.high == line.high[0]).all()
    return _ACTIVATIONS.get((line.low[0], line.high[0])) if is_uniform else None
