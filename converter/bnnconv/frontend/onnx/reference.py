"""Runs ONNX nodes on arrays: to fold constants, and to compare a converted file with.

onnx.reference does the work, but for QONNX's ops and those that it runs pixel by pixel or, in some cases, wrongly.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view
from onnx.reference import ReferenceEvaluator

from bnnconv.frontend.onnx import interpolation, qonnx
from bnnconv.frontend.onnx.nodes import Node, Unsupported
from bnnconv.frontend.onnx.windows import Sweep, sweeps, transposed_margins
from bnnconv.spec.bits import Array

FLATTENS_BEFORE = {"Softmax": 13, "LogSoftmax": 13}  # opsets before which all axes from `axis` on are one
_RUN_AT = {"DequantizeLinear": 21, "QuantizeLinear": 21}  # onnx.reference lacks the early versions, which are subsets


def run(node: Node, known: Mapping[str, Any]) -> list[Any]:
    """Return the node's outputs. `known` has all that it reads."""
    inputs: list[Any] = [known[name] if name else None for name in node.proto.input]
    with np.errstate(all="ignore"):
        if node.kind in _OWN and not any(node.proto.output[1:]):
            try:
                outputs = [call(_OWN[node.kind], node, inputs)]
            except ValueError as error:  # NumPy's word for shapes that do not fit
                raise Unsupported(f"its inputs do not fit each other ({error})") from error
        elif node.opset < FLATTENS_BEFORE.get(node.kind, 0):
            rows = inputs[0].reshape(*inputs[0].shape[: node.attributes.get("axis", 1)], -1)
            outputs = [_standard(node.kind, rows).reshape(inputs[0].shape)]
        else:
            outputs = _evaluate(node, {name: known[name] for name in node.reads})
        return [_in_float32(y) for y in outputs]


def call(function: Callable[..., Any], node: Node, inputs: Sequence[Any]) -> Any:
    """Pass inputs by position and attributes by name, which covers the attributes that later opsets made inputs."""
    inputs = list(inputs)
    while inputs and inputs[-1] is None:
        inputs.pop()
    if not isinstance(function, np.ufunc):
        try:
            inspect.signature(function).bind(*inputs, **node.attributes)
        except TypeError as error:
            raise Unsupported(f"its inputs or attributes are not the known ones ({error})") from None
    return function(*inputs, **node.attributes)


def _in_float32(y: Any) -> Any:
    if y is None or isinstance(y, list):
        return y
    array = np.asarray(y)
    return array.astype(np.float32, copy=False) if array.dtype.kind == "f" or array.dtype.name == "bfloat16" else array


def _evaluate(node: Node, feeds: dict[str, Any]) -> list[Any]:
    written = list(filter(None, node.proto.output))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if node.evaluator is None:
                ends = ([onnx.ValueInfoProto(name=name) for name in names] for names in (feeds, written))
                opset = max(node.opset, _RUN_AT.get(node.kind, 0))
                graph = onnx.helper.make_graph([node.proto], node.name, *ends)
                node.evaluator = ReferenceEvaluator(graph, opsets={"": opset, "ai.onnx.ml": 3})
            results = dict(zip(written, node.evaluator.run(None, feeds), strict=True))
    except Exception as error:  # the evaluator checks nothing, so a bad node shows as whatever it trips
        raise Unsupported(f"onnx.reference cannot run it ({str(error.__cause__ or error)[:200]})") from error
    return [results.get(name) for name in node.proto.output]


def _standard(kind: str, *inputs: Array | None, **attributes: Any) -> Array:
    names = ["" if x is None else f"x{index}" for index, x in enumerate(inputs)]
    node = Node(onnx.helper.make_node(kind, names, ["y"], **attributes), onnx.defs.onnx_opset_version())
    return np.asarray(_evaluate(node, {name: x for name, x in zip(names, inputs, strict=True) if name})[0])


def _windows(x: Array, ways: Sequence[Sweep], fill: float) -> Array:
    """Return [batch, channels, *positions, *taps]."""
    padding = [way.padding(size) for way, size in zip(ways, x.shape[2:], strict=True)]
    padded = np.pad(x, [(0, 0), (0, 0), *padding], constant_values=fill)
    view = sliding_window_view(padded, (1, 1, *(way.span for way in ways)))
    view = view.reshape(*view.shape[: x.ndim], *view.shape[x.ndim + 2 :])
    positions = (
        slice(0, way.count(size) * way.stride, way.stride) for way, size in zip(ways, x.shape[2:], strict=True)
    )
    index: tuple[Any, ...] = (..., *positions, *(slice(None, None, way.dilation) for way in ways))
    return np.asarray(view[index])


def _per_channel(values: Array, rank: int) -> Array:
    return values.reshape(-1, *[1] * (rank - 2))


