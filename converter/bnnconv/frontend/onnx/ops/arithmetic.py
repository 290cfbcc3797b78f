"""Elementwise ops."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bnnconv.frontend.onnx.files import numpy_type
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.values import Value, as_value, axes_of, elementwise, fixed, held_as

_CLAMPS = {(0.0, np.inf): "RELU", (0.0, 6.0): "RELU6", (-1.0, 1.0): "RELU_N1_TO_1"}
_LARGEST = float(np.finfo(np.float32).max)  # stands for no bound
# Abramowitz and Stegun's 7.1.26, which is as exact as float32. There is no builtin.
_ERF_RATE, _ERF_TERMS = 0.3275911, (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


def clip(x: Any, min: Any = None, max: Any = None) -> Any:
    if not isinstance(min, Value) and not isinstance(max, Value):
        low = None if min is None or fixed(min).min() <= -_LARGEST else float(fixed(min).min())
        high = None if max is None or fixed(max).max() >= _LARGEST else float(fixed(max).max())
        if x.dtype == np.float32 and (
            kind := _CLAMPS.get((-np.inf if low is None else low, np.inf if high is None else high))
        ):
            return x.then(kind)
        min, max = None if low is None else min, None if high is None else max
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def _add(a: Any, b: Any) -> Any:
    """`(q - x) + x` is how a quantiser gets its gradient. Most of a Bi-Real Net's nodes make that `x`."""
    for term, other in ((a, b), (b, a)):
        op = isinstance(term, Value) and isinstance(other, Value) and term.tensor.made_by("SUB")
        is_undone = op and op[1] is other.tensor and (term.shape, term.axes) == (other.shape, other.axes)
        if op and is_undone and op[0].data is None and op[0].shape == op[1].shape and term.order is other.order:
            return replace(term, tensor=op[0])
    return a + b


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    # Integers divide towards zero, and the builtin downwards.
    a, b = as_value(a), as_value(b)
    whole = elementwise("FLOOR_DIV", *(np.maximum(x, -x).astype(np.int32) for x in (a, b))).astype(a.dtype)
    return elementwise("SELECT_V2", np.not_equal(a < 0, b < 0), -whole, whole)


def _power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value):
        return x ** exponent.astype(np.float32)
    if exponent.size == 1 and exponent.ndim <= x.ndim and exponent.item() in (0.5, 2):
        return np.square(x) if exponent.item() == 2 else np.sqrt(x)
    return np.power(x, exponent)


def _leaky_relu(x: Value, alpha: float = 0.01) -> Value:
    return elementwise("LEAKY_RELU", x, alpha=alpha)


def _prelu(x: Any, slope: Any) -> Any:
    if not isinstance(x, Value) or isinstance(slope, Value) or x.ndim > 4 or sum(n > 1 for n in slope.shape) > 1:
        return np.where(x < 0, x * slope, x)
    if (slope == slope.flat[0]).all():
        return _leaky_relu(x, float(slope.flat[0]))
    return elementwise("PRELU", x.with_last(int(np.argmax(slope.shape)) - slope.ndim), slope)


def _elu(x: Any, alpha: float = 1.0) -> Any:
    return elementwise("ELU", x) if alpha == 1 else np.where(x < 0, elementwise("ELU", x) * alpha, x)


def _erf(x: Any) -> Any:
    t = 1 / (np.abs(x) * _ERF_RATE + 1)
    series = reduce(lambda total, term: (total + term) * t, _ERF_TERMS[1:], t * _ERF_TERMS[0])
    magnitude = 1 - series * np.exp(-np.square(x))
    return np.where(x < 0, -magnitude, magnitude)


def _softplus(x: Any) -> Any:
    return clip(x, 0) + np.log(np.exp(-np.abs(x)) + 1)


def _dropout(x: Value, ratio: Any = None, training_mode: Any = False) -> Value:
    if fixed(training_mode).any():
        raise Unsupported("it is in training mode; call eval() on the model before exporting it")
    return x


def along(x: Value, values: Any, axis: int) -> Any:
    """Shape a vector so that it broadcasts along one of the axes of `x`."""
    if not any(size != 1 for size in values.shape):
        return values.reshape(())
    if values.ndim != 1 or values.shape[0] != x.shape[(axis := axes_of(x, axis)[0])]:
        raise Unsupported(f"it has parameters of shape {list(values.shape)} for an input of shape {list(x.shape)}")
    return values.reshape((*values.shape, *[1] * (x.ndim - 1 - axis)))


