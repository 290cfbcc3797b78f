"""Builtin ops in NumPy, for folding constants and for reasoning about elementwise ops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bnnconv.graph.builtins import slice_index
from bnnconv.graph.nodes import Op, Tensor
from bnnconv.graph.schema import Activation
from bnnconv.spec.bits import Array

BOUNDS = {"RELU": (0.0, np.inf), "RELU6": (0.0, 6.0), "RELU_N1_TO_1": (-1.0, 1.0), "RELU_0_TO_1": (0.0, 1.0)}


def _clamp(low: float, high: float) -> Callable[[Array], Array]:
    return lambda x: np.minimum(np.maximum(x, low), high)


# Each is monotone in every argument on both sides of one kink, which analysis.jumps relies on.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "ABS": np.abs,
    "ADD": np.add,
    "CAST": lambda x: x,
    "CEIL": np.ceil,
    "DIV": np.divide,
    "EQUAL": np.equal,
    "EXP": np.exp,
    "FLOOR": np.floor,
    "GREATER": np.greater,
    "GREATER_EQUAL": np.greater_equal,
    "LEAKY_RELU": lambda x, alpha: np.where(x < 0, x * np.float32(alpha), x),
    "LESS": np.less,
    "LESS_EQUAL": np.less_equal,
    "LOGICAL_AND": np.logical_and,
    "LOGICAL_NOT": np.logical_not,
    "LOGICAL_OR": np.logical_or,
    "LOGISTIC": lambda x: 1 / (1 + np.exp(-x)),
    "MAXIMUM": np.maximum,
    "MINIMUM": np.minimum,
    "MUL": np.multiply,
    "NEG": np.negative,
    "NOT_EQUAL": np.not_equal,
    "PRELU": lambda x, alpha: np.where(x < 0, x * alpha, x),
    "ROUND": np.rint,
    "SELECT": np.where,
    "SELECT_V2": np.where,
    "SIGN": np.sign,
    "SQUARE": np.square,
    "SUB": np.subtract,
    "TANH": np.tanh,
    **{name: _clamp(*bounds) for name, bounds in BOUNDS.items()},
}


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda op, x, axes: function(x, axis=tuple(_integers(axes)), keepdims=op.options.get("keepDims", False))


def _integers(values: Array) -> list[int]:
    return [int(value) for value in np.ravel(values)]


def _strided_slice(op: Op, x: Array, *_: Array) -> Array | None:
    return None if (index := slice_index(op)) is None else np.asarray(x[index])


# Each takes the op, then its inputs.
_OTHERS: dict[str, Any] = {
    "CONCATENATION": lambda op, *parts: np.concatenate(parts, op.options["axis"]),
    "DEQUANTIZE": lambda op, _: real_values(op[0]),
    "EXPAND_DIMS": lambda op, x, axis: np.expand_dims(x, tuple(_integers(axis))),
    "FLOOR_DIV": lambda op, x, y: np.floor_divide(x, y),
    "FLOOR_MOD": lambda op, x, y: np.mod(x, y),
    "GATHER": lambda op, x, at: None if op.options.get("batchDims") else x.take(at.astype(int), op.options["axis"]),
    "MEAN": _reduction(np.mean),
    "PACK": lambda op, *parts: np.stack(parts, op.options["axis"]),
    "REDUCE_MAX": _reduction(np.max),
    "REDUCE_MIN": _reduction(np.min),
    "REDUCE_PROD": _reduction(np.prod),
    "RESHAPE": lambda op, x, shape=None: x.reshape(op.options["newShape"] if shape is None else _integers(shape)),
    "RSQRT": lambda op, x: 1 / np.sqrt(x),
    "SQRT": lambda op, x: np.sqrt(x),
    "SQUARED_DIFFERENCE": lambda op, x, y: np.square(x - y),
    "STRIDED_SLICE": _strided_slice,
    "SUM": _reduction(np.sum),
    "TRANSPOSE": lambda op, x, order: x.transpose(_integers(order)),
}


def activation_of(op: Op) -> Activation:
    return Activation(op.options.get("fusedActivationFunction", 0))


def real_values(tensor: Tensor, stored: Array | None = None) -> Array:
    """Return a constant, or the `stored` values of any tensor, in float32 with any quantisation undone."""
    values = (tensor.value if stored is None else stored).astype(np.float32, copy=False)
    if not (q := tensor.quantization) or tensor.dtype.kind == "f":
        return values
    shape = [-1 if axis == q.axis else 1 for axis in range(values.ndim)]
    real: Array = (values - q.zero_point.astype(np.float32).reshape(shape)) * q.scale.reshape(shape)
    return real


def stored_values(tensor: Tensor, real: Array) -> Array:
    """The inverse of `real_values`, for a tensor with one scale."""
    if (q := tensor.quantization) and tensor.dtype.kind != "f":
        limits = np.iinfo(tensor.dtype.name)
        real = np.clip(np.rint(real / q.scale[0]) + q.zero_point[0], limits.min, limits.max)
    return real.astype(tensor.dtype, copy=False)


def evaluate_untyped(op: Op, inputs: Sequence[Array]) -> Array | None:
    with np.errstate(all="ignore"):
        if op.kind in ELEMENTWISE:
            result = ELEMENTWISE[op.kind](*inputs, *([op.options["alpha"]] if op.kind == "LEAKY_RELU" else []))
        else:
            result = _OTHERS[op.kind](op, *inputs) if op.kind in _OTHERS else None
        if result is not None and (activation := activation_of(op)):
            result = ELEMENTWISE[activation.name](result)
    return None if result is None else np.asarray(result)


def evaluate(op: Op, inputs: Sequence[Array]) -> Array | None:
    """Return what `op` makes of `inputs`, or None if this module does not know the op."""
    result = evaluate_untyped(op, inputs)
    with np.errstate(all="ignore"):
        return None if result is None else result.astype(op.output.dtype, copy=False)
