"""Our ops  ->  LCE's, with builtins for what those cannot express."""

from dataclasses import dataclass, replace

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.binary_layer import BinaryLayer
from bnnconv.analysis.line import Line
from bnnconv.errors import ConversionError
from bnnconv.graph import Graph, Op, Refusal, Shape, Tensor, build, constant
from bnnconv.graph.schema import Activation, Padding
from bnnconv.spec import bits, ops
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import NO_PADDING, Window


def lce_objection(binary: BinaryLayer) -> Refusal | None:
    layer = binary.layer
    if len(layer.input.shape) > 4 and layer.input.shape.count(None) > 1:
        return Refusal("Larq Compute Engine has no op for five axes of which two are open", True)
    if layer.groups > 1 and layer.weights.shape[-1] % 32:
        return Refusal("Larq Compute Engine has no op for groups that are no multiple of 32 channels", True)
    return None


def export_lce(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind in ops.INPUTS:
            if op.kind not in _EXPORTS or np.dtype(np.int8) in (op[0].dtype, op.output.dtype):
                raise ConversionError(f'target="lce" cannot express the int8 op {op.kind}; convert the source model')
            graph.replace(op.output, _EXPORTS[op.kind](op))


def _quantize(x: Tensor) -> Tensor:
    return Op(ops.LCE_QUANTIZE, [x], [build.packed_like(x)]).output


def _dequantize(packed: Tensor, channels: int) -> Tensor:
    return Op(
        ops.LCE_DEQUANTIZE, [packed], [packed.like(dtype=np.float32, shape=(*packed.shape[:-1], channels))]
    ).output


def _signs(mask: Tensor | None, channels: int) -> Array:
    return np.where(bits.unpack(mask.value, channels), -1, 1) if mask else np.ones(channels)


def _threshold(op: Op) -> Tensor:
    thresholds, signs = op["thresholds"].value, _signs(op.get("flip"), op[0].channels)
    # x >= t is (the float before t) - x < 0. That float must be no denormal, which a runtime would flush.
    tiny = np.finfo(np.float32).tiny
    before = np.minimum(np.nextafter(thresholds, np.float32(-np.inf)), thresholds - tiny)
    offsets = np.nan_to_num(np.where(signs < 0, before, -thresholds))
    return _quantize(build.affine(op[0], signs, offsets))


def _unpack(op: Op) -> Tensor:
    return _dequantize(op[0], op.options["channels"])


def _reshape(op: Op) -> Tensor:
    channels, shape = op.options["channels"], tuple(None if size < 0 else int(size) for size in op["shape"].value)
    if channels == shape[-1] or np.gcd(channels, shape[-1] or 1) % 32 == 0:
        return build.reshape(op[0], op.output.shape)
    return _quantize(build.reshape(_dequantize(op[0], channels), shape))


def _window_options(window: Window) -> dict[str, int]:
    padding = int(Padding.SAME if window.same else Padding.VALID)
    return {"stride_height": window.stride[0], "stride_width": window.stride[1], "padding": padding}


def _max_pool(op: Op) -> Tensor:
    window, channels, minimum = Window.from_options(op.options), op.options["channels"], op.get("minimum")

    def flipped(packed: Tensor) -> Tensor:
        return _quantize(build.affine(_dequantize(packed, channels), _signs(minimum, channels))) if minimum else packed

    options = _window_options(window) | {"filter_height": window.kernel[0], "filter_width": window.kernel[1]}
    return flipped(Op(ops.LCE_MAX_POOL, [flipped(op[0])], [op.output.like()], options).output)


@dataclass(frozen=True)
class _Operands:
    """A convolution that LceBconv2d can do. Its sums are `gain` times those that are wanted."""

    input: Tensor
    channels: int
    weights: Array  # true for -1; [outputs, height, width, channels of a group]
    window: Window
    pad_value: int
    gain: int = 1


def _groups(conv: Op) -> list[_Operands]:
    """LCE's default kernel has no groups, so each is a convolution of its own."""
    window, stored, groups = Window.from_options(conv.options), conv["filter"].value, conv.options.get("groups", 1)
    weights = bits.unpack(stored, bconv.weights_per_output(conv)).reshape(len(stored), *window.kernel, -1)
    x = conv[0] if conv[0].dtype == np.int32 else _quantize(conv[0])
    parts = [x.like(shape=(*x.shape[:-1], x.channels // groups)) for _ in range(groups)] if groups > 1 else [x]
    if groups > 1:
        Op("SPLIT", [constant(3, np.int32), x], parts, {"numSplits": groups})
    pairs = zip(parts, np.split(weights, groups), strict=True)
    return [_operands(part, own, window, conv.options.get("pad_value", 0)) for part, own in pairs]


def _operands(x: Tensor, weights: Array, window: Window, pad_value: int) -> _Operands:
    channels = weights.shape[-1]
    sizes = x.shape[1:3] if window.same and not pad_value else ()
    if any(size and size < window.span(axis) for axis, size in enumerate(sizes)):
        # LCE's correction for zero padding is wrong where a window overhangs both edges.
        rows, columns = (window.padding_for(axis, size or 1) for axis, size in enumerate(sizes))
        window = replace(window, padding=(rows, columns), same=False)
    if pad_value == -1:  # negating both factors keeps the products, and makes the padding +1
        x, weights, pad_value = _quantize(build.elementwise("NEG", _dequantize(x, channels))), ~weights, 1
    if window.same and window.pads:
        return _Operands(x, channels, weights, window, pad_value)
    valid = replace(window, padding=NO_PADDING, same=False)
    if pad_value or not window.pads:
        return _Operands(build.pad_image(x, window.padding), channels, weights, valid, 1)
    signs = _dequantize(x, channels)  # 0 is the mean of +1 and -1
    both = build.concatenate([build.pad_image(signs, window.padding, value) for value in (1, -1)], -1)
    return _Operands(_quantize(both), 2 * channels, np.tile(weights, 2), valid, 1, gain=2)


def _image_shape(shape: Shape) -> Shape:
    """LCE's convolution takes four axes, where our dense layer takes any number."""
    return (None, 1, 1, shape[-1]) if len(shape) > 4 else (*shape[:-1], *[1] * (4 - len(shape)), shape[-1])


def _bconv(x: _Operands, like: Tensor, constants: list[Tensor | None], activation: Activation, name: str) -> Tensor:
    options = _window_options(x.window) | {"channels_in": x.channels, "pad_values": x.pad_value}
    options["dilation_height_factor"], options["dilation_width_factor"] = x.window.dilation
    options["fused_activation_function"] = int(activation)
    inputs = [build.reshape(x.input, _image_shape(x.input.shape)), constant(bits.pack(x.weights)), *constants]
    image = Op(ops.LCE_BCONV, inputs, [like.like(shape=_image_shape(like.shape))], options).output
    return build.reshape(image.of_layer(name), like.shape)


def _convolution(conv: Op) -> Tensor:
    groups, y = _groups(conv), conv.output
    x, sums = groups[0], y.like(dtype=np.float32, shape=(*y.shape[:-1], len(conv["filter"].value)))
    limit = bconv.largest_sum(conv)

    def scaled(line: Line, activation: Activation = Activation.NONE) -> Tensor:
        like = sums.like(shape=(*y.shape[:-1], len(x.weights)))
        constants = np.split(np.array([line.scale / x.gain, line.offset], np.float32), len(groups), axis=1)
        parts = zip(groups, constants, strict=True)
        return build.concatenate(
            [_bconv(g, like, [*map(constant, c), None], activation, conv.layer) for g, c in parts], -1
        )

    if not (line := bconv.float_epilogue(conv)):
        thresholds, products = conv["thresholds"].value.astype(np.int64), x.weights[0].size
        thresholds = np.where(thresholds <= -limit, -products, np.where(thresholds > limit, products + 1, thresholds))
        if len(groups) > 1 or not x.pad_value:  # LCE pads with 0 only on the way to a float
            return _quantize(scaled(Line.of(sums.channels, 1, 0.5 - thresholds)))
        counts = (products - x.gain * thresholds) // 2
        return _bconv(x, y, [None, None, constant(counts, np.int32)], Activation.NONE, conv.layer)
    if conv.kind == ops.BCONV_SAT:
        line = Line.of(sums.channels, 1, 0, -limit, limit).then(line)
    rectified = Line.of(sums.channels, low=0).then(line.unbounded()).on_inputs(-limit, limit)
    if x.pad_value and line.is_bounded and np.array_equal([line.low, line.high], [rectified.low, rectified.high]):
        result = scaled(line, Activation.RELU)
    else:
        result = line.bounds_on(scaled(line))
    if shortcut := conv.get("shortcut"):
        result = build.elementwise("ADD", result, shortcut)
    return bconv.output_bounds(conv).bounds_on(result)


_EXPORTS = {
    ops.THRESHOLD: _threshold,
    ops.UNPACK: _unpack,
    ops.RESHAPE: _reshape,
    ops.MAX_POOL: _max_pool,
    **dict.fromkeys(ops.CONVOLUTIONS, _convolution),
}
