"""Seeded random instances of each of our ops, with the output that the NumPy reference gives."""

from dataclasses import dataclass, field

import numpy as np

from bnnconv.graph import Graph, Op, Quantization, Tensor, constant, write
from bnnconv.spec import bits, ops, reference

SPECIAL_FLOATS = [0.0, -0.0, np.nan, -np.nan, np.inf, -np.inf]
CHANNELS = [1, 3, 8, 16, 24, 31, 32, 33, 48, 64, 65, 96, 128, 200, 256, 520]


@dataclass
class Case:
    """One op. Its first input and its shortcut are the model's inputs, and the rest are constants."""

    kind: str
    inputs: dict
    options: dict
    output_type: type
    quantization: tuple = None  # of the output
    input_quantization: tuple = None
    positions: tuple = field(default=None, repr=False)

    def __post_init__(self):
        self.positions = self.positions or ops.INPUTS[self.kind]

    @property
    def feeds(self):
        return [self.inputs[name] for name in ("input", "shortcut") if name in self.inputs]

    def expected(self, function=ops.run):
        inputs = [self.inputs.get(name) for name in self.positions]
        with np.errstate(invalid="ignore"):
            return function(self.kind, inputs, self.options, self.output_type, self.quantization or (1.0, 0))

    def limits(self):
        """What a kernel's output must lie between."""
        return self.expected(ops.limits)

    def op(self, output_shape, name="y"):
        tensors = dict.fromkeys(self.positions)
        for key, value in self.inputs.items():
            is_fed = key in ("input", "shortcut")
            tensors[key] = Tensor(f"{name}_{key}", value.dtype, value.shape) if is_fed else constant(value)
        output = Tensor(name, self.output_type, output_shape)
        for tensor, quantization in [(tensors["input"], self.input_quantization), (output, self.quantization)]:
            tensor.quantization = quantization and Quantization.of(*quantization)
        return Op(self.kind, list(tensors.values()), [output], self.options)

    def __str__(self):
        inputs = ", ".join(f"{name}={value.dtype}{list(value.shape)}" for name, value in self.inputs.items())
        return f"{self.kind}({inputs}) {self.options} -> {np.dtype(self.output_type)}"


def model_of(*nodes):
    """A file that runs the ops side by side."""
    fed = [tensor for op in nodes for tensor in op.inputs if tensor and tensor.data is None]
    return write(Graph(fed, [op.output for op in nodes]))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def integers(rng, dtype, shape):
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def activations(rng, dtype, shape):
    """`shape` counts channels. Packed bits have random spare bits, which must be ignored."""
    if dtype == np.int32:
        return integers(rng, dtype, (*shape[:-1], bits.words(shape[-1])))
    if dtype == np.int8:
        return integers(rng, dtype, shape)
    values = rng.normal(size=shape)
    return np.where(rng.random(shape) < 0.05, rng.choice(SPECIAL_FLOATS, shape), values).astype(np.float32)


def any_shape(rng):
    return (*rng.integers(1, pick(rng, 3, 6, 12), rng.integers(4)).tolist(), pick(rng, *CHANNELS))


def affine(rng, channels, scale=1.0):
    multiplier = rng.normal(size=channels) * scale * (rng.random(channels) > 0.05)
    return {"multiplier": multiplier.astype(np.float32), "offset": rng.normal(size=channels).astype(np.float32)}


def add_scaling(rng, case, shape, is_fixed_point, spread):
    """Give `case` a float or fixed-point epilogue for sums of about `spread`."""
    channels, is_int8 = shape[-1], case.output_type == np.int8
    size = 60 if is_int8 else 1
    if is_fixed_point:
        case.inputs["multiplier"] = np.maximum(integers(rng, np.int16, channels), -32767)
        case.inputs["offset"] = integers(rng, np.int16, channels) >> pick(rng, 0, 4, 8)
        shift = pick(rng, int(rng.integers(16)), max(12 - int(spread).bit_length(), 0))
        case.options |= {"input_shift": shift, "fraction_bits": pick(rng, int(rng.integers(16)), 6)}
    else:
        case.inputs |= affine(rng, channels, size / spread)
        if is_int8 and rng.random() < 0.3:  # halves, for the rounding to break ties
            case.inputs |= {name: np.round(case.inputs[name] * 2) / 2 for name in ("multiplier", "offset")}
    if rng.random() < 0.4:
        bounds = np.sort(rng.normal(size=(2, channels)) * 2 * size, axis=0)
        bounds = np.clip(bounds, *pick(rng, (-128, 127), (-129, 128), (-np.inf, np.inf)))  # int8 ones run in bytes
        case.inputs["low"], case.inputs["high"] = bounds.astype(case.inputs["multiplier"].dtype)
    if (is_fixed_point or not is_int8) and rng.random() < 0.5:
        case.inputs["shortcut"] = integers(rng, np.int8, shape) if is_int8 else rng.normal(size=shape).astype("f4")
    if rng.random() < 0.3:
        case.options["output_min"] = pick(rng, 0, -100) if is_int8 else pick(rng, 0, -0.75)
    if rng.random() < 0.3:
        case.options["output_max"] = pick(rng, 6, 90) if is_int8 else pick(rng, 1, 0.5)
    return case


