"""Chooses what each int8 step stands for, channel by channel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bnnconv.analysis import bconv, layout
from bnnconv.analysis.int8_values import RAW
from bnnconv.analysis.line import Line, activation_line, line_before
from bnnconv.analysis.linear import CONV, DEPTHWISE, LINEAR, Linear
from bnnconv.analysis.ranges import Range
from bnnconv.graph import Graph, Op, Quantization, Tensor
from bnnconv.passes.int8.to_int8 import Target
from bnnconv.spec import ops
from bnnconv.spec.bits import Array

LEAKY = ("PRELU", "LEAKY_RELU")
_MAX_TRUNK_ERROR = 0.03  # relative RMS, from one rounding; `verify` allows a block 5%
_WORTH_RESCALING = 1.5  # times the error that a tensor would have with steps of its own


@dataclass(frozen=True)
class Encoding:
    """`real = stored * scale + offset`."""

    scale: Array
    offset: Array
    quantization: Quantization = RAW

    @property
    def line(self) -> Line:
        return Line.of(len(self.scale), self.scale, self.offset)

    @property
    def target(self) -> Target:
        """Rounds a real value to the nearest stored one."""
        return Target(Line.of(len(self.scale), 1 / self.scale, 0.5 - self.offset / self.scale), self.quantization)

    @property
    def keeps_signs(self) -> bool:
        """Whether a stored value is negative exactly when its real value is: it is rounded down."""
        return bool((self.offset == self.scale / 2).all())


def shortcut_of(op: Op) -> Tensor | None:
    """Return the input that an op adds to its result, which must therefore have the steps of its output."""
    if op.kind in ops.PACKED_CONVOLUTIONS:
        return op.get("shortcut")
    adds_tensors = op.kind == "ADD" and all(x and x.data is None and x.shape == op.output.shape for x in op.inputs)
    return op[1] if adds_tensors else None


def choose_encodings(graph: Graph, ranges: Mapping[Tensor, Range]) -> dict[Tensor, Encoding]:
    groups = {tensor: [tensor] for tensor in ranges}
    rescaled: dict[Tensor, list[Tensor]] = {}  # the shortcut that enters a trunk, which must fit its steps too
    for op in graph.ops():
        linked = op[0] if _passes_through(op) else shortcut_of(op)
        if linked in groups and op.output in groups:
            if not _passes_through(op) and _is_too_wide([ranges[x] for x in groups[linked]], ranges[op.output]):
                rescaled[op.output] = [linked]
                continue
            groups[linked].append(op.output)
            groups[op.output] = groups[linked]
    encodings: dict[Tensor, Encoding] = {}
    for tensor, group in groups.items():
        if tensor is group[0]:
            covered = group + rescaled.get(tensor, [])
            encodings |= zip(group, _encodings(covered, [ranges[member] for member in covered]), strict=False)
    return encodings


def _is_too_wide(trunk: list[Range], added: Range) -> bool:
    """Whether steps that also cover `added` would be too coarse for the trunk's start. It is then rescaled here."""

    def error(ranges: list[Range]) -> float:
        steps = np.max([np.abs(seen.expected()).max(axis=0) for seen in ranges], axis=0) / 127
        return float(np.sqrt(np.sum(steps**2 / 12) / max(np.sum(trunk[0].squares) / trunk[0].count, 1e-60)))

    return error([*trunk, added]) > max(_MAX_TRUNK_ERROR, _WORTH_RESCALING * error(trunk[:1]))


