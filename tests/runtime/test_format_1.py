"""The stored files of format version 1, which test_kernels.py runs, cover the format and still mean the same."""

import numpy as np
import pytest
from flatbuffers import flexbuffers

from bnnconv.graph import Quantization, read
from bnnconv.graph.schema import schema
from bnnconv.spec import ops
from runtime.stored_cases import FORMAT_1_FILES


def test_they_use_every_input_of_every_op():
    used = {
        (op.kind, name)
        for path in FORMAT_1_FILES
        for op in read(path.read_bytes()).graphs[0].ops()
        for name, tensor in zip(ops.INPUTS[op.kind], op.inputs, strict=False)
        if tensor
    }
    assert used == {(kind, name) for kind, names in ops.INPUTS.items() for name in names}


@pytest.mark.parametrize("path", FORMAT_1_FILES, ids=lambda path: path.stem)
def test_the_reader_and_the_reference_give_the_stored_outputs(path):
    operators = schema.ModelT.InitFromPackedBuf(path.read_bytes()).subgraphs[0].operators
    assert {flexbuffers.Loads(bytes(operator.customOptions))["version"] for operator in operators} == {1}

    graph, stored = read(path.read_bytes()).graphs[0], np.load(path.with_suffix(".npz"))
    fed = {tensor: stored[f"feed{index}"] for index, tensor in enumerate(graph.inputs)}
    for index, output in enumerate(graph.outputs):
        op, steps = output.producer, output.quantization or Quantization.of(1.0)
        inputs = [tensor and fed.get(tensor, tensor.data) for tensor in op.inputs]
        with np.errstate(invalid="ignore"):
            actual = ops.run(op.kind, inputs, op.options, output.dtype, (steps.scale[0], steps.zero_point[0]))
        np.testing.assert_array_equal(actual, stored[f"expected{index}"], strict=True)
