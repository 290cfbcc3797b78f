"""Max and average pools."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bnnconv.frontend.onnx import sizes
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.ops.images import as_image, cases, like_input, swept_shape, window_for
from bnnconv.frontend.onnx.ops.rearranging import pad, sliced
from bnnconv.frontend.onnx.values import Value
from bnnconv.frontend.onnx.windows import Sweep, sweeps
from bnnconv.graph import build
from bnnconv.graph.schema import Padding
from bnnconv.spec.geometry import Window

_MAX_DILATED_TAPS = 256  # each costs two ops


def _max_pool(x: Value, **attributes: Any) -> Value:
    image, ways = as_image(x, sweeps(**attributes))
    window = window_for(image, ways)
    if window.dilation != (1, 1):
        return like_input(reduce(np.maximum, _taps(image, ways, -np.inf)), x)
    return like_input(_pooled("MAX_POOL_2D", image, ways, window, -np.inf), x)


def _average_pool(x: Value, *, count_include_pad: int = 0, **attributes: Any) -> Value:
    image, ways = as_image(x, sweeps(**attributes))
    window = window_for(image, ways)
    if window.dilation != (1, 1):
        y = reduce(np.add, _taps(image, ways, 0)) / (ways[0].kernel * ways[1].kernel)
    elif window.same and not count_include_pad:  # as the builtin counts
        return like_input(_pooled("AVERAGE_POOL_2D", image, ways, window, 0), x)
    else:
        if window.same:
            rows, columns = (max(map(way.padding, cases(way, n))) for way, n in zip(ways, image.shape[2:], strict=True))
            window = replace(window, padding=(rows, columns), same=False)
        y = _pooled("AVERAGE_POOL_2D", image, ways, window, 0)
    # So far every window is divided by its whole size.
    shares = []
    for way, size in zip(ways, image.shape[2:], strict=True):
        is_whole = all((way.taps(case, bool(count_include_pad)) == way.kernel).all() for case in cases(way, size))
        if way.auto_pad.startswith("SAME") and way.stride > 1:
            sizes.known(size)
        shares.append(np.ones(1) if is_whole else way.kernel / way.taps(sizes.known(size), bool(count_include_pad)))
    if not np.isfinite(correction := np.multiply.outer(*shares)).all():
        raise Unsupported("one of its windows holds nothing but padding")
    return like_input(y * correction, x)


def _pooled(kind: str, image: Value, ways: Sequence[Sweep], window: Window, fill: float) -> Value:
    if image.tensor.dtype != np.float32:
        raise Unsupported(f"it works on {image.dtype.name}")
    padded = replace(image, tensor=build.pad_image(image.tensor, window.padding, fill))
    options: dict[str, Any] = {
        "padding": int(Padding.SAME if window.same else Padding.VALID),
        "fusedActivationFunction": 0,
    }
    options["filterHeight"], options["filterWidth"] = window.kernel
    options["strideH"], options["strideW"] = window.stride
    return padded.then(kind, shape=swept_shape(image, ways, image.shape[1]), **options)


def _taps(image: Value, ways: Sequence[Sweep], fill: float) -> list[Any]:
    """The builtins have no dilation, so each tap is a slice."""
    if (count := ways[0].kernel * ways[1].kernel) > _MAX_DILATED_TAPS:
        raise Unsupported(f"it has {count} dilated taps; the limit is {_MAX_DILATED_TAPS}")
    pairs = [(way, sizes.known(size)) for way, size in zip(ways, image.shape[2:], strict=True)]
    padded = pad(image, np.array([way.padding(size) for way, size in pairs]).T, fill, [2, 3])
    lengths, strides = np.array([((way.count(size) - 1) * way.stride + 1, way.stride) for way, size in pairs]).T
    corners = itertools.product(*(range(0, way.span, way.dilation) for way in ways))
    return [sliced(padded, corner, lengths + corner, [2, 3], strides) for corner in corners]


OPS: dict[str, Callable[..., Any]] = {"AveragePool": _average_pool, "MaxPool": _max_pool}
