import larq
import numpy as np
import pytest

from bnnconv.frontend.keras import keras, tf
from bnnconv.training import Clip, add_clipping, clipped_share
from training_models import BINARY, L, batch_norm, binary, clipped_layers, hard_tanh, images, model_of, residual, settle


def assert_same_outputs(first, second, data):
    tf.nest.map_structure(np.testing.assert_array_equal, first(data), second(data))


def test_clip_bounds_the_sums_and_stops_their_gradient():
    sums = tf.constant([-300.0, -127, 0, 127, 128])
    with tf.GradientTape() as tape:
        tape.watch(sums)
        clipped = Clip()(sums)
    assert clipped.numpy().tolist() == [-127, -127, 0, 127, 127]
    assert tape.gradient(clipped, sums).numpy().tolist() == [0, 1, 1, 1, 0]


def test_clips_only_binary_layers_and_before_the_pooling():
    layers = [
        binary(input_quantizer=None, name="real_input", input_shape=(6, 6, 3)),
        binary(name="conv"),
        L.MaxPool2D(),
        L.BatchNormalization(),
        binary(kernel_quantizer="ste_tern", name="ternary_weights"),
        binary(input_quantizer="ste_tern", name="ternary_input"),
        binary(kernel_quantizer=None, name="real_weights"),
        larq.layers.QuantDepthwiseConv2D(1, input_quantizer="approx_sign", depthwise_quantizer="ste_sign", name="deep"),
        larq.quantizers.SteSign(),
        L.Flatten(),
        larq.layers.QuantDense(4, kernel_quantizer="magnitude_aware_sign", name="after_a_sign"),
        L.Dense(2),
    ]
    model = settle(keras.Sequential(layers), images())
    clipped = add_clipping(model)
    assert clipped_layers(clipped) == ["conv", "deep", "after_a_sign"]
    assert_same_outputs(clipped, model, images())  # no sum here can reach 127
    assert clipped_layers(add_clipping(clipped)) == clipped_layers(clipped)


def test_the_original_is_untouched():
    model = model_of(residual)
    config, before = model.get_config(), model(images())
    clipped = add_clipping(model)
    clipped.set_weights([-weight for weight in clipped.get_weights()])
    assert model.get_config() == config
    assert all(len(layer.inbound_nodes) == 1 for layer in model.layers)
    np.testing.assert_array_equal(model(images()), before)


def test_nested_models_with_equal_names_and_a_shared_layer():
    def block(name):
        return keras.Sequential([binary(name="conv"), L.BatchNormalization(name="norm")], name=name)

    def body(x):
        shared = block("shared")
        inner = keras.Input(x.shape[1:])
        return keras.Model(inner, block("inner")(inner) + inner, name="outer")(shared(shared(x)))

    model = model_of(body)
    clipped = add_clipping(model)
    assert clipped_layers(clipped) == ["conv", "conv", "conv_1"]
    assert clipped.count_params() == model.count_params()
    assert clipped.output_names == ["outer"]
    assert_same_outputs(clipped, model, images())


def test_a_nested_model_called_for_inference_stays_so():
    backbone = keras.Sequential([binary(), L.BatchNormalization(), L.Dropout(0.5)])
    inputs = keras.Input((6, 6, 3))
    clipped = add_clipping(keras.Model(inputs, backbone(inputs, training=False)))
    np.testing.assert_array_equal(clipped(images(), training=True), backbone(images()))


def test_named_inputs_and_outputs_and_frozen_layers_are_kept():
    inputs = {name: keras.Input((None, None, 3), name=name) for name in ("right", "left")}
    frozen = binary(name="frozen", trainable=False)
    outputs = {"sums": binary(name="sums")(inputs["left"]), "rest": L.ReLU(name="rest")(frozen(inputs["right"]))}
    model = keras.Model(inputs, outputs)
    clipped = add_clipping(model)
    assert (clipped.input_names, clipped.output_names) == (model.input_names, model.output_names)
    assert not clipped.get_layer("frozen").trainable
    assert_same_outputs(clipped, model, {"left": images(), "right": images(seed=1)})