def _batch_norm(x: Value, *statistics: Any, epsilon: float = 1e-5, training_mode: int = 0, spatial: int = 1) -> Any:
    if training_mode or not spatial:
        raise Unsupported("it is in training mode; call eval() on the model before exporting it")
    gamma, beta, mean, variance = (fixed(along(x, values, 1)) for values in statistics)
    scale = gamma * (1 / np.sqrt(variance + np.float32(epsilon)))
    if not np.isfinite(offset := beta - mean * scale).all():
        raise Unsupported("its statistics give no finite scale and offset; did training diverge?")
    return x.with_channels_last() * scale + offset


def _quantize(
    x: Value, scale: Any, zero_point: Any = None, *, axis: int = 1, block_size: int = 0, output_dtype: int = 0
) -> Any:
    dtype = zero_point.dtype if zero_point is not None else numpy_type(output_dtype) if output_dtype else np.dtype("u1")
    if block_size or held_as(dtype) == dtype:
        raise Unsupported("it quantises in blocks" if block_size else f"it quantises to {dtype.name}")
    count = 2 ** int(dtype.name.rpartition("int")[2])
    low = 0 if dtype.name.startswith("u") else -count // 2
    steps = np.rint(x.astype(np.float32) / along(x, scale, axis)) + _zero_point(x, zero_point, axis)
    return replace(clip(steps, low, low + count - 1), dtype=dtype)


def _dequantize(
    x: Any, scale: Any, zero_point: Any = None, *, axis: int = 1, block_size: int = 0, output_dtype: int = 0
) -> Any:
    if block_size:
        raise Unsupported("it quantises in blocks")
    x = as_value(x).astype(np.float32)
    return (x - _zero_point(x, zero_point, axis)) * along(x, scale, axis)


def _zero_point(x: Value, zero_point: Any, axis: int) -> Any:
    return 0 if zero_point is None else along(x, zero_point.astype(np.float32), axis)


def _variadic(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: reduce(function, operands)


# Each broadcasts its inputs against each other.
BROADCASTING: dict[str, Callable[..., Any]] = {
    "Abs": np.abs,
    "Add": _add,
    "And": np.logical_and,
    "Cast": lambda x, to: x.astype(numpy_type(to)),
    "Ceil": np.ceil,
    "Celu": lambda x, alpha=1.0: _elu(x / alpha) * alpha,
    "Clip": clip,
    "Cos": np.cos,
    "Div": _divide,
    "Elu": _elu,
    "Equal": np.equal,
    "Erf": _erf,
    "Exp": np.exp,
    "Floor": np.floor,
    "Gelu": lambda x, approximate="none": elementwise("GELU", x, approximate=approximate == "tanh"),
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: clip(x * alpha + beta, 0, 1),
    "HardSwish": partial(elementwise, "HARD_SWISH"),
    "Identity": lambda x: x,
    "LeakyRelu": _leaky_relu,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Log": np.log,
    "Max": _variadic(np.maximum),
    "Mean": lambda *operands: reduce(np.add, operands) / len(operands),
    "Min": _variadic(np.minimum),
    "Mish": lambda x: x * np.tanh(_softplus(x)),
    "Mul": np.multiply,
    "Neg": np.negative,
    "Not": np.logical_not,
    "Or": np.logical_or,
    "Pow": _power,
    "PRelu": _prelu,
    "Reciprocal": lambda x: 1 / x,
    "Relu": lambda x: clip(x, 0),
    "Round": np.rint,
    "Selu": lambda x, alpha=1.6732632, gamma=1.050701: _elu(x, alpha) * gamma,
    "Sigmoid": partial(elementwise, "LOGISTIC"),
    "Sign": np.sign,
    "Sin": np.sin,
    "Softplus": _softplus,
    "Softsign": lambda x: x / (np.abs(x) + 1),
    "Sqrt": np.sqrt,
    "Sub": np.subtract,
    "Sum": _variadic(np.add),
    "Swish": lambda x, alpha=1.0: x * elementwise("LOGISTIC", x * alpha),
    "Tanh": np.tanh,
    "ThresholdedRelu": lambda x, alpha=1.0: np.where(x > alpha, x, 0),
    "Where": lambda condition, a, b: np.where(condition, a, b),
    "Xor": np.not_equal,
}
OPS: dict[str, Callable[..., Any]] = {
    **BROADCASTING,
    "BatchNormalization": _batch_norm,
    "DequantizeLinear": _dequantize,
    "Dropout": _dropout,
    "QuantizeLinear": _quantize,
}
