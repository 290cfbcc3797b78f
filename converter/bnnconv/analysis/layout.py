"""Ops that move values about without changing them."""

import numpy as np

from bnnconv.graph import Op, Tensor, build
from bnnconv.graph.builtins import slice_index
from bnnconv.graph.schema import Padding
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window

RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
PADS = ("PAD", "PADV2")
# Every output element is one of the elements of the input at this position.
SELECTIONS = dict.fromkeys(
    (
        *RESHAPES,
        *("MAX_POOL_2D", "REDUCE_MAX", "REDUCE_MIN", "TRANSPOSE", "REVERSE_V2", "SLICE", "STRIDED_SLICE", "GATHER"),
        *("SPLIT_V", "UNPACK", "TILE", "MIRROR_PAD", "RESIZE_NEAREST_NEIGHBOR", "DEPTH_TO_SPACE", "SPACE_TO_DEPTH"),
    ),
    0,
) | {"SPLIT": 1}


def sliced_channels(op: Op) -> Array | None:
    """Return which of its input's channels a slice keeps."""
    if op.kind != "STRIDED_SLICE" or not op[0].channels or (index := slice_index(op)) is None:
        return None
    if not all(isinstance(part, slice) for part in index):
        return None
    kept = np.arange(op[0].channels)[index[len(op[0].shape) - 1 :]]
    return kept if kept.size else None


def keeps_axis(op: Op, axis: int) -> bool:
    """Whether a STRIDED_SLICE takes all of an axis."""
    index = slice_index(op)
    return index is not None and (axis >= len(index) or index[axis] in (slice(None, None, 1), slice(0, None, 1)))


def keeps_channels(op: Op) -> bool:
    """Whether a selection leaves each value in its channel."""
    if (kept := sliced_channels(op)) is not None:
        return np.array_equal(kept, np.arange(op[0].channels))
    if op.kind == "TRANSPOSE":
        return op[1].data is not None and op[1].value[-1] == len(op[1].value) - 1
    if op.kind == "MIRROR_PAD":
        return op[1].data is not None and not op[1].value[-1].any()
    same_count = op[0].channels == op.output.channels != 0
    return same_count and op.kind in (*RESHAPES, "MAX_POOL_2D", "RESIZE_NEAREST_NEIGHBOR")


def joins_channels(op: Op) -> bool:
    """Whether `op` is a concatenation along the last axis."""
    return op.kind == "CONCATENATION" and op.options["axis"] in (-1, len(op.output.shape) - 1)


def only_adds_or_drops_unit_axes(op: Op) -> bool:
    """Two open axes may hide any reshape, unless the op's kind rules that out."""
    known = op.kind != "RESHAPE" or op.output.shape.count(None) <= 1
    return known and build.differ_by_unit_axes(op[0].shape, op.output.shape)


def regrouped(values: Array, channels: int) -> Array | None:
    """Carry per-channel values across a reshape that leaves `channels` on the last axis."""
    period = np.gcd(values.shape[-1], channels)
    rows = values.reshape(*values.shape[:-1], -1, period)
    return np.tile(rows[..., 0, :], channels // period) if channels and (rows == rows[..., :1, :]).all() else None


def pad_value(op: Op) -> float | None:
    value = op.get(2)
    return 0.0 if value is None else None if value.data is None else float(value.data.item())


def pool_window(op: Op) -> Window:
    o = op.options
    kernel, stride = (o["filterHeight"], o["filterWidth"]), (o["strideH"], o["strideW"])
    return Window(kernel, stride, same=o["padding"] == Padding.SAME)


def sequence_behind(image: Tensor) -> Tensor | None:
    """Return the `[batch, time, channels]` that a 1-D layer has turned into an image of one row."""
    op = image.made_by(*RESHAPES)
    if not op or len(image.shape) != 4 or image.shape[1] != 1 or not only_adds_or_drops_unit_axes(op):
        return None
    return op[0] if op[0].shape == (image.shape[0], *image.shape[2:]) else None


def as_image(x: Tensor) -> Tensor:
    return x if len(x.shape) == 4 else build.reshape(x, (x.shape[0], 1, *x.shape[1:]))
