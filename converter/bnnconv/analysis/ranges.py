"""Runs a graph on calibration data, to learn the range of every tensor."""

from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.padding import pads_for_pools
from bnnconv.analysis.probing import Batches, run_batches
from bnnconv.errors import ConversionError
from bnnconv.graph import Model, Tensor
from bnnconv.spec.bits import Array

_SIGMAS = 4.5  # how far a channel is expected to reach, when its samples are too few to have shown it
_ENOUGH_VALUES = 32  # for a channel to have a range of its own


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


def observe(model: Model, batches: Batches) -> dict[Tensor, Range]:
    graph = model.main
    computed = [
        *graph.inputs,
        *(y for op in graph.ops() if op.kind != "DEQUANTIZE" or op[0].data is None for y in op.outputs),
    ]
    tensors = [tensor for tensor in computed if tensor.dtype == np.float32 and tensor.channels]
    padded = {op.output: op[0] for op in graph.ops() if pads_for_pools(op) and op[0] in tensors}  # with -inf
    tensors = [tensor for tensor in tensors if tensor not in padded]
    ranges: dict[Tensor, Range] = {}
    for values in run_batches(model, batches, tensors):
        for tensor, value in zip(tensors, values, strict=True):
            seen = Range.of(value)
            if not np.isfinite(seen.squares).all():
                raise ConversionError(f"calibration_data makes tensor {tensor.name!r} infinite or NaN")
            ranges[tensor] = ranges[tensor] | seen if tensor in ranges else seen
    return ranges | {tensor: ranges[inner] for tensor, inner in padded.items()}