def _encodings(tensors: list[Tensor], ranges: list[Range]) -> list[Encoding]:
    """The tensors of a trunk share their steps. Their offsets differ by less than one."""
    readers = [op for tensor in tensors for op in tensor.consumers]
    if len(tensors) == len(readers) == 1 and readers[0].kind == ops.QUANTIZE and readers[0]["multiplier"].value.all():
        scale = 1 / readers[0]["multiplier"].value.astype(np.float64)  # the model has chosen these steps itself
        return [Encoding(scale, (0.5 - readers[0]["offset"].value) * scale)]
    lows, highs = zip(*map(_extent, tensors, ranges), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    if any(tensor.made_by(*LEAKY) for tensor in tensors):  # each of its two parts is 0 half of the time
        low, high = np.minimum(low, 0), np.maximum(high, 0)
    is_padded = any(_pads(op) for op in readers)
    if all(seen.is_nonnegative for seen in ranges):
        scale = _positive(high / 255)
        return [Encoding(scale, 128 * scale, Quantization.of(1.0, -128) if is_padded else RAW)] * len(tensors)
    thresholds = [values for tensor in tensors for values in _thresholds_on(tensor)]
    has_zeros = any(seen.is_nonnegative for seen in ranges)
    if is_padded or has_zeros or any(not values.any() for values in thresholds):
        scale, offset = _positive(np.maximum(-low, high) / 127), np.zeros(len(low))
    else:
        scale, offset = _positive(np.maximum(high - low, np.abs(high) / 256) / 254), (low + high) / 2
    plain = Encoding(scale, offset)
    if not thresholds:
        return [plain] * len(tensors)
    aligned = Encoding(scale, _aligned(scale, offset, min(thresholds, key=np.count_nonzero)))
    return [plain if seen.is_nonnegative else aligned for seen in ranges]  # a ReLU's zeros stay exact


def _extent(tensor: Tensor, seen: Range) -> tuple[Array, Array]:
    """The range to cover. Just inside a hard tanh's or a ReLU6's bounds, int8's own saturation applies them."""
    bounds = _bounds(tensor)
    is_closed = np.isfinite(bounds.low) & np.isfinite(bounds.high)
    limits = np.where(is_closed, [bounds.low, bounds.high], [[-np.inf], [np.inf]]) * 127 / 128
    low, high = np.clip(seen.expected(), *limits)
    return low, high


def _bounds(tensor: Tensor) -> Line:
    """A line whose bounds the tensor never crosses."""
    source, line = line_before(tensor)
    while (op := source.producer) and (_passes_through(op) or _averages(op)):
        source, earlier = line_before(op[0])
        line = earlier.then(line)
    if op and (epilogue := bconv.float_epilogue(op)):
        return (bconv.output_bounds(op) if bconv.has_shortcut(op) else epilogue).then(line)
    activation = activation_line(op) if op and op.kind in (*LINEAR, "ADD") else None
    return activation.then(line) if activation else line


def _passes_through(op: Op) -> bool:
    return op.kind == "AVERAGE_POOL_2D" or (op.kind in layout.SELECTIONS and layout.keeps_channels(op))


def _averages(op: Op) -> bool:
    layer = Linear.of(op) if op.kind == DEPTHWISE and op.output.channels == op[0].channels else None
    if not layer or layer.window.pads or layer.activation or layer.bias.any():
        return False
    return np.allclose(layer.weights, 1 / layer.weights[0].size)


def _thresholds_on(tensor: Tensor, depth: int = 2) -> Iterator[Array]:
    """Yield what its channels are compared with, directly or as a part of a concatenation."""
    for op in dict.fromkeys(tensor.consumers):
        if op.kind == ops.THRESHOLD:
            yield op["thresholds"].value
        elif depth and layout.joins_channels(op):
            first = sum(op[index].channels for index in range(op.inputs.index(tensor)))
            yield from (values[first : first + tensor.channels] for values in _thresholds_on(op.output, depth - 1))


def _aligned(scale: Array, offset: Array, thresholds: Array) -> Array:
    """Shift by less than a step, so that the threshold falls between two steps and rounding flips no sign."""
    inside = np.abs(thresholds - offset) < 128 * scale
    limits = np.where(inside, thresholds, offset)
    return np.asarray(limits - (np.ceil((limits - offset) / scale) - 0.5) * scale)


def _positive(scale: Array) -> Array:
    """Give a channel that never moved a usable step. Steps are float32, as the file stores them."""
    usable = scale > 1e-6 * scale.max() + 1e-20
    return np.where(usable, scale, scale[usable].min() if usable.any() else 1).astype(np.float32).astype(np.float64)


def _pads(op: Op) -> bool:
    layer = Linear.of(op) if op.kind in (CONV, DEPTHWISE) else None
    return op.kind in layout.PADS or bool(layer and layer.window.pads)
