"""A binary depthwise convolution and the binary 1x1 one after it  ->  one binary convolution.

The sums between the two are not bits, but the product of two signs is a sign:
`weights[o, h, w, c] = pointwise[o, c] * depthwise[c, h, w]`.
"""

from dataclasses import replace

import numpy as np

from bnnconv.analysis.layout import RESHAPES
from bnnconv.analysis.levels import two_levels
from bnnconv.analysis.linear import CONV, DEPTHWISE, BinaryWeights, Linear
from bnnconv.analysis.padding import unpadded
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.spec.geometry import Window

# The merged layer does this many binary multiply-accumulates for each float one that it saves,
# and a Pi does about this many in the time of one.
_MAX_TAPS = 25


def merge_separable(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == CONV and (first := op[0].made_by(DEPTHWISE)) and graph.only_consumer(op[0]):
            _merge(graph, first, op)


def _merge(graph: Graph, first: Op, second: Op) -> None:
    depthwise, pointwise = Linear.of(first), Linear.of(second)
    if not depthwise or not pointwise or depthwise.activation or pointwise.groups > 1:
        return
    if replace(pointwise.window, same=False) != Window() or depthwise.weights[0].size > _MAX_TAPS:
        return
    x = unpadded(depthwise)[0]
    if not two_levels(x) or not all(BinaryWeights.of(layer.weights) for layer in (depthwise, pointwise)):
        return
    # With a depth multiplier the input is repeated, so its channels come in the order [copy, channel].
    copies = len(depthwise.weights) // depthwise.groups
    order = np.arange(len(depthwise.weights)).reshape(-1, copies).T.ravel()
    weights = (pointwise.weights * depthwise.weights.transpose(3, 1, 2, 0))[..., order]
    if not BinaryWeights.of(weights):
        return
    bias = pointwise.bias + pointwise.response(depthwise.bias)
    merged = Linear(
        CONV,
        _repeated(depthwise.input, x, copies),
        weights,
        bias,
        depthwise.window,
        pointwise.activation,
        pointwise.name,
    )
    graph.replace(second.output, merged.build())


def _repeated(padded: Tensor, x: Tensor, copies: int) -> Tensor:
    """Repeat the channels of `x`, and redo on the result the padding that leads from `x` to `padded`."""
    if copies == 1:
        return padded
    if padded is x or not (op := padded.producer):
        return build.concatenate([x] * copies, -1)
    source, shape = _repeated(op[0], x, copies), (*padded.shape[:-1], padded.channels * copies)
    if op.kind in RESHAPES:
        return build.reshape(source, shape)
    return op.copy([source, *op.inputs[1:]], padded.like(shape=shape)).output
