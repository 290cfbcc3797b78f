"""A layer with an int8 input and int8 weights, then a BThreshold  ->  an int8 layer, and the sign of its output.

The layer writes its whole-number sums less their thresholds. Saturation keeps the signs, so nothing is lost.
"""

import numpy as np

from bnnconv.analysis.comparison import Comparison
from bnnconv.analysis.int8_values import Int8Value
from bnnconv.analysis.line import Line
from bnnconv.analysis.linear import Linear, as_int8
from bnnconv.graph import Graph, Op, build
from bnnconv.passes.int8 import to_int8
from bnnconv.spec import ops


def threshold_in_int8(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == ops.THRESHOLD and graph.only_consumer(op[0]) and (layer := Linear.of(op[0].producer)):
            _rewrite(graph, op, layer)


def _rewrite(graph: Graph, threshold: Op, layer: Linear) -> None:
    x, compare = Int8Value.behind(layer.input), Comparison.of(threshold)
    if not x or not np.isfinite(layer.weights).all():
        return
    unit = as_int8(layer.weights * layer.per_weight(x.line.scale))[1].astype(np.float64)
    reach = 127 * 255 * layer.weights[0].size + np.abs(layer.bias) / unit  # an infinite threshold is just beyond it
    target = to_int8.Target(
        Line.of(len(unit), 1 / unit, np.clip(-compare.thresholds / unit, -reach, reach)), exact=True
    )
    if stored := to_int8.from_layer(layer, x, target):
        graph.replace(threshold.output, build.threshold(stored, 0, compare.flip))
