"""Ops that move values about without changing them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from bnnconv.frontend.onnx import reference, sizes
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.sizes import Open, Size
from bnnconv.frontend.onnx.values import Expanded, Value, as_value, axes_of, elementwise, emit, fixed, integers, leader
from bnnconv.graph import build
from bnnconv.graph.limits import MAX_WINDOW

_FAR = 1 << 30  # an end past this stands for the end of the axis


def sizes_in(shape: Any) -> list[Size]:
    """Read a shape, which may hold open sizes."""
    return list(shape.flat if sizes.has_open(shape) else integers(shape))


def _reshape(x: Value, shape: Any, *, allowzero: int = 0) -> Value:
    wanted = [
        x.shape[i] if size == 0 and i < x.ndim and not allowzero else size for i, size in enumerate(sizes_in(shape))
    ]
    given = [size for size in wanted if size != -1]
    if len(given) < len(wanted) - 1 or any(isinstance(size, int) and size < 1 for size in given):
        raise Unsupported(f"it reshapes {list(x.shape)} to {wanted}")
    rest = sizes.quotient(sizes.product(x.shape), sizes.product(given)) if -1 in wanted else 1
    return x.reshape([rest if size == -1 else size for size in wanted])


def _flatten(x: Value, axis: int = 1) -> Value:
    return x.reshape([sizes.product(x.shape[:axis]), sizes.product(x.shape[axis:])])


def squeeze(x: Value, axes: Any = None) -> Value:
    dropped = [axis for axis, size in enumerate(x.shape) if size == 1] if axes is None else axes_of(x, axes)
    return x.reshape([size for axis, size in enumerate(x.shape) if axis not in dropped])


def _unsqueeze(x: Value, axes: Any) -> Value:
    rank, kept = x.ndim + len(integers(axes)), iter(x.shape)
    added = {axis % rank for axis in integers(axes)}
    return x.reshape([1 if axis in added else next(kept, 0) for axis in range(rank)])


def _transpose(x: Value, perm: Sequence[int] | None = None) -> Value:
    if perm is not None and sorted(perm) != list(range(x.ndim)):
        raise Unsupported(f"it permutes a tensor of rank {x.ndim} by {perm}")
    return x.transpose(range(x.ndim)[::-1] if perm is None else perm)


def concat(*parts: Any, axis: int) -> Value:
    parts = tuple(x for x in parts if 0 not in x.shape)
    is_zero = [isinstance(small := getattr(x, "small", x), np.ndarray) and not fixed(small).any() for x in parts]
    lead = leader([x for x in parts if isinstance(x, Value)] or [as_value(parts[0])])
    (axis,) = axes_of(lead, axis)
    lengths = [x.shape[axis] for x in parts]
    if len(parts) == 1:
        return lead
    if len({sizes.stored_shape((*x.shape[:axis], *x.shape[axis + 1 :])) for x in parts}) > 1:
        raise sizes.NeedsSize
    if is_zero.count(False) == 1 and isinstance(parts[at := is_zero.index(False)], Value):
        return pad(lead, [sum(map(sizes.known, side)) for side in (lengths[:at], lengths[at + 1 :])], None, [axis])
    lead = lead.beside_channels(axis) if lead.ndim > 4 else lead
    values = [x.written_out(lead.axes) if isinstance(x, Expanded) else as_value(x) for x in parts]
    order = lead.order
    if axis == lead.axes[-1]:  # each part keeps its own order
        values = [x.laid_out(lead.axes, x.order if x.axes[-1] == axis else None) for x in values]
        if any(x.order is not None for x in values):
            starts = accumulate(map(sizes.known, lengths), initial=0)
            own = (np.arange(x.tensor.channels) if x.order is None else x.order for x in values)
            order = np.concatenate([start + indices for start, indices in zip(starts, own, strict=False)])
    else:
        values = [x.laid_out(lead.axes, lead.order) for x in values]
    shape: list[Size | None] = list(lead.shape)
    shape[axis] = None if None in sizes.stored_shape(lengths) else sum(lengths)
    first = replace(lead, tensor=values[0].tensor, order=order)
    return first.then("CONCATENATION", *(x.tensor for x in values[1:]), shape=shape, axis=lead.axes.index(axis))


def sliced(x: Value, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Value:
    starts, ends = integers(starts), sizes_in(ends)
    chosen = axes_of(x, range(len(starts)) if axes is None else axes)
    steps = [1] * len(starts) if steps is None else integers(steps)
    if len({len(starts), len(ends), len(chosen), len(steps)}) > 1 or 0 in steps:
        raise Unsupported("its starts, ends, axes and steps are not those of a slice")
    shape: list[Size | None] = list(x.shape)
    bounds = np.array([[0, 0, 1]] * x.ndim, np.int32)
    begin_mask = end_mask = (1 << x.ndim) - 1
    cut = []
    for axis, start, end, step in zip(chosen, starts, ends, steps, strict=True):
        size, place = x.shape[axis], x.axes.index(axis)
        end = _FAR if end == size else int(np.clip(sizes.known(end), -_FAR, _FAR))
        start, step = (int(np.clip(value, -_FAR, _FAR)) for value in (start, step))
        if isinstance(size, Open):
            if (start, end, step) == (0, _FAR, 1):
                continue
            shape[axis] = None
        else:
            kept = range(size)[max(start, -size) : end : step]
            if kept == range(size):
                continue
            if not kept:
                raise Unsupported("it leaves nothing")
            shape[axis], start, end = len(kept), kept.start, kept.stop if kept.stop >= 0 else -_FAR
        cut.append(axis)
        bounds[place] = start, end, step
        begin_mask &= ~(1 << place)
        end_mask &= ~((end != (_FAR if step > 0 else -_FAR)) << place)
    if not cut:
        return x
    x = x.unshuffled(cut)
    earlier = x.tensor.made_by("STRIDED_SLICE")
    if earlier and (untouched := earlier.options["beginMask"]) | begin_mask == (1 << x.ndim) - 1:
        # PyTorch slices one axis at a time.
        is_new = [not begin_mask >> place & 1 for place in range(x.ndim)]
        bounds = np.where(is_new, bounds.T, [earlier[index].value for index in (1, 2, 3)]).T
        x, begin_mask, end_mask = (
            replace(x, tensor=earlier[0]),
            untouched & begin_mask,
            earlier.options["endMask"] & end_mask,
        )
    return x.then("STRIDED_SLICE", *bounds.T.copy(), shape=shape, beginMask=begin_mask, endMask=end_mask)


def split(x: Value, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Value]:
    size = sizes.known(x.shape[axes_of(x, axis)[0]])
    lengths = [-(-size // num_outputs)] * num_outputs if split is None else integers(split)
    return [sliced(x, [start], [end], [axis]) for start, end in pairwise(accumulate(lengths, initial=0))]


def gather(data: Any, indices: Any, *, axis: int = 0) -> Value:
    x = as_value(data)
    (axis,) = axes_of(x, axis)
    shape = (*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :])
    size = x.shape[axis]
    if isinstance(indices, Value):
        places: Any = elementwise("SELECT_V2", indices < 0, indices + sizes.known(size), indices)
        inputs = [y.in_source_layout().tensor for y in (x, places)]
        found = emit("GATHER", inputs, x.tensor.like(shape=sizes.stored_shape(shape)), {"axis": axis})
        return replace(Value.plain(found, shape), dtype=x.dtype)
    places = fixed(indices).ravel()
    if not places.size or (isinstance(size, int) and not ((-size <= places) & (places < size)).all()):
        raise Unsupported(f"its indices are not all within an axis of {size}")
    lengths = (*x.shape[:axis], len(places), *x.shape[axis + 1 :])
    if len(places) == 1 and isinstance(size, int):
        return sliced(x, places, [places[0] + 1 or _FAR], [axis]).reshape(shape)
    places = places % sizes.known(size) if (places < 0).any() else places
    y = x.unshuffled([axis]).then("GATHER", places.astype(np.int32), shape=lengths, axis=x.axes.index(axis))
    return y.reshape(shape)


def pad(x: Value, pads: Any, value: Any = None, axes: Any = None, *, mode: str = "constant") -> Value:
    chosen = axes_of(x, range(x.ndim) if axes is None else axes)
    if len(integers(pads)) != 2 * len(chosen) or max(map(abs, integers(pads)), default=0) > _FAR:
        raise Unsupported(f"it pads {len(chosen)} axes by {integers(pads)}")
    amounts = np.zeros((x.ndim, 2), int)
    amounts[chosen] = np.reshape(integers(pads), (2, -1)).T
    crops, amounts = np.maximum(-amounts, 0), np.maximum(amounts, 0)
    x = sliced(x, crops[:, 0], np.where(crops[:, 1], -crops[:, 1], _FAR))
    if not (padded := np.flatnonzero(amounts.any(axis=1)).tolist()):
        return x
    x, stored = x.unshuffled(padded), amounts[list(x.axes)]
    shape = [
        size + extra if isinstance(size, int) else None if extra else size
        for size, extra in zip(x.shape, amounts.sum(axis=1).tolist(), strict=True)
    ]
    if mode == "constant":
        fill = 0 if value is None or not fixed(value).size else fixed(value).flat[0].item()
        return x.holding(build.pad(x.tensor, stored.tolist(), fill), shape)
    if mode not in ("reflect", "edge", "wrap") or amounts.max() > MAX_WINDOW:
        raise Unsupported(f"it pads by {amounts.max()} in the mode {mode!r}")
    is_mirror = mode == "reflect" or (mode == "edge" and amounts.max() == 1)
    if is_mirror and all(isinstance(size := x.shape[axis], Open) or amounts[axis].max() < size for axis in padded):
        return x.then("MIRROR_PAD", stored.astype(np.int32), shape=shape, mode=int(mode == "edge"))
    for axis in padded:
        places = reference.pad(np.arange(sizes.known(x.shape[axis])), amounts[axis], mode=mode)
        x = gather(x, places, axis=axis)
    return x


def _tile(x: Value, repeats: Any) -> Value:
    for axis, count in enumerate(integers(repeats)):
        if not 0 < count <= MAX_WINDOW:
            raise Unsupported(f"it repeats an axis {count} times")
        x = concat(*[x] * count, axis=axis)
    return x


def expand(x: Any, shape: Any) -> Any:
    wanted = sizes_in(shape)
    if any(isinstance(size, int) and size < 1 for size in wanted):
        raise Unsupported(f"it expands to {wanted}")
    full = sizes.broadcast(x.shape, wanted)
    return x if full == tuple(x.shape) else Expanded(getattr(x, "small", x), full)


def _depth_to_space(x: Value, *, blocksize: int, mode: str = "DCR") -> Value:
    batch, channels, height, width = x.shape
    places = np.arange(sizes.known(channels))
    if len(places) % blocksize**2:
        raise Unsupported(f"{channels} channels do not fill blocks of {blocksize}")
    # The builtin's order is DCR.
    order = None if mode == "DCR" else places.reshape(-1, blocksize**2).T.ravel()
    image = replace(x.laid_out((0, 2, 3, 1), order), order=None)
    shape = (batch, len(places) // blocksize**2, height * blocksize, width * blocksize)
    return image.then("DEPTH_TO_SPACE", shape=shape, blockSize=blocksize)


def _space_to_depth(x: Value, *, blocksize: int) -> Value:
    if any(isinstance(size, int) and size % blocksize for size in x.shape[2:]):
        raise Unsupported(f"blocks of {blocksize} do not fill an image of shape {list(x.shape)}")
    image = [size // blocksize if isinstance(size, int) else None for size in x.shape[2:]]
    shape = [x.shape[0], x.shape[1] * blocksize**2, *image]
    return x.laid_out((0, 2, 3, 1)).then("SPACE_TO_DEPTH", shape=shape, blockSize=blocksize)


OPS: dict[str, Callable[..., Any]] = {
    "Concat": concat,
    "DepthToSpace": _depth_to_space,
    "Expand": expand,
    "Flatten": _flatten,
    "Gather": gather,
    "Pad": pad,
    "Reshape": _reshape,
    "Slice": sliced,
    "SpaceToDepth": _space_to_depth,
    "Split": split,
    "Squeeze": squeeze,
    "Tile": _tile,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
