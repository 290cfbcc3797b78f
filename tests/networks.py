"""Small Keras models for the converter's tests, and the check that a converted one equals Keras."""

import warnings

import larq as lq
import numpy as np

import bnnconv
from bnnconv.frontend.keras import keras, tf
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.graph import read, write
from bnnconv.spec import ops
from bnnconv.verification.taps import data_input

layers = keras.layers
SIGNS = {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign"}
ONES = {"padding": "same", "pad_values": 1.0}
FLOAT_LAYERS = {"CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV", "BATCH_MATMUL", "BRealConv2d"}


def conv(filters, size=3, **options):
    return lq.layers.QuantConv2D(filters, size, **({"use_bias": False} | SIGNS | options))


def conv1d(filters, size=3, **options):
    return lq.layers.QuantConv1D(filters, size, **({"use_bias": False} | SIGNS | options))


def dense(units, **options):
    return lq.layers.QuantDense(units, **({"use_bias": False} | SIGNS | options))


def depthwise(size=3, **options):
    signs = {"input_quantizer": "ste_sign", "depthwise_quantizer": "ste_sign", "use_bias": False}
    return lq.layers.QuantDepthwiseConv2D(size, **(signs | options))


def norm():
    return layers.BatchNormalization(momentum=0.0)


def clip(x):
    return tf.clip_by_value(x, -127.0, 127.0)


def fake_quant(high, low=None, **options):
    return lambda x: tf.quantization.fake_quant_with_min_max_args(x, -high if low is None else low, high, **options)


class BinaryCell(layers.Layer):
    def __init__(self, units):
        super().__init__()
        self.state_size, self.dense = units, dense(units, use_bias=True)

    def call(self, x, states):
        y = self.dense(tf.concat([x, states[0]], -1))
        return y, [y]


class Either(layers.Layer):
    """Runs one of two layers, chosen by the sign of the batch's first value."""

    def __init__(self, first, second):
        super().__init__()
        self.branches = [first, second]

    def build(self, shape):
        for layer in self.branches:
            layer(keras.Input(shape[1:]))

    def call(self, x):
        first, second = self.branches
        return tf.cond(tf.reshape(x, [-1])[0] > 0.01, lambda: first(x), lambda: second(x))


class Repeated(layers.Layer):
    """Runs some layers several times, in a loop."""

    def __init__(self, body, turns):
        super().__init__()
        self.body, self.turns = body, turns

    def build(self, shape):
        chained(keras.Input(shape[1:]), self.body)

    def call(self, x):
        return tf.while_loop(
            lambda turn, _: turn < self.turns, lambda turn, y: (turn + 1, chained(y, self.body)), (0, x)
        )[1]


def residual(*stages):
    return lambda x: layers.add([x, chained(x, stages)])


def chained(x, stages):
    for stage in stages:
        x = stage(x)
    return x


def network(shape, *stages, batch_size=None, seed=0):
    x = keras.Input(shape, batch_size=batch_size)
    return as_if_trained(keras.Model(x, chained(x, stages)), seed)


def samples(model, count=6, seed=1, open_size=11):
    """Inputs with a drift across channels, so that sums are large enough to clip, and with both zeros."""
    rng = np.random.default_rng(seed)
    arrays = []
    for x in model.inputs:
        shape = [x.shape[0] or count, *(size or open_size + axis for axis, size in enumerate(x.shape[1:]))]
        values = rng.normal(size=shape) + rng.normal(size=(shape[0], *[1] * (len(shape) - 1)))
        values.flat[::17], values.flat[::29] = 0.0, -0.0
        arrays.append(values.astype(np.float32))
    return arrays[0] if len(arrays) == 1 else arrays


def as_if_trained(model, seed=0):
    """Give every weight a seeded value, and each batch norm its data's statistics and scales of both signs."""
    rng = np.random.default_rng(seed)
    for weight in model.trainable_weights:
        name = weight.name.split("/")[-1]
        if name.startswith("gamma"):
            values = rng.uniform(0.5, 1.5, weight.shape) * rng.choice([1, 1, -1], weight.shape)
        elif "kernel" in name:  # biased per output, so that sums reach the clip
            values = 0.3 * rng.normal(size=weight.shape) + 0.15 * rng.normal(size=weight.shape[-1])
        else:
            values = rng.normal(0, 0.3, weight.shape)
        weight.assign(values.astype(np.float32))
    model(samples(model, 8, seed + 100), training=True)
    return model


def kinds(flatbuffer):
    return [op.kind for op in read(flatbuffer).main.ops()]


def float_layers(flatbuffer):
    """The names of the layers, in any graph of the file, that multiply floats."""
    found = (op for op in read(flatbuffer).ops() if op.kind in WEIGHTED and op.kind not in ops.PACKED_CONVOLUTIONS)
    return {op.layer for op in found if data_input(op).dtype == np.float32}


def tampered(flatbuffer, layer, change):
    """The file after `change(op)` on that layer's op."""
    model = read(flatbuffer)
    change(next(op for op in model.ops() if op.layer == layer))
    return write(model)


def convert_quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bnnconv.ConversionWarning)
        return bnnconv.convert(model, **options)


def assert_equals_keras(model, flatbuffer, x=None):
    x = samples(model) if x is None else x
    assert_close(bnnconv.Interpreter(flatbuffer).predict(x), model(x, training=False))


def assert_close(actual, expected):
    """Equal to float rounding. One wrong sign would move a sum by 2, which is far more."""
    for ours, theirs in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        theirs = np.asarray(theirs, np.float32)
        assert np.ptp(theirs) > 0, "a constant output proves nothing"
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=2e-5 * np.abs(theirs).max())


def converted_kinds(model, **options):
    """Convert with no warning, check the result against Keras, and return its ops."""
    flatbuffer = convert_quietly(model, **options)
    assert_equals_keras(model, flatbuffer)
    return kinds(flatbuffer)
