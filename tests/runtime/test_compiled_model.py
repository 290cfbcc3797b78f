"""Our files in LiteRT's CompiledModel, from Python and from C."""

from pathlib import Path

import ai_edge_litert
import numpy as np
import pytest
from ai_edge_litert.compiled_model import CompiledModel, CpuOptions, Options

from bnnconv import library_path, litert_environment
from runtime.small_models import expected, images, network_file

ON_A_PI = """
import sys, numpy as np
from ai_edge_litert.compiled_model import CompiledModel
from bnnconv import litert_environment
model = CompiledModel.from_file(sys.argv[1], environment=litert_environment())
inputs, outputs, x = model.create_input_buffers(0), model.create_output_buffers(0), np.fromfile(sys.argv[2], np.float32)
inputs[0].write(x)
model.run_by_index(0, inputs, outputs)
outputs[0].read(x.size, np.float32).tofile(sys.argv[3])
"""


def predict(model, x):
    inputs, outputs = model.create_input_buffers(0), model.create_output_buffers(0)
    inputs[0].write(x)
    model.run_by_index(0, inputs, outputs)
    return outputs[0].read(x.size, np.float32).reshape(x.shape)


@pytest.fixture
def files(tmp_path):
    """The paths of a model, of its input, and for its output."""
    model, source, result = (tmp_path / name for name in ("model.tflite", "x.raw", "y.raw"))
    model.write_bytes(network_file((1, 6, 5)))
    images(1, 6, 5).tofile(source)
    return model, source, result


def assert_right(result):
    np.testing.assert_array_equal(np.fromfile(result, np.float32), expected(images(1, 6, 5)).ravel())


@pytest.mark.parametrize("threads", [1, 3])
def test_models_share_an_environment_and_resize(threads):
    environment, options = litert_environment(), Options(cpu_options=CpuOptions(num_threads=threads))
    models = [CompiledModel.from_buffer(network_file(), environment=environment, options=options) for _ in range(2)]
    models[1].resize_input_tensor(0, [4, 6, 5, images(1).shape[-1]])
    for model, x in zip(models, [images(1, 6, 5), images(4, 6, 5)], strict=True):
        np.testing.assert_array_equal(predict(model, x), expected(x))


def test_a_wrong_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv("BNNCONV_ISA", "mmx")
    with pytest.raises(ValueError, match="BNNCONV_ISA is 'mmx'"):
        litert_environment()


def test_on_an_emulated_pi(pi_python, files):
    """LiteRT 2.4.1 crashes on a Pi 4 if it ever loads its own GPU library, which needs ARMv8.1."""
    pi_python("pi4", "-c", ON_A_PI, *files)
    assert_right(files[-1])


def test_a_c_program_needs_only_our_folder_on_its_path(run, require_tool, files, tmp_path):
    litert = Path(ai_edge_litert.__file__).with_name("libLiteRt.so")
    source, program = Path(__file__).with_name("compiled_model.c"), tmp_path / "program"
    run(require_tool("cc"), "-Wall", "-Werror", source, litert, f"-Wl,-rpath,{litert.parent}", "-o", program)
    run(program, *files, LD_LIBRARY_PATH=Path(library_path()).parent)
    assert_right(files[-1])
