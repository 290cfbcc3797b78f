"""A rising batch norm or a ReLU, then a max-pool in float  ->  the pool first, so that the rest has fewer pixels.

Rounding keeps the order of values, so the result is the same to the last bit.
"""

from bnnconv.analysis.layout import pool_window
from bnnconv.analysis.line import line_of
from bnnconv.graph import Graph, Op


def pool_first(graph: Graph) -> None:
    for op in graph.ops():
        pool = op if op.kind == "MAX_POOL_2D" and pool_window(op).stride != (1, 1) else None
        while pool:
            pool = _swap(graph, pool)


def _swap(graph: Graph, pool: Op) -> Op | None:
    """Move the pool above the op that feeds it, and return it."""
    op = pool[0].producer
    if not op or not graph.only_consumer(pool[0]) or not (found := line_of(op)):
        return None
    x, line = found
    if (line.scale <= 0).any() or any(y and y is not x and y.value.size > x.channels for y in op.inputs):
        return None
    early = pool.copy([x], pool.output.like())
    graph.replace(pool.output, op.copy([early.output if y is x else y for y in op.inputs], pool.output.like()).output)
    return early
