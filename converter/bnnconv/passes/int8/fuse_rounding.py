"""The int8 flow that a model computes of its own accord, by fake quantisation or after `quantize_batch_norm`.

    clip(floor(line(x)) + shortcut, -128, 127)  ->  an op that writes int8

Nothing is rounded that the model does not round.
"""

from dataclasses import replace

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.axes import Axes
from bnnconv.analysis.chain import Chain, is_channelwise
from bnnconv.analysis.int8_values import RAW, Int8Value
from bnnconv.analysis.layout import RESHAPES, pool_window
from bnnconv.analysis.line import Line, activation_line, line_before, lines_after
from bnnconv.analysis.linear import Linear
from bnnconv.graph import Graph, Op, Quantization, Tensor
from bnnconv.passes.int8 import to_int8
from bnnconv.passes.int8.rearranging import rearranged, same_op_on
from bnnconv.passes.int8.to_int8 import Target
from bnnconv.spec import ops


def fuse_rounding(graph: Graph) -> None:
    axes = Axes()
    for op in graph.ops():
        if not op.alive or not op.outputs:
            continue
        if op.kind == "FLOOR" and is_channelwise(op):
            source, line = line_before(op[0])
            _fuse(graph, source, Target(line), op.output, Line.of(op.output.channels))
        elif op.kind == "ADD" and op.output.dtype == np.float32 and op.output.channels:
            _fuse_addition(graph, op, axes)
        elif op.kind == "AVERAGE_POOL_2D":
            _fuse_rounded_average(graph, op)
        elif value := rearranged(op):
            graph.replace(op.output, value.to_float())


def _fuse_addition(graph: Graph, add: Op, axes: Axes) -> None:
    """An increment's floor is fused here and not where it stands, since its shortcut may not be int8 until now."""
    if not (activation := activation_line(add)) or add[0].shape != add[1].shape:
        return
    for increment, other in ((add[0], add[1]), (add[1], add[0])):
        floored, bounds = line_before(increment, graph)
        floor, value = floored.made_by("FLOOR"), Int8Value.behind(other)
        if floor and value and _is_whole_clamp(bounds) and _stays_int8(value.line) and axes.same_shape(add[0], add[1]):
            source, line = line_before(floor[0])
            shortcut = to_int8.from_int8(value.tensor, Target(value.line, exact=True))
            if shortcut and _fuse(graph, source, Target(line.then(bounds), shortcut=shortcut), add.output, activation):
                return
            if shortcut:
                graph.release(shortcut)


def _stays_int8(line: Line) -> bool:
    """Whether it is a whole clamp, but for channels that it sets to zero, as a pad's are."""
    return _is_whole_clamp(replace(line, scale=np.where(line.scale == 0, 1, line.scale)))


def _is_whole_clamp(line: Line) -> bool:
    """Whether it only clamps, and to whole numbers, so that it may move across a floor."""
    return line.is_pure_clamp and np.array_equal(np.floor([line.low, line.high]), [line.low, line.high])


def _fuse(graph: Graph, source: Tensor, target: Target, total: Tensor, activation: Line) -> bool:
    """Write `total`, which is `target` of `source` and then `activation`, as int8 if a later clip makes it one."""
    lines = [(end, activation.then(line)) for end, line in lines_after(graph, total)]
    clipped = [(bounds, end, line) for end, line in lines if (bounds := _int8_bounds(line))]
    if not clipped or _goes_to_planes(graph, lines[-1][0]):
        return False
    (low, high), end, line = min(clipped, key=lambda found: found[0][1] - found[0][0])  # takes in a later ReLU
    # Builtins pad with the zero point, so that is the value that stands for 0, if there is one.
    real = next(line for _, line in reversed(lines) if line.scale.all())
    zeros = -real.offset / real.scale
    zero = int(np.clip(np.rint(zeros[0]), -128, 127))
    quantization = Quantization.of(1.0, zero) if not target.shortcut and np.abs(zeros - zero).max() < 1e-3 else RAW
    if stored := _write(graph, source, replace(target, quantization=quantization, low=low, high=high, exact=True)):
        graph.replace(end, Int8Value(stored, line.unbounded()).to_float())
    return stored is not None


def _goes_to_planes(graph: Graph, tensor: Tensor) -> bool:
    """Whether this is a quantiser of so few levels that thresholds will take its place."""
    while (op := graph.only_consumer(tensor)) and op.kind in (*RESHAPES, "MAX_POOL_2D"):
        tensor = op.output
    return tensor not in graph.outputs and all(op.kind == ops.MULTI_THRESHOLD for op in tensor.consumers)


def _int8_bounds(line: Line) -> tuple[int, int] | None:
    """Return the integers between which a line clamps its input, if they are the same for all channels."""
    if not line.scale.all():
        return None
    ends = np.sort((np.stack([line.low, line.high]) - line.offset) / line.scale, axis=0)
    low, high = np.rint(ends[:, 0])
    is_int8 = -128 <= low <= high <= 127 and np.abs(ends - [[low], [high]]).max() < 1e-4  # a scale may have rounded
    return (int(low), int(high)) if is_int8 else None


def _write(graph: Graph, source: Tensor, target: Target) -> Tensor | None:
    op, stored = source.producer, None
    if op and bconv.gives_raw_sums(op):
        stored = to_int8.from_sums(op, target)
    elif value := Int8Value.behind(source):
        stored = to_int8.from_int8(value.tensor, target.after(value.line))
    elif (layer := Linear.of(op)) and (value := _unbounded_int8(layer.input)):
        stored = to_int8.from_layer(layer, value, target)
        graph.release(value.tensor)
    return stored or to_int8.from_float(source, target)


def _unbounded_int8(real: Tensor) -> Int8Value | None:
    """The int8 behind `real`, with any pending ReLU applied, as a builtin must read it. The caller releases it."""
    value = Int8Value.behind(real)
    if not value or not value.line.is_bounded:
        return value
    line = value.line.unbounded()
    if not line.scale.all():
        return None
    clamp = value.line.then(Line.of(real.channels, 1 / line.scale, -line.offset / line.scale))
    target = Target(clamp, value.tensor.quantization or RAW, exact=True)
    stored = to_int8.from_int8(value.tensor, target) if _is_whole_clamp(clamp) else None
    return Int8Value(stored, line) if stored else None


def _fuse_rounded_average(graph: Graph, pool: Op) -> None:
    """The int8 builtin rounds half away from zero. Use it where the ops after the pool do just that."""
    x = Int8Value.behind(pool[0])
    if not x or x.line.offset.any() or not x.line.scale.all() or x.zero_point:
        return
    window = pool_window(pool)
    taps = window.kernel[0] * window.kernel[1]
    counts = range(1, taps + 1) if window.pads else [taps]
    means = np.unique(np.concatenate([np.arange(-128 * n, 127 * n + 1) / n for n in counts]))[:, None]
    rounded = np.trunc(means + np.copysign(0.5, means))
    reached = [pool.output]
    for tensor in reached:
        if not (chain := Chain.between(pool.output, tensor)):
            continue
        results = chain(means * x.line.scale)
        step = results[-1] / 127
        if chain.ops and step.all() and np.array_equal(results, rounded * step):
            if source := _unbounded_int8(pool[0]):
                value = replace(same_op_on(pool, source), line=Line.of(tensor.channels, step))
                graph.replace(tensor, value.to_float())
            return
        reached += [
            op.output for op in dict.fromkeys(tensor.consumers) if is_channelwise(op) and op.output not in reached
        ]
