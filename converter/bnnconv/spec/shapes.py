"""The records' rules for shapes. Each also checks that its op's inputs and options agree with each other."""

import math

import numpy as np

from bnnconv.spec import bits
from bnnconv.spec.geometry import NO_PADDING, Window
from bnnconv.spec.records import MAX_PLANES, Shape, Use, need

POOL = "pool_"  # begins the names of the options of a real-valued op's pool
MAX_REAL_POOL = 64  # its size or its stride
MAX_REAL_DEPTH = 1 << 16  # the weights of one output
MAX_REAL_REACH = 1 << 20  # the input values that one output pixel spans
MAX_POOL_SIDE = 8  # of the size or the stride of either of BRealPool2d's windows
FEWEST_POOLED_CHANNELS = 16


def same(use: Use) -> Shape:
    return use.x.shape


def packed(use: Use) -> Shape:
    return (*use.x.shape[:-1], (channels := use.x.shape[-1]) and bits.words(channels))


def like_output(use: Use) -> Shape:
    return use.output.shape


def per_input_channel(use: Use) -> Shape:
    return use.x.shape[-1:]


def per_input_word(use: Use) -> Shape:
    return use.x.shape[-1:] if use.x.dtype == np.int32 else packed(use)[-1:]


def per_filter(use: Use) -> Shape:
    return use.inputs["filter"].shape[:1]


