"""Runs a graph on calibration data, to learn the range of every tensor and what quantising cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bnnconv.bits import Array
from bnnconv.errors import ConversionError
from bnnconv.graph import Model, Tensor
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.probing import exposing, invoke

Batches = Sequence[Sequence[Array]]

_SIGMAS = 4.5  # how far a channel is expected to reach, when its samples are too few to have shown it
_ENOUGH_VALUES = 32  # for a channel to have a range of its own
_ELEMENTS_PER_RUN = 1 << 16


@dataclass
class Range:
    """Running statistics of one tensor's channels."""

    low: Array
    high: Array
    total: Array
    squares: Array
    count: int

    @staticmethod
    def of(values: Array) -> "Range":
        rows = values.reshape(-1, values.shape[-1])
        sums = rows.sum(axis=0, dtype=np.float64), np.einsum("ij,ij->j", rows, rows, dtype=np.float64)
        return Range(rows.min(axis=0), rows.max(axis=0), *sums, len(rows))

    def __or__(self, other: "Range") -> "Range":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Range(low, high, self.total + other.total, self.squares + other.squares, self.count + other.count)

    @property
    def mean(self) -> Array:
        return self.total / self.count

    @property
    def is_nonnegative(self) -> bool:
        return bool((self.low >= 0).all())

    def expected(self) -> tuple[Array, Array]:
        """Return bounds for each channel that data like the calibration's will seldom cross."""
        mean = self.mean
        spread = _SIGMAS * np.sqrt(np.maximum(self.squares / self.count - mean**2, 0))
        low, high = np.minimum(self.low, mean - spread), np.maximum(self.high, mean + spread)
        if self.count < _ENOUGH_VALUES:
            low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
        if self.is_nonnegative:  # after a ReLU, a channel may not have fired yet
            return np.zeros_like(low), np.maximum(high, np.where((self.low == 0), np.median(high) / 4, 0))
        return low, high


def run(model: Model, batches: Batches, outputs: Sequence[Tensor]) -> Iterator[list[Array]]:
    """Yield the real values of `outputs`, for a few samples at a time."""
    interpreter, inputs = exposing(model, outputs), model.main.inputs
    fixed = inputs[0].shape[0]
    for batch in batches:
        count = len(batch[0])
        step = fixed or max(1, min(count, _ELEMENTS_PER_RUN // batch[0][0].size))
        for first in range(0, count, step):
            chosen = np.arange(first, first + step if fixed else min(first + step, count)) % count
            stored = [stored_values(x, values[chosen]) for x, values in zip(inputs, batch, strict=True)]
            yield list(map(real_values, outputs, invoke(interpreter, stored)))


def observe(model: Model, batches: Batches) -> dict[Tensor, Range]:
    graph = model.main
    computed = [
        *graph.inputs,
        *(y for op in graph.ops() if op.kind != "DEQUANTIZE" or op[0].data is None for y in op.outputs),
    ]
    tensors = [tensor for tensor in computed if tensor.dtype == np.float32 and tensor.channels]
    ranges: dict[Tensor, Range] = {}
    for values in run(model, batches, tensors):
        for tensor, value in zip(tensors, values, strict=True):
            seen = Range.of(value)
            if not np.isfinite(seen.squares).all():
                raise ConversionError(f"calibration_data makes tensor {tensor.name!r} infinite or NaN")
            ranges[tensor] = ranges[tensor] | seen if tensor in ranges else seen
    return ranges
