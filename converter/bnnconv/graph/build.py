"""Shorthand for the ops that passes add. Each function returns the new op's output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bnnconv.graph.nodes import Op, Shape, Tensor, constant
from bnnconv.spec import bits, ops
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Pair


def custom(kind: str, output: Tensor, options: dict[str, Any] | None = None, **inputs: Tensor | Array | None) -> Tensor:
    """One of our ops, with its inputs by name. Arrays become constants."""
    op = Op(kind, [], [output], options)
    for name, value in inputs.items():
        if value is not None:
            op.set_input(name, value if isinstance(value, Tensor) else constant(value))
    return output


def packed_like(tensor: Tensor, planes: int = 1) -> Tensor:
    return tensor.like(dtype=np.int32, shape=(*tensor.shape[:-1], planes * bits.words(tensor.channels)))


def mask(channels: Array) -> Array | None:
    """An optional packed input, which is left out when no bit is set."""
    return bits.pack(channels) if channels.any() else None


def threshold(x: Tensor, thresholds: ArrayLike, flip: ArrayLike = False) -> Tensor:
    """With a row of thresholds for each of several planes, this is a BMultiThreshold."""
    rows = np.shape(thresholds)[:-1]
    limits = np.broadcast_to(thresholds, (*rows, x.channels)).astype(np.float32 if x.dtype == np.float32 else np.int32)
    flips, kind = mask(np.broadcast_to(flip, limits.shape).astype(bool)), ops.MULTI_THRESHOLD if rows else ops.THRESHOLD
    return custom(kind, packed_like(x, *rows), input=x, thresholds=limits, flip=flips)


def unpack(packed: Tensor, channels: int) -> Tensor:
    output = packed.like(dtype=np.float32, shape=(*packed.shape[:-1], channels))
    return custom(ops.UNPACK, output, {"channels": channels}, input=packed)


def elementwise(kind: str, x: Tensor, *operands: Tensor | ArrayLike) -> Tensor:
    """An elementwise builtin whose output is like `x`."""
    others = [other if isinstance(other, Tensor) else constant(other, x.dtype) for other in operands]
    return Op(kind, [x, *others], [x.like()]).output


def affine(x: Tensor, scale: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Tensor:
    if np.any(np.not_equal(scale, 1)):
        x = elementwise("MUL", x, scale)
    return elementwise("ADD", x, offset) if np.any(offset) else x


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    axis %= len(parts[0].shape)
    sizes = [part.shape[axis] for part in parts]
    shape = list(parts[0].shape)
    shape[axis] = None if None in sizes else sum(filter(None, sizes))
    return Op("CONCATENATION", parts, [parts[0].like(shape=shape)], {"axis": axis}).output


def split_channels(x: Tensor, count: int) -> list[Tensor]:
    if count == 1:
        return [x]
    parts = [x.like(shape=(*x.shape[:-1], x.channels // count)) for _ in range(count)]
    return Op("SPLIT", [constant(len(x.shape) - 1, np.int32), x], parts, {"numSplits": count}).outputs


def pad(x: Tensor, padding: Sequence[Pair], value: float = 0) -> Tensor:
    if not np.any(padding):
        return x
    shape = [size and size + sum(pair) for size, pair in zip(x.shape, padding, strict=True)]
    inputs = [x, constant(padding, np.int32), *([constant(value, x.dtype, x.quantization)] if value else [])]
    return Op("PADV2" if value else "PAD", inputs, [x.like(shape=shape)]).output


def pad_image(x: Tensor, padding: Sequence[Pair], value: float = 0) -> Tensor:
    return pad(x, [(0, 0), *padding, (0, 0)], value)


def differ_by_unit_axes(a: Shape, b: Shape) -> bool:
    return [size for size in a if size != 1] == [size for size in b if size != 1]


def reshape(x: Tensor, shape: Shape) -> Tensor:
    """`shape` may have one open axis, or several if it only adds or drops axes of size 1."""
    if shape == x.shape:
        return x
    if shape.count(None) <= 1:
        return Op("RESHAPE", [x, constant([size or -1 for size in shape], np.int32)], [x.like(shape=shape)]).output
    if units := [axis for axis, size in enumerate(x.shape) if size == 1]:
        squeezed = x.like(shape=[size for size in x.shape if size != 1])
        x = Op("SQUEEZE", [x], [squeezed], {"squeezeDims": units}).output
    for axis in (axis for axis, size in enumerate(shape) if size == 1):
        expanded = x.like(shape=(*x.shape[:axis], 1, *x.shape[axis:]))
        x = Op("EXPAND_DIMS", [x, constant(axis, np.int32)], [expanded]).output
    return x
