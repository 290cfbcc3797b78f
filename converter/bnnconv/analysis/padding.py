"""The padding in front of a convolution, which a binary one must take over: 0 is not a bit."""

import math
from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.linear import DENSE, Linear
from bnnconv.analysis.sizes import evaluate_sizes, every_shape, known
from bnnconv.graph import Op, Tensor
from bnnconv.graph.limits import MAX_WINDOW
from bnnconv.spec.geometry import Window


def with_padding(window: Window, pad: Op) -> Window | None:
    """Return `window` moved onto the input of a pad of height and width, or of a 1-D layer's time."""
    x, same = pad[0], Window(window.kernel, window.stride, window.dilation, same=True)
    totals, is_same = [], True
    for shape in every_shape(x, math.lcm(*window.stride)):
        amounts = known(evaluate_sizes(pad[1], {x: shape}))
        if amounts is None or not (amounts >= 0).all() or amounts[[0, -1]].any():
            return None
        if len(shape) == 3:
            shape, amounts = [shape[0], 1, *shape[1:]], np.insert(amounts, 1, 0, axis=0)
        own = [window.padding_for(axis, shape[1 + axis] + int(amounts[1 + axis].sum())) for axis in (0, 1)]
        totals.append(amounts[1:3] + own)
        is_same = is_same and np.array_equal(totals[-1], [same.padding_for(i, shape[1 + i]) for i in (0, 1)])
    if not totals or is_same:
        return same if totals else None
    if any((total != totals[0]).any() for total in totals):
        return None
    (top, bottom), (left, right) = totals[0].tolist()
    return (
        replace(window, padding=((top, bottom), (left, right)), same=False) if totals[0].max() <= MAX_WINDOW else None
    )


def unpadded(layer: Linear) -> tuple[Tensor, Window, float]:
    """Return a layer's input before any padding, its window there, and the value that it pads with.

    The input of a 1-D layer may come back as `[batch, time, channels]`.
    """
    x, window, value = layer.input, layer.window, 0.0
    while layer.kind != DENSE and (pad := (layout.sequence_behind(x) or x).made_by(*layout.PADS)):
        outer, moved = layout.pad_value(pad), with_padding(window, pad)
        if outer is None or moved is None or (window.pads and outer != value):
            break
        x, window, value = pad[0], moved, outer
    return x, window, value


def unpadded_pool(pool: Op) -> tuple[Tensor, Window]:
    """Return a max-pool's input before a pad of -inf, which is how PyTorch's padding is spelt, and its window there."""
    window, pad = layout.pool_window(pool), pool[0].made_by("PADV2")
    lowest = -128 if pool[0].dtype == np.int8 else np.finfo(np.float32).min  # which TensorFlow makes of -inf
    is_lowest = pad and (value := layout.pad_value(pad)) is not None and value <= lowest
    moved = pad and pool.kind == "MAX_POOL_2D" and is_lowest and with_padding(window, pad)
    if pad and moved and moved.touches_image:
        return pad[0], moved
    return pool[0], window


def pads_for_pools(op: Op) -> bool:
    """Whether `op` is such a pad, and nothing else reads it."""
    readers = op.output.consumers if op.kind == "PADV2" else []
    return bool(readers) and all(x.kind == "MAX_POOL_2D" and unpadded_pool(x)[0] is op[0] for x in readers)
