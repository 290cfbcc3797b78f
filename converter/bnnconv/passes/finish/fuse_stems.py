"""A real-valued convolution on a few channels, and what follows it  ->  one BRealConv2d.

A builtin leaves most of its lanes empty on such a layer, and writes a large tensor only for a pool or a sign to shrink
it. The op takes the batch norms, bounds and one max-pool after the layer, and then a quantisation or a threshold.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bnnconv.analysis import bconv, layout
from bnnconv.analysis.comparison import Comparison
from bnnconv.analysis.landings import feeds_a_sign, whole_weights
from bnnconv.analysis.line import Line, activation_line, line_of
from bnnconv.analysis.linear import CONV, DEPTHWISE, WEIGHT_TOLERANCE, Linear
from bnnconv.analysis.padding import unpadded, unpadded_pool
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.graph.evaluate import activation_of
from bnnconv.spec import bits, ops, shapes
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window

# With more channels, XNNPACK fills its lanes too.
_MAX_CHANNELS, _MAX_GROUPED_CHANNELS = 8, 4
# Our lanes are the pixels of a row.
_NARROWEST, _NARROWEST_POOLED = 8, 4
# For each input value. With fewer, quantising the input costs more than dot products save.
_PRODUCTS_THAT_PAY_FOR_INT8 = 512


@dataclass(frozen=True)
class _Stem:
    """Makes `end` from `line` of its pooled sums: as it is, rounded down to int8, or compared."""

    layer: Linear  # on the input before any padding; its weights are float32 or int8, and its bias is in `line`
    pad_value: float
    line: Line
    end: Tensor
    pool: Window | None = None
    comparison: Comparison | None = None


def fuse_stems(graph: Graph) -> None:
    for op in graph.ops():
        if stem := _longest(graph, op):
            graph.replace(stem.end, _build(stem))


def fuse_light_stems(graph: Graph) -> None:
    """Fuse the stems that int8 would only slow down, so that calibration leaves them alone."""
    for op in graph.ops():
        if (stem := _longest(graph, op)) and stem.comparison:
            products = stem.layer.weights.size / (op[0].channels * math.prod(stem.layer.window.stride))
            if products < _PRODUCTS_THAT_PAY_FOR_INT8:
                graph.replace(stem.end, _build(stem))


def _longest(graph: Graph, op: Op) -> _Stem | None:
    stem = _start(op) if op.alive and op.kind in (CONV, DEPTHWISE) else None
    while stem and (reader := _reader(graph, stem.end)) and (longer := _extended(stem, reader)):
        stem = longer
    return stem


def _reader(graph: Graph, x: Tensor) -> Op | None:
    """Return the only op that reads `x`, or the max-pool that does so through its padding."""
    op = graph.only_consumer(x)
    pool = graph.only_consumer(op.output) if op and op.kind in layout.PADS else None
    return pool if pool and pool.kind == "MAX_POOL_2D" and unpadded_pool(pool)[0] is x else op


def _start(op: Op) -> _Stem | None:
    layer, bounds = Linear.of(op, np.int8 if op[0].dtype == np.int8 else np.float32), activation_line(op)
    if not layer or not bounds or layer.window.kernel == (1, 1) or not np.isfinite(layer.weights).all():
        return None
    if op[0].channels > (_MAX_CHANNELS if layer.groups == 1 else _MAX_GROUPED_CHANNELS):
        return None
    if feeds_a_sign(op.output):  # which gives 0 at 0, where Winograd's sums would be a rounding off
        return None
    x, window, pad_value = unpadded(layer)
    if x.dtype == np.int8 and not ((pad := op[0].made_by("PAD")) and pad[0] is x):  # which fills with the zero point
        x, window = op[0], layer.window
    line = Line.of(len(layer.weights), 1, layer.bias).then(bounds)
    stem = _Stem(replace(layer, input=x, window=window), pad_value, line, op.output)
    if not math.isfinite(pad_value) or not _is_wide(op.output, _NARROWEST) or not _fits(stem, Window()):
        return None
    return _on_int8(stem, op) if x.dtype == np.int8 else _with_small_weights(stem)


def _with_small_weights(stem: _Stem) -> _Stem:
    """Weights of a few bits take a byte each, and whole pixels then give whole sums."""
    weights = stem.layer.weights
    if not (found := whole_weights(weights)) or np.abs(found[0]).max() > 127:
        return stem
    whole, unit = found
    if not np.allclose(whole * unit[:, None, None, None], weights, rtol=WEIGHT_TOLERANCE, atol=0):
        return stem
    line = Line.of(len(unit), unit).then(stem.line)
    return replace(stem, layer=replace(stem.layer, weights=whole.astype(np.int8)), line=line)


def _on_int8(stem: _Stem, op: Op) -> _Stem | None:
    """Fold the builtin's scales and zero points into the line."""
    x, w, y = op[0].quantization, op[1].quantization, op.output.quantization
    weights = op[1].value.transpose(3, 1, 2, 0) if op.kind == DEPTHWISE else op[1].value
    if not x or not w or not y or not weights.dtype == op.output.dtype == np.int8:
        return None
    if w.zero_point.any() or weights.min() == -128:  # which could not be negated
        return None
    scale, zero_point = w.scale * np.float64(x.scale[0]), int(x.zero_point[0])
    real = Line.of(len(weights), scale, -scale * zero_point * weights.sum(axis=(1, 2, 3), dtype=np.int64))
    rounded = Line.of(len(weights), 1 / np.float64(y.scale[0]), y.zero_point[0] + 0.5)
    line = real.then(stem.line).then(rounded)
    return replace(stem, layer=replace(stem.layer, weights=weights), pad_value=zero_point, line=line)


