"""Where the time of one invoke goes."""

import time
from dataclasses import dataclass

import numpy as np

from bnnconv.runtime.contents import Contents
from bnnconv.runtime.interpreter import Interpreter
from bnnconv.runtime.library import native_library

BUILTINS = "builtins"


@dataclass(frozen=True)
class Span:
    """One of our ops, or all the builtin ops between two of ours, which the runtime does not time apart."""

    op: str  # or BUILTINS
    tensor: int | None  # the index of the op's output; None for builtins
    name: str  # of that output; for builtins, of the one that ours reads next, or of the model's last output
    seconds: float


def profile(interpreter: Interpreter, runs: int = 20) -> list[Span]:
    """Return the median time of each span, in the order of execution. The inputs must have been set.

    A span of builtins stands before each of our ops and after the last. Where no builtin runs, it holds only the
    interpreter's overhead.
    """
    tensors = {details["index"]: details["name"] for details in interpreter.get_tensor_details()}
    graphs = Contents.of_each_graph(interpreter.content)
    producers = {op.outputs[0]: op for op in graphs.pop(interpreter.graph_index).operators if op.outputs}
    # Times are kept by the output's index, which an op inside a loop may share. Those count among the builtins.
    shared = {op.outputs[0] for graph in graphs for op in graph.operators if op.custom_code and op.outputs}
    times = np.zeros((max(tensors) + 1, 2), np.int64)
    record, delegate = native_library().bnnconv_record_times, interpreter.delegate._get_native_delegate_pointer()
    record(delegate, times.ctypes.data, len(times))
    try:
        interpreter.invoke()
        order = sorted(set(np.flatnonzero(times[:, 0]).tolist()) - shared, key=lambda tensor: times[tensor, 0])
        durations = []
        for _ in range(runs):
            start = time.monotonic_ns()
            interpreter.invoke()
            end = time.monotonic_ns()
            durations.append(np.diff([start, *times[order].ravel(), end]))
    finally:
        record(delegate, None, 0)

    seconds = iter((np.median(durations, axis=0) / 1e9).tolist())
    spans = []
    for tensor in order:
        op = producers[tensor]
        spans.append(Span(BUILTINS, None, tensors.get(op.inputs[0], ""), next(seconds)))
        spans.append(Span(op.custom_code, tensor, tensors.get(tensor, ""), next(seconds)))
    return [*spans, Span(BUILTINS, None, interpreter.output_names[-1], next(seconds))]
