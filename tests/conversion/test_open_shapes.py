"""A rewrite holds for every input shape that the file accepts, and open axes are no reason to refuse a model."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.analysis.sizes import Size
from bnnconv.graph import read
from bnnconv.spec import ops
from networks import (
    ONES,
    SIGNS,
    as_if_trained,
    assert_close,
    assert_equals_keras,
    conv,
    conv1d,
    convert_quietly,
    dense,
    float_layers,
    keras,
    layers,
    network,
    norm,
    samples,
    tf,
)


def padded_by(amounts):
    def pad(x):
        rows, columns = amounts(tf.shape(x)[1], tf.shape(x)[2])
        return tf.ensure_shape(tf.pad(x, [[0, 0], [0, rows], [0, columns], [0, 0]]), [None, None, None, x.shape[-1]])

    return layers.Lambda(pad)


@pytest.mark.filterwarnings("ignore:layer")
@pytest.mark.parametrize(
    "amounts",
    [
        lambda h, w: (tf.maximum(16 - h, 0), 0),
        lambda h, w: (0, tf.maximum(w - 300, 0)),
        lambda h, w: (tf.minimum(h, 20), 0),
        lambda h, w: (-h % 256 // 250, 0),
        lambda h, w: (tf.maximum(w - h - 100, 0), 0),
    ],
    ids=["at least", "when large", "at most", "a long period", "by both axes"],
)
def test_padding_that_depends_on_the_size(amounts):
    model = network((None, None, 8), lq.quantizers.SteSign(), padded_by(amounts), conv(4, input_quantizer=None))
    interpreter = bnnconv.Interpreter(bnnconv.convert(model, check=False))
    for size in [(4, 5), (64, 71), (5, 305), (258, 3)]:
        x = np.random.default_rng(0).normal(size=(1, *size, 8)).astype(np.float32)
        assert_close(interpreter.predict(x), model(x))


def test_sizes_are_known_only_if_they_hold_for_every_input():
    size = Size.open(period=4, first=3)
    assert (size % 4, size % 2, (size + 5) // 4 * 4 - size, 6 * size // size) == (3, 1, 5, 6)
    assert np.isnan([size % 3, size // 8, size // (size + 1)]).all()
    assert size != Size.open(period=4, first=3)


def test_an_addition_that_may_broadcast_is_no_shortcut():
    image, other = keras.Input((None, None, 16)), keras.Input((None, None, 16))
    model = as_if_trained(keras.Model([image, other], norm()(conv(16, **ONES)(image)) + other))
    x = [samples(model)[0], samples(model)[1][:, :1, :1]]
    assert_equals_keras(model, convert_quietly(model), x)


def test_an_addition_that_cannot_broadcast_is_a_shortcut():
    image = keras.Input((None, None, 16))
    pooled = layers.Conv2D(32, 1)(layers.AveragePooling2D(padding="same")(image))
    y = norm()(conv(32, strides=2, **ONES)(image)) + pooled
    model = as_if_trained(keras.Model(image, y + norm()(conv(32, padding="same")(y))))
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    assert [bool(op.get("shortcut")) for op in read(flatbuffer).ops() if op.kind in ops.CONVOLUTIONS] == [True, True]


def flattened_by_hand(x):
    return tf.ensure_shape(tf.reshape(x, [tf.shape(x)[0], -1]), [None, 6 * 6 * 8])


@pytest.mark.parametrize(
    "stages",
    [
        lambda: [layers.Reshape((1, 1, -1)), conv(8, 1)],
        lambda: [layers.Reshape((6, -1)), conv1d(8)],
        lambda: [layers.Reshape((-1, 16)), norm(), dense(8)],
        lambda: [layers.Reshape((36, -1, 8)), lq.layers.QuantConv2DTranspose(4, 3, 2, **SIGNS)],
        lambda: [layers.Lambda(flattened_by_hand), norm(), dense(8)],
    ],
)
def test_a_reshape_with_minus_one_and_an_open_batch(stages):
    model = network((6, 6, 8), conv(8, **ONES), norm(), *stages())
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    assert not float_layers(flatbuffer)


@pytest.mark.parametrize(
    ("length", "recurrent"),
    [
        (7, lambda: layers.LSTM(6)),
        (None, lambda: layers.GRU(6, return_sequences=True)),
        (7, lambda: layers.Bidirectional(layers.SimpleRNN(6, return_sequences=True))),
    ],
)
def test_a_recurrent_layer_keeps_its_open_batch(length, recurrent):
    model = network((length, 8), conv1d(16), norm(), recurrent())
    interpreter = bnnconv.Interpreter(convert_quietly(model))
    assert interpreter.input_shapes == [(None, length, 8)]
    x = samples(model, 5)
    assert_close(interpreter.predict(x, batch_size=5), model(x))


def test_a_heaviside_after_a_transposed_layer_of_open_size():
    stages = [lq.layers.QuantConv2DTranspose(5, 3, 2, **SIGNS), norm(), conv(4, input_quantizer="ste_heaviside")]
    model = network((None, None, 6), *stages, batch_size=2)
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    assert read(flatbuffer).ops()[-1].kind == ops.BCONV
