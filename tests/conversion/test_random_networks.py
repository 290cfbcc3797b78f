import os

import numpy as np
import pytest
from larq_compute_engine.tflite.python.interpreter import Interpreter as LceInterpreter

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from networks import FLOAT_LAYERS, assert_close, assert_equals_keras, convert_quietly, layers, samples
from random_networks import random_network

SEEDS = range(int(os.environ.get("BNNCONV_TEST_NETWORKS", "12")))


@pytest.mark.filterwarnings("ignore:.*Larq Compute Engine has no op")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_network_equals_keras_in_both_engines(seed):
    model = random_network(seed)
    x = samples(model, 3)
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer, x)
    left_in_float = {op.layer for op in read(flatbuffer).main.ops() if op.kind in FLOAT_LAYERS}
    assert left_in_float == {layer.name for layer in model.layers if type(layer) is layers.Conv2D}

    for_lce = bnnconv.convert(model, target="lce")
    assert not any(op.kind in ops.INPUTS for op in read(for_lce).main.ops())
    assert_close(LceInterpreter(for_lce).predict(x), model(x))
    assert_equals_keras(model, bnnconv.convert(for_lce), x)


@pytest.mark.filterwarnings("ignore:int8 output")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_calibrated_random_network_follows_keras(seed):
    """The bound is loose because random weights amplify each flipped sign. test_int8.py has the tight ones."""
    model = random_network(seed, depth=3)
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    lossy, exact = bnnconv.Interpreter(flatbuffer).predict(x), model(x)
    lossy, exact = (y[-1] if isinstance(y, list) else y for y in (lossy, exact))
    assert np.corrcoef(lossy.ravel(), np.ravel(exact))[0, 1] > 0.8
