"""The C++ table, the manual and the files that we write all agree with the ops' records."""

import dataclasses
import re

import numpy as np
import pytest
from flatbuffers import flexbuffers

import bnnconv
from bnnconv.analysis.probing import invoke
from bnnconv.graph import Graph, Op, Quantization, Tensor, build, constant, read, write
from bnnconv.graph.schema import schema
from bnnconv.spec import ops
from bnnconv.spec.records import Option
from runtime.op_cases import batch_of_cases, model_of


def test_the_delegates_table_has_each_record(root):
    lines = re.findall(r'\{"(\w+)", \w+, (\d+), (\w+)\}', (root / "kernels/tflite/layers.h").read_text())
    records = ops.RECORDS.values()
    assert sorted(lines) == sorted(
        (x.name, str(len(x.inputs)), str(x.newest_version) if x.since else "kUnversioned") for x in records
    )


@pytest.mark.parametrize("case", {case.kind: case for case in batch_of_cases(0)}.values(), ids=lambda case: case.kind)
def test_the_delegate_knows_each_option_and_its_default(case):
    defaults = {name: x.default for name, x in ops.RECORDS[case.kind].options.items() if x.default is not None}
    shape = case.expected().shape
    files = [model_of(dataclasses.replace(case, options=x).op(shape)) for x in (case.options, defaults | case.options)]
    read(files[0])  # which holds the op to its record
    results = [invoke(bnnconv.Interpreter(file), case.feeds) for file in files]
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("name", ops.INPUTS)
def test_the_manual_has_each_input_and_option(root, name):
    page, record = (root / "docs/format.md").read_text(), ops.RECORDS[name]
    sections = [text for text in page.split("\n## ") if re.search(rf"\b{name}\b", text.partition("\n")[0])]
    [text] = sections or [line for line in page.splitlines() if line.startswith(f"| `{name}` |")]
    words = re.findall(r"`(\w+)`", text)
    assert not {*record.input_names, *record.options} - set(words)
    if sections:
        rows = re.findall(r"^\| ((?:`\w+`,? )+)\| (required|-?\d+) \|", text, re.MULTILINE)
        stated = {option: default for names, default in rows for option in re.findall(r"\w+", names)}
        defaults = {
            option: "required" if x.default is None else f"{x.default:g}" for option, x in record.options.items()
        }
        assert stated.items() <= defaults.items()
    else:
        assert set(re.findall(r"`(\w+)`", text.split("|")[3])) == set(record.options)


def test_each_op_asks_for_the_lowest_version_that_expresses_it(monkeypatch):
    record = ops.RECORDS[ops.UNPACK]
    newer = dataclasses.replace(record, options={**record.options, "novelty": Option(0, 0, 1, since=7)})
    monkeypatch.setitem(ops.RECORDS, ops.UNPACK, newer)
    x = Tensor("x", np.int32, (1, 1))
    old, new = build.unpack(x, 8), build.unpack(x, 8)
    new.producer.options["novelty"] = 1
    content = write(read(write(Graph([x], [old, new]))))
    operators = schema.ModelT.InitFromPackedBuf(content).subgraphs[0].operators
    assert [flexbuffers.Loads(bytes(op.customOptions))["version"] for op in operators] == [1, 7]


@pytest.mark.parametrize("version", [0, ops.FORMAT_VERSION + 1, "1"])
def test_a_format_version_that_does_not_exist(version):
    x = Tensor("x", np.float32, (1, 8))
    with pytest.raises(bnnconv.ConversionError, match="format_version must be from 1 to"):
        bnnconv.convert(write(Graph([x], [build.affine(x, 2)])), format_version=version)


def builtins_with_versions():
    """A file of builtins, some from a converter that asked too much, and the version that each needs."""
    real = Tensor("real", np.float32, (1, 4, 4, 4))
    whole = Tensor("whole", np.int8, real.shape, quantization=Quantization.of(1.0))
    by_output = Quantization.of([0.5, 0.25])
    weights = [constant(np.ones((2, 4)), np.int8, by_output), constant([0, 0], np.int32, by_output)]
    dense = Op("FULLY_CONNECTED", [whole, *weights], [whole.like(shape=(16, 2))], {"keepNumDims": False})
    dense.version = 12
    small = constant(np.ones((2, 1, 1, 2)), np.int8, by_output)
    filters = Op("DEQUANTIZE", [small], [small.like(dtype=np.float32)]).output
    options = {"padding": 1, "strideH": 1, "strideW": 1}
    grouped = Op("CONV_2D", [real, filters, constant([0, 0], np.float32)], [real.like(shape=(1, 4, 4, 2))], options)
    outputs = [dense.output, grouped.output, build.pad_image(whole, [(1, 1)] * 2), build.affine(real, 1, 2)]
    return write(Graph([real, whole], outputs)), {
        "FULLY_CONNECTED": 4,
        "DEQUANTIZE": 5,
        "CONV_2D": 6,
        "PAD": 2,
        "ADD": 1,
    }


def test_builtins_ask_for_what_they_use_and_the_32_bit_runtime_has_it(pi_python, tmp_path):
    content, versions = builtins_with_versions()
    assert {op.kind: op.version for op in read(content).ops()} == versions
    (tmp_path / "model.tflite").write_bytes(content)
    code = "import sys, bnnconv; x = bnnconv.Interpreter(sys.argv[1]); x.invoke(); print(len(x.output_names))"
    assert pi_python("pi-32bit", "-c", code, tmp_path / "model.tflite").split() == ["4"]
