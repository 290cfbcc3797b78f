"""Quantities, as people read them."""

from collections.abc import Sequence


def format_bytes(count: float) -> str:
    return _scaled(count, ("B", "kB", "MB", "GB"))


def format_count(count: float) -> str:
    return _scaled(count, ("", "k", "M", "G")).rstrip()


def format_levels(levels: int) -> str:
    return "ternary" if levels == 3 else f"{(levels - 1).bit_length()}-bit"


def format_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def format_seconds(seconds: float) -> str:
    return _scaled(seconds * 1e9, ("ns", "us", "ms", "s"))


def _scaled(value: float, units: tuple[str, ...]) -> str:
    """Three digits, in the largest unit that leaves at least 1. Each unit is a thousand of the one before."""
    for unit in units[:-1]:
        if value < 999.5:
            return f"{value:.3g} {unit}"
        value /= 1000
    return f"{value:.3g} {units[-1]}" if value < 999.5 else f"{value:.0f} {units[-1]}"
