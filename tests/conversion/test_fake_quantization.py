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
    keras,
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


RANGES = [(-1.0, 1.0), (-3.0, 3.0), (-4.0, 4.0), (-0.1, 0.1), (0.0, 2.0), (0.0, 6.0), (-2.0, 6.0), (-128.0, 127.0)]


@pytest.mark.parametrize("bits", [2, 4, 8, 10])
@pytest.mark.parametrize("kind", ["args", "vars"])
def test_a_round_number_midway_between_steps_goes_the_way_of_keras(kind, bits):
    quantize = getattr(tf.quantization, f"fake_quant_with_min_max_{kind}")
    image = layers.Input((1,))
    outputs = [
        layers.Lambda(lambda x, ends=ends, narrow=narrow: quantize(x, *ends, bits, narrow_range=narrow))(image)
        for ends in RANGES
        for narrow in (False, True)
    ]
    model = keras.Model(image, outputs)
    x = np.float32([*np.arange(-2080, 2081) / 16, *np.ravel(RANGES)])[:, None]
    for ours, theirs in zip(bnnconv.Interpreter(convert_quietly(model)).predict(x, len(x)), model(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*stays in float")
@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize(("kind", "axes"), [("vars", None), ("vars_per_channel", 0)])
def test_the_weights_at_the_ends_of_their_range_go_the_way_of_keras(kind, axes, bits):
    def quantize(weights):
        limit = tf.reduce_max(tf.abs(weights), axes)
        return getattr(tf.quantization, f"fake_quant_with_min_max_{kind}")(weights, -limit, limit, bits)

    x, rng = layers.Input((6,)), np.random.default_rng(bits)
    model = keras.Model(x, [lq.layers.QuantDense(8, use_bias=False, kernel_quantizer=quantize)(x) for _ in range(12)])
    halves = [rng.normal(size=(3, 8)) for _ in model.weights]
    model.set_weights([np.concatenate([half, -half]) for half in halves])
    rows = np.eye(6, dtype=np.float32)
    for ours, theirs in zip(bnnconv.Interpreter(bnnconv.convert(model)).predict(rows), model(rows), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


class LearntRange(layers.Layer):
    def __init__(self, low, high):
        super().__init__()
        self.low, self.high = (tf.Variable(end, trainable=False) for end in (low, high))

    def call(self, x):
        return tf.quantization.fake_quant_with_min_max_vars(x, self.low, self.high)


def test_a_range_in_variables_is_as_good_as_a_constant_one():
    layer = lq.layers.QuantConv2D(16, 3, kernel_quantizer=WEIGHTS)
    model = network((8, 8, 20), LearntRange(-1.37, 2.91), layer, norm(), conv(8))
    flatbuffer = convert_quietly(model)
    assert not float_layers(flatbuffer)
    assert_equals_keras(model, flatbuffer)


@pytest.mark.parametrize(
    "quantize",
    [
        lambda x: tf.quantization.fake_quant_with_min_max_vars(x, tf.reduce_min(x), tf.reduce_max(x), 4),
        lambda x: tf.quantization.fake_quant_with_min_max_vars(x, 0.0, 0.0) + x,
        lambda x: tf.quantization.fake_quant_with_min_max_vars_per_channel(x, [-1, 0, 0.0], [2, 0, 0.7]),
    ],
    ids=["of the input", "empty", "by channel"],
)
def test_other_ranges(quantize):
    model = network((4, 4, 3), layers.Lambda(quantize))
    assert_equals_keras(model, convert_quietly(model), samples(model, 1))