def weights_per_output(use: Use) -> int:
    return int(math.prod(Window.from_options(use.options).kernel) * use.options["channels"] // use.options["groups"])


def binary_filter(use: Use) -> Shape:
    return (None, bits.words(weights_per_output(use)) * (2 if use.options.get("weight_levels", 2) > 2 else 1))


def sum_thresholds(use: Use) -> Shape:
    return ((per_filter(use)[0] or 0) * use.options.get("output_planes", 1),)


def convolution(use: Use) -> Shape:
    window, outputs = _checked_window(use), _checked_outputs(use)
    _check_epilogue(use)
    pad_value = use.options["pad_value"]
    need(pad_value in (0, *range(-(top := use.options.get("planes", 1)), top + 1, 2)), "pad_value is no sum of signs")
    is_dense = window.kernel == window.stride == (1, 1) and not window.pads
    return (*(use.x.shape[:-1] if is_dense else pixels(use.x.shape, window)), stored_channels(use, outputs))


def real_filter(use: Use) -> Shape:
    return (None, weights_per_output(use))


def per_filter_word(use: Use) -> Shape:
    return (bits.words(per_filter(use)[0] or 0) * use.options["output_planes"],)


def real_reach(window: Window, pool: Window, channels: int) -> int:
    def along(axis: int) -> int:
        stride = window.stride[axis]
        return max((pool.kernel[axis] - 1) * stride + window.span(axis), pool.stride[axis] * stride)

    return along(0) * along(1) * channels


def real_pixels(use: Use, pooled: bool = True) -> Shape:
    sums = pixels(use.x.shape, _checked_window(use))
    return pixels((*sums, 1), _checked_window(use, POOL)) if pooled else sums


def real_convolution(use: Use) -> Shape:
    outputs, window, pool = _checked_outputs(use), _checked_window(use), _checked_window(use, POOL)
    need(pool.touches_image, "the pool's padding must be less than its size")
    need(weights_per_output(use) <= MAX_REAL_DEPTH, f"an output has more than {MAX_REAL_DEPTH} weights")
    reach = real_reach(window, pool, use.options["channels"])
    need(reach <= MAX_REAL_REACH, f"one output pixel spans more than {MAX_REAL_REACH} values of the input")
    pad_value = use.options["pad_value"]
    is_valid = pad_value in range(-128, 128) if use.x.dtype == np.int8 else math.isfinite(pad_value)
    need(is_valid, "pad_value must be a finite value of the input's type")
    given = set(use.inputs) - {"input", "filter", "multiplier", "offset"}
    choices = ({"thresholds"}, {"thresholds", "flip"}) if use.output.dtype == np.int32 else (set(), {"low", "high"})
    need(given in choices, "its epilogue's constants do not go together")
    return (*real_pixels(use), stored_channels(use, outputs))


def depthwise_filter(use: Use) -> Shape:
    return (math.prod(Window.from_options(use.options).kernel), use.options["channels"])


def real_pool(use: Use) -> Shape:
    pool, window, channels = _checked_window(use, POOL), _checked_window(use), use.options["channels"]
    _check_channels(use, channels)
    need(pool.touches_image and window.touches_image, "a window's padding must be less than its size")
    given = set(use.inputs) - {"input"}
    need(
        given in (set(), {"filter", "offset"}, {"filter", "offset", "low", "high"}), "its constants do not go together"
    )
    need(given or window.kernel == window.stride == (1, 1), "a window needs a filter")
    return (*pixels((*pixels(use.x.shape, pool), channels), window), channels)


def rescale(use: Use) -> Shape:
    _check_epilogue(use)
    return use.x.shape


def threshold(use: Use) -> Shape:
    wanted = "float32" if use.x.dtype == np.float32 else "int32"
    need(use.inputs["thresholds"].dtype == wanted, f"'thresholds' must be {wanted}")
    return packed(use)


def multi_threshold(use: Use) -> Shape:
    *pixels, words = threshold(use)
    planes = use.inputs["thresholds"].shape[0] or 0
    need(1 <= planes <= MAX_PLANES, f"it has {planes} planes, but must have 1 to {MAX_PLANES}")
    return (*pixels, words and planes * words)


def max_pool(use: Use) -> Shape:
    _check_channels(use, use.options["channels"])
    return (*pixels(use.x.shape, Window.from_options(use.options)), use.x.shape[-1])


def reshape(use: Use) -> Shape:
    _check_channels(use, use.options["channels"])
    sizes = np.ravel(np.asarray(use.inputs["shape"].data)).tolist()
    need(sizes and sizes[-1] > 0, "the last axis of 'shape' must be given")
    *leading, channels = reshaped((*use.x.shape[:-1], use.options["channels"]), sizes)
    return (*leading, bits.words(channels or 0) * use.options["planes"])


def unpack(use: Use) -> Shape:
    _check_channels(use, use.options["channels"])
    return (*use.x.shape[:-1], use.options["channels"])


def unfold(use: Use) -> Shape:
    o = use.options
    _check_channels(use, o["channels"])
    need(o["output_channels"] >= o["kernel_width"] * o["channels"], "output_channels cannot hold a window's row")
    return (*pixels(use.x.shape, Window.from_options(o)), o["output_channels"])


def lce_convolution(use: Use) -> Shape:
    weights, channels = use.inputs["filter"].shape, use.options["channels_in"]
    need(
        len(weights) == 4 and all(weights), f"a filter of shape {list(weights)} is not [outputs, height, width, words]"
    )
    outputs, _, _, words = (size or 0 for size in weights)
    groups, spare = divmod(channels, 32 * words) if channels > 32 * words else (1, words - bits.words(channels))
    need(not spare and not outputs % groups, f"a filter of shape {list(weights)} does not fit {channels} channels")
    _check_channels(use, channels)
    for name in ["thresholds"] if use.output.dtype == np.int32 else ["multiplier", "offset"]:
        need(name in use.inputs, f"input {name!r} is missing")
    return (*_lce_pixels(use, (weights[1] or 1, weights[2] or 1)), stored_channels(use, outputs))


def lce_max_pool(use: Use) -> Shape:
    need(use.x.shape[-1], "its channels are unknown")
    return (*_lce_pixels(use, (use.options["filter_height"], use.options["filter_width"])), use.x.shape[-1])


def lce_dequantize(use: Use) -> Shape:
    channels = use.output.shape[-1] if use.output.shape else None
    need(channels, "its channels are unknown")
    _check_channels(use, channels or 0)
    return (*use.x.shape[:-1], channels)


def lce_quantize(use: Use) -> Shape:
    need(use.x.shape[-1], "its channels are unknown")
    return packed(use)


def pixels(image: Shape, window: Window) -> Shape:
    """Return the batch, height and width that a window makes of an image."""
    need(len(image) == 4, f"the input has rank {len(image)}, but must have rank 4")
    sizes = [size and window.output_size(axis, size) for axis, size in enumerate(image[1:3])]
    need(all(size is None or size > 0 for size in sizes), f"the window does not fit an input of shape {list(image)}")
    return (image[0], *sizes)


def reshaped(shape: Shape, target: list[int]) -> Shape:
    """`target` may hold one -1."""
    misfit = f"an input of shape {list(shape)} does not fit the shape {target}"
    need(target.count(-1) <= 1 and min(target, default=0) >= -1, misfit)
    held, given = math.prod(size for size in shape if size is not None), math.prod(n for n in target if n >= 0)
    if None in shape:
        need(-1 in target or (held and given % held == 0) or not given, misfit)
        return tuple(None if size < 0 else size for size in target)
    need((given and held % given == 0) or not held if -1 in target else held == given, misfit)
    return tuple(held // (given or 1) if size < 0 else size for size in target)


def stored_channels(use: Use, channels: int) -> int:
    """The length of the output's last axis."""
    planes = use.options.get("output_planes", 1)
    need(planes == 1 or use.output.dtype == np.int32, "only packed bits have planes")
    return int(planes * bits.words(channels)) if use.output.dtype == np.int32 else channels


def _lce_pixels(use: Use, kernel: tuple[int, int]) -> Shape:
    return pixels(use.x.shape, Window.from_lce_options(use.options, kernel))


def _checked_window(use: Use, prefix: str = "") -> Window:
    window = Window.from_options(use.options, prefix)
    need(not window.same or window.padding == NO_PADDING, "same_padding cannot be combined with explicit padding")
    return window


def _checked_outputs(use: Use) -> int:
    groups, outputs = use.options["groups"], per_filter(use)[0] or 0
    need(outputs and not use.options["channels"] % groups and not outputs % groups, "groups must divide the channels")
    _check_channels(use, use.options["channels"])
    return outputs


def _check_channels(use: Use, channels: int) -> None:
    stored = bits.words(channels) * use.options.get("planes", 1) if use.x.dtype == np.int32 else channels
    need(use.x.shape[-1] in (None, stored), f"the input's last axis is {use.x.shape[-1]}, for {channels} channels")


def _check_epilogue(use: Use) -> None:
    given = {name: x.dtype for name, x in use.inputs.items() if name not in ("input", "filter")}
    if use.output.dtype == np.int32:
        need(set(given) == {"thresholds"}, "an output of packed bits needs thresholds, and no other epilogue")
        return
    shortcut, kind = given.pop("shortcut", None), given.get("multiplier")
    constants = ({"multiplier", "offset"}, {"multiplier", "offset", "low", "high"})
    need(set(given) in constants and len(set(given.values())) == 1, "its epilogue's constants do not go together")
    need(kind == np.float32 or use.output.dtype == np.int8, "a fixed-point epilogue's output must be int8")
    if shortcut is not None:
        need(shortcut == use.output.dtype, "the shortcut must have the output's type")
        need(kind == np.int16 or shortcut == np.float32, "only the float and fixed-point epilogues take a shortcut")
    need(use.options["output_min"] <= use.options["output_max"], "output_min is above output_max")
