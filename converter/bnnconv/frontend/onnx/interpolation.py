"""What each pixel of a Resize is made of. onnx.reference takes the wrong neighbours at some sizes, such as 10 to 14."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.spec.bits import Array

_MAX_SIDE = 1 << 13
_NEAREST: dict[str, Callable[[Array], Any]] = {
    "round_prefer_floor": lambda x: np.ceil(x - 0.5),
    "round_prefer_ceil": lambda x: np.floor(x + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


def mix(
    size: int,
    target: int | float,
    *,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "half_pixel",
    nearest_mode: str = "round_prefer_floor",
    cubic_coeff_a: float = -0.75,
    exclude_outside: int = 0,
    antialias: int = 0,
    extrapolation_value: float = 0,
    keep_aspect_ratio_policy: str = "stretch",
) -> Array:
    """Return the weights, [new pixels, old pixels]. An integer `target` is the new size, and a float the factor."""
    count = target if isinstance(target, int) else np.float32(target) * np.float32(size)
    if not 1 <= count <= _MAX_SIDE or size > _MAX_SIDE:
        raise Unsupported(f"it resizes {size} pixels to {count}; the limit is {_MAX_SIDE} a side")
    if nearest_mode == "simple":  # the rule of the opsets before 11
        nearest_mode = "ceil" if count < size else "floor"
    if (
        mode not in ("nearest", "linear", "cubic")
        or nearest_mode not in _NEAREST
        or keep_aspect_ratio_policy != "stretch"
    ):
        raise Unsupported(f"its modes are {mode!r}, {nearest_mode!r} and {keep_aspect_ratio_policy!r}")
    factor = np.float32(target / size if isinstance(target, int) else target)
    centres = _centres(coordinate_transformation_mode, size, int(count), factor)[:, None]
    if mode == "nearest":
        return np.asarray(np.clip(_NEAREST[nearest_mode](centres), 0, size - 1) == np.arange(size), np.float32)
    narrowing = min(float(factor), 1) if antialias else 1
    reach = int(np.ceil((1 + (mode == "cubic")) / narrowing))
    taps = np.floor(centres).astype(int) + np.arange(1 - reach, 1 + reach)
    away = np.abs(taps - centres.astype(np.float64)) * narrowing
    weights = np.maximum(1 - away, 0) if mode == "linear" else _cubic(away, cubic_coeff_a)
    weights = np.where((taps >= 0) & (taps < size), weights, 0) if exclude_outside else weights
    matrix = np.zeros((len(taps), size), np.float32)
    np.add.at(matrix, (np.arange(len(taps))[:, None], np.clip(taps, 0, size - 1)), weights / weights.sum(1)[:, None])
    return matrix


def _centres(mapping: str, size: int, count: int, factor: np.float32) -> Array:
    """Where each new pixel lies among the old, in float32 as runtimes have it."""
    new = np.arange(count, dtype=np.float32)
    halves: Array = (new + 0.5) / factor - 0.5
    match mapping:
        case "half_pixel":
            return halves
        case "half_pixel_symmetric":
            return np.asarray(halves + (size - count / factor) / 2, np.float32)
        case "pytorch_half_pixel":
            return halves if count > 1 else new
        case "asymmetric":
            return np.asarray(new / factor)
        case "tf_half_pixel_for_nn":
            return np.asarray((new + 0.5) / factor)
        case "align_corners":
            return np.asarray(new * (size - 1) / max(count - 1, 1))
    raise Unsupported(f"its coordinate_transformation_mode is {mapping!r}")


def _cubic(away: Array, a: float) -> Array:
    near, far = ((a + 2) * away - (a + 3)) * away**2 + 1, a * (((away - 5) * away + 8) * away - 4)
    return np.where(away <= 1, near, np.where(away < 2, far, 0))
