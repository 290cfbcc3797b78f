"""Runs a graph in the stock interpreter, to look at any of its tensors."""

from collections.abc import Sequence

from bnnconv.bits import Array
from bnnconv.graph import Graph, Model, Tensor, write
from bnnconv.runtime import Interpreter


def exposing(model: Model, outputs: Sequence[Tensor]) -> Interpreter:
    """Return an interpreter whose outputs are these tensors."""
    graph = Graph(model.main.inputs, outputs)
    graph.effects = model.main.effects
    return Interpreter(write(Model([graph, *model.graphs[1:]])))


def invoke(interpreter: Interpreter, inputs: Sequence[Array]) -> list[Array]:
    """Run once, from a fresh state. Values go in and come out as they are stored."""
    details = interpreter.get_input_details()
    for detail, values in zip(details, inputs, strict=True):
        if tuple(detail["shape"]) != values.shape:
            interpreter.resize_tensor_input(detail["index"], values.shape)
    interpreter.allocate_tensors()
    interpreter.reset_all_variables()
    for detail, values in zip(details, inputs, strict=True):
        interpreter.set_tensor(detail["index"], values)
    interpreter.invoke()
    return [interpreter.get_tensor(detail["index"]) for detail in interpreter.get_output_details()]
