"""Ops that only move values, done on the int8 tensor behind their input. They lose nothing."""

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.int8_values import Int8Value, int8_like
from bnnconv.analysis.line import Line
from bnnconv.analysis.padding import pads_for_pools
from bnnconv.graph import Op, Tensor, build
from bnnconv.passes.int8.to_int8 import Target, from_int8


def rearranges(op: Op) -> bool:
    """Whether each output channel takes its values from one input channel, whose step it can therefore keep."""
    if op.kind in ("CONCATENATION", *layout.PADS):
        return True
    if op.kind in layout.RESHAPES:
        return op[0].channels > 0 and op.output.channels % op[0].channels == 0
    return op.kind in layout.SELECTIONS and (layout.keeps_channels(op) or layout.sliced_channels(op) is not None)


def rearranged(op: Op) -> Int8Value | None:
    """Return the op's output as int8, if its inputs are int8 and it can work on them."""
    if not rearranges(op) or op.output.dtype != np.float32 or not op.output.channels:
        return None
    if op.kind == "CONCATENATION":
        return _concatenated(op)
    if not (x := Int8Value.behind(op[0])):
        return None
    if op.kind in layout.PADS:
        return _padded(op, x)
    if op.kind == "MAX_POOL_2D" and (x.line.scale < 0).any():
        return None
    if (kept := layout.sliced_channels(op)) is None:
        kept = np.arange(op.output.channels) % x.tensor.channels
    return same_op_on(op, Int8Value(x.tensor, x.line[kept]))


def same_op_on(op: Op, x: Int8Value) -> Int8Value:
    return Int8Value(op.copy([x.tensor, *op.inputs[1:]], x.tensor.like(shape=op.output.shape)).output, x.line)


def _padded(op: Op, x: Int8Value) -> Int8Value | None:
    """A pad fills with the zero point, and a new channel can let that stand for 0 whatever the others do."""
    if pads_for_pools(op) and (x.line.scale >= 0).all():
        return Int8Value(build.pad(x.tensor, op[1].value.tolist(), -128), x.line)
    if op[1].data is None or layout.pad_value(op) != 0:
        return None
    amounts = op[1].value
    if amounts[:-1].any() and x.line(x.zero_point).any():
        return None
    before, after = (Line.of(count, 0) for count in amounts[-1])
    return Int8Value(build.pad(x.tensor, amounts.tolist()), Line.joined([before, x.line, after]))


def _concatenated(op: Op) -> Int8Value | None:
    parts = [part for x in op.inputs if x and (part := Int8Value.behind(x))]
    if len(parts) != len(op.inputs):
        return None
    line = parts[0].line
    if layout.joins_channels(op):
        line = Line.joined([part.line for part in parts])
    elif not all(np.array_equal(list(vars(part.line).values()), list(vars(line).values())) for part in parts):
        return None
    # The builtin wants one scale and zero point throughout; relabelling is free where they already agree.
    tensors: list[Tensor] = [
        from_int8(x.tensor, Target(Line.of(x.tensor.channels), exact=True)) or x.tensor for x in parts
    ]
    return Int8Value(op.copy(tensors, int8_like(op.output)).output, line)
