"""A float layer with a two-valued input and two-valued weights  ->  BThreshold, BConv2d, and plain arithmetic.

The threshold sits midway between the input's values, and the convolution gives its raw sums.
Later passes move the one up and fold the arithmetic into the other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.bconv import convolution
from bnnconv.analysis.binary_layer import BinaryLayer, as_binary
from bnnconv.analysis.linear import DENSE, LINEAR, Linear
from bnnconv.graph import Graph, Refusal, Tensor, build
from bnnconv.spec.bits import Array


def binarize_layers(graph: Graph, objection: Callable[[BinaryLayer], Refusal | None] = lambda _: None) -> None:
    """`objection` speaks for a target that cannot run every binary layer."""
    for op in graph.ops():
        if op.kind.startswith("CONV_3D"):
            op.refusal = Refusal("there is no binary 3-D convolution")
        elif op.kind in LINEAR:
            layer = Linear.or_reason(op)
            binary = as_binary(layer) if isinstance(layer, Linear) else Refusal(layer)
            if isinstance(binary, Refusal):
                op.refusal = op.refusal or binary  # an earlier pass knew more
            elif refusal := objection(binary):
                op.refusal = refusal
            else:
                graph.replace(op.output, _build(binary))


def _build(binary: BinaryLayer) -> Tensor:
    layer, weights = binary.layer, binary.weights
    if layer.kind != DENSE:
        layer = replace(layer, input=layout.as_image(layer.input))
    packed = build.threshold(layer.input, binary.levels.middle)

    def raw_sums(negative: Array) -> Tensor:
        sums = Tensor(layer.name, np.float32, (*layer.output_shape()[:-1], len(negative)))
        return convolution(packed, layer.input.channels, negative, layer.window, binary.pad_value, layer.name, sums)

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
