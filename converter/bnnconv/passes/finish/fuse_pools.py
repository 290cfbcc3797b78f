"""A max-pool in float, a depthwise convolution after it, and batch norms and bounds after either  ->  one BRealPool2d.

XNNPACK takes nine taps for a pool of four, and a blur after it reads back a tensor as large as the input.
"""

from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.landings import mergeable_line
from bnnconv.analysis.line import Line, activation_line
from bnnconv.analysis.linear import DEPTHWISE, Linear
from bnnconv.analysis.padding import unpadded, unpadded_pool
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.graph.evaluate import activation_of
from bnnconv.spec import ops, shapes
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window


def fuse_pools(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind != "MAX_POOL_2D" or op.output.dtype != np.float32 or activation_of(op):
            continue
        x, pool = unpadded_pool(op)
        if len(x.shape) == 4 and x.channels >= shapes.FEWEST_POOLED_CHANNELS and _is_small(pool):
            _fuse(graph, op, x, pool)


def _fuse(graph: Graph, op: Op, x: Tensor, pool: Window) -> None:
    pooled = op.output
    window, weights, line, end = Window(), np.ones((1, x.channels)), Line.of(x.channels), pooled
    if found := _depthwise_after(graph, pooled):
        layer, line, end = found
        window, weights = layer.window, layer.weights.reshape(x.channels, -1).T
    end, after = mergeable_line(graph, end)
    line = line.then(after)
    constants: dict[str, Array] = {}
    if end is not pooled:
        constants = {"filter": weights * line.scale, "offset": line.offset}
        constants |= {"low": line.low, "high": line.high} if line.is_bounded else {}
    elif pool.kernel == (3, 3) and x is op[0]:  # XNNPACK does just this as quickly
        return
    options = {"channels": x.channels, **pool.to_options(shapes.POOL), **window.to_options()}
    inputs = {name: values.astype(np.float32) for name, values in constants.items()}
    fused = build.custom(ops.REAL_POOL, end.like(), options, input=x, **inputs)
    graph.replace(end, fused.of_layer(found[0].name) if found else fused)


def _depthwise_after(graph: Graph, pooled: Tensor) -> tuple[Linear, Line, Tensor] | None:
    """Return the layer with its padding in its window, the line of its bias and activation, and its output."""
    op = graph.only_consumer(pooled)
    op = graph.only_consumer(op.output) if op and op.kind in layout.PADS else op
    if not op or op.kind != DEPTHWISE or not (layer := Linear.of(op)) or not (bounds := activation_line(op)):
        return None
    x, window, pad_value = unpadded(layer)
    if x is not pooled or pad_value or len(layer.weights) != x.channels or not _is_small(window):
        return None
    return replace(layer, window=window), Line.of(x.channels, 1, layer.bias).then(bounds), op.output


def _is_small(window: Window) -> bool:
    is_plain = window.dilation == (1, 1) and window.touches_image
    return is_plain and max(*window.kernel, *window.stride) <= shapes.MAX_POOL_SIDE