def window(rng, is_convolution):
    """Options for a window, and an image size that it fits."""
    options, sizes = {"same_padding": rng.random() < 0.5}, []
    is_plain = rng.random() < 0.4
    for axis, before, after in [("height", "top", "bottom"), ("width", "left", "right")]:
        kernel, stride = (3, 1) if is_plain else (pick(rng, 1, 1, 2, 3, 3, 5, 7), pick(rng, 1, 1, 2, 2, 3, 4))
        options |= {f"kernel_{axis}": kernel, f"stride_{axis}": stride}
        if is_convolution and not is_plain:
            options[f"dilation_{axis}"] = pick(rng, 1, 1, 1, 2, 3)
        least = 1 if options["same_padding"] else (kernel - 1) * options.get(f"dilation_{axis}", 1) + 1
        if is_convolution and not options["same_padding"] and rng.random() < 0.5:
            options[f"pad_{before}"], options[f"pad_{after}"] = pads = rng.integers(kernel + 2, size=2).tolist()
            least = max(least - sum(pads), 1)
        sizes.append(least + int(rng.integers(pick(rng, 2, 8, 20))))
    return options, sizes


def convolution(rng):
    channels, outputs, groups = pick(rng, *CHANNELS), pick(rng, *CHANNELS[:-1]), 1
    if rng.random() < 0.15:
        groups = pick(rng, 2, 3, 4)
        channels, outputs = groups * pick(rng, 2, 7, 32, 40, 64), groups * pick(rng, 1, 5, 16, 32, 48)
    elif rng.random() < 0.15:
        groups, outputs = channels, channels * pick(rng, 1, 1, 2, 3)
    if rng.random() < 0.2:
        options, shape = {}, (*any_shape(rng)[:-1], channels)
    else:
        options, sizes = window(rng, is_convolution=True)
        options["pad_value"] = pick(rng, 0, 1, -1)
        shape = (pick(rng, 1, 1, 2, 3), *sizes, channels)
    options |= {"channels": channels, "groups": groups}
    products = options.get("kernel_height", 1) * options.get("kernel_width", 1) * channels // groups
    x = activations(rng, pick(rng, np.int32, np.int8, np.float32), shape)
    weights = activations(rng, np.int32, (outputs, products))
    if rng.random() < 0.15:  # sums at their extremes, which fill every counter and saturate
        x[...] = pick(rng, 0, -1)
        weights[::3], weights[1::3] = 0, -1

    output_type = pick(rng, np.int32, np.int8, np.float32)
    case = Case(pick(rng, *ops.CONVOLUTIONS), {"input": x, "filter": weights}, options, output_type)
    spread = products**0.5
    if output_type == np.int32:
        extremes = rng.choice([-(2**31), -(2**15) - 1, -128, -127, 127, 128, products, 2**15, 2**31 - 1], outputs)
        thresholds = np.where(rng.random(outputs) < 0.2, extremes, rng.normal(size=outputs) * spread)
        case.inputs["thresholds"] = thresholds.astype(np.int32)
        return case
    output_shape = (*reference.binary_sums(x, weights[:groups], options).shape[:-1], outputs)
    return add_scaling(rng, case, output_shape, output_type == np.int8 and rng.random() < 0.7, spread)


def small_window(rng, prefix=""):
    """A window whose padding is less than its size."""
    options, sizes = window(rng, is_convolution=False)
    for side, axis in {"top": "height", "bottom": "height", "left": "width", "right": "width"}.items():
        if not options["same_padding"] and rng.random() < 0.3:
            options[f"pad_{side}"] = int(rng.integers(options[f"kernel_{axis}"]))
    return {prefix + name: value for name, value in options.items()}, sizes


