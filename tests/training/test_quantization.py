"""The quantised Keras model on its own. test_bit_for_bit.py compares it with the converted file."""

import larq
import numpy as np
import pytest

from bnnconv.errors import ConversionWarning
from bnnconv.frontend.keras import keras, tf
from bnnconv.training import Clip, Requantize, RoundToStep, add_clipping, quantize_batch_norm
from training_models import (
    BLOCKS,
    L,
    batch_norm,
    binary,
    images,
    layers_of,
    model_of,
    projected,
    relative_error,
    residual,
    settle,
)


def quantized(model):
    return quantize_batch_norm(add_clipping(model, before_relu=True), images(model.input_shape[1:]))


def output_of(model, layer, data):
    return keras.Model(model.input, layer.output)(data).numpy()


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_is_close_to_float_and_holds_int8(name):
    model = model_of(BLOCKS[name])
    result, data = quantized(model), images(seed=5)
    assert len(layers_of(result, (L.Add, L.BatchNormalization))) == (name in ("binary shortcut", "dense"))  # the stem's
    assert relative_error(result(data), model(data)) < 0.04
    for layer in layers_of(result, (Requantize, RoundToStep)):
        steps = output_of(result, layer, data) / layer.step
        assert np.log2(layer.step).is_integer()
        np.testing.assert_array_equal(steps, np.clip(np.rint(steps), -128, 127))


@pytest.mark.parametrize("clip", [True, False])
def test_the_layer_computes_the_epilogue_of_the_format(clip):
    """The integer arithmetic of docs/format.md, on every sum."""
    model = model_of(residual, channels=64)
    result = quantized(model) if clip else quantize_batch_norm(model, images())
    layer, largest, shift = layers_of(result, Requantize)[-1], 127 if clip else 576, 8 if clip else 5
    slope, intercept = (weight.astype(np.float64) for weight in layer.get_weights())
    bits = next(bits for bits in range(16) if (intercept * 2**bits % 1 == 0.5).all())
    multiplier, offset = slope * 2 ** (15 + bits - shift), intercept * 2**bits - 0.5
    assert all((np.abs(v) < 2**15).all() and (v == np.rint(v)).all() for v in (multiplier, offset))

    sums = np.repeat(np.arange(-largest, largest + 1), 64).reshape(-1, 1, 1, 64)
    shortcut = np.random.default_rng(0).integers(-128, 128, sums.shape)
    scaled = (((sums << shift) * multiplier.astype(int) + 2**14) >> 15) + offset.astype(int)
    expected = np.clip((np.clip(scaled, -(2**15), 2**15 - 1) >> bits) + shortcut, -128, 127)
    actual = layer([tf.constant(sums, tf.float32), tf.constant(shortcut * layer.step, tf.float32)]) / layer.step
    np.testing.assert_array_equal(actual, expected)


def test_entry_keeps_every_sign_and_increments_have_no_bias():
    model = model_of(residual)
    result, data = quantized(model), images(count=200)
    entry = layers_of(result, Requantize)[0]
    stem, rounded = output_of(model, layers_of(model, L.BatchNormalization)[0], data), output_of(result, entry, data)
    clear = np.abs(stem) > 1e-5
    np.testing.assert_array_equal(rounded[clear] < 0, stem[clear] < 0)
    assert abs(np.mean((result(data) - rounded) - (model(data) - stem))) < 0.1 * entry.step


def test_concatenated_segments_keep_their_own_steps():
    result = quantized(model_of(lambda x: L.Concatenate()([x, binary()(batch_norm(x))])))
    stem, sums = (layer.step for layer in layers_of(result, Requantize))
    assert stem < 0.1
    assert sums == 1


def test_a_batch_norm_before_a_sign_is_only_frozen():
    model = model_of(lambda x: batch_norm(binary()(batch_norm(L.MaxPool2D()(binary()(x))))))
    result = quantized(model)
    assert not layers_of(result, Requantize)
    assert [layer.trainable for layer in layers_of(result, L.BatchNormalization)] == [False] * 3
    assert all(layer.trainable for layer in model.layers if layer.weights)
    np.testing.assert_array_equal(result(images()), model(images()))


