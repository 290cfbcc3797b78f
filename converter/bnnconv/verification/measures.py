"""How far one tensor is from another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bnnconv.spec.bits import Array

EXACT_ERROR = 1e-4
CLOSE_ERROR, CLOSE_FLIPS = 0.05, 0.02
# Of a tensor's RMS: well above what the order of a float32 sum can change, and far below a flipped sign's effect.
ROUNDING = 1e-4
MIN_ROWS = 16  # a line through fewer points proves little

# A tensor of the source: as computed, and then, if it depends on rounding, with that pushed down and pushed up.
Streams = Sequence[Array]


@dataclass(frozen=True)
class Difference:
    """Totals, so that batches add up. What the source's own rounding could explain is not counted."""

    signs: int = 0
    flips: int = 0
    values: int = 0
    squares: float = 0.0
    squared_error: float = 0.0

    def __add__(self, other: "Difference") -> "Difference":
        return Difference(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def flipped(self) -> float | None:
        """The share of signs that differ."""
        return self.flips / self.signs if self.signs else None

    @property
    def error(self) -> float | None:
        """The relative RMS error."""
        return float(np.sqrt(self.squared_error / max(self.squares, 1e-60))) if self.values else None

    @property
    def is_exact(self) -> bool:
        return not self.flips and (self.error or 0) <= EXACT_ERROR

    @property
    def is_close(self) -> bool:
        return (self.flipped or 0) <= CLOSE_FLIPS and (self.error or 0) <= CLOSE_ERROR

    def __str__(self) -> str:
        flips = [f"{self.flips} of {self.signs} signs differ ({self.flipped:.2%})"] if self.signs else []
        return " and ".join(flips + ([f"the relative RMS error is {self.error:.2%}"] if self.values else []))


def value_difference(expected: Streams, actual: Array) -> Difference:
    streams = np.asarray(expected, np.float32)
    nearest = np.clip(actual, streams.min(axis=0), streams.max(axis=0))
    with np.errstate(invalid="ignore"):
        same = (actual == streams[0]) | (np.isnan(actual) & np.isnan(streams[0]))
        excess = np.where(same, 0, np.nan_to_num(actual - nearest, nan=float(np.finfo(np.float32).max)))
    squares = np.square(streams[0], dtype=np.float64).sum(where=np.isfinite(streams[0]))
    return Difference(0, 0, actual.size, float(squares), float(np.square(excess, dtype=np.float64).sum()))


def sign_difference(expected: Streams, negative: Array) -> Difference:
    """`expected` holds booleans too."""
    return Difference(negative.size, int(np.logical_and.reduce([stream != negative for stream in expected]).sum()))


def level_difference(expected: Streams, actual: Array) -> Difference:
    """For a few levels. One that is wrong counts as a flipped sign does."""
    streams = np.asarray(expected, np.float32)
    nearest = np.clip(actual, streams.min(axis=0), streams.max(axis=0))
    return Difference(actual.size, int(np.sum(np.abs(actual - nearest) > 1e-3 * np.ptp(streams[0]))))


def decoded(codes: Array, real: Array) -> Array:
    """Replace each code by the value that `real` mostly has where it stands."""
    result = np.empty(real.shape, np.float32)
    for code in np.unique(codes):
        result[codes == code] = np.quantile(real[codes == code], 0.5, method="lower")
    return result


def levels_of(values: Array) -> tuple[Array, Array] | None:
    """Return each channel's two values, or None if it has more. They are equal where only one has been seen."""
    rows = values.reshape(-1, values.shape[-1])
    for axis in (None, 0):  # most quantisers have the same two in every channel
        low, high = rows.min(axis=axis), rows.max(axis=axis)
        if (np.minimum(rows - low, high - rows) <= 1e-3 * (high - low)).all():
            return (low, high) if axis is None or len(rows) >= MIN_ROWS else None
    return None


def rescaled(stored: Array, real: Array) -> Array:
    """Map each channel of `stored` onto that of `real` by the best line, and keep it within `real`'s range."""
    x, y = (array.reshape(-1, array.shape[-1]).astype(np.float32) for array in (stored, real))
    low, high = y.min(axis=0), y.max(axis=0)
    # A ReLU or a clip may lie between the two, so one fit leaves out the extremes.
    fits = [np.clip(_fit(x, y, used), low, high) for used in (np.ones_like(y, bool), (low < y) & (y < high))]
    whole, inner = (np.square(fit - y).sum(axis=0) for fit in fits)
    return np.where(whole <= inner, fits[0], fits[1]).reshape(real.shape)


def _fit(x: Array, y: Array, used: Array) -> Array:
    count = np.maximum(used.sum(axis=0), 1)
    x_mean, y_mean = (
        (values.sum(axis=0, where=used, dtype=np.float64) / count).astype(np.float32) for values in (x, y)
    )
    centred = x - x_mean
    spread, joint = ((centred * other).sum(axis=0, where=used, dtype=np.float64) for other in (centred, y - y_mean))
    return np.asarray(centred * (joint / np.maximum(spread, 1e-30)).astype(np.float32) + y_mean)
