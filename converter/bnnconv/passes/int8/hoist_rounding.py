"""A max-pool or a reshape, then a rounding to int8  ->  the rounding first, beside the layer that can do it.

Rounding keeps the order of values, so the result is the same to the last bit.
"""

from bnnconv.analysis import layout
from bnnconv.analysis.chain import Chain, is_channelwise
from bnnconv.analysis.line import line_before, lines_after
from bnnconv.analysis.linear import Linear
from bnnconv.graph import Graph, Op, Tensor
from bnnconv.graph.evaluate import activation_of


def hoist_rounding(graph: Graph) -> None:
    for op in graph.ops():
        floor = op if op.kind == "FLOOR" else None
        while floor and is_channelwise(floor):
            floor = _swap(graph, floor)


def _swap(graph: Graph, floor: Op) -> Op | None:
    """Move the rounding, with its scale before and after, above one op. Return its new FLOOR."""
    source, before = line_before(floor[0], graph)
    *_, (end, after) = lines_after(graph, floor.output)
    passed, chain = source.producer, Chain.between(source, end)
    if not passed or not chain or not _passes(graph, source) or not _leads_to_layer(graph, passed[0]):
        return None
    constants = [x for op in chain.ops for x in op.inputs if x and x.data is not None]
    if any(x.shape for x in constants) or (before.scale <= 0).any() or (after.scale <= 0).any():
        return None
    moved: dict[Tensor | None, Tensor] = {source: passed[0]}
    for op in chain.ops:
        moved[op.output] = op.copy([moved.get(x, x) for x in op.inputs], op.output.like(shape=passed[0].shape)).output
    graph.replace(end, passed.copy([moved[end], *passed.inputs[1:]], end.like()).output)
    return moved[floor.output].producer


def _passes(graph: Graph, tensor: Tensor) -> bool:
    op = tensor.made_by("MAX_POOL_2D", *layout.RESHAPES)
    return bool(op and graph.only_consumer(tensor) and not activation_of(op) and op[0].channels)


def _leads_to_layer(graph: Graph, tensor: Tensor) -> bool:
    while _passes(graph, tensor := line_before(tensor, graph)[0]) and tensor.producer:
        tensor = tensor.producer[0]
    return bool(Linear.of(tensor.producer) and graph.only_consumer(tensor))