def real_pool(rng):
    (options, sizes), channels = small_window(rng, "pool_"), pick(rng, 16, 17, 24, 32, 65, 200)
    inputs = {}
    if rng.random() < 0.7:
        moving, filtered = small_window(rng)
        strides = [options["pool_stride_height"], options["pool_stride_width"]]
        options, sizes = options | moving, np.add(sizes, np.multiply(filtered, strides)).tolist()
        inputs["filter"] = rng.normal(size=(moving["kernel_height"] * moving["kernel_width"], channels))
        inputs["offset"] = rng.normal(size=channels)
        if rng.random() < 0.5:
            inputs["low"], inputs["high"] = np.sort(rng.normal(0, 3, (2, channels)), axis=0)
    inputs["input"] = rng.normal(-1, 1, (pick(rng, 1, 1, 3), *sizes, channels))
    inputs = {name: values.astype(np.float32) for name, values in inputs.items()}
    return Case(ops.REAL_POOL, inputs, options | {"channels": channels}, np.float32)


def real_convolution(rng):
    groups = pick(rng, 1, 1, 1, 3)
    channels, outputs = groups * pick(rng, 1, 2, 3), groups * pick(rng, 1, 4, 8, 11, 40)
    options, sizes = window(rng, is_convolution=True)
    options |= {"channels": channels, "groups": groups, "pad_value": pick(rng, 0, 1, -128)}
    if rng.random() < 0.7:
        pool, pooled = small_window(rng, "pool_")
        options |= pool
        sizes = np.add(sizes, np.multiply(pooled, [options["stride_height"], options["stride_width"]])).tolist()

    def values(shape):
        whole = integers(rng, np.int8, shape)
        return whole if rng.random() < 0.6 else (whole + rng.random(shape)).astype(np.float32)

    depth = options["kernel_height"] * options["kernel_width"] * channels // groups
    inputs = {"input": values((pick(rng, 1, 2), *sizes, channels)), "filter": values((outputs, depth))}
    inputs |= affine(rng, outputs, 0.01 / depth**0.5)
    output_type, bounds = pick(rng, np.int32, np.int8, np.float32), rng.normal(0, 50, (2, outputs)).astype(np.float32)
    if output_type == np.int32:
        options["output_planes"] = planes = pick(rng, 1, 1, 2, 3)
        inputs["thresholds"] = rng.normal(0, 50, planes * outputs).astype(np.float32)
        inputs |= {"flip": activations(rng, np.int32, (planes, outputs)).ravel()} if rng.random() < 0.6 else {}
    elif rng.random() < 0.5:
        inputs["low"], inputs["high"] = np.sort(bounds, axis=0)
    return Case(ops.REAL_CONV, inputs, options, output_type)


def multi_bit_convolution(rng):
    """A binary case, with more planes on either side."""
    case = convolution(rng)
    options, x = case.options, case.inputs["input"]
    planes, levels, outputs = pick(rng, 1, 2, 2, 3), pick(rng, 2, 3, 3, 4), len(case.inputs["filter"])
    shape, words = (*x.shape[:-1], planes * bits.words(options["channels"])), case.inputs["filter"].shape[1]
    case.kind = ops.MULTI_BIT_CONV
    case.inputs["input"] = integers(rng, np.int32, shape)
    case.inputs["filter"] = integers(rng, np.int32, (outputs, words * (2 if levels > 2 else 1)))
    if rng.random() < 0.15:  # sums at their extremes
        case.inputs["input"][...], case.inputs["filter"][::2] = pick(rng, 0, -1), pick(rng, 0, -1)
    options |= {"planes": planes, "weight_levels": levels, "pad_value": pick(rng, 0, *range(-planes, planes + 1, 2))}
    if "thresholds" in case.inputs:
        options["output_planes"] = pick(rng, 1, 2, 3)
        rows = [rng.permutation(case.inputs["thresholds"]) for _ in range(options["output_planes"])]
        case.inputs["thresholds"] = np.concatenate(rows)
    return case


def multi_threshold(rng):
    case, planes = threshold(rng), pick(rng, 1, 2, 3)
    case.kind, channels = ops.MULTI_THRESHOLD, case.inputs["input"].shape[-1]
    case.inputs["thresholds"] = np.stack([np.roll(case.inputs["thresholds"], plane) for plane in range(planes)])
    if "flip" in case.inputs:
        case.inputs["flip"] = activations(rng, np.int32, (planes, channels))
    return case


