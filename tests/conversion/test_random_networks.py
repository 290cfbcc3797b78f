import os

import numpy as np
import pytest
from larq_compute_engine.tflite.python.interpreter import Interpreter as LceInterpreter

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.verification import verify
from networks import (
    assert_close,
    assert_equals_keras,
    convert_quietly,
    float_layers,
    keras,
    samples,
    tf,
)
from random_networks import random_network

COUNT = int(os.environ.get("BNNCONV_TEST_NETWORKS", "16"))
SEEDS = range(COUNT // 2)


@pytest.fixture(autouse=True)
def _forget_each_model():
    yield
    keras.backend.clear_session()


@pytest.mark.parametrize(
    ("seed", "multi_bit"), [*((seed, False) for seed in range(COUNT)), *((seed, True) for seed in SEEDS)]
)
def test_a_random_network_converts_whole_and_equals_keras(seed, multi_bit, record_property):
    model = random_network(seed, depth=3, multi_bit=multi_bit)
    x = samples(model, 4, open_size=9 + seed % 5)
    flatbuffer = convert_quietly(model)
    quantized = {layer.name for layer in model._flatten_layers() if type(layer).__module__.startswith("larq.layers")}
    kinds = ops.PACKED_CONVOLUTIONS if multi_bit else ops.CONVOLUTIONS
    packed = {op.layer for op in read(flatbuffer).ops() if op.kind in kinds}
    assert packed == {name for name in quantized if not name.startswith("int8")}
    assert not packed & float_layers(flatbuffer)

    ours, theirs = map(tf.nest.flatten, (bnnconv.Interpreter(flatbuffer).predict(x, len(x)), model(x)))
    assert [y.shape for y in ours] == [tuple(y.shape) for y in theirs]
    slack = 1e-4 if multi_bit else 2e-5  # Keras rounds as it adds up thirds, and we do not
    close = [
        np.isclose(a, b, 1e-5, slack * np.abs(b).max()).reshape(len(x), -1) for a, b in zip(ours, theirs, strict=True)
    ]
    if not (equal := np.concatenate(close, axis=1).all(axis=1)).all():
        # Now and then rounding decides a sign. Then the other samples are equal, and this one is up to the tie.
        record_property("samples_with_a_tie", int(np.sum(~equal)))
        assert equal.any() or len(x) == 1
        found = verify(model, flatbuffer, x)
        assert not found.divergence, str(found.divergence)


@pytest.mark.filterwarnings("ignore:.*Larq Compute Engine has no op")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_network_equals_keras_in_both_engines(seed):
    model = random_network(seed, plain=True)
    x = samples(model, 3)
    assert_equals_keras(model, convert_quietly(model), x)
    for_lce = bnnconv.convert(model, target="lce")
    assert not any(op.kind in ops.INPUTS for op in read(for_lce).main.ops())
    assert_close(LceInterpreter(for_lce).predict(x), model(x))
    assert_equals_keras(model, bnnconv.convert(for_lce), x)


@pytest.mark.filterwarnings("ignore:int8")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_calibrated_random_network_follows_keras(seed):
    """The bound is loose because random weights amplify each flipped sign. test_int8.py has the tight ones."""
    model = random_network(seed, depth=3, plain=True)
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    lossy, exact = bnnconv.Interpreter(flatbuffer).predict(x), model(x)
    lossy, exact = (y[-1] if isinstance(y, list) else y for y in (lossy, exact))
    assert np.corrcoef(lossy.ravel(), np.ravel(exact))[0, 1] > 0.8
