"""Convolutions and dense layers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bnnconv.analysis.linear import CONV, DENSE, DEPTHWISE, Linear
from bnnconv.frontend.onnx import sizes
from bnnconv.frontend.onnx.nodes import Node, Unsupported
from bnnconv.frontend.onnx.ops.arithmetic import along
from bnnconv.frontend.onnx.ops.images import as_image, like_input, swept_shape, window_for
from bnnconv.frontend.onnx.ops.rearranging import pad
from bnnconv.frontend.onnx.values import Value, as_value, emit, fixed, with_rank
from bnnconv.frontend.onnx.windows import sweeps, transposed_margins
from bnnconv.graph.schema import Activation, Padding
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window

# Of an output's magnitude. Noise grows with the latent weight, which may be a thousand times its mean, but only rarely.
_LARGEST_NOISE, _MEAN_NOISE = 2e-4, 1e-6


def held_input(node: Node, x: Any) -> Value | None:
    """Return a layer's first input as its builtin reads it."""
    if not isinstance(x, Value) or node.attributes.get("transA"):
        return None
    if node.kind == "ConvTranspose":
        return x.with_channels_last().unshuffled([1])
    return _for_convolution(x, node.attributes.get("group", 1)) if node.kind == "Conv" else x.with_last(-1)


def _for_convolution(x: Value, groups: int) -> Value:
    return x.with_channels_last().unshuffled([1] if groups > 1 else [])


def _conv(x: Value, weights: Any, bias: Any = None, *, group: int = 1, kernel_shape: Any = None, **window: Any) -> Any:
    weights = _weights(x, weights)
    if weights.ndim != x.ndim or group < 1 or weights.shape[1] * group != x.shape[1] or len(weights) % group:
        raise Unsupported(f"its weights of shape {list(weights.shape)} do not fit an input of shape {list(x.shape)}")
    image, ways = as_image(_for_convolution(x, group), sweeps(weights.shape[2:], **window))
    kernel = np.moveaxis(weights if x.ndim == 4 else weights[:, :, None], 1, -1)
    kind = DEPTHWISE if group > 1 and kernel.shape[-1] == 1 else CONV
    y = _layer(kind, image, kernel, bias, window_for(image, ways), swept_shape(image, ways, len(weights)))
    return like_input(y, x)


def _conv_transpose(
    x: Value,
    weights: Any,
    bias: Any = None,
    *,
    group: int = 1,
    kernel_shape: Any = None,
    output_padding: Sequence[int] = (),
    output_shape: Sequence[int] = (),
    **window: Any,
) -> Any:
    weights = _weights(x, weights)
    ways = sweeps(weights.shape[2:], **window)
    if group != 1 or any(way.dilation > 1 for way in ways):
        raise Unsupported("it has groups or dilation")
    if weights.ndim != x.ndim or len(weights) != x.shape[1]:
        raise Unsupported(f"its weights of shape {list(weights.shape)} do not fit an input of shape {list(x.shape)}")
    margins = transposed_margins(ways, [sizes.known(size) for size in x.shape[2:]], output_padding, output_shape)
    image, ways = as_image(x.unshuffled([1]), ways)
    kernel = np.moveaxis(weights if x.ndim == 4 else weights[:, :, None], 0, -1)
    full = [(sizes.known(size) - 1) * way.stride + way.span for way, size in zip(ways, image.shape[2:], strict=True)]
    stored = [x.shape[0], *full, len(kernel)]
    options = {"padding": int(Padding.VALID), "strideH": ways[0].stride, "strideW": ways[1].stride}
    output = image.tensor.like(shape=sizes.stored_shape(stored))
    emit("TRANSPOSE_CONV", [sizes.at_run_time(stored), kernel, image.tensor], output, options)
    y = like_input(image.holding(output, [x.shape[0], len(kernel), *full]), x)
    y = pad(y, -np.array(margins).T, None, range(2, x.ndim))
    return y if bias is None else y + along(y, bias, 1)


