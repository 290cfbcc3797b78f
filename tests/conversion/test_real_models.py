"""Models that other people trained and published."""

import larq_compute_engine as lce
import numpy as np
import pytest
from larq_compute_engine.tflite.python.interpreter import Interpreter as LceInterpreter

import bnnconv
from bnnconv.spec import ops
from networks import FLOAT_LAYERS, assert_close, assert_equals_keras, convert_quietly, keras, kinds


def inputs(shape):
    """Noise of several brightnesses, so that the predictions differ."""
    rng = np.random.default_rng(0)
    gains = np.geomspace(0.05, 4, 8).reshape(-1, *[1] * len(shape))
    return (gains * rng.normal(size=(8, *shape))).astype(np.float32)


def assert_only_the_first_layer_is_real(flatbuffer):
    layers = [kind for kind in kinds(flatbuffer) if kind in FLOAT_LAYERS or kind in ops.CONVOLUTIONS]
    assert len(layers) > 2
    assert set(layers[1:]) == {ops.BCONV}


@pytest.mark.parametrize(
    "name", ["mnist.h5", "traffic_signs_16.h5", "birdsong_mel_2.keras", "birdsong_time_series.keras"]
)
def test_keras_files(shared, name):
    path = shared / "real-models" / name
    flatbuffer, model = convert_quietly(path), keras.models.load_model(path, compile=False)
    assert_only_the_first_layer_is_real(flatbuffer)
    assert_equals_keras(model, flatbuffer, inputs(model.input_shape[1:]))
    assert len(flatbuffer) <= len(lce.convert_keras_model(model)) / 4


@pytest.mark.parametrize("name", ["floppynet.tflite", "hb1_fn.tflite"])
def test_lce_files(shared, name):
    path = shared / "real-models" / name
    flatbuffer, oracle = convert_quietly(path), LceInterpreter(path.read_bytes())
    assert_only_the_first_layer_is_real(flatbuffer)
    x = inputs(oracle.input_shapes[0][1:])[-3:]
    assert_close(bnnconv.Interpreter(flatbuffer).predict(x), oracle.predict(x))
