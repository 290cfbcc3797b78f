"""A .tflite file as linked ops and tensors."""

from bnnconv.graph.checking import check
from bnnconv.graph.model import Model, Signature
from bnnconv.graph.nodes import Graph, Op, Quantization, Refusal, Shape, Tensor, constant
from bnnconv.graph.reader import read
from bnnconv.graph.writer import write

__all__ = [
    "Graph",
    "Model",
    "Op",
    "Quantization",
    "Refusal",
    "Shape",
    "Signature",
    "Tensor",
    "check",
    "constant",
    "read",
    "write",
]