def _matmul(a: Any, b: Any, bias: Any = None) -> Any:
    if b.ndim == 1:
        y = _matmul(a, b.reshape((*b.shape, 1)))
        return y.reshape(y.shape[:-1])
    if a.ndim == 1:
        y = _matmul(with_rank(a, 2), b)
        return y.reshape((*y.shape[:-2], y.shape[-1]))
    if a.shape[-1] != b.shape[-2]:
        sizes.known(a.shape[-1]), sizes.known(b.shape[-2])
        raise Unsupported(f"it multiplies matrices of shapes {list(a.shape)} and {list(b.shape)}")
    if _is_matrix(b):
        x = with_rank(a, max(a.ndim, b.ndim)).with_last(-1)
        rows = _weights(x, b).reshape(b.shape[-2:]).T
        return _layer(DENSE, x, rows[:, None, None], bias, Window(), (*x.shape[:-1], len(rows)))
    if _is_matrix(a):
        return _swapped(_matmul(_swapped(b), _swapped(a)))
    if a.dtype != np.float32:
        raise Unsupported(f"it works on {a.dtype.name}")
    a, b = (as_value(x).in_source_layout() for x in (a, b))
    shape = (*sizes.broadcast(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    output = a.tensor.like(shape=sizes.stored_shape(shape))
    return Value.plain(emit("BATCH_MATMUL", [a.tensor, b.tensor], output, {"adjX": False, "adjY": False}), shape)


def _gemm(a: Any, b: Any, c: Any = None, *, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0) -> Any:
    a, b = _swapped(a) if transA else a, _swapped(b) if transB else b
    if not isinstance(a, Value) and not isinstance(b, Value):
        return a @ b * alpha + c * beta
    if isinstance(c, np.ndarray) and _is_matrix(b) and alpha == 1 and c.shape in ((b.shape[1],), (1, b.shape[1])):
        return _matmul(a, b, c.ravel() * np.float32(beta))
    y = _matmul(a, b) * alpha
    return y if c is None else y + c * beta


def _is_matrix(x: Any) -> bool:
    return isinstance(x, np.ndarray) and all(size == 1 for size in x.shape[:-2])


def _swapped(x: Any) -> Any:
    return x.transpose([*range(x.ndim - 2), x.ndim - 1, x.ndim - 2])


def _weights(x: Any, weights: Any) -> Array:
    if not isinstance(x, Value) or not isinstance(weights, np.ndarray):
        raise Unsupported("its weights are computed as the model runs")
    if weights.dtype != np.float32 or not weights.size:
        raise Unsupported(f"its weights are {weights.dtype.name}, of shape {list(weights.shape)}")
    if not np.isfinite(weights).all():
        raise Unsupported("its weights hold NaN or infinity; did training diverge?")
    return weights


def _layer(kind: str, x: Value, kernel: Array, bias: Any, window: Window, shape: Sequence[sizes.Size | None]) -> Value:
    """The weights take the order of the input's channels, so that a flatten or a shuffle costs nothing."""
    if bias is not None and fixed(bias).shape != (len(kernel),):
        raise Unsupported(f"it has {len(kernel)} outputs, and a bias of shape {list(bias.shape)}")
    kernel = _without_noise(np.ascontiguousarray(kernel if x.order is None else kernel[..., x.order]))
    offsets = np.zeros(len(kernel), np.float32) if bias is None else bias
    y = Linear(kind, x.tensor, kernel, offsets, window, Activation.NONE, "").build()
    return replace(x, order=None).holding(y, shape)


def _without_noise(kernel: Array) -> Array:
    """`(binary - latent) + latent` is binary but for the rounding of the latent weight, which exporters bake in."""
    magnitudes = np.abs(kernel.reshape(len(kernel), -1))
    typical = np.quantile(magnitudes[:, :64], 0.5, axis=1, method="higher", keepdims=True)
    noise = np.where(magnitudes, np.abs(magnitudes - typical), 0)
    if (noise > _LARGEST_NOISE * typical).any() or (noise.mean(axis=1, keepdims=True) > _MEAN_NOISE * typical).any():
        return kernel
    return np.asarray(np.sign(kernel) * typical[:, :, None, None])


OPS: dict[str, Callable[..., Any]] = {
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Gemm": _gemm,
    "MatMul": _matmul,
}
