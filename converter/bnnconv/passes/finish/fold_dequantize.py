"""BDequantize, then a scale and an offset  ->  one BDequantize."""

from bnnconv.analysis.int8_values import Int8Value
from bnnconv.analysis.line import lines_after
from bnnconv.graph import Graph
from bnnconv.spec import ops


def fold_dequantize(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == ops.DEQUANTIZE:
            *_, (end, _) = lines_after(graph, op.output)
            if end is not op.output and (value := Int8Value.behind(end)):
                graph.replace(end, value.to_float())
