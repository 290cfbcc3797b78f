"""Seeded random instances of Larq Compute Engine's ops, within what LCE's own interpreter accepts."""

import numpy as np

from bnnconv.spec import bits, ops
from bnnconv.spec.geometry import Window
from runtime.op_cases import CHANNELS, Case, affine, any_shape, integers, pick

SAME, VALID = 0, 1
CONV_INPUTS = ("input", "filter", "multiplier", "offset", "thresholds")


def packed(rng, shape, share=0.5):
    """LCE needs the spare bits clear."""
    return bits.pack(rng.random(shape) < share)


def quantization(rng):
    return float(rng.uniform(0.01, 0.1)), int(rng.integers(-40, 40))


def geometry(rng, dilation):
    """A window's options, its kernel, and the image's size before and after."""
    kernel, stride = ([pick(rng, *choices) for _ in "hw"] for choices in [(1, 2, 3, 3, 5), (1, 1, 2, 3)])
    options = {"padding": pick(rng, SAME, VALID), "stride_height": stride[0], "stride_width": stride[1]}
    sizes = [(kernel[axis] - 1) * dilation[axis] + int(rng.integers(1, 9)) for axis in (0, 1)]
    ours = {"kernel_height": kernel[0], "kernel_width": kernel[1], "same_padding": options["padding"] == SAME}
    window = Window.from_options(options | ours | {"dilation_height": dilation[0], "dilation_width": dilation[1]})
    return options, kernel, sizes, [window.output_size(axis, sizes[axis]) for axis in (0, 1)]


def convolution(rng):
    dilation, groups, batch = [pick(rng, 1, 1, 2) for _ in "hw"], pick(rng, 1, 1, 1, 2, 3), pick(rng, 1, 2)
    options, kernel, sizes, output_sizes = geometry(rng, dilation)
    depth = pick(rng, *CHANNELS[:-1]) if groups == 1 else pick(rng, 32, 64)
    outputs, output_type = groups * pick(rng, 1, 4, 7, 32, 40), pick(rng, np.int32, np.int8, np.float32)
    # LCE crashes on zero padding with packed output, and its reference kernel counts half of a padded tap.
    can_pad_zeros = output_type != np.int32 and depth % 2 == 0
    options |= {
        "channels_in": groups * depth,
        "dilation_height_factor": dilation[0],
        "dilation_width_factor": dilation[1],
        "pad_values": pick(rng, 0, 1) if can_pad_zeros else 1,
        "fused_activation_function": 0 if output_type == np.int32 else pick(rng, 0, 0, 1, 2, 3),
    }
    inputs = {"input": packed(rng, (batch, *sizes, groups * depth)), "filter": packed(rng, (outputs, *kernel, depth))}
    products = kernel[0] * kernel[1] * depth
    if output_type == np.int32:
        thresholds = products / 2 + rng.normal(size=outputs) * products**0.5 / 2
        extremes = rng.choice([-(2**31), 2**31 - 1], outputs)
        inputs["thresholds"] = np.where(rng.random(outputs) < 0.1, extremes, thresholds).astype(np.int32)
    else:
        inputs |= affine(rng, outputs, products**-0.5)
    scale = quantization(rng) if output_type == np.int8 else None
    case = Case(ops.LCE_BCONV, inputs, options, output_type, scale, positions=CONV_INPUTS)
    return case, (batch, *output_sizes, bits.words(outputs) if output_type == np.int32 else outputs)


def max_pool(rng):
    (options, kernel, sizes, output_sizes), channels = geometry(rng, (1, 1)), pick(rng, *CHANNELS)
    options |= {"filter_height": kernel[0], "filter_width": kernel[1]}
    inputs = {"input": packed(rng, (2, *sizes, channels), share=0.9)}
    case = Case(ops.LCE_MAX_POOL, inputs, options, np.int32, positions=("input",))
    return case, (2, *output_sizes, bits.words(channels))


def quantize(rng):
    shape = (2, *any_shape(rng))
    x = pick(rng, rng.normal(size=shape).round(1).astype("f4"), integers(rng, np.int8, shape), rng.random(shape) < 0.5)
    scale = quantization(rng) if x.dtype == np.int8 else None
    case = Case(ops.LCE_QUANTIZE, {"input": x}, {}, np.int32, input_quantization=scale, positions=("input",))
    return case, (*shape[:-1], bits.words(shape[-1]))


def dequantize(rng):
    shape, output_type = (2, *any_shape(rng)), pick(rng, np.int8, np.float32)
    scale = quantization(rng) if output_type == np.int8 else None
    return Case(ops.LCE_DEQUANTIZE, {"input": packed(rng, shape)}, {}, output_type, scale, positions=("input",)), shape


MAKERS = [convolution, max_pool, quantize, dequantize]
