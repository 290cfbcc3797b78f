"""The int8 flow for a model that computes in float, with steps chosen from calibration data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bnnconv.analysis import bconv, layout
from bnnconv.analysis.axes import Axes
from bnnconv.analysis.chain import is_channelwise, per_channel, variables
from bnnconv.analysis.int8_values import RAW, Int8Value
from bnnconv.analysis.line import Line, activation_line, line_before, line_of
from bnnconv.analysis.linear import LINEAR, Linear
from bnnconv.analysis.padding import unpadded
from bnnconv.analysis.ranges import Range
from bnnconv.graph import Graph, Op, Tensor
from bnnconv.passes.int8 import to_int8
from bnnconv.passes.int8.encodings import LEAKY, Encoding, choose_encodings, shortcut_of
from bnnconv.passes.int8.rearranging import rearranged, rearranges, same_op_on
from bnnconv.passes.int8.to_int8 import Target
from bnnconv.spec import ops

# An average over more taps is much smaller than its inputs, and would lose too much at their step.
_MAX_AVERAGED_TAPS = 16
_KEEP_INT8 = ("AVERAGE_POOL_2D", *LEAKY)


def encode(x: Tensor, target: Target) -> Tensor | None:
    """Write any float tensor as int8, from the int8 behind it where there is one."""
    if (value := Int8Value.behind(x)) and (stored := to_int8.from_int8(value.tensor, target.after(value.line))):
        return stored
    source, line = line_before(x)
    return to_int8.from_float(source, target.after(line))


class CalibratedFlow:
    """Rewrites each op in turn, so that it finds its inputs already in int8."""

    def __init__(self, graph: Graph, ranges: Mapping[Tensor, Range]) -> None:
        self.axes = Axes()
        self.encodings = choose_encodings(graph, ranges)
        self.means = {tensor: seen.mean for tensor, seen in ranges.items()}
        self.encoded: dict[tuple[Tensor, int], Int8Value] = {}
        self.tentative: list[Tensor] = []  # made for an op that may yet stay in float

    def __call__(self, graph: Graph) -> None:
        for op in graph.ops():
            if op.alive and op.outputs and op.output in self.encodings and (value := self._rewrite(graph, op)):
                self.replace(graph, op.output, value)
            elif op.alive and op.kind == ops.QUANTIZE and (value := Int8Value.behind(op[0])):
                line = Line.of(op[0].channels, op["multiplier"].value, op["offset"].value)
                if stored := to_int8.from_int8(
                    value.tensor, Target(value.line.then(line), op.output.quantization or RAW)
                ):
                    graph.replace(op.output, stored)
        for tensor in self.tentative:
            graph.release(tensor)

    def replace(self, graph: Graph, old: Tensor, value: Int8Value) -> None:
        new = value.to_float()
        self.encodings[new], self.means[new] = self.encodings[old], self.means[old]
        graph.replace(old, new)

    def _rewrite(self, graph: Graph, op: Op) -> Int8Value | None:
        if line := bconv.float_epilogue(op):
            return self._binary_layer(graph, op, line)
        if layer := Linear.of(op):
            return self._real_layer(graph, op, layer)
        if not any(x and x.dtype == np.float32 and Int8Value.behind(x) for x in op.inputs):
            return None
        if shortcut_of(op) and self.axes.same_shape(op[0], op[1]):
            return self._addition(graph, op)
        if op.kind in LEAKY and is_channelwise(op) and _has_int8_reader(op.output):
            return self._leaky(op)
        if op.kind == "AVERAGE_POOL_2D" and np.prod(layout.pool_window(op).kernel) <= _MAX_AVERAGED_TAPS:
            x = Int8Value.behind(op[0])
            x = x if x and not x.line.is_bounded else self._encoded(graph, op[0])
            return x and same_op_on(op, x)
        if value := rearranged(op):
            return value
        if rearranges(op) and _has_int8_reader(op.output):
            return self._move_after_encoding(graph, op)
        return None

    def _encoded(self, graph: Graph, x: Tensor, encoding: Encoding | None = None) -> Int8Value | None:
        """Return `x` in the given encoding, or in its own."""
        if not (encoding := encoding or self.encodings.get(x)):
            return None
        if (key := (x, id(encoding))) not in self.encoded:
            if not (stored := encode(x, encoding.target)):
                return None
            self.encoded[key] = Int8Value(stored, encoding.line)
            self.tentative.append(stored)
            keeps_signs = encoding.keeps_signs and encoding is self.encodings.get(x)
            for op in list(x.consumers):  # a plain sign reads the narrower tensor for the same answer
                if op.kind == ops.THRESHOLD and keeps_signs and not op["thresholds"].value.any():
                    graph.rewire(op, "input", self.encoded[key].to_float())
        return self.encoded[key]

    def _with_shortcut(self, graph: Graph, op: Op, bounds: Line) -> tuple[Target, Line] | None:
        """Return the target of an op's increment, and the line of the sum."""
        encoding = self.encodings[op.output]
        target, line = encoding.target, encoding.line
        if shortcut := shortcut_of(op):
            own = self.encodings.get(shortcut)
            is_rescaled = own and not np.array_equal(own.scale, encoding.scale)
            if not (stored := self._encoded(graph, shortcut, encoding if is_rescaled else None)):
                return None
            rounding = 0.5 + (stored.line.offset - line.offset) / line.scale
            target = replace(target, line=Line.of(len(line.scale), 1 / line.scale, rounding), shortcut=stored.tensor)
        low, high = np.clip(np.floor(encoding.target.line([bounds.low, bounds.high])), -128, 127)
        target = replace(target, low=int(low.min()), high=int(high.max()))
        return target, line.then(bounds).on_inputs(target.low, target.high)

    def _binary_layer(self, graph: Graph, conv: Op, epilogue: Line) -> Int8Value | None:
        if not (conv.get("shortcut") or _has_int8_reader(conv.output)):
            return None
        found = self._with_shortcut(graph, conv, bconv.output_bounds(conv))
        stored = found and to_int8.from_sums(conv, found[0].after(epilogue))
        return Int8Value(stored, found[1]) if found and stored else None

    def _addition(self, graph: Graph, add: Op) -> Int8Value | None:
        bounds, x = activation_line(add), Int8Value.behind(add[0]) or self._encoded(graph, add[0])
        if not bounds or not x or not (found := self._with_shortcut(graph, add, bounds)):
            return None
        stored = to_int8.from_int8(x.tensor, found[0].after(x.line))
        return Int8Value(stored, found[1]) if stored else None

    def _leaky(self, op: Op) -> Int8Value | None:
        """Write the positive part, and add the negative part to it. One of the two is 0, so this rounds only once."""
        if variables(op) != [op[0]] or not (x := Int8Value.behind(op[0])):
            return None
        encoding, channels = self.encodings[op.output], op.output.channels
        slope = op.options["alpha"] if op.kind == "LEAKY_RELU" else per_channel(op[1])
        positive = x.line.then(Line.of(channels, low=0))
        negative = x.line.then(Line.of(channels, high=0)).then(Line.of(channels, np.asarray(slope)))
        target = encoding.target
        if not (first := to_int8.from_int8(x.tensor, target.after(positive))):
            return None
        self.tentative.append(first)
        increment = replace(target, line=Line.of(channels, target.line.scale, target.line.offset % 1), shortcut=first)
        stored = to_int8.from_int8(x.tensor, increment.after(negative))
        return Int8Value(stored, encoding.line) if stored else None

    def _real_layer(self, graph: Graph, op: Op, layer: Linear) -> Int8Value | None:
        encoding = self.encodings[op.output]
        source, window, pad_value = unpadded(layer)
        if not pad_value and len(source.shape) == 4 and not Int8Value.behind(layer.input):
            layer = replace(layer, input=source, window=window)  # padding is cheaper in int8, and a stem takes it over
        x, mean = Int8Value.behind(layer.input), self.means.get(layer.input)
        stored = x and to_int8.from_layer(layer, x, encoding.target, mean)
        if not stored and (x := self._encoded(graph, layer.input)):
            stored = to_int8.from_layer(layer, x, encoding.target, mean)
        return Int8Value(stored, encoding.line) if stored else None

    def _move_after_encoding(self, graph: Graph, op: Op) -> Int8Value | None:
        """Give the inputs of a move encodings that it can work on."""
        joins = op.kind == "CONCATENATION"
        shared = self.encodings[op.output] if joins and not layout.joins_channels(op) else None
        for index in range(len(op.inputs) if joins else 1):
            if joins and not shared and Int8Value.behind(op[index]):
                continue
            if x := self._encoded(graph, op[index], shared):
                graph.rewire(op, index, x.to_float())
        return rearranged(op)


def _has_int8_reader(tensor: Tensor) -> bool:
    """Whether int8 would last. A layer that only feeds a softmax or an output is better left to write floats."""
    return any(
        op.kind in (*LINEAR, *ops.PACKED_CONVOLUTIONS, *ops.THRESHOLDS, ops.QUANTIZE, "CONCATENATION")
        or shortcut_of(op)
        or ((rearranges(op) or op.kind in _KEEP_INT8 or line_of(op)) and _has_int8_reader(op.output))
        for op in tensor.consumers
    )
