"""Every kind of binary layer runs binary and equals Keras; every other stays correct and says why."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from networks import (
    FLOAT_LAYERS,
    ONES,
    SIGNS,
    assert_equals_keras,
    clip,
    conv,
    conv1d,
    convert_quietly,
    converted_kinds,
    dense,
    depthwise,
    kinds,
    layers,
    network,
    norm,
    residual,
    samples,
    tf,
)

SEPARABLE = {"input_quantizer": "ste_sign", "depthwise_quantizer": "ste_sign", "pointwise_quantizer": "ste_sign"}


def transposed(size, strides, **options):
    return lq.layers.QuantConv2DTranspose(6, size, strides, **SIGNS, **options)


IMAGE_LAYERS = {
    "zero_padding": lambda: conv(7, (2, 5), strides=(2, 1), padding="same", use_bias=True),
    "one_padding": lambda: conv(7, 4, strides=3, **ONES),
    "minus_one_padding": lambda: conv(7, padding="same", pad_values=-1.0),
    "stride_beyond_kernel": lambda: conv(7, 2, strides=3, padding="same"),
    "dilated": lambda: conv(7, dilation_rate=(2, 3), padding="same"),
    "dilated_with_ones": lambda: conv(7, dilation_rate=2, **ONES),
    "grouped": lambda: conv(9, groups=3, **ONES),
    "depthwise": lambda: depthwise(depth_multiplier=2, strides=2, padding="same"),
    "depthwise_dilated": lambda: depthwise(dilation_rate=2, **ONES),
    "separable": lambda: lq.layers.QuantSeparableConv2D(7, 3, strides=2, padding="same", **SEPARABLE),
    "separable_multiplied": lambda: lq.layers.QuantSeparableConv2D(7, 3, depth_multiplier=2, **ONES, **SEPARABLE),
    "transposed": lambda: transposed(3, 2, padding="same"),
    "transposed_valid": lambda: transposed((4, 3), (3, 2), activation="relu"),
    "transposed_sparse": lambda: transposed(2, 3),
    "transposed_output_padding": lambda: transposed(5, 2, padding="same", output_padding=(0, 1)),
    "transposed_stride_1": lambda: transposed((2, 3), 1, padding="same"),
    "dense_on_image": lambda: dense(7, use_bias=True),
}


def assert_binary(model):
    found = converted_kinds(model)
    assert not (FLOAT_LAYERS | {"SIGN", "SPACE_TO_BATCH_ND"}) & set(found), found
    return found


@pytest.mark.parametrize("size", [(9, 10), (None, None)], ids=["fixed", "open"])
@pytest.mark.parametrize("name", IMAGE_LAYERS)
def test_image_layers(name, size):
    assert_binary(network((*size, 15), IMAGE_LAYERS[name](), norm(), conv(4, 1)))


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_dilated_transposed(padding):
    assert_binary(network((5, 6, 15), transposed(3, 1, dilation_rate=2, padding=padding), norm()))


def test_an_open_image_takes_any_size():
    model = network(
        (None, None, 15),
        conv(8, 4, strides=2, **ONES),
        layers.MaxPool2D(),
        norm(),
        conv(4, dilation_rate=2, padding="same"),
    )
    flatbuffer = convert_quietly(model)
    assert kinds(flatbuffer) == [ops.BCONV, ops.MAX_POOL, ops.BCONV]
    for size in (5, 6, 23):
        assert_equals_keras(model, flatbuffer, samples(model, open_size=size))


@pytest.mark.parametrize(("length", "batch_size"), [(30, None), (30, 1), (None, None)])
def test_one_dimensional_layers(length, batch_size):
    steps = [
        *(conv1d(12, padding="causal", dilation_rate=2), layers.MaxPool1D(), norm()),
        *(conv1d(12, 4, strides=2, groups=2, **ONES), clip, norm()),
        *(lq.layers.QuantSeparableConv1D(9, 3, padding="same", **SEPARABLE), norm()),
        *(residual(conv1d(9, padding="same"), norm()) for _ in range(2)),
        dense(5),
    ]
    found = assert_binary(network((length, 20), *steps, batch_size=batch_size))
    assert not {"ADD", "MUL", "PAD", "PADV2", "MAX_POOL_2D"} & set(found), found


@pytest.mark.parametrize("shape", [(40,), (3, 40), (None, 40), (2, 3, 2, 40)])
def test_dense_layers_of_any_rank(shape):
    assert converted_kinds(network(shape, dense(33, use_bias=True), norm(), dense(5))) == [ops.BCONV] * 2


def test_a_fixed_batch_with_flatten():
    assert_binary(network((5, 5, 20), conv(6), norm(), layers.Flatten(), dense(5), batch_size=1))


def test_more_inputs_than_16_bits_can_count():
    model = network((70_000,), dense(3))
    x = np.sign(model.get_weights()[0].T)
    assert_equals_keras(model, convert_quietly(model), np.concatenate([x, -x]))


class LearnedShift(layers.Layer):
    def build(self, shape):
        self.shift = self.add_weight("shift", [1, 1, 1, shape[-1]])

    def call(self, x):
        return lq.math.sign(x - self.shift)


INPUT_QUANTIZERS = {
    "approx_sign": lambda: "approx_sign",
    "swish_sign": lambda: "swish_sign",
    "heaviside": lambda: "ste_heaviside",
    "dorefa": lambda: lq.quantizers.DoReFa(k_bit=1),
    "learned_shift": LearnedShift,
    "where": lambda: lambda x: tf.where(x > 0.25, 1.0, -1.0),
    "where_like": lambda: lambda x: tf.where(x >= 0, tf.ones_like(x), -tf.ones_like(x)),
    "where_zero": lambda: lambda x: tf.where(tf.sign(x) == 0, 1.0, tf.sign(x)),
    "cast": lambda: lambda x: 0.6 * tf.cast(x <= 0, tf.float32) - 0.3,
    "straight_through": lambda: lambda x: x + tf.stop_gradient(lq.math.sign(x) - x),
    "rounded_hard_sigmoid": lambda: lambda x: 2 * tf.round(tf.clip_by_value((x + 1) / 2, 0, 1)) - 1,
}


@pytest.mark.parametrize("name", INPUT_QUANTIZERS)
def test_input_quantizers_are_recognised_by_value(name):
    first, second = (conv(10, input_quantizer=INPUT_QUANTIZERS[name](), padding="same") for _ in range(2))
    found = converted_kinds(network((7, 7, 20), first, layers.MaxPool2D(), norm(), second))
    assert [kind for kind in found if kind != ops.THRESHOLD] == [ops.BCONV, ops.MAX_POOL, ops.BCONV]


KERNEL_QUANTIZERS = {
    "magnitude_aware": lambda: "magnitude_aware_sign",
    "xnor": lambda: lambda w: lq.math.sign(w) * tf.reduce_mean(tf.abs(w), [0, 1, 2], keepdims=True),
    "heaviside": lambda: "ste_heaviside",
    "dorefa": lambda: lq.quantizers.DoReFa(k_bit=1, mode="weights"),
    "straight_through": lambda: lambda w: w + tf.stop_gradient(lq.math.sign(w) - w),
}


@pytest.mark.parametrize("name", KERNEL_QUANTIZERS)
def test_kernel_quantizers_are_recognised_by_value(name):
    first = conv(10, kernel_quantizer=KERNEL_QUANTIZERS[name](), padding="same", input_quantizer="ste_heaviside")
    assert_binary(network((7, 7, 20), first, norm(), conv(6, groups=2, kernel_quantizer=KERNEL_QUANTIZERS[name]())))


NEAR_MISSES = {
    "narrow_third_value": (
        {"input_quantizer": lambda x: lq.math.sign(x) + 0.3 * tf.cast(tf.abs(x - 3) < 1e-4, "float32")},
        "input has more",
    ),
    "three_bit_input": ({"input_quantizer": lq.quantizers.DoReFa(k_bit=3)}, "input has more than two"),
    "three_bit_weights": ({"kernel_quantizer": lq.quantizers.DoReFa(3, "weights")}, "weights have more than two"),
    "real_weights": ({"kernel_quantizer": None}, "weights have more than two"),
    "scaled_channels": (
        {"input_quantizer": lambda x: lq.math.sign(x) * np.arange(1.0, 21.0, dtype="f")},
        "different scales",
    ),
    "half_padding": ({"padding": "same", "pad_values": 0.5}, "pads with"),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_what_is_not_binary_stays_correct_and_warns_once(name):
    options, reason = NEAR_MISSES[name]
    model = network((6, 6, 20), conv(8, name="odd_one", **options), norm(), conv(4, name="fine"))
    with pytest.warns(bnnconv.ConversionWarning) as caught:
        flatbuffer = bnnconv.convert(model)
    (message,) = (str(warning.message) for warning in caught if warning.category is bnnconv.ConversionWarning)
    assert "'odd_one'" in message
    assert reason in message
    assert kinds(flatbuffer).count("CONV_2D") == 1
    assert_equals_keras(model, flatbuffer)


def test_a_three_dimensional_convolution_warns():
    with pytest.warns(bnnconv.ConversionWarning, match="'volume'.*3-D"):
        bnnconv.convert(network((4, 4, 4, 3), lq.layers.QuantConv3D(2, 3, name="volume", **SIGNS)))


@pytest.mark.parametrize(
    "first", [conv, lambda n, **options: depthwise(5, **options), dense], ids=["conv", "depthwise", "dense"]
)
def test_binary_weights_on_real_input_take_a_byte_each(first):
    model = network((6, 6, 24), first(16, input_quantizer=None), norm())
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    (layer,) = (op for op in read(flatbuffer).main.ops() if op.kind in FLOAT_LAYERS)
    assert layer[1].made_by("DEQUANTIZE")[0].value.nbytes == model.get_weights()[0].size


def test_a_recurrent_layer_passes_through():
    found = converted_kinds(network((5, 40), dense(8), norm(), layers.GRU(6), dense(3), batch_size=2))
    assert found.count(ops.BCONV) == 2