def test_retraining_follows_each_batch_norm_and_spares_what_is_frozen():
    model = add_clipping(model_of(lambda x: L.Dense(2)(L.Flatten()(residual(projected(x))))))
    data, labels, trainable, frozen = images(), np.arange(16) % 2, [], []

    def retrain(partial):
        trainable.append(sum(layer.trainable for layer in layers_of(partial, L.BatchNormalization)))
        frozen.append([layer.get_weights() for layer in layers_of(partial, Requantize)])
        partial.compile(
            keras.optimizers.legacy.SGD(0.01), keras.losses.SparseCategoricalCrossentropy(True), run_eagerly=True
        )
        partial.train_on_batch(data, labels)

    result = quantize_batch_norm(model, data, retrain)
    assert trainable == [3, 2, 1, 0]
    np.testing.assert_array_equal(layers_of(result, Requantize)[0].get_weights(), frozen[0][0])
    stems = [layers_of(m, L.Conv2D)[0].get_weights()[0] for m in (model, result)]
    assert not np.array_equal(*stems), "no gradient came back through the int8 trunk"
    projection = next(layer for layer in layers_of(result, L.Conv2D) if layer.kernel_size == (1, 1)).get_weights()[0]
    levels = projection / np.abs(projection).max(axis=2) * 127
    np.testing.assert_allclose(levels, np.rint(levels), atol=1e-4)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision(policy):
    expected = quantized(model_of(projected))
    keras.mixed_precision.set_global_policy(policy)
    try:
        result = quantized(model_of(projected))
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert list(map(type, result.layers)) == list(map(type, expected.layers))
    assert relative_error(result(images()), expected(images())) < 0.1


def test_a_channel_that_never_varies():
    model = model_of(lambda x: residual(x, activation="relu", use_bias=True))
    convolution = layers_of(model, larq.layers.QuantConv2D)[0]
    convolution.bias.assign([-500.0] + [0.0] * 7)
    layers_of(model, L.BatchNormalization)[1].epsilon = 1e-5
    model(images(), training=True)
    assert relative_error(quantize_batch_norm(model, images())(images()), model(images())) < 0.05


def test_quantising_twice_changes_nothing():
    once = quantized(model_of(lambda x: residual(projected(x))))
    twice = quantize_batch_norm(once, images())
    assert [layer.name for layer in twice.layers] == [layer.name for layer in once.layers]
    np.testing.assert_array_equal(twice(images()), once(images()))


def test_a_trunk_that_starts_at_the_input_in_a_nested_shared_block():
    inner, inputs = keras.Input((6, 6, 8)), keras.Input((6, 6, 8), name="frame")
    block = keras.Model(inner, residual(inner))
    result = quantized(settle(keras.Model(inputs, block(block(inputs))), images((6, 6, 8))))
    assert result.input_names == ["frame"]
    assert (len(layers_of(result, Requantize)), len(layers_of(result, larq.layers.QuantConv2D))) == (3, 1)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: L.PReLU(name="odd"),
        lambda: L.Lambda(tf.abs, name="odd"),
        lambda: L.UpSampling2D(interpolation="bilinear", name="odd"),
    ],
)
def test_a_layer_with_no_int8_form_is_named(layer):
    model = model_of(lambda x: residual(layer()(residual(x))))
    with pytest.warns(ConversionWarning, match="float at odd"):
        quantized(model)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_saves_and_loads(tmp_path, suffix):
    model = quantized(model_of(lambda x: residual(projected(x), activation="relu", use_bias=True)))
    assert all(layers_of(model, kind) for kind in (Clip, Requantize, RoundToStep))
    model.save(tmp_path / f"model{suffix}")
    np.testing.assert_array_equal(keras.models.load_model(tmp_path / f"model{suffix}")(images()), model(images()))
