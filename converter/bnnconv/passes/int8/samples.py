"""Calibration data, in any of the forms that people have it, as a list of batches."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.graph import Shape
from bnnconv.runtime.arrays import as_batch, as_batches, spread
from bnnconv.spec.bits import Array

MAX_SAMPLES = 1024  # more would not move a range, and a data set may never end


def calibration_batches(data: Any, shapes: Mapping[str, Shape]) -> list[list[Array]]:
    """Return batches with one array for each input. `shapes` gives the inputs, in order, with their batch axes."""
    data = data() if callable(data) else data  # the form of TensorFlow's representative_dataset
    data = data[0] if _has_labels(data, shapes) else data
    if _is_one_batch(data, len(shapes)):
        items: Iterable[Any] = [data]
    elif isinstance(data, str | bytes) or not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
        raise ConversionError(
            f"calibration_data must be an array, a list of arrays, a data set or a generator, not {type(data).__name__}"
        )
    else:
        items = [data[i] for i in spread(len(data), MAX_SAMPLES)] if isinstance(data, list | tuple) else data
    try:
        batches = list(_up_to_the_limit(items, shapes))
    except ValueError as error:
        raise ConversionError(f"calibration_data: {error}") from error
    if not batches:
        raise ConversionError("calibration_data has no samples")
    return batches


def _is_array(item: Any) -> bool:
    return hasattr(item, "__array__")


def _has_labels(data: Any, shapes: Mapping[str, Shape]) -> bool:
    """Whether this is `(x, labels)` or `(x, labels, weights)`: only the first part fits the model."""

    def fits(part: Any) -> bool:
        try:
            as_batches(part, list(shapes.items()), "")
        except ValueError:
            return False
        return True

    if not isinstance(data, list | tuple) or len(data) not in (2, 3):
        return False
    labels = data[1]
    is_second_batch = _is_array(labels) and np.ndim(labels) == np.ndim(data[0] if _is_array(data[0]) else 0)
    is_list_of_batches = isinstance(data, list) and is_second_batch  # of which one is wrong, and is refused as such
    return not is_list_of_batches and fits(data[0]) and not fits(labels)


def _is_one_batch(data: Any, inputs: int) -> bool:
    if _is_array(data) or isinstance(data, Mapping):
        return True
    if not isinstance(data, list | tuple) or not data:
        return False
    if inputs > 1:
        return len(data) == inputs and all(map(_is_array, data))
    first = data
    while isinstance(first, list | tuple) and first:
        first = first[0]
    return np.isscalar(first)  # nested lists of numbers


def _up_to_the_limit(items: Iterable[Any], shapes: Mapping[str, Shape]) -> Iterator[list[Array]]:
    room = MAX_SAMPLES
    for item in itertools.islice(items, MAX_SAMPLES):
        parts = zip(_inputs_of(item, list(shapes)), shapes.items(), strict=True)
        batch = [as_batch(part, (None, *shape[1:]), name) for part, (name, shape) in parts]
        if len({len(x) for x in batch}) > 1:
            raise ValueError(f"the inputs have different numbers of samples: {[len(x) for x in batch]}")
        chosen = spread(len(batch[0]), room)
        yield [x[chosen] for x in batch]
        if not (room := room - len(chosen)):
            return


def _inputs_of(item: Any, names: list[str]) -> list[Any]:
    """Pick the inputs out of `x`, `[x]`, `(x, labels)`, `[x, labels]`, `((x1, x2), labels)` or a dictionary."""
    if isinstance(item, Mapping):
        if missing := [name for name in names if name not in item]:
            raise ValueError(f"input {missing[0]!r} is missing; the keys are {list(item)}")
        return [item[name] for name in names]
    if isinstance(item, list | tuple) and item:
        first = item[0]
        if isinstance(first, Mapping) or (isinstance(first, list | tuple) and first and _has_axes(first[0])):
            return _inputs_of(first, names)
        is_labelled = isinstance(item, tuple) or (all(map(_is_array, item)) and np.ndim(item[-1]) < np.ndim(first))
        if len(names) == 1 and _has_axes(first) and (is_labelled or len(item) == 1):
            return [first]
        if len(names) == len(item) > 1:
            return list(item)
    if len(names) > 1:
        raise ValueError(
            f"the model has {len(names)} inputs, {names}: give a list or a dictionary with an array for each"
        )
    return [item]


def _has_axes(item: Any) -> bool:
    return _is_array(item) and np.ndim(item) > 0
