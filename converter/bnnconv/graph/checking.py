"""What must hold of a graph after reading, and after every pass."""

from collections import Counter

from bnnconv.errors import ConversionError
from bnnconv.graph.nodes import Graph, Op, Tensor


def check(graph: Graph) -> None:
    """Raise if a tensor has no source, or the links between ops and tensors disagree."""
    inputs = set(graph.inputs)
    uses: dict[Tensor, Counter[Op]] = {tensor: Counter() for tensor in (*graph.inputs, *graph.outputs)}
    for op in graph.ops():
        if not op.alive or any(output.producer is not op or output in inputs for output in op.outputs):
            raise ConversionError(f"the graph is corrupt: {op.kind} does not own its outputs")
        for tensor in filter(None, op.inputs):
            uses.setdefault(tensor, Counter())[op] += 1
    for tensor, readers in uses.items():
        is_state = tensor.stored is not None and tensor.stored.isVariable
        if not (tensor.producer or tensor.data is not None or tensor in inputs or is_state):
            raise ConversionError(f"the graph is corrupt: nothing computes tensor {tensor.name!r}")
        if Counter(tensor.consumers) != readers:
            raise ConversionError(f"the graph is corrupt: tensor {tensor.name!r} has lost track of its readers")
