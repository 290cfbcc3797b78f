"""One record for each custom op. docs/format.md says what ours mean, and docs/lce.md Larq Compute Engine's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from numpy.typing import DTypeLike

from bnnconv.spec import reference, shapes
from bnnconv.spec.bits import Array
from bnnconv.spec.records import MAX_CHANNELS, MAX_PLANES, MAX_WINDOW, Input, Option, Record, Shape, Use

LAYER_NAMES = "bnnconv.layers"  # a metadata entry
DEFAULT_SIGNATURE = "serving_default"
SUM_LIMIT = reference.SUM_LIMIT

BCONV = "BConv2d"
BCONV_SAT = "BConv2dInt8Sat"
THRESHOLD = "BThreshold"
MAX_POOL = "BMaxPool2d"
RESHAPE = "BReshape"
UNPACK = "BUnpack"
QUANTIZE = "BQuantize"
DEQUANTIZE = "BDequantize"
RESCALE = "BRescale"
UNFOLD = "BUnfold"
REAL_CONV = "BRealConv2d"
REAL_POOL = "BRealPool2d"
MULTI_BIT_CONV = "BMultiBitConv2d"
MULTI_THRESHOLD = "BMultiThreshold"
CONVOLUTIONS = (BCONV, BCONV_SAT)
PACKED_CONVOLUTIONS = (*CONVOLUTIONS, MULTI_BIT_CONV)  # which have the same epilogues
THRESHOLDS = (THRESHOLD, MULTI_THRESHOLD)

LCE_BCONV = "LceBconv2d"
LCE_QUANTIZE = "LceQuantize"
LCE_DEQUANTIZE = "LceDequantize"
LCE_MAX_POOL = "LceBMaxPool2d"


def _each(names: str, option: Option) -> dict[str, Option]:
    return dict.fromkeys(names.split(), option)


def _small_window(largest: int, prefix: str = "") -> dict[str, Option]:
    options = {
        **_each("kernel_height kernel_width stride_height stride_width", Option(1, 1, largest)),
        **_each("pad_top pad_bottom pad_left pad_right", Option(0, 0, largest - 1)),
        "same_padding": _FLAG,
    }
    return {prefix + name: option for name, option in options.items()}


def _input(types: str) -> Input:
    return Input("input", types, constant=False)


def _vectors(names: str, types: str, shape: Callable[[Use], Shape], optional: bool = False) -> tuple[Input, ...]:
    return tuple(Input(name, types, shape, optional) for name in names.split())


def _output_pixels(use: Use) -> int:
    return math.prod(size or 1 for size in use.output.shape[:-1])


def _binary_macs(use: Use) -> int:
    return _output_pixels(use) * (shapes.per_filter(use)[0] or 0) * shapes.weights_per_output(use)


def _real_macs(use: Use) -> int:
    pixels = math.prod(size or 1 for size in shapes.real_pixels(use, pooled=False))
    return pixels * (shapes.per_filter(use)[0] or 0) * shapes.weights_per_output(use)


def _depthwise_macs(use: Use) -> int:
    weights = use.inputs.get("filter")
    return _output_pixels(use) * math.prod(size or 0 for size in weights.shape) if weights else 0


def _lce_macs(use: Use) -> int:
    *taps, words = (size or 0 for size in use.inputs["filter"].shape)
    return int(_output_pixels(use) * math.prod(taps) * min(use.options["channels_in"], 32 * words))


_BITS, _FLAG, _SIDE = "int32", Option(0, 0, 1), Option(1, 1, MAX_WINDOW)
_COUNT, _REQUIRED_SIDE = Option(None, 1, MAX_CHANNELS), Option(None, 1, MAX_WINDOW)
_PLANES = Option(1, 1, MAX_PLANES, since=2)
_CHANNELS = {"channels": _COUNT}
_WINDOW = _each("kernel_height kernel_width stride_height stride_width", _SIDE) | {"same_padding": _FLAG}
_CONVOLUTION_WINDOW = {
    **_WINDOW,
    **_each("dilation_height dilation_width", _SIDE),
    **_each("pad_top pad_bottom pad_left pad_right", Option(0, 0, MAX_WINDOW)),
    "groups": Option(1, 1, MAX_CHANNELS),
}
_EPILOGUE = {
    **_each("input_shift fraction_bits", Option(0, 0, 15)),
    "output_min": Option(-math.inf),
    "output_max": Option(math.inf),
}
_SHORTCUT = Input("shortcut", "float32 int8", shapes.like_output, optional=True, constant=False)
_LINE = _vectors("multiplier offset", "float32", shapes.per_input_channel)

_BCONV = Record(
    BCONV,
    (
        _input("int32 int8 float32"),
        Input("filter", _BITS, shapes.binary_filter),
        Input("thresholds", "int32", shapes.sum_thresholds, optional=True),
        *_vectors("multiplier offset low high", "float32 int16", shapes.per_filter, optional=True),
        _SHORTCUT,
    ),
    "int32 int8 float32",
    shapes.convolution,
    _CHANNELS | _CONVOLUTION_WINDOW | {"pad_value": Option(0, -1, 1)} | _EPILOGUE,
    reference.convolution,
    macs=_binary_macs,
    is_binary=True,
)
_OURS = (
    _BCONV,
    replace(_BCONV, name=BCONV_SAT, reference=reference.saturating_convolution),
    Record(
        THRESHOLD,
        (
            _input("int8 float32"),
            Input("thresholds", "int32 float32", shapes.per_input_channel),
            Input("flip", _BITS, shapes.per_input_word, optional=True),
        ),
        _BITS,
        shapes.threshold,
        reference=reference.threshold,
    ),
    Record(
        MAX_POOL,
        (_input(_BITS), Input("minimum", _BITS, shapes.per_input_word, optional=True)),
        _BITS,
        shapes.max_pool,
        _CHANNELS | _WINDOW,
        reference.max_pool,
    ),
    Record(
        RESHAPE,
        (_input(_BITS), Input("shape", "int32", lambda _: (None,))),
        _BITS,
        shapes.reshape,
        _CHANNELS | {"planes": _PLANES},
        reference.reshape,
    ),
    Record(UNPACK, (_input(_BITS),), "int8 float32", shapes.unpack, _CHANNELS, reference.unpack),
    Record(QUANTIZE, (_input("float32"), *_LINE), "int8", shapes.same, reference=reference.quantize),
    Record(DEQUANTIZE, (_input("int8"), *_LINE), "float32", shapes.same, reference=reference.scale),
    Record(
        RESCALE,
        (
            _input("int8"),
            *_vectors("multiplier offset", "int16", shapes.per_input_channel),
            *_vectors("low high", "int16", shapes.per_input_channel, optional=True),
            _SHORTCUT,
        ),
        "int8",
        shapes.rescale,
        _EPILOGUE,
        reference.scale,
    ),
    Record(
        UNFOLD,
        (_input("int8"),),
        "int8",
        shapes.unfold,
        {
            **_each("channels output_channels", _COUNT),
            **_each("kernel_width stride_width", _SIDE),
            "same_padding": _FLAG,
            "pad_value": Option(0, -128, 127),
        },
        reference.unfold,
    ),
    Record(
        REAL_CONV,
        (
            _input("int8 float32"),
            Input("filter", "int8 float32", shapes.real_filter),
            *_vectors("multiplier offset", "float32", shapes.per_filter),
            *_vectors("low high", "float32", shapes.per_filter, optional=True),
            Input("thresholds", "float32", shapes.sum_thresholds, optional=True),
            Input("flip", _BITS, shapes.per_filter_word, optional=True),
        ),
        "int32 int8 float32",
        shapes.real_convolution,
        {
            **_CHANNELS,
            **_CONVOLUTION_WINDOW,
            "pad_value": Option(0),
            "output_planes": _PLANES,
            **_small_window(shapes.MAX_REAL_POOL, shapes.POOL),
        },
        reference.real_convolution,
        reference.real_convolution_limits,
        since=2,
        macs=_real_macs,
    ),
    Record(
        REAL_POOL,
        (
            _input("float32"),
            Input("filter", "float32", shapes.depthwise_filter, optional=True),
            *_vectors("offset low high", "float32", shapes.per_input_channel, optional=True),
        ),
        "float32",
        shapes.real_pool,
        {
            "channels": Option(None, shapes.FEWEST_POOLED_CHANNELS, MAX_CHANNELS),
            **_small_window(shapes.MAX_POOL_SIDE, shapes.POOL),
            **_small_window(shapes.MAX_POOL_SIDE),
        },
        reference.real_pool,
        reference.real_pool_limits,
        since=2,
        macs=_depthwise_macs,
    ),
    replace(
        _BCONV,
        name=MULTI_BIT_CONV,
        inputs=(_input(_BITS), *_BCONV.inputs[1:]),
        options={
            **_BCONV.options,
            **_each("planes output_planes", _PLANES),
            "weight_levels": Option(2, 2, 4),
            "pad_value": Option(0, -MAX_PLANES, MAX_PLANES),
        },
        since=2,
        is_binary=False,
    ),
    Record(
        MULTI_THRESHOLD,
        (
            _input("int8 float32"),
            Input("thresholds", "int32 float32", lambda use: (None, *shapes.per_input_channel(use))),
            Input("flip", _BITS, lambda use: (*use.inputs["thresholds"].shape[:1], *shapes.per_input_word(use)), True),
        ),
        _BITS,
        shapes.multi_threshold,
        reference=reference.multi_threshold,
        since=2,
    ),
)

_LCE_WINDOW = _each("stride_height stride_width", _REQUIRED_SIDE) | {"padding": Option(None, 0, 1)}
_LCE = (
    Record(
        LCE_BCONV,
        (
            _input(_BITS),
            Input("filter", _BITS),
            *_vectors("multiplier offset", "float32", shapes.per_filter, optional=True),
            Input("thresholds", "int32", shapes.per_filter, optional=True),
        ),
        "int32 int8 float32",
        shapes.lce_convolution,
        {
            "channels_in": _COUNT,
            **_LCE_WINDOW,
            **_each("dilation_height_factor dilation_width_factor", _REQUIRED_SIDE),
            "pad_values": _FLAG,
            "fused_activation_function": Option(None, 0, 3),
        },
        since=None,
        macs=_lce_macs,
        is_binary=True,
    ),
    Record(LCE_QUANTIZE, (_input("float32 int8 bool"),), _BITS, shapes.lce_quantize, since=None),
    Record(LCE_DEQUANTIZE, (_input(_BITS),), "int8 float32 bool", shapes.lce_dequantize, since=None),
    Record(
        LCE_MAX_POOL,
        (_input(_BITS),),
        _BITS,
        shapes.lce_max_pool,
        _LCE_WINDOW | _each("filter_height filter_width", _REQUIRED_SIDE),
        since=None,
    ),
)

RECORDS = {record.name: record for record in (*_OURS, *_LCE)}
INPUTS = {record.name: record.input_names for record in _OURS}
LCE_OPS = tuple(record.name for record in _LCE)
FORMAT_VERSION = max(record.newest_version for record in _OURS)


def run(
    kind: str,
    inputs: Sequence[Array | None],
    options: reference.Options,
    output_type: DTypeLike,
    output_quantization: tuple[float, int] = (1.0, 0),
) -> Array:
    """Run one of our ops in NumPy. `output_quantization` is its output's scale and zero point."""
    function = RECORDS[kind].reference
    assert function
    return function(_named(kind, inputs), options, reference.Output(output_type, *output_quantization))


def limits(
    kind: str,
    inputs: Sequence[Array | None],
    options: reference.Options,
    output_type: DTypeLike,
    output_quantization: tuple[float, int] = (1.0, 0),
) -> tuple[Array, Array]:
    """Return what a kernel's output must lie between. Unless the op sums floats, both are what `run` gives."""
    if function := RECORDS[kind].limits:
        return function(_named(kind, inputs), options, reference.Output(output_type, *output_quantization))
    exact = run(kind, inputs, options, output_type, output_quantization)
    return exact, exact


def _named(kind: str, inputs: Sequence[Array | None]) -> dict[str, Array]:
    return {name: value for name, value in zip(INPUTS[kind], inputs, strict=False) if value is not None}
