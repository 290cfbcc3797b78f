"""The four ways to write int8. Each gives `floor(line(x))`, saturated, or None where it cannot.

With `exact`, a writer refuses to round its constants.
"""

from dataclasses import dataclass, replace

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.int8_values import RAW, Int8Value, int8_like
from bnnconv.analysis.line import Line
from bnnconv.analysis.linear import Linear, as_int8
from bnnconv.graph import Op, Quantization, Refusal, Tensor, build, constant
from bnnconv.graph.evaluate import BOUNDS
from bnnconv.graph.schema import Activation
from bnnconv.spec import fixed_point, ops
from bnnconv.spec.bits import Array

_SMALLEST_WEIGHT_SCALE = 2.0**-22  # keeps a bias of 512 steps within int32
_LARGEST_WEIGHT_SCALE = 255.0  # XNNPACK's limit


@dataclass(frozen=True)
class Target:
    """The int8 tensor to write: `clamp(floor(line(x)) + shortcut, low, high)`."""

    line: Line
    quantization: Quantization = RAW
    shortcut: Tensor | None = None
    low: int = -128
    high: int = 127
    exact: bool = False

    def after(self, line: Line) -> "Target":
        return replace(self, line=line.then(self.line))

    def bounded_line(self) -> Line:
        """Return the line with the output's bounds moved into it, which needs there to be no shortcut."""
        low, high = self.low if self.low > -128 else -np.inf, self.high if self.high < 127 else np.inf
        return self.line.then(Line.of(len(self.line.scale), 1, 0, low, high))


def from_sums(conv: Op, target: Target) -> Tensor | None:
    """Give a binary convolution the fixed-point epilogue."""
    if not (epilogue := _fixed_point(target, bconv.largest_sum(conv))):
        return None
    options, inputs = epilogue
    return bconv.with_epilogue(conv, int8_like(conv.output, target.quantization), options, **inputs)


def from_int8(x: Tensor, target: Target) -> Tensor | None:
    line = target.bounded_line().on_inputs(-128, 127)
    is_identity = (np.floor(line([[-128], [127]])) == [[-128], [127]]).all() and not line.is_bounded
    is_identity = is_identity and np.allclose(line.scale, 1, rtol=1e-6, atol=0)
    if is_identity and not target.shortcut and _same(x.quantization or RAW, target.quantization):
        return x
    if not (epilogue := _fixed_point(target, 128)):
        return None
    options, inputs = epilogue
    return build.custom(ops.RESCALE, int8_like(x, target.quantization), options, input=x, **inputs)


def from_float(x: Tensor, target: Target) -> Tensor | None:
    if target.shortcut:
        return None
    line = target.bounded_line()
    scale, offset = line.scale.astype(np.float32), line.offset.astype(np.float32)
    stored = build.custom(ops.QUANTIZE, int8_like(x, target.quantization), input=x, multiplier=scale, offset=offset)
    return _clamped(stored, line)


def from_layer(layer: Linear, x: Int8Value, target: Target, mean: Array | None = None) -> Tensor | None:
    """Build a real-valued layer as a per-channel int8 builtin. Its rounded weights are right at the `mean` input."""
    if target.shortcut or x.line.is_bounded or (layer.window.pads and not x.pads_with_zero()):
        return None
    if layer.activation and layer.activation.name not in BOUNDS:
        return None
    bounds = BOUNDS.get(layer.activation.name, (-np.inf, np.inf))
    line = Line.of(len(layer.weights), 1, layer.bias, *bounds).then(target.bounded_line())
    weights = layer.weights * layer.per_weight(x.line.scale) * line.scale[:, None, None, None]
    if not np.isfinite(weights).all():
        return None
    stored, scale, lossless = as_int8(weights, smallest_scale=0 if target.exact else _SMALLEST_WEIGHT_SCALE)
    scale = np.where(stored.any(axis=(1, 2, 3)), scale, 2.0**-8)
    zero_point = int(target.quantization.zero_point[0])
    # The builtin rounds to nearest, so half a step less rounds down.
    bias = (line.offset + line.scale * layer.response(x.line.unbounded()(x.zero_point)) - 0.5 - zero_point) / scale
    if mean is not None:
        steps = np.where(x.line.scale, x.line.scale, 1)
        lost = replace(layer, weights=weights / scale[:, None, None, None] - stored)
        bias = bias + lost.response(np.clip((mean - x.line.offset) / steps, -128, 127) - x.zero_point)
    if (target.exact and not lossless) or scale.max() > _LARGEST_WEIGHT_SCALE or np.abs(bias).max() >= 2**31:
        return None
    is_relu = zero_point > -128 and (np.floor(line.low) == zero_point).all()
    bias_scale = scale * target.quantization.scale[0]
    stored, axis = layer.stored(stored)
    output = Tensor(layer.name, np.int8, layer.output_shape(), quantization=target.quantization)
    tensors = (
        constant(stored, np.int8, Quantization.of(bias_scale / (x.tensor.quantization or RAW).scale[0], 0, axis)),
        constant(np.rint(bias), np.int32, Quantization.of(bias_scale)),
        output,
    )
    replace(layer, input=x.tensor, activation=Activation.RELU if is_relu else Activation.NONE).build(tensors)
    if output.producer:
        output.producer.refusal = Refusal("it runs in int8", blames_input=False, blames_weights=False)
    return _clamped(output, Line.of(output.channels, 1, 0, -np.inf if is_relu else line.low, line.high))


def _clamped(x: Tensor, bounds: Line) -> Tensor | None:
    low, high = (np.clip(np.floor(bound), -128, 127) for bound in (bounds.low, bounds.high))
    if (low == -128).all() and (high == 127).all():
        return x
    return from_int8(x, Target(Line.of(x.channels, 1, 0, low, high), x.quantization or RAW, exact=True))


def _fixed_point(
    target: Target, largest_input: int
) -> tuple[dict[str, float], dict[str, Tensor | Array | None]] | None:
    """Return the options and the inputs of a fixed-point epilogue."""
    line = target.line.on_inputs(-largest_input, largest_input)
    if target.exact:
        fixed = fixed_point.fit_exactly(line.scale, line.offset, largest_input)
    else:
        try:
            fixed = fixed_point.fit(line.scale, line.offset, largest_input)
        except ValueError:
            fixed = None
    if fixed is None:
        return None
    options: dict[str, float] = {"input_shift": fixed.input_shift, "fraction_bits": fixed.fraction_bits}
    options |= {"output_min": target.low} if target.low > -128 else {}
    options |= {"output_max": target.high} if target.high < 127 else {}
    inputs: dict[str, Tensor | Array | None] = {"multiplier": fixed.multiplier, "offset": fixed.offset}
    if line.is_bounded:
        inputs["low"], inputs["high"] = np.clip(np.floor([line.low, line.high]), -32768, 32767).astype(np.int16)
    return options, inputs | {"shortcut": target.shortcut}


def _same(a: Quantization, b: Quantization) -> bool:
    return np.array_equal(a.scale, b.scale) and np.array_equal(a.zero_point, b.zero_point)
