"""A float layer with a two-valued input and two-valued weights  ->  BThreshold, BConv2d, and plain arithmetic.

A ternary or 2-bit layer becomes BMultiThreshold and BMultiBitConv2d in the same way.

A threshold sits midway between two of the input's values, and the convolution gives its raw sums.
Later passes move the one up and fold the arithmetic into the other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.bconv import convolution
from bnnconv.analysis.binary_layer import BinaryLayer, as_binary, as_multi_bit
from bnnconv.analysis.linear import DENSE, LINEAR, Linear
from bnnconv.graph import Graph, Refusal, Tensor, build
from bnnconv.spec.bits import Array


def binarize_layers(
    graph: Graph, objection: Callable[[BinaryLayer], Refusal | None] = lambda _: None, multi_bit: bool = False
) -> None:
    """`objection` speaks for a target that cannot run every binary layer. `multi_bit` allows three and four levels."""
    for op in graph.ops():
        if op.kind.startswith("CONV_3D"):
            op.refusal = Refusal("there is no binary 3-D convolution")
        elif op.kind in LINEAR:
            layer = Linear.or_reason(op)
            binary = as_binary(layer) if isinstance(layer, Linear) else Refusal(layer)
            if isinstance(binary, Refusal):
                op.refusal = op.refusal or binary  # an earlier pass knew more
                if multi_bit and isinstance(layer, Linear) and (packed := as_multi_bit(layer)):
                    graph.replace(op.output, _build(packed, op.refusal))
            elif refusal := objection(binary):
                op.refusal = refusal
            else:
                graph.replace(op.output, _build(binary))


def _build(binary: BinaryLayer, refusal: Refusal | None = None) -> Tensor:
    layer, weights = binary.layer, binary.weights
    if layer.kind != DENSE:
        layer = replace(layer, input=layout.as_image(layer.input))
    levels, planes = binary.levels, binary.planes
    edges = levels.middle + levels.half_gap * np.arange(1 - planes, planes, 2)[:, None] / planes
    packed = build.threshold(layer.input, edges if planes > 1 else edges[0])

    def raw_sums(negative: Array, weight_levels: int = 2) -> Tensor:
        sums = Tensor(layer.name, np.float32, (*layer.output_shape()[:-1], len(negative)))
        convolution(
            packed,
            layer.input.channels,
            negative,
            layer.window,
            binary.pad_value,
            layer.name,
            sums,
            None,
            weight_levels,
        )
        if sums.producer:
            sums.producer.refusal = refusal
        return sums

    y = raw_sums(weights.negative, weights.levels)
    if weights.shift.any():  # 0/1 weights are ±1 weights plus a constant, which weighs the window's own sum
        windows = raw_sums(np.zeros((1 if layer.groups == 1 else len(weights.scale), weights.negative.shape[-1]), bool))
        weighed = build.elementwise("MUL", windows, weights.shift)
        weighed.shape = y.shape
        y = build.elementwise("ADD", y, weighed)
    # Adding the input's own offset before scaling keeps a sum of exactly 0 at 0.
    lift = layer.response(binary.levels.middle) / np.where(weights.scale, weights.scale, 1)
    whole = np.rint(lift)
    y = build.affine(y, 1, np.where(np.abs(lift - whole) < 1e-3, whole, lift))
    y = build.affine(y, weights.scale, layer.bias)
    return build.elementwise(layer.activation.name, y) if layer.activation else y
