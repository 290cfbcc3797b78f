"""Measures a network's tensors on calibration data, and chooses their int8 steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bnnconv.passes.int8.samples import calibration_batches
from bnnconv.spec.bits import Array
from bnnconv.training.layers import INT8_MAX, INT8_MIN
from bnnconv.training.network import Network, Value

_BATCH_SIZE = 16
_SAMPLE_SIZE = 1 << 15
_CANDIDATE_STEPS = 5


def input_batches(network: Network, data: Any) -> Iterator[list[Array]]:
    """`data`, in any form that `convert` takes for calibration, as small batches with an array for each input."""
    shapes = {name: tuple(value.shape) for name, value in zip(network.input_names, network.inputs, strict=True)}
    for batch in calibration_batches(data, shapes):
        for start in range(0, len(batch[0]), _BATCH_SIZE):
            yield [array[start : start + _BATCH_SIZE] for array in batch]


class Calibration:
    """Holds a random sample of each tensor, taken when first needed."""

    def __init__(self, network: Network, data: Any) -> None:
        self._network = network
        self._batches = list(input_batches(network, data))
        self._samples: dict[Value, Array] = {}

    def forget(self) -> None:
        """Call this when the weights have changed."""
        self._samples = {}

    def step(self, values: Iterable[Value], round_down: bool) -> float:
        """The power of two that serves all of `values` with the least relative error. It may saturate outliers."""
        samples = [sample for sample in map(self._sample, values) if sample.any()]
        if not samples:
            return 1.0
        widest = np.ceil(np.log2(max(np.abs(sample).max() for sample in samples) / INT8_MAX))
        steps = 2.0 ** (widest - np.arange(_CANDIDATE_STEPS))
        return float(min(steps, key=lambda step: sum(_relative_error(sample, step, round_down) for sample in samples)))

    def _sample(self, value: Value) -> Array:
        if value not in self._samples:
            self._measure()
        if not np.isfinite(self._samples[value]).all():
            name = value.call.layer.name if value.call else "an input"
            raise ValueError(f"{name} gives NaN or infinity on the calibration data")
        return self._samples[value]

    def _measure(self) -> None:
        random = np.random.default_rng(0)  # every worker of a strategy must choose the same steps
        quota = -(-_SAMPLE_SIZE // len(self._batches))
        parts = defaultdict(list)
        for batch in self._batches:
            for value, tensor in self._network.run(batch):
                flat = np.ravel(tensor).astype(np.float32)  # NumPy cannot compute in bfloat16
                parts[value].append(flat if flat.size <= quota else flat[random.integers(flat.size, size=quota)])
        self._samples = {value: np.concatenate(part) for value, part in parts.items()}


def _relative_error(sample: Array, step: float, round_down: bool) -> float:
    exact = sample.astype(np.float64)
    rounded = np.clip(np.floor(exact / step + (0 if round_down else 0.5)), INT8_MIN, INT8_MAX) * step
    return float(np.sum((rounded - exact) ** 2) / np.sum(exact**2))
