"""Whether two tensors with open axes always have the same shape. If not, an op on both may broadcast."""

import math
from collections.abc import Hashable
from fractions import Fraction
from typing import NamedTuple

from bnnconv.analysis import layout
from bnnconv.analysis.chain import variables
from bnnconv.analysis.linear import Linear
from bnnconv.analysis.padding import unpadded
from bnnconv.graph import Op, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.spec import ops
from bnnconv.spec.geometry import Window

_KEEP_PIXELS = (*ELEMENTWISE, "CONCATENATION", "DEQUANTIZE", "FULLY_CONNECTED", "HARD_SWISH", "QUANTIZE", "SOFTMAX")
_KEEP_BATCH = ("MEAN", "REDUCE_MAX", "RESIZE_BILINEAR", "RESIZE_NEAREST_NEIGHBOR", "SUM")


class _Length(NamedTuple):
    """`(origin + offset) // divisor`, where the origin is some open axis."""

    origin: Hashable
    offset: int = 0
    divisor: int = 1

    def after(self, offset: int, divisor: int = 1) -> "_Length":
        return _Length(self.origin, self.offset + offset * self.divisor, self.divisor * divisor)


class Axes:
    """Remembers what it has traced, so a pass makes one and asks it often."""

    def __init__(self) -> None:
        self._lengths: dict[Tensor, dict[int, _Length]] = {}  # of each open axis

    def same_shape(self, a: Tensor, b: Tensor) -> bool:
        return a.shape == b.shape and (None not in a.shape or self._trace(a) == self._trace(b))

    def _trace(self, tensor: Tensor) -> dict[int, _Length]:
        stack = [tensor]
        while stack:
            y = stack[-1]
            op = y.producer if None in y.shape and y not in self._lengths else None
            if waiting := [x for x in (variables(op) if op else []) if x not in self._lengths]:
                stack += waiting
                continue
            found = self._through(op, y) if op and variables(op) and len(op.outputs) == 1 else {}
            lengths = {axis: found.get(axis, _Length((y, axis))) for axis, size in enumerate(y.shape) if size is None}
            self._lengths.setdefault(stack.pop(), lengths)
        return self._lengths[tensor]

    def _through(self, op: Op, y: Tensor) -> dict[int, _Length]:
        x = variables(op)[0]
        lengths = self._lengths[x]
        if op.kind in (*layout.RESHAPES, ops.RESHAPE):
            return self._reshaped(op, y)
        if op.kind in _KEEP_BATCH:
            reduces_batch = op.kind[:6] != "RESIZE" and (op[1].data is None or not (op[1].value % len(x.shape)).all())
            return {} if reduces_batch else {0: lengths[0]} if 0 in lengths else {}
        if len(x.shape) != len(y.shape):
            return {}
        if op.kind == "TRANSPOSE" and op[1].data is not None:
            return {axis: lengths[source] for axis, source in enumerate(op[1].value.tolist()) if source in lengths}
        if op.kind in (*layout.PADS, "MIRROR_PAD") and op[1].data is not None:
            return {axis: length.after(int(op[1].value[axis].sum())) for axis, length in lengths.items()}
        if op.kind == "STRIDED_SLICE":
            return {axis: length for axis, length in lengths.items() if layout.keeps_axis(op, axis)}
        if op.kind in _KEEP_PIXELS:
            return self._shared(op, y)
        if (layer := Linear.of(op)) and len((found := unpadded(layer))[0].shape) == 4:
            return _windowed(self._lengths[found[0]], found[1])
        if op.kind.endswith("_POOL_2D"):
            return _windowed(lengths, layout.pool_window(op))
        if op.kind in ops.INPUTS and not any(name.startswith("pool") for name in op.options):
            return _windowed(lengths, Window.from_options(op.options))
        return {0: lengths[0]} if 0 in lengths and (op.kind in ops.RECORDS or op.kind.endswith("CONV_2D")) else {}

    def _shared(self, op: Op, y: Tensor) -> dict[int, _Length]:
        operands, found = variables(op), {}
        if any(len(x.shape) != len(y.shape) for x in operands):
            return {}
        joined = op.options["axis"] % len(y.shape) if op.kind == "CONCATENATION" else None
        for axis in range(len(y.shape)):
            lengths = [self._lengths[x][axis] for x in operands if x.shape[axis] is None]
            if lengths and axis != joined and (joined is not None or len(set(lengths)) == 1):
                found[axis] = lengths[0]
        return found

    def _reshaped(self, op: Op, y: Tensor) -> dict[int, _Length]:
        before, after = list(self._lengths[op[0]].values()), [i for i, size in enumerate(y.shape) if size is None]
        if len(before) != len(after) or not after:
            return {}
        if op.kind != ops.RESHAPE and layout.only_adds_or_drops_unit_axes(op):
            return dict(zip(after, before, strict=True))
        if len(after) > 1:
            return {}
        shapes = [op[0].shape, y.shape]
        if op.kind == ops.RESHAPE:  # counts channels, and not words
            shapes = [(*op[0].shape[:-1], op.options["channels"]), (*y.shape[:-1], int(op["shape"].value[-1]))]
        ratio = Fraction(*(math.prod(filter(None, shape)) for shape in shapes))
        return {after[0]: before[0] if ratio == 1 else _Length((before[0], ratio))}


def _windowed(lengths: dict[int, _Length], window: Window) -> dict[int, _Length]:
    found = dict(lengths)
    for axis in (0, 1):
        if length := lengths.get(1 + axis):
            reach = -1 if window.same else sum(window.padding[axis]) - window.span(axis)
            found[1 + axis] = length.after(reach + window.stride[axis], window.stride[axis])
    return found
