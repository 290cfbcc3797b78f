"""The order in which a file runs its ops."""

from bnnconv.graph.nodes import Graph, Op
from bnnconv.spec import ops


def running_order(graph: Graph) -> list[Op]:
    """Every threshold runs as soon as its input is there, while that is still in the cache.

    A DenseNet compares each tensor again for every later layer of its stage.
    """
    every_op = graph.ops()
    waiting = {op for op in every_op if op.kind in ops.THRESHOLDS}
    order: dict[Op, None] = {}
    for op in every_op:
        order |= dict.fromkeys([op, *(reader for y in op.outputs for reader in y.consumers if reader in waiting)])
    return list(order)
