"""Ops that look along whole axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bnnconv.frontend.onnx import sizes
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.ops.arithmetic import along
from bnnconv.frontend.onnx.ops.rearranging import sliced, squeeze
from bnnconv.frontend.onnx.values import Value, axes_of, elementwise, integers
from bnnconv.graph import Op, constant
from bnnconv.graph.schema import TYPE_CODES

_INT64 = TYPE_CODES[np.dtype(np.int64)]


def _reduced(kind: str, x: Value, axes: Any) -> Any:
    """The axes stay, with a size of 1."""
    chosen = axes_of(x, axes)
    if x.dtype == bool or (kind in ("MEAN", "SUM", "REDUCE_PROD") and x.dtype != x.tensor.dtype):
        raise Unsupported(f"it works on {x.dtype.name}")
    if not chosen:
        return x
    places = np.array(sorted(x.axes.index(axis) for axis in chosen), np.int32)
    y = x.then(kind, places, shape=[1 if axis in chosen else size for axis, size in enumerate(x.shape)], keepDims=True)
    return replace(y, order=None) if x.axes[-1] in chosen else y


_sum, _mean, _max = (partial(_reduced, kind) for kind in ("SUM", "MEAN", "REDUCE_MAX"))


def _reduction(function: Callable[[Any, list[int]], Any]) -> Callable[..., Any]:
    def reduce(x: Value, axes: Any = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Any:
        chosen = ([] if axes is None else integers(axes)) or ([] if noop_with_empty_axes else list(range(x.ndim)))
        y = function(x, chosen)
        return y if keepdims else squeeze(y, chosen)

    return reduce


def _log_sum_exp(x: Any, axes: list[int]) -> Any:
    largest = _max(x, axes)
    return np.log(_sum(np.exp(x - largest), axes)) + largest


def _standardized(x: Any, axes: Any, epsilon: float) -> Any:
    centred = x - _mean(x, axes)
    return centred * elementwise("RSQRT", _mean(np.square(centred), axes) + epsilon)


def _instance_norm(x: Value, scale: Any, bias: Any, *, epsilon: float = 1e-5) -> Any:
    return _standardized(x, range(2, x.ndim), epsilon) * along(x, scale, 1) + along(x, bias, 1)


def _layer_norm(x: Value, scale: Any, bias: Any = 0, *, axis: int = -1, epsilon: float = 1e-5) -> Any:
    return _standardized(x, range(axes_of(x, axis)[0], x.ndim), epsilon) * scale + bias


def _softmax(kind: str, x: Value, *, axis: int = -1, **options: Any) -> Value:
    return x.with_last(axes_of(x, axis)[0]).then(kind, **options)


def flattened_softmax(softmax: Callable[..., Value], x: Value, *, axis: int = 1) -> Value:
    """What the early opsets mean by it."""
    (axis,) = axes_of(x, axis)
    return softmax(x.reshape((*x.shape[:axis], sizes.product(x.shape[axis:])))).reshape(x.shape)


def _arg(kind: str, x: Any, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Any:
    (axis,) = axes_of(x, axis)
    if select_last_index:
        size = sizes.known(x.shape[axis])
        return size - 1 - _arg(kind, sliced(x, [-1], [-size - 1], [axis], [-1]), axis=axis, keepdims=keepdims)
    x = x.unshuffled([axis])
    if x.tensor.dtype == np.int64:  # which the builtin does not take
        x = x.astype(np.int32)
    place, shape = x.axes.index(axis), (*x.shape[:axis], *x.shape[axis + 1 :])
    axes = tuple(other - (other > axis) for other in x.axes if other != axis)
    output = x.tensor.like(dtype=np.int64, shape=(*x.tensor.shape[:place], *x.tensor.shape[place + 1 :]))
    Op(kind, [x.tensor, constant(place, np.int32)], [output], {"outputType": _INT64})
    y = Value(output, shape, output.dtype, axes, x.order)
    return y.reshape((*shape[:axis], 1, *shape[axis:])) if keepdims else y


def _top_k(x: Any, k: Any, *, axis: int = -1, largest: int = 1) -> list[Any]:
    (axis,), count = axes_of(x, axis), integers(k)[0]
    if not largest:
        values, places = _top_k(-x, k, axis=axis)
        return [-values, places]
    if count < 1 or (isinstance(size := x.shape[axis], int) and count > size):
        raise Unsupported(f"it takes {count} of {x.shape[axis]} values")
    x = x.with_last(axis).unshuffled([axis])
    outputs = [x.tensor.like(dtype=dtype, shape=(*x.tensor.shape[:-1], count)) for dtype in (x.tensor.dtype, np.int32)]
    Op("TOPK_V2", [x.tensor, constant(count, np.int32)], outputs)
    values, places = (x.holding(y, (*x.shape[:axis], count, *x.shape[axis + 1 :])) for y in outputs)
    return [values, replace(places, dtype=places.tensor.dtype).astype(np.int64)]


OPS: dict[str, Callable[..., Any]] = {
    "ArgMax": partial(_arg, "ARG_MAX"),
    "ArgMin": partial(_arg, "ARG_MIN"),
    "GlobalAveragePool": lambda x: _mean(x.with_channels_last(), range(2, x.ndim)),
    "GlobalMaxPool": lambda x: _max(x.with_channels_last(), range(2, x.ndim)),
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "LogSoftmax": partial(_softmax, "LOG_SOFTMAX"),
    "ReduceL1": _reduction(lambda x, axes: _sum(np.abs(x), axes)),
    "ReduceL2": _reduction(lambda x, axes: np.sqrt(_sum(np.square(x), axes))),
    "ReduceLogSum": _reduction(lambda x, axes: np.log(_sum(x, axes))),
    "ReduceLogSumExp": _reduction(_log_sum_exp),
    "ReduceMax": _reduction(_max),
    "ReduceMean": _reduction(_mean),
    "ReduceMin": _reduction(partial(_reduced, "REDUCE_MIN")),
    "ReduceProd": _reduction(partial(_reduced, "REDUCE_PROD")),
    "ReduceSum": _reduction(_sum),
    "ReduceSumSquare": _reduction(lambda x, axes: _sum(np.square(x), axes)),
    "Softmax": partial(_softmax, "SOFTMAX", beta=1.0),
    "TopK": _top_k,
}
