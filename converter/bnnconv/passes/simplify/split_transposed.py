"""A transposed convolution  ->  one ordinary convolution for each phase of its stride, interleaved.

Output `stride * j + phase` sees only every stride-th tap, so no zeros are inserted and none are multiplied.
"""

from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.levels import two_levels
from bnnconv.analysis.linear import CONV, BinaryWeights, Linear, stored_weights
from bnnconv.analysis.sizes import evaluate_sizes, known, open_shape
from bnnconv.graph import Graph, Op, Refusal, Tensor, build, constant
from bnnconv.graph.evaluate import activation_of, real_values
from bnnconv.graph.schema import Padding
from bnnconv.spec.geometry import Pair, Window


@dataclass(frozen=True)
class _Axis:
    kernel: int
    stride: int
    extra: int  # the output has stride * input + extra positions
    cropped: int  # positions of the full result that come before the output's first

    def phase(self, phase: int) -> tuple[list[int], Pair]:
        """Return the taps that a phase uses, in an ordinary convolution's order, and its padding."""
        lead, first = divmod(phase + self.cropped, self.stride)
        taps = list(range(first, self.kernel, self.stride))[::-1]
        return taps, ((len(taps) - 1 - lead, lead + self.spill) if taps else (0, self.spill))

    @property
    def spill(self) -> int:
        """How many positions each phase has beyond the input's."""
        return max(0, -(-self.extra // self.stride))


def split_transposed(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == "TRANSPOSE_CONV" and op[2].dtype == np.float32 and (stored := stored_weights(op[1])):
            _split(graph, op, stored)


def _split(graph: Graph, op: Op, stored: Tensor) -> None:
    x, weights, bias = op[2], real_values(stored), op.get(3)
    strides = op.options["strideH"], op.options["strideW"]
    rows, columns = (_axis(op, axis, weights.shape[1 + axis], strides[axis]) for axis in (0, 1))
    if not BinaryWeights.of(weights) or (strides != (1, 1) and not two_levels(x)):
        op.refusal = Refusal("its input or its weights have more than two values")
        return
    if (bias and bias.data is None) or x.channels != weights.shape[-1] or not rows or not columns:
        op.refusal = Refusal("its bias, its channels or its output's size are computed as the model runs")
        return
    offsets = real_values(bias).ravel() if bias else np.zeros(len(weights), np.float32)

    def convolve(row: int, column: int) -> Tensor:
        (row_taps, row_padding), (column_taps, column_padding) = rows.phase(row), columns.phase(column)
        taps = np.pad(
            weights[:, row_taps][:, :, column_taps], [(0, 0), (0, not row_taps), (0, not column_taps), (0, 0)]
        )
        window = Window((taps.shape[1], taps.shape[2]), padding=(row_padding, column_padding))
        return Linear(CONV, x, taps, offsets, window, activation_of(op), op.layer).build()

    lines = [_interleave([convolve(i, j) for j in range(columns.stride)], 2) for i in range(rows.stride)]
    surplus = [axis.spill * axis.stride - axis.extra for axis in (rows, columns)]
    graph.replace(op.output, _crop(_interleave(lines, 1), surplus))


def _axis(op: Op, axis: int, kernel: int, stride: int) -> _Axis | None:
    same = op.options["padding"] == Padding.SAME
    extra = 0 if same else kernel - 1
    if stride > 1:
        shape = open_shape(op[2])
        sizes = evaluate_sizes(op[0], {op[2]: shape})
        if sizes is None or (surplus := known(sizes[1 + axis] - stride * shape[1 + axis])) is None:
            return None
        extra = int(surplus)
    found = _Axis(kernel, stride, extra, max(0, kernel - stride - extra) // 2 if same else 0)
    return found if all(min(found.phase(phase)[1]) >= 0 for phase in range(stride)) else None


def _interleave(phases: list[Tensor], axis: int) -> Tensor:
    if len(phases) == 1:
        return phases[0]
    joined, first = build.concatenate(phases, axis + 1), phases[0]
    factors = [len(phases) if i == axis else 1 for i in range(4)]
    shape = tuple(size and size * factor for size, factor in zip(first.shape, factors, strict=True))
    if shape.count(None) <= 1:
        return build.reshape(joined, shape)
    sizes = Op("SHAPE", [first], [Tensor("", np.int32, [4])], {"outType": 2}).output
    return Op("RESHAPE", [joined, build.elementwise("MUL", sizes, factors)], [joined.like(shape=shape)]).output


def _crop(x: Tensor, surplus: list[int]) -> Tensor:
    if not any(surplus):
        return x
    ends = [0, -surplus[0], -surplus[1], 0]
    output = x.like(shape=[size and size + end for size, end in zip(x.shape, ends, strict=True)])
    bounds = [constant(values, np.int32) for values in ([0] * 4, ends, [1] * 4)]
    whole = sum(1 << axis for axis, end in enumerate(ends) if not end)
    return Op("STRIDED_SLICE", [x, *bounds], [output], {"endMask": whole}).output
