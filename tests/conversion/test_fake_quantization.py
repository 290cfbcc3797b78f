"""Layers that were trained with fake quantisation run in int8, on the grids that they were trained on."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.verification import verify
from networks import (
    assert_equals_keras,
    conv,
    convert_quietly,
    fake_quant,
    float_layers,
    layers,
    network,
    norm,
    samples,
    tf,
)

INPUT, WEIGHTS = fake_quant(3.0, low=-1.0), fake_quant(1.0, narrow_range=True)


def by_channel(weights):
    limits = tf.reduce_max(tf.abs(weights), axis=[0, 1, 2])
    return tf.quantization.fake_quant_with_min_max_vars_per_channel(weights, -limits, limits, narrow_range=True)


def stem(weights=WEIGHTS):
    return lq.layers.QuantConv2D(16, 3, padding="same", input_quantizer=INPUT, kernel_quantizer=weights, name="stem")


def depthwise():
    return lq.layers.QuantDepthwiseConv2D(3, padding="same", input_quantizer=INPUT, depthwise_quantizer=WEIGHTS)


def head():
    return [
        layers.Flatten(),
        lq.layers.QuantDense(12, input_quantizer=fake_quant(6.0, low=0.0), kernel_quantizer=WEIGHTS),
    ]


MODELS = {
    "convolution": (lambda: [stem(), norm()], {}),
    "by channel": (lambda: [stem(by_channel), norm(), layers.ReLU()], {}),
    "four bits": (lambda: [stem(fake_quant(1.0, num_bits=4)), norm()], {"num_bits": 4}),
    "narrow": (lambda: [depthwise(), norm()], {"narrow_range": True}),
    "pooled": (lambda: [stem(), norm(), layers.ReLU(), layers.MaxPool2D(), *head(), norm()], {}),
}


@pytest.mark.parametrize(("name", "through_tflite"), [*((name, False) for name in MODELS), ("convolution", True)])
def test_the_output_is_on_its_grid_and_within_a_step(name, through_tflite):
    stages, options = MODELS[name]
    model = network((8, 8, 3), *stages(), layers.Lambda(fake_quant(2.0, **options)))
    source = tf.lite.TFLiteConverter.from_keras_model(model).convert() if through_tflite else model
    flatbuffer = convert_quietly(source)
    assert not float_layers(flatbuffer)
    x, step = samples(model, 16), 4 / (2 ** options.get("num_bits", 8) - 1 - options.get("narrow_range", 0))
    expected = bnnconv.Interpreter(source).predict(x) if through_tflite else model(x).numpy()
    steps = (bnnconv.Interpreter(flatbuffer).predict(x) - expected) / step
    np.testing.assert_allclose(steps, np.rint(steps), atol=1e-3)
    assert np.abs(steps).max() < 1.001
    assert np.mean(np.abs(steps) > 0.5) < 0.05


def test_a_layer_before_a_sign_needs_no_range_for_its_output():
    model = network((8, 8, 20), stem(), norm(), layers.MaxPool2D(), conv(8))
    flatbuffer = convert_quietly(model)
    assert not float_layers(flatbuffer)
    assert_equals_keras(model, flatbuffer)
    assert not verify(model, flatbuffer, samples(model)).divergence


def test_weights_that_are_on_no_grid_stay_as_they_are():
    model = network((8, 8, 3), layers.Lambda(INPUT), layers.Conv2D(16, 3, name="real"), norm(), conv(8))
    assert_equals_keras(model, convert_quietly(model))