class Block(L.Layer):
    def __init__(self):
        super().__init__()
        self.convolution, self.norm = binary(3, name="inside"), L.BatchNormalization()

    def call(self, x):
        return x + self.norm(self.convolution(x))


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.block = Block()

    def call(self, x):
        return tf.nn.relu(self.block(x))


def test_subclasses_are_opened():
    model = Subclassed()
    with pytest.raises(ValueError, match="call it once"):
        add_clipping(model)
    model(images())
    clipped = add_clipping(settle(model, images()))
    assert clipped_layers(clipped) == ["inside"]
    assert_same_outputs(clipped, model, images())


def test_a_block_that_cannot_be_opened_is_reported():
    class Gated(Block):
        def build(self, shape):
            self.gate = self.add_weight("gate", [])

        def call(self, x):
            return self.gate * self.convolution(x)

    with pytest.warns(UserWarning, match="inside gated"):
        add_clipping(keras.Sequential([keras.Input((6, 6, 3)), Gated()]))


def test_the_users_own_quantizer_and_lambda():
    def own_sign(x):
        return tf.where(x >= 0, 1.0, -1.0)

    layer = binary(name="own", input_quantizer=own_sign, kernel_quantizer=lambda w: 0.5 * own_sign(w))
    model = model_of(lambda x: batch_norm(layer(L.Lambda(lambda v: v - 0.25)(x))))
    clipped = add_clipping(model)
    assert clipped_layers(clipped) == ["own"]
    assert_same_outputs(clipped, model, images())


def test_the_share_and_the_clip_agree_with_numpy():
    model = keras.Sequential([larq.layers.QuantDense(50, use_bias=False, name="wide", input_shape=(8000,), **BINARY)])
    model.add(L.Activation("linear"))
    data = images((8000,), count=40)
    sums = np.where(data < 0, -1, 1) @ np.where(model.get_weights()[0] < 0, -1, 1)
    expected = np.mean(np.abs(sums) > 127)
    assert 0.1 < expected < 0.2
    clipped = add_clipping(model)
    assert clipped_share(model, data) == clipped_share(clipped, data) == {"wide": pytest.approx(expected)}
    np.testing.assert_array_equal(clipped(data), np.clip(sums, -127, 127))


def wide_layers():
    """Each has 288 terms in a sum, but for `narrow`."""
    x = inputs = keras.Input((4, 4, 32))
    outputs = [
        L.Dense(2)(L.Flatten()(L.ReLU()(batch_norm(L.MaxPool2D()(binary(name="pooled")(x)))))),
        batch_norm(binary(name="own_activation", activation="relu")(x)),
        L.Activation("swish")(binary(name="swish")(x)),
        L.ReLU()(binary(name="narrow", size=1)(x)),
        L.ReLU()(binary(name="scaled", kernel_quantizer="magnitude_aware_sign")(x)),
        L.ReLU()(x + binary(32, name="added")(x)),
        hard_tanh(batch_norm(binary(name="last")(batch_norm(binary(32, name="signed", activation="relu")(x))))),
    ]
    return keras.Model(inputs, outputs)


@pytest.mark.filterwarnings("error:a ReLU")
def test_a_relu_that_reads_large_sums_is_warned_of_or_spared():
    model, harmless = wide_layers(), {"narrow", "scaled", "added", "signed", "last"}
    with pytest.warns(UserWarning, match="sums of pooled, own_activation, swish, where") as caught:
        assert len(clipped_layers(add_clipping(model))) == 8
    assert caught.pop(UserWarning).filename == __file__
    assert set(clipped_layers(add_clipping(model, before_relu=False))) == harmless
    chosen = add_clipping(model, before_relu=True, skip=["swish", "last"])
    assert set(clipped_layers(chosen)) == harmless - {"last"} | {"pooled", "own_activation"}
    with pytest.raises(ValueError, match="cannot skip dense"):
        add_clipping(model, skip="dense")


def test_what_is_not_a_model_is_refused():
    with pytest.raises(TypeError, match="Keras 2 model"):
        add_clipping("model.h5")
