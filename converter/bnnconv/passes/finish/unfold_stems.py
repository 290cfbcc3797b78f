"""An int8 convolution on a few channels  ->  BUnfold, and the same convolution with a kernel one pixel wide.

It is for format 1, which has no BRealConv2d.
XNNPACK multiplies eight channels at a time, so on an RGB image five lanes in eight are idle.
With a window's row laid out as channels nearly all of them work, and the sums are the same.
"""

import numpy as np

from bnnconv.analysis.linear import CONV
from bnnconv.graph import Graph, Op, build, constant
from bnnconv.graph.schema import Padding
from bnnconv.spec import ops
from bnnconv.spec.geometry import Window

_LANES = 8
_DOT_LANES = 4  # of the Pi 5's dot-product kernels
_FEWEST_OUTPUTS = 8  # that pay for the copy


def unfold_stems(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == CONV and op[0].dtype == op[1].dtype == np.int8 and op[1].data is not None and _gains(op):
            _unfold(graph, op)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _gains(conv: Op) -> bool:
    outputs, _, width, channels = map(int, conv[1].value.shape)
    if channels != conv[0].channels or conv.options["dilationWFactor"] != 1 or not conv[0].quantization:
        return False
    fills_lanes = channels < _LANES and _round_up(width * channels, _LANES) < width * _LANES
    return bool(fills_lanes and outputs >= _FEWEST_OUTPUTS)


def _unfold(graph: Graph, conv: Op) -> None:
    x, weights = conv[0], conv[1].value
    outputs, height, width, channels = weights.shape
    size = _round_up(width * channels, _DOT_LANES)
    same = conv.options["padding"] == Padding.SAME
    window = Window((1, width), (1, conv.options["strideW"]), same=same)
    options = {"channels": channels, "output_channels": size, "kernel_width": width, "stride_width": window.stride[1]}
    if same and x.quantization:
        options |= {"same_padding": 1, "pad_value": int(x.quantization.zero_point[0])}
    unfolded = x.like(shape=(*x.shape[:2], x.shape[2] and window.output_size(1, x.shape[2]), size))
    rows = np.pad(weights.reshape(outputs, height, 1, -1), [(0, 0)] * 3 + [(0, size - width * channels)])
    graph.rewire(conv, 0, build.custom(ops.UNFOLD, unfolded, options, input=x))
    graph.rewire(conv, 1, constant(rows, np.int8, conv[1].quantization))
    conv.options["strideW"] = 1
