"""The stored files of each format version, which test_kernels.py runs, cover the format and still mean the same."""

import numpy as np
import pytest
from flatbuffers import flexbuffers

from bnnconv.graph import Quantization, read
from bnnconv.graph.schema import schema
from bnnconv.spec import ops
from runtime.run_cases import is_as_stored
from runtime.stored_cases import STORED_FILES


def test_they_use_every_input_of_every_op():
    used = {
        (op.kind, name)
        for path in STORED_FILES
        for op in read(path.read_bytes()).graphs[0].ops()
        for name, tensor in zip(ops.INPUTS[op.kind], op.inputs, strict=False)
        if tensor
    }
    assert used == {(kind, name) for kind, names in ops.INPUTS.items() for name in names}


@pytest.mark.parametrize("path", STORED_FILES, ids=lambda path: path.stem)
def test_the_reader_and_the_reference_give_the_stored_outputs(path):
    version = int(path.parent.name.removeprefix("format_"))
    operators = schema.ModelT.InitFromPackedBuf(path.read_bytes()).subgraphs[0].operators
    assert {flexbuffers.Loads(bytes(operator.customOptions))["version"] for operator in operators} == {version}

    graph, stored = read(path.read_bytes()).graphs[0], np.load(path.with_suffix(".npz"))
    fed = {tensor: stored[f"feed{index}"] for index, tensor in enumerate(graph.inputs)}
    for index, output in enumerate(graph.outputs):
        op, steps = output.producer, output.quantization or Quantization.of(1.0)
        inputs = [tensor and fed.get(tensor, tensor.data) for tensor in op.inputs]
        with np.errstate(invalid="ignore"):
            actual = ops.run(op.kind, inputs, op.options, output.dtype, (steps.scale[0], steps.zero_point[0]))
        assert actual.dtype == output.dtype
        assert is_as_stored(actual, stored, index)
