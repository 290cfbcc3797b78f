"""Data as people have it, turned into the batches that a model takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from bnnconv.spec.bits import Array

OpenShape = Sequence[int | None]


def as_batch(data: Any, shape: OpenShape, name: str) -> Array:
    """Return `data` as a contiguous batch of one or more samples, or raise a ValueError that says what is wrong.

    `shape` includes the batch axis, whose size is ignored; None is an open size. A missing batch axis is added, and so
    is a missing axis of one channel. Floats become float32, and integers keep their type. Messages start with `name`.
    """
    array = _numbers(data, name)
    if array.size == 0:
        raise ValueError(f"{name} has no samples: its shape is {array.shape}")
    batch = _with_axes(array, shape)
    if batch is None:
        raise ValueError(_explain_shape(array, shape, name))
    if batch.dtype.kind != "f":
        return np.ascontiguousarray(batch)
    with np.errstate(over="ignore"):
        floats = np.ascontiguousarray(batch, np.float32)
    # The extremes show any NaN or infinity, and need no mask as large as the data.
    if not np.isfinite([floats.min(), floats.max()]).all():
        sample = int(np.argmin(np.isfinite(floats).reshape(len(floats), -1).all(axis=1)))
        cause = "NaN" if np.isnan(floats[sample]).any() else "infinity, or a value too large for float32,"
        raise ValueError(f"{name} holds {cause} in sample {sample}")
    return floats


def as_batches(data: Any, inputs: Sequence[tuple[str, OpenShape]], name: str) -> list[Array]:
    """Return one batch for each of a model's named inputs, all of the same length.

    Data for several inputs is a list in their order, or a dict by their names.
    """
    names = [input_name for input_name, _ in inputs]
    is_list = isinstance(data, list | tuple)
    if isinstance(data, Mapping):
        if set(data) != set(names):
            raise ValueError(f"{name} has the keys {list(data)}, but the model's inputs are {names}")
        parts = [data[input_name] for input_name in names]
    elif len(inputs) == 1:
        is_wrapped = is_list and len(data) == 1 and getattr(data[0], "ndim", None) == len(inputs[0][1])
        parts = data if is_wrapped else [data]
    elif is_list and len(data) == len(inputs):
        parts = list(data)
    else:
        raise ValueError(f"the model's inputs are {names}, so {name} must be a list of {len(names)} arrays or a dict")
    batches = [
        as_batch(part, shape, name if len(inputs) == 1 else f"{name} for '{input_name}'")
        for part, (input_name, shape) in zip(parts, inputs, strict=True)
    ]
    counts = [len(batch) for batch in batches]
    if len(set(counts)) > 1:
        raise ValueError(f"{name} has {counts} samples for the inputs {names}; each needs the same number")
    return batches


def spread(count: int, limit: int) -> list[int]:
    """Choose at most `limit` of `count` samples evenly, since data is often sorted by class."""
    kept = min(count, limit)
    return [index * count // kept for index in range(kept)]


def noise(rng: np.random.Generator, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Normal noise for floats, and any value for bytes. A wider integer may be an index, so it is 0 or 1."""
    kind = np.dtype(dtype)
    if kind.kind == "f":
        return np.asarray(rng.standard_normal(shape, np.float32), kind)
    return np.asarray(rng.integers(0, 256 if kind.itemsize == 1 and kind.kind != "b" else 2, shape)).astype(kind)


def _numbers(data: Any, name: str) -> Array:
    try:
        array = np.asarray(data)
        if array.dtype == object and array.ndim:  # such as a column of arrays in a data frame
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its samples differ in shape") from error
    if array.dtype.kind not in "biuf":
        found = f"a {type(data).__name__}" if array.ndim == 0 else f"values of type {array.dtype}"
        raise ValueError(f"{name} must be an array of real numbers, not {found}")
    return array


def _with_axes(array: Array, shape: OpenShape) -> Array | None:
    readings = [array, array[None]]
    if len(shape) > 1 and shape[-1] == 1:
        readings += [array[..., None], array[None, ..., None]]
    return next((reading for reading in readings if _fits(reading.shape, shape)), None)


def _fits(actual: Sequence[int], shape: OpenShape) -> bool:
    return len(actual) == len(shape) and all(
        size is None or size == found for found, size in zip(actual[1:], shape[1:], strict=True)
    )


def _explain_shape(array: Array, shape: OpenShape, name: str) -> str:
    wanted = ", ".join(["samples", *("any" if size is None else str(size) for size in shape[1:])])
    message = f"{name} has shape {array.shape}, but the model takes ({wanted})"
    channel_axis = array.ndim - len(shape) + 1
    if (
        len(shape) > 2
        and channel_axis in (0, 1)
        and _with_axes(np.moveaxis(array, channel_axis, -1), shape) is not None
    ):
        message += f"; it looks channels first, which np.moveaxis(data, {channel_axis}, -1) turns into channels last"
    return message
