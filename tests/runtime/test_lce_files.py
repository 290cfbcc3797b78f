"""Our delegate runs Larq Compute Engine's files unchanged, as LCE's own interpreter does."""

import numpy as np
import pytest
from larq_compute_engine.tflite.python.interpreter import Interpreter as LceInterpreter

from bnnconv.runtime import Interpreter
from bnnconv.spec import ops
from runtime import lce_cases
from runtime.op_cases import model_of
from runtime.run_cases import run


@pytest.mark.parametrize("make", lce_cases.MAKERS)
def test_random_ops(make):
    rng = np.random.default_rng(0)
    for number in range(300 if make is lce_cases.convolution else 40):
        case, output_shape = make(rng)
        model = model_of(case.op(output_shape))
        [expected] = LceInterpreter(model, use_reference_bconv=True).interpreter.predict(case.feeds)
        [actual] = run(Interpreter(model, num_threads=1 + number % 3), case.feeds)
        if case.kind != ops.LCE_BCONV or case.output_type == np.int32:
            np.testing.assert_array_equal(actual, expected, err_msg=str(case), strict=True)
        elif case.output_type == np.float32:
            np.testing.assert_allclose(actual, expected, atol=1e-4, err_msg=str(case))
        else:  # LCE scales a count where we scale the sum, so a near tie may round the other way
            difference = np.abs(actual.astype(int) - expected)
            assert difference.max() <= 1 and difference.sum() <= 1 + difference.size / 100, case


@pytest.mark.parametrize("name", ["floppynet.tflite", "hb1_fn.tflite"])
def test_published_files(shared, name):
    path = shared / "real-models" / name
    oracle = LceInterpreter(path.read_bytes())
    images = np.random.default_rng(0).random((3, *oracle.input_shapes[0][1:]), np.float32)
    expected = oracle.predict(images)
    assert not np.allclose(expected[0], expected[1])
    np.testing.assert_allclose(Interpreter(path, num_threads=2).predict(images), expected, rtol=1e-4, atol=1e-4)
