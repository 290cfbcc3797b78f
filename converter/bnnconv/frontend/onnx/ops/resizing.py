"""Resize, whose many modes are told apart by value from what each pixel is made of."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from bnnconv.frontend.onnx import interpolation, sizes
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.ops.images import as_image, like_input
from bnnconv.frontend.onnx.ops.rearranging import gather, sizes_in
from bnnconv.frontend.onnx.sizes import NeedsSize, Open, Size
from bnnconv.frontend.onnx.values import Value, axes_of, fixed
from bnnconv.frontend.onnx.windows import Sweep
from bnnconv.spec.bits import Array

_NEAREST, _BILINEAR = "RESIZE_NEAREST_NEIGHBOR", "RESIZE_BILINEAR"
# What each builtin does, with its alignCorners and halfPixelCenters, in ONNX's terms.
_BUILTINS = {
    (_NEAREST, False, False): ("nearest", "asymmetric", "floor"),
    (_NEAREST, False, True): ("nearest", "half_pixel", "round_prefer_ceil"),
    (_BILINEAR, False, False): ("linear", "asymmetric", "floor"),
    (_BILINEAR, False, True): ("linear", "half_pixel", "floor"),
    (_BILINEAR, True, False): ("linear", "align_corners", "floor"),
}
# Where an open side is multiplied by a whole number, these map every size alike, so one size stands for all.
_UNIFORM = ("asymmetric", "half_pixel", "pytorch_half_pixel", "half_pixel_symmetric", "align_corners")
_TYPICAL_SIDE = 7


def _resize(
    x: Value, roi: Any = None, scales: Any = None, shape: Any = None, *, axes: Any = None, **options: Any
) -> Any:
    chosen = axes_of(x, range(x.ndim) if axes is None else axes)
    by_size = shape is not None and shape.shape != (0,)
    targets: list[Any] = sizes_in(shape) if by_size else [] if scales is None else fixed(scales).ravel().tolist()
    if len(targets) != len(chosen) or x.tensor.dtype != np.float32:
        raise Unsupported(f"it resizes {len(chosen)} axes of {x.dtype.name} by {targets}")
    lengths: list[Size] = list(x.shape)
    mixes: dict[int, Array] = {}
    for axis, target in zip(chosen, targets, strict=True):
        size = x.shape[axis]
        if target == (size if by_size else 1):
            continue
        if isinstance(size, int):
            mixes[axis] = interpolation.mix(size, sizes.known(target) if by_size else float(target), **options)
            lengths[axis] = len(mixes[axis])
            continue
        factor = sizes.quotient(target, size) if by_size else target
        if (
            isinstance(factor, Open)
            or factor % 1
            or options.get("coordinate_transformation_mode", "half_pixel") not in _UNIFORM
        ):
            raise NeedsSize
        mixes[axis], lengths[axis] = interpolation.mix(_TYPICAL_SIDE, float(factor), **options), size * int(factor)
    if not mixes:
        return x
    if x.ndim in (3, 4) and min(mixes) >= 2 and (builtin := _builtin_for(list(mixes.values()))):
        image, _ = as_image(x, [Sweep()] * (x.ndim - 2))
        wanted = [*lengths[:2], *[1] * (4 - x.ndim), *lengths[2:]]
        kind, corners, centres = builtin
        y = image.then(
            kind, sizes.at_run_time(wanted[2:]), shape=wanted, alignCorners=corners, halfPixelCenters=centres
        )
        return like_input(y, x)
    for axis, mix in mixes.items():
        sizes.known(x.shape[axis])
        x = _mixed(x, axis, mix)
    return x


def _builtin_for(mixes: list[Array]) -> tuple[str, bool, bool] | None:
    for builtin, how in _BUILTINS.items():
        # The builtin finds the nearest pixel in float32, which only a whole factor makes sure of.
        if builtin[0] == _NEAREST and any(len(mix) % mix.shape[1] for mix in mixes):
            continue
        options: dict[str, Any] = dict(
            zip(("mode", "coordinate_transformation_mode", "nearest_mode"), how, strict=True)
        )
        if all(np.allclose(mix, interpolation.mix(mix.shape[1], len(mix), **options), 0, 1e-6) for mix in mixes):
            return builtin
    return None


def _mixed(x: Value, axis: int, mix: Array) -> Any:
    """Sum the pixels that each new one takes, the heaviest first."""
    places = np.argsort(-np.abs(mix), axis=1, kind="stable")[:, : np.count_nonzero(mix, axis=1).max()]
    weights = np.take_along_axis(mix, places, axis=1).reshape(*places.shape, *[1] * (x.ndim - 1 - axis))
    return reduce(np.add, (gather(x, places[:, tap], axis=axis) * weights[:, tap] for tap in range(places.shape[1])))


OPS: dict[str, Callable[..., Any]] = {"Resize": _resize}