def _extended(stem: _Stem, op: Op) -> _Stem | None:
    """Return the stem with the op that reads its end, if it can do that too."""
    if op.kind == "MAX_POOL_2D" and not activation_of(op):
        return _pooled(stem, op, unpadded_pool(op)[1], np.array(True))
    if op.kind == ops.MAX_POOL and stem.comparison:
        minimum = op.get("minimum")
        of_bits = bits.unpack_planes(minimum.value, len(stem.line.scale)) if minimum else False
        takes_largest = np.atleast_2d(stem.comparison.flip == of_bits)
        agrees = (takes_largest == takes_largest[0]).all()
        return _pooled(stem, op, Window.from_options(op.options), takes_largest[0]) if agrees else None
    if op.kind in ops.THRESHOLDS:
        return _compared(stem, op)
    if op.kind == ops.QUANTIZE:
        line = Line.of(op[0].channels, op["multiplier"].value, op["offset"].value)
        return replace(stem, line=stem.line.then(line), end=op.output)
    found = line_of(op)
    return found and replace(stem, line=stem.line.then(found[1]), end=op.output)


def _pooled(stem: _Stem, op: Op, pool: Window, takes_largest: Array) -> _Stem | None:
    """The op pools the largest sums, so an output that needs the smallest has its weights negated."""
    if stem.pool or max(*pool.kernel, *pool.stride) > shapes.MAX_REAL_POOL:
        return None
    if not _is_wide(op.output, _NARROWEST_POOLED) or not _fits(stem, pool):
        return None
    sign = np.where((stem.line.scale >= 0) == takes_largest, 1, -1)
    weights = stem.layer.weights * sign.astype(stem.layer.weights.dtype)[:, None, None, None]
    line = replace(stem.line, scale=stem.line.scale * sign)
    return replace(stem, layer=replace(stem.layer, weights=weights), line=line, end=op.output, pool=pool)


def _compared(stem: _Stem, op: Op) -> _Stem:
    """Rounding down does not change which side of a whole number a value is on."""
    compare, low, high = Comparison.of(op), stem.line.low.astype(np.float32), stem.line.high.astype(np.float32)
    if op[0].dtype == np.int8:
        low, high = np.clip([low, high], -128, 127)
    thresholds = np.where(
        compare.thresholds <= low, -np.inf, np.where(compare.thresholds > high, np.inf, compare.thresholds)
    )
    comparison = Comparison(thresholds.astype(np.float32), compare.flip)
    return replace(stem, line=stem.line.unbounded(), end=op.output, comparison=comparison)


def _is_wide(image: Tensor, narrowest: int) -> bool:
    _, height, width, _ = image.shape
    return width is None or width >= narrowest or (width == 1 and (height is None or height >= narrowest))


def _fits(stem: _Stem, pool: Window) -> bool:
    layer = stem.layer
    is_column = stem.end.shape[2] == 1
    if is_column and (layer.input.shape[-2] != 1 or layer.window.kernel[1] != 1):
        return False  # only a true column is turned into a row
    reach = shapes.real_reach(layer.window, pool, layer.input.channels)
    return reach <= shapes.MAX_REAL_REACH and layer.weights[0].size <= shapes.MAX_REAL_DEPTH


def _build(stem: _Stem) -> Tensor:
    layer = stem.layer
    options: dict[str, float] = {"channels": layer.input.channels, **layer.window.to_options()}
    options |= {"groups": layer.groups} if layer.groups > 1 else {}
    options |= {"pad_value": stem.pad_value} if stem.pad_value and layer.window.pads else {}
    options |= stem.pool.to_options(shapes.POOL) if stem.pool else {}
    inputs: dict[str, Tensor | Array | None] = {
        "input": layout.as_image(layer.input),
        "filter": layer.weights.reshape(len(layer.weights), -1),
        **bconv.float_constants(stem.line),
    }
    if stem.comparison:
        planes, flip = len(stem.comparison.planes), build.mask(stem.comparison.flip)
        options |= {"output_planes": planes} if planes > 1 else {}
        inputs |= {"thresholds": stem.comparison.thresholds.ravel(), "flip": None if flip is None else flip.ravel()}
    return build.custom(ops.REAL_CONV, stem.end.like(), options, **inputs).of_layer(layer.name)
