"""The 16-bit fixed-point batch norm of the int8 epilogue, and the choice of its format."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bnnconv.spec.bits import Array

INT16_MAX = 32767
# An increment may span ±255 before the shortcut is added, which leaves 7 of an int16's bits.
MAX_FRACTION_BITS = 7
MAX_INPUT_SHIFT = 8  # fills an int16 with a clipped sum


@dataclass(frozen=True)
class FixedPoint:
    """Computes `floor(s * slope + intercept)` for each channel, in 16-bit arithmetic."""

    multiplier: Array
    offset: Array
    input_shift: int
    fraction_bits: int

    @property
    def slope(self) -> Array:
        return self.multiplier * 2.0 ** (self.input_shift - 15 - self.fraction_bits)

    @property
    def intercept(self) -> Array:
        return (self.offset + 0.5) * 2.0**-self.fraction_bits

    def __call__(self, sums: Array) -> Array:
        scaled = _saturate(sums.astype(np.int64) << self.input_shift)
        return _saturate(((scaled * self.multiplier + (1 << 14)) >> 15) + self.offset) >> self.fraction_bits


def _saturate(values: Array) -> Array:
    return np.clip(values, -INT16_MAX - 1, INT16_MAX)


def in_format(slope: Array, intercept: Array, input_shift: int, fraction_bits: int) -> FixedPoint | None:
    """Round a line to the given format, or return None if it does not fit."""
    multiplier = np.rint(slope * 2.0 ** (15 + fraction_bits - input_shift))
    offset = np.floor(intercept * 2.0**fraction_bits)
    if not (np.abs([multiplier, offset]) <= INT16_MAX).all():
        return None
    return FixedPoint(multiplier.astype(np.int16), offset.astype(np.int16), input_shift, fraction_bits)


def fit(slope: ArrayLike, intercept: ArrayLike, largest_input: int) -> FixedPoint:
    """Return the finest format for `floor(s * slope + intercept)`, where `-largest_input <= s <= largest_input`.

    Results beyond ±255 may saturate, which the int8 output would do anyway.
    """
    slopes, intercepts = np.broadcast_arrays(np.asarray(slope, np.float64), np.asarray(intercept, np.float64))
    if not (np.isfinite(slopes).all() and np.isfinite(intercepts).all()):
        raise ValueError("a batch norm's scale or offset is not finite")
    # A channel that is saturated for every input must not cost the others their fraction bits.
    stuck = np.abs(intercepts) - np.abs(slopes) * largest_input > 256
    slopes, intercepts = np.where(stuck, 0, slopes), np.where(stuck, 255 * np.sign(intercepts), intercepts)
    # Past the input at which every channel has saturated, the input itself may saturate.
    with np.errstate(divide="ignore"):
        useful = np.where(slopes == 0, 0, (257 + np.abs(intercepts)) / np.abs(slopes)).max()
    largest_input = int(min(largest_input, np.ceil(useful)))
    # 128 shares a format with 127, because an int8 input reaches it only as -128.
    magnitude_bits = 7 if largest_input <= 128 else int(largest_input).bit_length()
    input_shift = max(0, 15 - magnitude_bits)
    for fraction_bits in range(MAX_FRACTION_BITS, -1, -1):
        if fixed := in_format(slopes, intercepts, input_shift, fraction_bits):
            return fixed
    raise ValueError(f"a slope of {np.abs(slopes).max():.3g} steps on inputs up to {largest_input} exceeds 16 bits")


def fit_exactly(slope: Array, intercept: Array, largest_input: int) -> FixedPoint | None:
    """Return a format that gives `floor(s * slope + intercept)`, up to ±255, for every input, if there is one."""
    inputs = np.arange(-largest_input, largest_input + 1)[:, None]
    for input_shift, fraction_bits in itertools.product(range(MAX_INPUT_SHIFT, -1, -1), range(15, -1, -1)):
        fixed = in_format(slope, intercept, input_shift, fraction_bits)
        if not fixed or (fixed.slope != slope).any():
            continue
        parts = np.array_split(inputs, 1 + inputs.size * slope.size // (1 << 20))
        if all(np.array_equal(*np.clip([fixed(s), np.floor(s * slope + intercept)], -255, 255)) for s in parts):
            return fixed
    return None