def _conv(
    x: Array, weights: Array, bias: Array | None = None, *, group: int = 1, kernel_shape: Any = None, **window: Any
) -> Array:
    rank = x.ndim - 2
    view = _windows(x, sweeps(weights.shape[2:], **window), 0)
    positions, rows = view.shape[2 : x.ndim], weights.reshape(group, len(weights) // group, -1)
    taps_first = np.moveaxis(view, range(-rank, 0), range(2, 2 + rank))
    y = np.stack([rows @ sample.reshape(group, rows.shape[-1], -1) for sample in taps_first])
    return np.asarray(y.reshape(len(x), -1, *positions) + (0 if bias is None else _per_channel(bias, x.ndim)))


def _conv_transpose(
    x: Array,
    weights: Array,
    bias: Array | None = None,
    *,
    group: int = 1,
    kernel_shape: Any = None,
    output_padding: Sequence[int] = (),
    output_shape: Sequence[int] = (),
    **window: Any,
) -> Array:
    """A convolution with the mirrored kernel, on the input with zeros between its pixels."""
    ways = sweeps(weights.shape[2:], **window)
    spread = np.zeros(
        (*x.shape[:2], *((n - 1) * w.stride + 1 for w, n in zip(ways, x.shape[2:], strict=True))), x.dtype
    )
    pixels: tuple[Any, ...] = (..., *(slice(None, None, way.stride) for way in ways))
    spread[pixels] = x
    grouped = np.flip(weights, tuple(range(2, x.ndim))).reshape(group, -1, *weights.shape[1:]).swapaxes(1, 2)
    margins = transposed_margins(ways, x.shape[2:], output_padding, output_shape)
    pads = [way.span - 1 - margin[side] for side in (0, 1) for way, margin in zip(ways, margins, strict=True)]
    padded = pad(spread, pads, axes=range(2, x.ndim))
    return _conv(padded, np.concatenate(grouped), bias, group=group, dilations=[way.dilation for way in ways])


def _max_pool(x: Array, **window: Any) -> Array:
    view = _windows(x, sweeps(**window), -np.inf if x.dtype.kind == "f" else x.min())
    first, *others = (view[(..., *tap)] for tap in np.ndindex(view.shape[x.ndim :]))
    for tap in others:
        first = np.maximum(first, tap)
    return first


def _average_pool(x: Array, *, count_include_pad: int = 0, **window: Any) -> Array:
    ways = sweeps(**window)
    view, taps = _windows(x, ways, 0), np.ones((), np.float32)
    for way, size in zip(ways, x.shape[2:], strict=True):
        taps = np.multiply.outer(taps, way.taps(size, bool(count_include_pad)).astype(np.float32))
    return np.asarray(sum(view[(..., *tap)] for tap in np.ndindex(view.shape[x.ndim :])) / taps)


def _batch_norm(x: Array, *statistics: Array, epsilon: float = 1e-5, **_: Any) -> Array:
    scale, offset, mean, variance = (_per_channel(values, x.ndim) for values in statistics)
    return np.asarray((x - mean) / np.sqrt(variance + np.float32(epsilon)) * scale + offset)


def pad(x: Array, pads: Any, value: Any = None, axes: Any = None, *, mode: str = "constant") -> Array:
    """Negative amounts crop."""
    amounts = np.zeros((x.ndim, 2), int)
    amounts[slice(None) if axes is None else list(axes)] = np.reshape(pads, (2, -1)).T
    kept = x[tuple(slice(a, size - b) for size, (a, b) in zip(x.shape, np.maximum(-amounts, 0), strict=True))]
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise Unsupported(f"its mode is {mode!r}")
    how: dict[str, Any] = {"constant_values": 0 if value is None else np.ravel(value)[0]} if mode == "constant" else {}
    how["mode"] = mode
    return np.asarray(np.pad(kept, np.maximum(amounts, 0), **how))


def _resize(x: Array, roi: Any = None, scales: Any = None, sizes: Any = None, *, axes: Any = None, **how: Any) -> Array:
    targets = sizes if sizes is not None and sizes.size else scales
    for axis, target in zip(range(x.ndim) if axes is None else axes, np.ravel(targets).tolist(), strict=True):
        if target != (x.shape[axis] if isinstance(target, int) else 1):
            weights = interpolation.mix(x.shape[axis], target, **how)
            x = np.moveaxis(np.tensordot(weights, x, (1, axis)), 0, axis).astype(x.dtype)
    return x


_OWN: dict[str, Callable[..., Any]] = {
    "AveragePool": _average_pool,
    "BatchNormalization": _batch_norm,
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "GlobalMaxPool": lambda x: x.max(axis=tuple(range(2, x.ndim)), keepdims=True),
    "MaxPool": _max_pool,
    "Pad": pad,
    "Resize": _resize,
    **qonnx.OPS,
}
