"""Files from Larq Compute Engine, and for it. Its interpreter is the oracle."""

import larq as lq
import larq_compute_engine as lce
import numpy as np
import pytest
from larq_compute_engine.tflite.python.interpreter import Interpreter as LceInterpreter

import bnnconv
from bnnconv.graph import read, write
from bnnconv.spec import ops
from networks import (
    FLOAT_LAYERS,
    ONES,
    SIGNS,
    assert_close,
    assert_equals_keras,
    clip,
    conv,
    conv1d,
    convert_quietly,
    dense,
    depthwise,
    kinds,
    layers,
    network,
    norm,
    residual,
    samples,
)
from runtime import lce_cases
from runtime.op_cases import model_of
from runtime.run_cases import run


@pytest.mark.parametrize("make", lce_cases.MAKERS)
def test_random_lce_ops_upgrade(make):
    rng = np.random.default_rng(1)
    for _ in range(80 if make is lce_cases.convolution else 15):
        case, output_shape = make(rng)
        original = model_of(case.op(output_shape))
        upgraded = bnnconv.convert(original)
        assert not set(kinds(upgraded)) & set(ops.LCE_OPS)
        [expected] = LceInterpreter(original, use_reference_bconv=True).interpreter.predict(case.feeds)
        [actual] = run(bnnconv.Interpreter(upgraded), case.feeds)
        is_rounded = case.kind == ops.LCE_BCONV and expected.dtype == np.int8  # a near tie may go either way
        np.testing.assert_allclose(actual.astype(float), expected, rtol=0, atol=1 if is_rounded else 1e-4)


def test_an_upgrade_fuses_and_binarises_what_lce_left():
    steps = [
        conv(40, **ONES),
        clip,
        layers.MaxPool2D(),
        norm(),
        conv(20),
        norm(),
        layers.Flatten(),
        dense(30),
        norm(),
        dense(5),
    ]
    model = network((10, 10, 70), *steps)
    original, x = lce.convert_keras_model(model), samples(model)
    assert "FULLY_CONNECTED" in kinds(original)
    upgraded = convert_quietly(original)
    assert kinds(upgraded) == [ops.BCONV_SAT, ops.MAX_POOL, ops.BCONV, ops.RESHAPE, ops.BCONV, ops.BCONV]
    assert_close(bnnconv.Interpreter(upgraded).predict(x), LceInterpreter(original).predict(x))


EXPORTED = {
    "clip": ((6, 6, 70), lambda: [conv(70, **ONES), clip, norm(), residual(conv(70, padding="same"), clip, norm())]),
    "relu": ((6, 6, 20), lambda: [residual(conv(20, activation="relu", **ONES), norm())]),
    "dense": ((5, 5, 9), lambda: [conv(7), layers.MaxPool2D(), norm(), layers.Flatten(), dense(33), norm(), dense(4)]),
    "dense_rank_5": ((2, 3, 2, 40), lambda: [dense(33), norm(), dense(4)]),
    "causal": ((20, 9), lambda: [conv1d(7, padding="causal", dilation_rate=2), norm(), conv1d(5, **ONES)]),
    "heaviside": ((6, 6, 9), lambda: [conv(7, padding="same", input_quantizer="ste_heaviside"), norm(), conv(3)]),
    "groups": ((6, 6, 64), lambda: [conv(8, groups=2, **ONES), norm(), conv(3, padding="same")]),
    "transposed": ((4, 4, 9), lambda: [lq.layers.QuantConv2DTranspose(6, 3, 2, **SIGNS), norm(), conv(3)]),
    "kernel_beyond_image": ((2, 3, 9), lambda: [conv(7, 5, padding="same", strides=2), norm()]),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_lce_runs_our_export_with_every_layer_binary(name):
    shape, steps = EXPORTED[name]
    model = network(shape, *steps())
    flatbuffer, x = convert_quietly(model, target="lce"), samples(model)
    assert not (FLOAT_LAYERS | set(ops.INPUTS)) & set(kinds(flatbuffer))
    assert_close(LceInterpreter(flatbuffer).predict(x), model(x))
    assert_close(bnnconv.Interpreter(flatbuffer).predict(x), model(x))


def test_a_layer_that_lce_lacks_stays_correct_and_warns():
    model = network((6, 6, 20), depthwise(name="narrow", **ONES), norm(), conv(4))
    with pytest.warns(bnnconv.ConversionWarning, match="'narrow'.*Larq Compute Engine"):
        flatbuffer = bnnconv.convert(model, target="lce")
    assert_close(LceInterpreter(flatbuffer).predict(samples(model)), model(samples(model)))


@pytest.mark.parametrize(("padding", "early"), [("same", 1), ("valid", 2)])
def test_early_numbering_of_padding_is_upgraded(padding, early):
    stages = [conv(32, padding=padding, pad_values=1.0), layers.MaxPool2D(3, 1, padding), norm(), conv(4, 1)]
    model = network((8, 8, 32), *stages)
    stored = read(bnnconv.convert(model, target="lce"))
    for op in stored.ops()[:-1]:
        op.options |= {"padding": early} if "padding" in op.options else {}
    assert_equals_keras(model, convert_quietly(write(stored)))
    with pytest.raises(ValueError, match="numbering of an early Larq Compute Engine"):
        bnnconv.Interpreter(write(stored))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"filter_format": 1}, "'filter_format' is unknown"), ({"padding": "SAME"}, "'padding' is not a number")],
)
def test_an_option_that_is_not_understood_is_named(options, cause):
    stored = read(bnnconv.convert(network((4, 4, 32), conv(4)), target="lce"))
    stored.ops()[-1].options |= options
    with pytest.raises(bnnconv.ConversionError, match=cause):
        bnnconv.convert(write(stored))
