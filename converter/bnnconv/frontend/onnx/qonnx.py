"""QONNX's ops, as its package defines them. Each is plain NumPy, so it both computes on arrays and builds on values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.values import fixed

_ONE = np.float32(1)
_MAX_THRESHOLDS = 255  # each costs three ops
_ROUNDINGS: dict[str, Callable[[Any], Any]] = {
    "ROUND": np.rint,
    "HALF_EVEN": np.rint,
    "CEIL": np.ceil,
    "FLOOR": np.floor,
    "UP": lambda x: np.where(x < 0, np.floor(x), np.ceil(x)),
    "DOWN": lambda x: np.where(x < 0, np.ceil(x), np.floor(x)),
    "HALF_UP": lambda x: np.where(x < 0, np.ceil(x - 0.5), np.floor(x + 0.5)),
    "HALF_DOWN": lambda x: np.where(x < 0, np.floor(x + 0.5), np.ceil(x - 0.5)),
}


def bipolar_quant(x: Any, scale: Any) -> Any:
    return np.where(x >= 0, _ONE, -_ONE) * scale


def quant(
    x: Any, scale: Any, zero_point: Any, bits: Any, *, signed: int = 1, narrow: int = 1, rounding_mode: str = "ROUND"
) -> Any:
    steps = x / scale + zero_point
    if signed and (fixed(bits) == 1).all():
        steps = bipolar_quant(steps, _ONE)
    else:
        steps = _rounded(_clipped(steps, bits, signed, narrow), rounding_mode)
    return (steps - zero_point) * scale


def trunc(
    x: Any,
    scale: Any,
    zero_point: Any,
    input_bits: Any,
    *output: Any,
    signed: int = 1,
    narrow: int = 0,
    rounding_mode: str = "FLOOR",
) -> Any:
    """`output` is the bit width, and from the op's second version on a scale before that."""
    steps = np.rint(x / scale + zero_point)
    match output:
        case [bits]:
            return (_rounded(steps / np.exp2(fixed(input_bits) - fixed(bits)), rounding_mode) - zero_point) * scale
        case [output_scale, bits]:
            dropped = np.exp2(np.rint(np.log2(fixed(output_scale) / fixed(scale))))
            steps = _rounded(_clipped(steps / dropped, bits, signed, narrow), rounding_mode)
            return (steps - zero_point / dropped) * output_scale
    raise Unsupported(f"it has {4 + len(output)} inputs")


def multi_threshold(
    x: Any, thresholds: Any, *, out_scale: float = 1.0, out_bias: float = 0.0, data_layout: str = ""
) -> Any:
    """Count the thresholds that each value reaches. They are [channels or 1, count]."""
    thresholds = fixed(thresholds)
    axis = data_layout.find("C") if "C" in data_layout else 2 if x.ndim == 3 and not data_layout else 1
    if thresholds.ndim != 2 or not 0 < thresholds.shape[1] <= _MAX_THRESHOLDS or axis >= x.ndim:
        raise Unsupported(f"it has thresholds of shape {list(thresholds.shape)}, and at most {_MAX_THRESHOLDS} a row")
    first, *others = (
        (x >= column.reshape(-1, *[1] * (x.ndim - 1 - axis))).astype(np.float32) for column in thresholds.T
    )
    return sum(others, first) * np.float32(out_scale) + np.float32(out_bias)


def _clipped(steps: Any, bits: Any, signed: int, narrow: int) -> Any:
    count = np.exp2(fixed(bits).astype(np.float32))
    low, high = (narrow - count / 2, count / 2 - 1) if signed else (0 * count, count - 1 - narrow)
    return np.maximum(np.minimum(steps, high.astype(np.float32)), low.astype(np.float32))


def _rounded(x: Any, mode: str) -> Any:
    if mode.upper() not in _ROUNDINGS:
        raise Unsupported(f"it has the rounding mode {mode!r}")
    return _ROUNDINGS[mode.upper()](x)


OPS: dict[str, Callable[..., Any]] = {
    "qonnx.BipolarQuant": bipolar_quant,
    "qonnx.IntQuant": quant,
    "qonnx.MultiThreshold": multi_threshold,
    "qonnx.Quant": quant,
    "qonnx.Trunc": trunc,
}
