"""A small average pool whose windows are all whole  ->  a depthwise convolution.

XNNPACK has no int8 average pool, and the interpreter's own takes ten times as long as that convolution. The averages
then get steps of their own, too.
"""

import math
from dataclasses import replace

import numpy as np

from bnnconv.analysis.layout import pool_window
from bnnconv.analysis.linear import DEPTHWISE, Linear
from bnnconv.graph import Graph, Op
from bnnconv.graph.evaluate import activation_of

_MAX_TAPS = 25  # the most that XNNPACK's depthwise kernels take at once


def convolve_averages(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == "AVERAGE_POOL_2D" and (layer := _as_convolution(op)):
            graph.replace(op.output, layer.build())


def _as_convolution(pool: Op) -> Linear | None:
    x, window = pool[0], pool_window(pool)
    taps = math.prod(window.kernel)
    if x.dtype != np.float32 or not x.channels or not 1 < taps <= _MAX_TAPS:
        return None
    # At an edge, the pool divides by fewer taps.
    if window.pads and any(not size or any(window.padding_for(i, size)) for i, size in enumerate(x.shape[1:3])):
        return None
    weights, bias = np.full((x.channels, *window.kernel, 1), 1 / taps, np.float32), np.zeros(x.channels, np.float32)
    return Linear(DEPTHWISE, x, weights, bias, replace(window, same=False), activation_of(pool), pool.output.name)
