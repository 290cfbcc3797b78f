"""A float layer with a two-valued input and two-valued weights  ->  BThreshold, BConv2d, and plain arithmetic.

The threshold sits midway between the input's values, and the convolution gives its raw sums.
Later passes move the one up and fold the arithmetic into the other.
"""

from dataclasses import replace

import numpy as np

from bnnconv import bits, ops
from bnnconv.analysis import layout
from bnnconv.analysis.binary_layer import BinaryLayer, as_binary
from bnnconv.analysis.linear import DENSE, Linear
from bnnconv.bits import Array
from bnnconv.graph import Graph, Tensor, build


def binarize(graph: Graph) -> None:
    for op in graph.ops():
        if (layer := Linear.of(op)) and isinstance(binary := as_binary(layer), BinaryLayer):
            graph.replace(op.output, _build(binary, op.output))


def _build(binary: BinaryLayer, output: Tensor) -> Tensor:
    layer, weights = binary.layer, binary.weights
    if layer.kind != DENSE:
        layer = replace(layer, input=layout.as_image(layer.input))
    packed = build.threshold(layer.input, binary.levels.middle)
    options = {"channels": layer.input.channels, **layer.window.to_options()}
    options |= {"groups": layer.groups} if layer.groups > 1 else {}
    options |= {"pad_value": binary.pad_value} if binary.pad_value else {}

    def raw_sums(negative: Array) -> Tensor:
        sums = output.like(shape=(*layer.output_shape()[:-1], len(negative)))
        one, zero = np.ones(len(negative), np.float32), np.zeros(len(negative), np.float32)
        build.custom(ops.BCONV, sums, options, input=packed, filter=bits.pack(negative), multiplier=one, offset=zero)
        return sums.of_layer(layer.name)

    y = raw_sums(weights.negative)
    if weights.shift.any():  # 0/1 weights are ±1 weights plus a constant, which weighs the window's own sum
        windows = raw_sums(np.zeros_like(weights.negative[: 1 if layer.groups == 1 else None]))
        weighed = build.elementwise("MUL", windows, weights.shift)
        weighed.shape = y.shape
        y = build.elementwise("ADD", y, weighed)
    # Adding the input's own offset before scaling keeps a sum of exactly 0 at 0.
    lift = layer.response(binary.levels.middle) / np.where(weights.scale, weights.scale, 1)
    whole = np.rint(lift)
    y = build.affine(y, 1, np.where(np.abs(lift - whole) < 1e-3, whole, lift))
    y = build.affine(y, weights.scale, layer.bias)
    return build.elementwise(layer.activation.name, y) if layer.activation else y
