"""Our ops in NumPy: the specification that every kernel equals, bit for bit unless it sums floats."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bnnconv.spec import bits
from bnnconv.spec.bits import Array
from bnnconv.spec.fixed_point import FixedPoint
from bnnconv.spec.geometry import Window
from bnnconv.spec.shapes import POOL

Options = Mapping[str, Any]
Inputs = Mapping[str, Array]

SUM_LIMIT = 127  # where BConv2dInt8Sat saturates
REAL_ROUNDING = 2e-5  # how far a sum of floats may be out, relative to the largest that its input allows


class Output(NamedTuple):
    dtype: DTypeLike
    scale: float
    zero_point: int


def convolution(inputs: Inputs, options: Options, output: Output) -> Array:
    return epilogue(binary_sums(inputs["input"], inputs["filter"], options), inputs, options, output.dtype)


def saturating_convolution(inputs: Inputs, options: Options, output: Output) -> Array:
    sums = np.clip(binary_sums(inputs["input"], inputs["filter"], options), -SUM_LIMIT, SUM_LIMIT)
    return epilogue(sums, inputs, options, output.dtype)


def real_convolution(inputs: Inputs, options: Options, output: Output) -> Array:
    return _real_output(_real_values(inputs, options), inputs, output.dtype)


def real_convolution_limits(inputs: Inputs, options: Options, output: Output) -> tuple[Array, Array]:
    largest = max(float(np.abs(inputs["input"], dtype=np.float32).max(initial=0)), abs(options.get("pad_value", 0)))
    reach = largest * np.abs(inputs["filter"], dtype=np.float64).sum(axis=1) * np.abs(inputs["multiplier"])
    slack = REAL_ROUNDING * (reach + np.abs(inputs["offset"]) + (np.dtype(output.dtype) == np.int8))
    values = _real_values(inputs, options)
    return _real_output(values - slack, inputs, output.dtype), _real_output(values + slack, inputs, output.dtype)


def real_pool(inputs: Inputs, options: Options, output: Output, rounding: float = 0) -> Array:
    values = _largest(inputs["input"], options)
    if "filter" in inputs:
        views = _taps(values.astype(np.float64), Window.from_options(options), 0)
        terms = [inputs["offset"], *(view * weights for view, weights in zip(views, inputs["filter"], strict=True))]
        values = np.asarray(sum(term + rounding * np.abs(term) for term in terms))
    return _real_output(values, inputs, output.dtype)


def real_pool_limits(inputs: Inputs, options: Options, output: Output) -> tuple[Array, Array]:
    return real_pool(inputs, options, output, -REAL_ROUNDING), real_pool(inputs, options, output, REAL_ROUNDING)


def lies_between(actual: Array, first: Array, second: Array) -> bool:
    """Packed bits are taken one by one."""
    if not actual.shape == first.shape == second.shape:
        return False
    if actual.dtype == np.int32:
        return not ((actual ^ first) & (actual ^ second)).any()
    return bool(((first <= actual) & (actual <= second)).all())


def _real_values(inputs: Inputs, options: Options) -> Array:
    sums = _sums(inputs["input"].astype(np.float64), inputs["filter"], options)
    return np.asarray(_largest(sums, options) * inputs["multiplier"] + inputs["offset"])


def _largest(image: Array, options: Options) -> Array:
    return functools.reduce(np.maximum, _taps(image, Window.from_options(options, POOL), -np.inf))


def _real_output(values: Array, inputs: Inputs, output_type: DTypeLike) -> Array:
    if "thresholds" in inputs:
        below = values[..., None, :] < inputs["thresholds"].reshape(-1, values.shape[-1])
        return bits.pack_planes(below ^ ("flip" in inputs and bits.unpack_planes(inputs["flip"], values.shape[-1])))
    values = np.clip(values, inputs.get("low", -np.inf), inputs.get("high", np.inf))
    return _to_int8(np.floor(values)) if np.dtype(output_type) == np.int8 else values.astype(np.float32)


def threshold(inputs: Inputs, options: Options, output: Output) -> Array:
    x = inputs["input"]
    return bits.pack((x < inputs["thresholds"]) ^ _mask(inputs.get("flip"), x.shape[-1]))


def multi_threshold(inputs: Inputs, options: Options, output: Output) -> Array:
    x = inputs["input"]
    return bits.pack_planes((x[..., None, :] < inputs["thresholds"]) ^ _mask(inputs.get("flip"), x.shape[-1]))


def reshape(inputs: Inputs, options: Options, output: Output) -> Array:
    planes = np.moveaxis(bits.unpack_planes(inputs["input"], options["channels"]), -2, 0)
    return bits.pack_planes(np.stack([plane.reshape(inputs["shape"]) for plane in planes], axis=-2))


def unpack(inputs: Inputs, options: Options, output: Output) -> Array:
    signs = _signs(bits.unpack(inputs["input"], options["channels"]))
    if np.dtype(output.dtype) == np.float32:
        return signs
    return _to_int8(output.zero_point + signs * _round_half_away(np.float32(1) / np.array(output.scale, np.float32)))


def quantize(inputs: Inputs, options: Options, output: Output) -> Array:
    return _to_int8(np.fmax(np.floor(inputs["input"] * inputs["multiplier"] + inputs["offset"]), -128))


def scale(inputs: Inputs, options: Options, output: Output) -> Array:
    """BDequantize and BRescale are epilogues on their own."""
    return epilogue(inputs["input"], inputs, options, output.dtype)


def binary_sums(x: Array, packed_filter: Array, options: Options) -> Array:
    (height, width), channels = Window.from_options(options).kernel, options["channels"]
    signs = _signs(bits.unpack_planes(x, channels)).sum(axis=-2) if x.dtype == np.int32 else _signs(x < 0)
    planes = _signs(bits.unpack_planes(packed_filter, height * width * channels // options.get("groups", 1)))
    weights = planes.sum(axis=1) + (planes[:, 0] if options.get("weight_levels") == 4 else 0)
    sums = _sums(signs if x.ndim == 4 else signs.reshape(-1, 1, 1, channels), weights, options)
    return (sums if x.ndim == 4 else sums.reshape(*x.shape[:-1], len(weights))).astype(np.int32)


def _sums(image: Array, filters: Array, options: Options) -> Array:
    window, groups, outputs = Window.from_options(options), options.get("groups", 1), len(filters)
    depth = image.shape[-1] // groups
    weights = filters.reshape(groups, outputs // groups, -1, depth)
    sums = np.zeros((), np.float64)
    for tap, view in enumerate(_taps(image, window, options.get("pad_value", 0))):
        grouped = view.reshape(-1, groups, depth).transpose(1, 0, 2)
        products = grouped @ weights[:, :, tap].transpose(0, 2, 1)
        sums = sums + products.transpose(1, 0, 2).reshape(*view.shape[:3], outputs)
    return sums


def epilogue(sums: Array, inputs: Inputs, options: Options, output_type: DTypeLike) -> Array:
    if "thresholds" in inputs:
        return bits.pack_planes(sums[..., None, :] < inputs["thresholds"].reshape(-1, sums.shape[-1]))
    multiplier, offset = inputs["multiplier"], inputs["offset"]
    if multiplier.dtype == np.int16:
        values = FixedPoint(multiplier, offset, options.get("input_shift", 0), options.get("fraction_bits", 0))(sums)
    else:
        values = sums.astype(np.float32) * multiplier + offset
    if "low" in inputs:
        values = np.clip(values, inputs["low"], inputs["high"])
    if "shortcut" in inputs:
        values = values + inputs["shortcut"]
    to_int8 = np.dtype(output_type) == np.int8
    if to_int8:
        values = _round_half_away(values)
    values = np.clip(values, options.get("output_min", -np.inf), options.get("output_max", np.inf))
    return _to_int8(values) if to_int8 else values.astype(np.float32)


def max_pool(inputs: Inputs, options: Options, output: Output) -> Array:
    x, channels = inputs["input"], options["channels"]
    negated = _mask(inputs.get("minimum"), channels)  # min(x) is -max(-x)
    views = _taps(bits.unpack(x, channels) ^ negated, Window.from_options(options), pad_value=True)
    return bits.pack(np.logical_and.reduce(list(views)) ^ negated)


def unfold(inputs: Inputs, options: Options, output: Output) -> Array:
    x = inputs["input"]
    window, size, (*_, width, channels) = Window.from_options(options), options["output_channels"], x.shape
    padding = [(0, 0), (0, 0), (window.padding_for(1, width)[0] * channels, size)]
    rows = np.pad(x.reshape(*x.shape[:2], width * channels), padding, constant_values=options.get("pad_value", 0))
    starts = np.arange(window.output_size(1, width)) * window.stride[1] * channels
    return rows[..., starts[:, None] + np.arange(size)]


def _taps(image: Array, window: Window, pad_value: float) -> Iterator[Array]:
    """Yield, for each tap of the window, what it sees at every output pixel."""
    padding = [window.padding_for(axis, image.shape[1 + axis]) for axis in (0, 1)]
    padded = np.pad(image, [(0, 0), *padding, (0, 0)], constant_values=pad_value)
    height, width = (window.output_size(axis, image.shape[1 + axis]) for axis in (0, 1))
    for row, column in itertools.product(*map(range, window.kernel)):
        shifted = padded[
            :, row * window.dilation[0] :: window.stride[0], column * window.dilation[1] :: window.stride[1]
        ]
        yield shifted[:, :height, :width]


def _mask(packed: Array | None, channels: int) -> Array:
    return np.zeros(channels, bool) if packed is None else bits.unpack(packed, channels)


def _signs(negative: Array) -> Array:
    return np.where(negative, np.float32(-1), np.float32(1))


def _round_half_away(values: Array) -> Array:
    rounded: Array = np.trunc(values.astype(np.float64) + np.copysign(0.5, values))
    return rounded


def _to_int8(values: Array) -> Array:
    return np.clip(values, -128, 127).astype(np.int8)
