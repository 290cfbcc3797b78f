"""bnnconv.Interpreter, and the delegate in the stock interpreter."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bnnconv.graph import Graph, Model, Op, Quantization, Signature, Tensor, constant, write
from bnnconv.runtime import Interpreter, instruction_set, load_delegate, stock
from bnnconv.runtime.profiling import BUILTINS, profile
from bnnconv.spec import ops
from runtime.raw_files import edited
from runtime.run_cases import run as run_once
from runtime.small_models import CHANNELS, expected, images, network, network_file


@pytest.mark.parametrize("batch", [None, 1, 4])
@pytest.mark.parametrize("batch_size", [None, 3])
def test_predict_takes_any_number_of_samples(batch, batch_size):
    interpreter = Interpreter(network_file((batch, 6, 5)), num_threads=2)
    for samples in (1, 29, 4, 1):
        x = images(samples, 6, 5)
        assert_array_equal(interpreter.predict(x, batch_size), expected(x), strict=True)


def test_predict_takes_one_sample_as_lists(tmp_path):
    (path := tmp_path / "modèle 1.tflite").write_bytes(network_file())
    x = images(1, 6, 5)
    assert_array_equal(Interpreter(path).predict(x[0].tolist()), expected(x))


def test_an_open_image_size_follows_the_data():
    interpreter = Interpreter(network_file((None, None, None)), num_threads=3)
    for shape in [(2, 3, 4), (1, 40, 33), (2, 1, 1)]:
        assert_array_equal(interpreter.predict(images(*shape)), expected(images(*shape)))


def test_a_size_too_small_for_the_model_is_an_error_that_leaves_it_usable():
    x = Tensor("x", np.float32, (None, None, None, CHANNELS))
    options = {"channels": CHANNELS, "kernel_height": 3, "kernel_width": 3}
    constants = [constant(np.zeros((1, 12), np.int32)), constant([1000], np.int32)]
    output = Op(ops.BCONV, [x, *constants], [Tensor("y", np.int32, (None, None, None, 1))], options).output
    interpreter = Interpreter(write(Graph([x], [output])))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"inputs of shape \[\(1, 1, 9, 40\)\]: BConv2d 'y'"):
            interpreter.predict(images(1, 1, 9))
        assert_array_equal(interpreter.predict(images(1, 3, 4)), np.ones((1, 1, 2, 1)))


def test_a_shape_that_is_known_only_while_running():
    x, shape = Tensor("x", np.float32, (60, CHANNELS)), Tensor("shape", np.int32, (4,))
    reshaped = Op("RESHAPE", [x, shape], [Tensor("reshaped", np.float32, (None, None, None, CHANNELS))]).output
    interpreter = Interpreter(write(Graph([x, shape], [network(reshaped)])), num_threads=2)
    for size in [(1, 6, 10), (3, 4, 5), (3, 4, 5), (1, 60, 1)]:
        [y] = run_once(interpreter, [images(60), np.int32([*size, CHANNELS])])
        assert_array_equal(y, expected(images(*size)))


def test_the_stock_interpreter_resizes_and_shares_a_delegate():
    delegates = [load_delegate()]
    interpreters = [stock.Interpreter(model_content=network_file(), experimental_delegates=delegates) for _ in "ab"]
    for samples, interpreter in zip([3, 1, 1, 7], interpreters * 2, strict=True):
        interpreter.resize_tensor_input(0, (samples, 6, 5, CHANNELS))
        assert_array_equal(run_once(interpreter, [images(samples, 6, 5)])[0], expected(images(samples, 6, 5)))


def test_tensors_between_our_ops_can_be_inspected():
    with pytest.warns(UserWarning):
        interpreter = Interpreter(network_file(), experimental_preserve_all_tensors=True)
    y = interpreter.predict(images(1, 6, 5))
    indices = {details["name"]: details["index"] for details in interpreter.get_tensor_details()}
    assert_array_equal(np.maximum(interpreter.get_tensor(indices["summed"]), 0), y)


def test_inputs_go_by_position_or_by_their_names_in_the_signature():
    a, b = (Tensor(f"serving_default_{name}:0", np.float32, (None, 6, 5, CHANNELS)) for name in "ab")
    signature = Signature("serving_default", {"second": 1, "first": 0}, {"z": 0, "y": 1})
    interpreter = Interpreter(write(Model([Graph([a, b], [network(b), network(a)])], [signature])))
    assert (interpreter.input_names, interpreter.output_names) == (["first", "second"], ["z", "y"])
    x = images(3, 6, 5)
    for data in ([x, -x], {"second": -x, "first": x}):
        assert_array_equal(interpreter.predict(data), [expected(-x), expected(x)])


def requantizer(dtype, zero_point):
    x = Tensor("x", dtype, (None, 256), quantization=Quantization.of(1 / 255, zero_point))
    y = Tensor("y", np.int8, x.shape, quantization=Quantization.of(1 / 255, -128))
    return Interpreter(write(Graph([x], [Op("QUANTIZE", [x], [y]).output])))


@pytest.mark.parametrize(("dtype", "zero_point"), [(np.uint8, 0), (np.int8, -128)])
def test_predict_handles_scales(dtype, zero_point):
    interpreter, real = requantizer(dtype, zero_point), np.arange(256)[None] / 255
    assert_allclose(interpreter.predict((np.arange(256) + zero_point).astype(dtype)), real, atol=1e-6)
    assert_allclose(interpreter.predict(real + 0.4 / 255), real, atol=1e-6)
    assert_allclose(interpreter.predict(real * 2 - 1), np.maximum(real * 2 - 1, 0), atol=1e-6)
    with pytest.warns(UserWarning, match="holds 0 to 1.*scaled"):
        interpreter.predict(np.arange(256.0))


def test_an_integer_input_refuses_fractions():
    x = Tensor("x", np.int32, (None, 1))
    signs = Op(ops.UNPACK, [x], [Tensor("y", np.float32, (None, 2))], {"channels": 2}).output
    interpreter = Interpreter(write(Graph([x], [signs])))
    assert_array_equal(interpreter.predict([[2]]), [[1, -1]])
    with pytest.raises(ValueError, match="takes int32"):
        interpreter.predict([[0.5]])


def test_threads_may_share_an_interpreter_or_have_their_own():
    one = Interpreter(network_file(), num_threads=2)

    def work(samples):
        x = images(samples, 6, 5)
        for interpreter in (one, Interpreter(network_file(), num_threads=3)):
            assert_array_equal(interpreter.predict(x), expected(x))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 17)))


def resized_input(shape):
    return edited(network_file((1, 6, 5)), lambda graph: setattr(graph.tensors[graph.inputs[0]], "shape", shape))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"TFL", "not a .tflite file$"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "Keras model must be converted"),
        (network_file()[:8], "corrupt"),
        (network_file()[:-40], "corrupt"),
        (resized_input([1, 30_000, 30_000, CHANNELS]), "corrupt.*limit"),
        (resized_input([1, -6, 5, CHANNELS]), "corrupt"),
    ],
    ids=range(7),
)
def test_bad_files_are_named(tmp_path, content, cause):
    (path := tmp_path / "bad.tflite").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.tflite .*{cause}"):
        Interpreter(path)


def test_wrong_arguments_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        Interpreter(tmp_path / "absent")
    with pytest.raises(TypeError, match="not a dict"):
        Interpreter({})
    with pytest.raises(ValueError, match="num_threads"):
        Interpreter(network_file(), num_threads=0)
    with pytest.raises(ValueError, match="batch_size"):
        Interpreter(network_file()).predict(images(1, 6, 5), batch_size=0)


def test_the_instruction_set_can_be_forced(monkeypatch):
    monkeypatch.setenv("BNNCONV_ISA", "portable")
    assert instruction_set() == "portable"


@pytest.mark.parametrize("call", [load_delegate, instruction_set, lambda: Interpreter(network_file())])
def test_an_instruction_set_that_the_cpu_lacks_is_an_error(monkeypatch, call):
    foreign = "avx2" if instruction_set() == "neon" else "neon"
    for name in (foreign, "sse9"):
        monkeypatch.setenv("BNNCONV_ISA", name)
        with pytest.raises(ValueError, match=f"BNNCONV_ISA.*{name}"):
            call()


def test_the_profile_lists_each_step_in_order():
    interpreter = Interpreter(network_file())
    interpreter.predict(images(1, 6, 5))
    steps = profile(interpreter, runs=3)
    ours = [(ops.BCONV, "packed"), (BUILTINS, "packed"), (ops.BCONV_SAT, "summed")]
    assert [(step.op, step.name) for step in steps] == [(BUILTINS, "negated"), *ours, (BUILTINS, "y")]
    assert all(step.seconds > 0 for step in steps)


def test_running_imports_no_tensorflow(run, root, tmp_path):
    (path := tmp_path / "model.tflite").write_bytes(network_file())
    code = "import sys, bnnconv; bnnconv.Interpreter(sys.argv[1]); print(*sys.modules)"
    modules = run(sys.executable, "-c", code, path, PYTHONPATH=root / "converter").split()
    assert "bnnconv.runtime" in modules
    assert not {"tensorflow", "keras", "tf_keras", "larq"} & set(modules)
