"""A pool or a concatenation with a fused activation  ->  the two ops, so that other passes can see through each."""

from bnnconv.graph import Graph, build
from bnnconv.graph.evaluate import activation_of

_KINDS = ("MAX_POOL_2D", "AVERAGE_POOL_2D", "CONCATENATION")


def split_activations(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind in _KINDS and not op.output.quantization and (activation := activation_of(op)):
            plain = op.copy(op.inputs, op.output.like())
            plain.options["fusedActivationFunction"] = 0
            graph.replace(op.output, build.elementwise(activation.name, plain.output))
