"""A binary convolution, then batch norm, ReLU, and a shortcut's addition  ->  its float epilogue."""

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.axes import Axes
from bnnconv.analysis.line import activation_line, lines_after
from bnnconv.graph import Graph, Op, Tensor


def fuse_epilogue(graph: Graph) -> None:
    axes = Axes()
    # Where two convolutions meet at an addition, the later one takes it.
    for conv in reversed(graph.ops()):
        if not conv.alive or not bconv.gives_raw_sums(conv):
            continue
        *_, (end, line) = lines_after(graph, conv.output)
        add = graph.only_consumer(end)
        shortcut, end, options = (add and _shortcut(graph, add, end, axes)) or (None, end, {})
        line = line.on_inputs(-bconv.largest_sum(conv), bconv.largest_sum(conv))
        inputs = bconv.float_constants(line)
        graph.replace(end, bconv.with_epilogue(conv, conv.output.like(), options, shortcut=shortcut, **inputs))


def _shortcut(graph: Graph, add: Op, branch: Tensor, axes: Axes) -> tuple[Tensor, Tensor, dict[str, float]] | None:
    """Return the other operand, the last tensor that the epilogue can make, and the bounds on it."""
    if add.kind != "ADD" or not (activation := activation_line(add)):
        return None
    other = add[1] if add[0] is branch else add[0]
    if other is branch or other.data is not None or not axes.same_shape(other, branch):
        return None
    end, bounds = add.output, activation
    for tensor, line in lines_after(graph, add.output):
        if not line.is_pure_clamp or (line.low != line.low[0]).any() or (line.high != line.high[0]).any():
            break
        end, bounds = tensor, activation.then(line)
    limits = {"output_min": float(bounds.low[0]), "output_max": float(bounds.high[0])}
    return other, end, {name: limit for name, limit in limits.items() if np.isfinite(limit)}
