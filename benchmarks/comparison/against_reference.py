"""Checks each of our ops against the NumPy reference, on the very kernels that are about to be timed."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from bnnconv.inspection import stored_ops
from bnnconv.runtime import Interpreter
from bnnconv.runtime.contents import Contents
from bnnconv.spec import ops, reference
from bnnconv.spec.bits import Array

Recorder = Callable[[list[int]], Mapping[str, Array]]  # see recording.record


def check_against_reference(file: Path, record: Recorder) -> str | None:
    """Return the first fault."""
    interpreter = Interpreter(file)
    ours = [op for op in stored_ops(interpreter, Contents.of(file.read_bytes())) if op.kind in ops.INPUTS]
    if not ours:
        return "it has none of our ops"
    quantization = {x["index"]: x["quantization"] for x in interpreter.get_tensor_details()}
    tensors = record(sorted({index for op in ours for index in (*op.inputs, *op.outputs) if index >= 0}))
    for op in ours:
        inputs, actual = [tensors.get(str(index)) for index in op.inputs], tensors[str(op.outputs[0])]
        limits = ops.limits(op.kind, inputs, op.options, actual.dtype, quantization[op.outputs[0]])
        if not reference.lies_between(actual, *limits):
            return f"{op.kind} {op.layer!r} differs from the NumPy reference"
    if not np.array_equal(tensors["output"], tensors["usual output"]):
        return "its output changes when tensors share memory"
    return None
