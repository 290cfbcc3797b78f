"""Reading and changing the epilogue of one of our convolutions."""

import numpy as np

from bnnconv.analysis.line import Line
from bnnconv.graph import Op, Tensor, build
from bnnconv.spec import bits, ops
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window


def weights_per_output(conv: Op) -> int:
    height, width = Window.from_options(conv.options).kernel
    return int(height * width * conv.options["channels"] // conv.options.get("groups", 1))


def largest_sum(conv: Op) -> int:
    largest = int(weights_per_output(conv) * conv.options.get("planes", 1) * (conv.options.get("weight_levels", 2) - 1))
    return min(largest, ops.SUM_LIMIT) if conv.kind == ops.BCONV_SAT else largest


def float_epilogue(conv: Op | None) -> Line | None:
    """Return the line from the sum to the output, or to the shortcut's addition if there is one."""
    if not conv or conv.kind not in ops.PACKED_CONVOLUTIONS or conv.output.dtype != np.float32:
        return None
    low, high = (conv["low"].value, conv["high"].value) if conv.get("low") else (-np.inf, np.inf)
    return Line.of(conv.output.channels, conv["multiplier"].value, conv["offset"].value, low, high)


def output_bounds(conv: Op) -> Line:
    options = conv.options
    return Line.of(conv.output.channels, 1, 0, options.get("output_min", -np.inf), options.get("output_max", np.inf))


def has_shortcut(conv: Op) -> bool:
    """Whether anything follows the epilogue's line."""
    return conv.get("shortcut") is not None or output_bounds(conv).is_bounded


def gives_raw_sums(conv: Op | None) -> bool:
    line = float_epilogue(conv)
    return bool(conv and line and line.is_pure_clamp and not line.is_bounded and not has_shortcut(conv))


def convolution(
    packed: Tensor,
    channels: int,
    negative: Array,
    window: Window,
    pad_value: int,
    name: str,
    output: Tensor,
    line: Line | None = None,
    weight_levels: int = 2,
) -> Tensor:
    """Build a convolution that gives `line` of its sums, or the raw sums.

    `negative` is [outputs, weights of an output], with an axis of two planes between for more than two levels.
    """
    groups = channels * window.kernel[0] * window.kernel[1] // negative.shape[-1]
    planes = packed.channels // bits.words(channels)
    options = {"channels": channels, **window.to_options()}
    options |= {"groups": groups} if groups > 1 else {}
    options |= {"pad_value": pad_value} if pad_value and window.pads else {}
    multi_bit = {"planes": planes, "weight_levels": weight_levels} if planes > 1 or weight_levels > 2 else {}
    constants = {
        "filter": bits.pack(negative).reshape(len(negative), -1),
        **float_constants(line or Line.of(len(negative))),
    }
    kind = ops.MULTI_BIT_CONV if multi_bit else ops.BCONV
    return build.custom(kind, output, options | multi_bit, input=packed, **constants).of_layer(name)


def float_constants(line: Line) -> dict[str, Array]:
    constants = {"multiplier": line.scale, "offset": line.offset}
    constants |= {"low": line.low, "high": line.high} if line.is_bounded else {}
    return {name: values.astype(np.float32) for name, values in constants.items()}


def negated_filter(conv: Op, outputs: Array) -> Array:
    """Return the filter with the weights, and so the sums, of the chosen outputs negated."""
    every_weight = np.resize(bits.pack(np.ones(weights_per_output(conv), bool)), conv["filter"].channels)
    return np.where(outputs[:, None], conv["filter"].value ^ every_weight, conv["filter"].value)


def with_epilogue(conv: Op, output: Tensor, options: dict[str, float], **inputs: Tensor | Array | None) -> Tensor:
    """Build the same convolution with another epilogue."""
    kept = {key: value for key, value in conv.options.items() if key not in ("output_min", "output_max")}
    kind = ops.MULTI_BIT_CONV if "output_planes" in options else conv.kind
    build.custom(kind, output, kept | options, **({"input": conv[0], "filter": conv[1]} | inputs)).of_layer(conv.layer)
    if output.producer:
        output.producer.refusal = conv.refusal
    return output
