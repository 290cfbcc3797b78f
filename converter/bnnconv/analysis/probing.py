"""Runs a graph in the stock interpreter, to look at any of its tensors."""

from collections.abc import Iterator, Sequence

import numpy as np

from bnnconv.graph import Graph, Model, Tensor, write
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.runtime import Interpreter
from bnnconv.spec.bits import Array

Batches = Sequence[Sequence[Array]]

_ELEMENTS_PER_RUN = 1 << 16


def exposing(model: Model, outputs: Sequence[Tensor]) -> Interpreter:
    """Return an interpreter whose outputs are these tensors."""
    graph = Graph(model.main.inputs, outputs)
    graph.effects = model.main.effects
    return interpreter_for(graph, model)


def interpreter_for(graph: Graph, model: Model) -> Interpreter:
    """`graph` may run the model's loops and branches."""
    used = [graph]
    for caller in used:
        used += [callee for op in caller.ops() for callee in model.callees(op) if callee not in used]
    others = [other if other in used else Graph([], []) for other in model.graphs[1:]] if used[1:] else []
    return Interpreter(write(Model([graph, *others])))


def invoke(interpreter: Interpreter, inputs: Sequence[Array]) -> list[Array]:
    """Run once, from a fresh state. Values go in and come out as they are stored."""
    details = interpreter.get_input_details()
    for detail, values in zip(details, inputs, strict=True):
        if tuple(detail["shape"]) != values.shape:
            interpreter.resize_tensor_input(detail["index"], values.shape)
    interpreter.allocate_tensors()
    interpreter.clear_recurrent_state()
    for detail, values in zip(details, inputs, strict=True):
        if values.size:  # the interpreter takes and gives no empty tensor
            interpreter.set_tensor(detail["index"], values)
    interpreter.invoke()
    return [
        interpreter.get_tensor(y["index"]) if all(y["shape"]) else np.zeros(y["shape"], y["dtype"])
        for y in interpreter.get_output_details()
    ]


def run_batches(model: Model, batches: Batches, outputs: Sequence[Tensor]) -> Iterator[list[Array]]:
    """Yield the real values of `outputs`, for a few samples at a time."""
    interpreter, inputs = exposing(model, outputs), model.main.inputs
    fixed = inputs[0].shape[0]
    for batch in batches:
        count = len(batch[0])
        size = fixed or max(1, min(count, _ELEMENTS_PER_RUN // batch[0][0].size))
        for first in range(0, count, size):
            chosen = np.arange(first, first + size if fixed else min(first + size, count)) % count
            stored = [stored_values(x, values[chosen]) for x, values in zip(inputs, batch, strict=True)]
            yield list(map(real_values, outputs, invoke(interpreter, stored)))