def reshape_of_planes(rng):
    case, planes = reshape(rng), pick(rng, 2, 3)
    *pixels, words = case.inputs["input"].shape
    case.inputs["input"], case.options["planes"] = integers(rng, np.int32, (*pixels, planes * words)), planes
    return case


def threshold(rng):
    shape, dtype = any_shape(rng), pick(rng, np.float32, np.int8)
    inputs = {"input": activations(rng, dtype, shape)}
    if dtype == np.int8:
        inputs["thresholds"] = rng.integers(-140, 140, shape[-1], np.int32) * pick(rng, 1, 1, 1000)
    else:
        near = np.nan_to_num(inputs["input"].reshape(-1, shape[-1])[0], posinf=np.inf, neginf=-np.inf)
        inputs["thresholds"] = near  # so that some values equal their threshold
    if rng.random() < 0.6:
        inputs["flip"] = activations(rng, np.int32, shape[-1:])
    return Case(ops.THRESHOLD, inputs, {}, np.int32)


def max_pool(rng):
    (options, sizes), channels = window(rng, is_convolution=False), pick(rng, *CHANNELS)
    shape = (pick(rng, 1, 2), *sizes, channels)
    inputs = {"input": activations(rng, np.int32, shape) | activations(rng, np.int32, shape)}
    if rng.random() < 0.6:
        inputs["minimum"] = activations(rng, np.int32, (channels,))
        inputs["input"] ^= inputs["minimum"]  # or nearly every window would hold its extreme
    return Case(ops.MAX_POOL, inputs, options | {"channels": channels}, np.int32)


def reshape(rng):
    factors = [pick(rng, 1, 2, 3, 5, 8, 32) for _ in range(3)] + [pick(rng, 1, 2, 7)]
    cut, other = rng.integers(4, size=2)
    shape = (*factors[:cut], int(np.prod(factors[cut:])))
    rng.shuffle(factors)
    new_shape = [*factors[:other], np.prod(factors[other:])]
    if other and rng.random() < 0.5:
        new_shape[rng.integers(other)] = -1
    inputs = {"input": activations(rng, np.int32, shape), "shape": np.array(new_shape, np.int32)}
    return Case(ops.RESHAPE, inputs, {"channels": shape[-1]}, np.int32)


def unfold(rng):
    channels, kernel = pick(rng, 1, 2, 3, 4), pick(rng, 1, 2, 3, 7, 11)
    options = {"channels": channels, "kernel_width": kernel, "stride_width": pick(rng, 1, 2, 4)}
    options |= {"output_channels": kernel * channels + pick(rng, 0, 1, 3), "same_padding": pick(rng, 0, 1)}
    shape = (pick(rng, 1, 2), pick(rng, 1, 3), kernel + pick(rng, 0, 1, 9, 40), channels)
    options["pad_value"] = pick(rng, 0, -128, 5)
    return Case(ops.UNFOLD, {"input": activations(rng, np.int8, shape)}, options, np.int8)


def unpack(rng):
    shape, output_type = any_shape(rng), pick(rng, np.float32, np.int8)
    quantization = (
        (pick(rng, 1.0, 0.4, 1 / 127, 1e-3), int(rng.integers(-128, 128))) if output_type == np.int8 else None
    )
    inputs = {"input": activations(rng, np.int32, shape)}
    return Case(ops.UNPACK, inputs, {"channels": shape[-1]}, output_type, quantization)


def quantize(rng):
    shape = any_shape(rng)
    return Case(ops.QUANTIZE, {"input": activations(rng, np.float32, shape)} | affine(rng, shape[-1], 80), {}, np.int8)


def dequantize(rng):
    shape = any_shape(rng)
    return Case(ops.DEQUANTIZE, {"input": activations(rng, np.int8, shape)} | affine(rng, shape[-1]), {}, np.float32)


def rescale(rng):
    shape = any_shape(rng)
    case = Case(ops.RESCALE, {"input": activations(rng, np.int8, shape)}, {}, np.int8)
    return add_scaling(rng, case, shape, is_fixed_point=True, spread=64)


def batch_of_cases(seed):
    """One of each op, and more convolutions, which have the most ways to go wrong."""
    rng = np.random.default_rng(seed)
    makers = [threshold, max_pool, reshape, unfold, unpack, quantize, dequantize, rescale, *[convolution] * 13]
    makers += [*[real_convolution] * 3, *[multi_bit_convolution] * 3, multi_threshold, reshape_of_planes, real_pool]
    return [make(rng) for make in makers]
