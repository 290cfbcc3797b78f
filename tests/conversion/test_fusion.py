"""What becomes one op, and the near misses that must not."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from networks import (
    as_if_trained,
    assert_close,
    assert_equals_keras,
    chained,
    clip,
    conv,
    conv1d,
    convert_quietly,
    converted_kinds,
    dense,
    keras,
    kinds,
    layers,
    network,
    norm,
    residual,
    samples,
    tf,
)

CONV, SAT, THRESHOLD, POOL, RESHAPE = ops.BCONV, ops.BCONV_SAT, ops.THRESHOLD, ops.MAX_POOL, ops.RESHAPE
IMAGE = (8, 9, 70)


@pytest.mark.parametrize(
    "spelling",
    [
        clip,
        lambda x: tf.maximum(tf.minimum(x, 127.0), -127.0),
        lambda x: tf.minimum(127.0, tf.maximum(-127.0, x)),
        lambda x: 127.0 * tf.clip_by_value(x / 128.0, -127 / 128, 127 / 128),
    ],
)
def test_a_clip_becomes_the_saturating_op_however_it_is_spelled(spelling):
    model = network(IMAGE, conv(40), spelling, norm(), conv(33, padding="same"), spelling, norm())
    sums = model.layers[1](samples(model))
    assert np.mean(np.abs(sums) > 127) > 0.01
    assert converted_kinds(model) == [SAT, SAT]


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [conv(8), lambda x: tf.clip_by_value(x, -128.0, 128.0)],
        lambda: [conv(8), lambda x: tf.clip_by_value(x, -127.0, 200.0)],
        lambda: [conv(8), lambda x: tf.clip_by_value(x, -50.0, 50.0)],
        lambda: [conv(8, use_bias=True), clip],
        lambda: [conv(8, kernel_quantizer="magnitude_aware_sign"), lambda x: 3 * x, clip],
    ],
    ids=["wider", "lopsided", "narrower", "bias", "scale"],
)
def test_other_bounds_go_into_the_epilogue(steps):
    assert converted_kinds(network(IMAGE, *steps(), norm(), *steps(), norm())) == [CONV, CONV]


def test_a_sum_that_is_also_read_unclipped_is_not_saturated():
    assert SAT not in converted_kinds(network(IMAGE, conv(8), lambda x: [clip(x), x]))


def test_relu_fuses_before_and_after_the_batch_norm():
    model = network(IMAGE, conv(40, activation="relu"), clip, norm(), conv(9, use_bias=True), norm(), layers.ReLU(6.0))
    assert converted_kinds(model) == [SAT, CONV]


@pytest.mark.parametrize("order", ["pool_first", "norm_first", "both"])
def test_only_bits_pass_through_pooling_and_flatten(order):
    first, second = layers.MaxPool2D(3, 2, padding="same"), layers.MaxPool2D()
    middle = {"pool_first": [first, norm()], "norm_first": [norm(), first], "both": [first, norm(), second]}[order]
    model = network((12, 11, 70), conv(37), clip, *middle, layers.Flatten(), dense(20), norm(), dense(5))
    assert converted_kinds(model) == [SAT, *[POOL] * (len(middle) - 1), RESHAPE, CONV, CONV]


def test_bits_pass_through_reshapes_that_split_and_join_channels():
    model = network(
        (40,), dense(96), norm(), layers.Reshape((4, 4, 6)), conv(10, 1), norm(), layers.Reshape((4, 2, 20)), conv(3, 2)
    )
    assert converted_kinds(model) == [CONV, RESHAPE, CONV, RESHAPE, CONV]


def test_a_batch_norm_that_differs_by_position_stays_after_its_flatten():
    model = network(IMAGE, conv(8), layers.Flatten(), norm(), dense(5))
    assert converted_kinds(model) == [CONV, "RESHAPE", THRESHOLD, CONV]


@pytest.mark.parametrize(
    ("shape", "steps"),
    [
        (IMAGE, lambda: [conv(40), norm(), layers.GlobalMaxPool2D(), dense(5)]),
        (IMAGE, lambda: [conv(40), layers.GlobalMaxPool2D(keepdims=True), norm(), conv(5, 1)]),
        ((20, 70), lambda: [conv1d(40), layers.GlobalMaxPool1D(), norm(), dense(5)]),
        (IMAGE, lambda: [conv(40), norm(), layers.Cropping2D(((1, 0), (1, 2))), conv(5)]),
        (IMAGE, lambda: [conv(40), norm(), lambda x: x[:, ::2, :, 0:40], conv(5)]),
        (IMAGE, lambda: [conv(40), norm(), lambda x: tf.pad(x, [[0, 0], [1, 1], [2, 0], [0, 0]], "REFLECT"), conv(5)]),
    ],
)
def test_only_bits_pass_through_global_pools_crops_and_mirrors(shape, steps):
    model = network(shape, *steps())
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    first = next(op for op in read(flatbuffer).main.ops() if op.kind == CONV)
    assert first.output.dtype == np.int32


@pytest.mark.parametrize(
    "between",
    [lambda x: x[..., ::-1], lambda x: x[..., 3:], lambda x: x[:, 0], lambda x: tf.reduce_max(x, [1, 3])],
    ids=["reversed", "fewer", "one_row", "other_axes"],
)
def test_a_selection_that_moves_channels_is_not_crossed(between):
    assert THRESHOLD in converted_kinds(network(IMAGE, conv(40), between, norm(), dense(5)))


def test_channels_first_is_transposed_only_at_its_ends():
    """The oracle has its channels last, since TensorFlow runs the other layout on few CPUs."""

    def build(data_format, axis):
        def block(x):
            return conv(32, padding="same", pad_values=1.0, data_format=data_format)(x)

        steps = [block, layers.MaxPool2D(data_format=data_format), layers.BatchNormalization(axis, 0.0), block]
        steps += [residual(block, clip, layers.BatchNormalization(axis, 0.0))]
        steps += [lambda x: layers.concatenate([x, block(x)], axis), block]
        x = keras.Input((8, 8, 8))
        return keras.Model(x, chained(x, steps))

    last, first = as_if_trained(build("channels_last", 3)), build("channels_first", 1)
    first.set_weights(last.get_weights())
    flatbuffer, x = convert_quietly(first), samples(last)
    assert kinds(flatbuffer).count("TRANSPOSE") == 2
    assert kinds(flatbuffer).count(POOL) == kinds(flatbuffer).count(SAT) == 1
    y = bnnconv.Interpreter(flatbuffer).predict(x.transpose(0, 3, 1, 2))
    assert_close(y.transpose(0, 2, 3, 1), last(x))


def test_average_pooling_is_not_crossed():
    assert converted_kinds(network(IMAGE, conv(8), layers.AvgPool2D(), norm(), conv(4, 2))) == [
        CONV,
        "AVERAGE_POOL_2D",
        THRESHOLD,
        CONV,
    ]


def test_a_real_layer_is_followed_by_a_threshold():
    model = network((9, 9, 3), layers.Conv2D(16, 3), layers.MaxPool2D(), norm(), conv(8))
    assert converted_kinds(model) == ["CONV_2D", ops.REAL_POOL, THRESHOLD, CONV]


@pytest.mark.parametrize("clipped", [False, True])
def test_constant_channels_survive(clipped):
    """A scale of 0, and thresholds that no sum reaches, give always +1 or always -1."""
    batch_norm = norm()
    model = network(IMAGE, conv(12), *[clip] * clipped, batch_norm, conv(6, padding="same"))
    gamma, beta, mean, variance = batch_norm.get_weights()
    gamma[:8], beta[:4], mean[4:8] = [0, 0, 0, 0, 1, 1, -1, -1], [0, 1, -1, -0.0], [1e4, -1e4, 1e4, -1e4]
    batch_norm.set_weights([gamma, beta, mean, variance])
    assert converted_kinds(model) == [SAT if clipped else CONV, CONV]


def test_a_sum_exactly_on_its_threshold_is_plus_one():
    batch_norm = norm()
    model = network((6, 6, 4), conv(8, 2), batch_norm, conv(6, 2))
    batch_norm.set_weights([np.tile([1, -1], 4), np.zeros(8), np.repeat([0, 2], 4), np.ones(8)])
    assert converted_kinds(model) == [CONV, CONV]


def test_batch_norm_and_shortcut_are_the_epilogue():
    def block():
        return residual(conv(70, padding="same", pad_values=1.0), clip, norm())

    assert converted_kinds(network(IMAGE, block(), block(), block(), layers.ReLU())) == [SAT] * 3


def test_a_broadcast_addition_is_no_shortcut():
    model = network(IMAGE, lambda x: conv(70)(x) + tf.reduce_mean(x, [1, 2], keepdims=True))
    assert "ADD" in converted_kinds(model)


def test_a_tensor_that_is_also_an_output_stays_in_float():
    model = network(IMAGE, conv(8), norm(), lambda x: [conv(4)(x), x])
    assert converted_kinds(model) == [CONV, CONV]


@pytest.mark.parametrize("slope", [0.25, -0.25])
def test_prelu_fuses_only_where_it_keeps_the_order(slope):
    activation = layers.PReLU(shared_axes=[1, 2])
    model = network(IMAGE, conv(8), norm(), activation, norm(), conv(4))
    activation.set_weights([np.full((1, 1, 8), slope)])
    assert ("PRELU" in converted_kinds(as_settled(model))) == (slope < 0)


def as_settled(model):
    model(samples(model), training=True)
    return model


def test_padding_before_the_sign_becomes_padding_with_ones():
    model = network(IMAGE, conv(8), norm(), layers.ZeroPadding2D(((0, 2), (1, 0))), conv(4))
    assert converted_kinds(model) == [CONV, CONV]


def test_a_shared_sign_is_packed_once_and_unpacked_for_an_output():
    def branches(x):
        signs = lq.quantizers.SteSign()(x)
        flat = dense(3, input_quantizer=None)(layers.Flatten()(signs))
        return [conv(4, input_quantizer=None)(signs), signs, conv(5, 1, input_quantizer=None)(signs), flat]

    found = converted_kinds(network(IMAGE, conv(8), norm(), branches))
    assert sorted(found) == sorted([CONV] * 4 + [ops.UNPACK, RESHAPE])


@pytest.mark.parametrize(
    ("between", "stays_packed"),
    [
        (lambda x: tf.transpose(x, [0, 2, 1, 3]), True),
        (lambda x: tf.pad(x, [[0, 0], [1, 0], [2, 1], [0, 0]], constant_values=-1.0), True),
        (lambda x: tf.pad(x, [[0, 0], [0, 0], [0, 0], [3, 2]]), True),
        (lambda x: tf.concat([x, x], 2), True),
        (lambda x: tf.concat([x, x], 3), True),
        (lambda x: tf.transpose(x, [0, 3, 2, 1]), False),
        (lambda x: tf.concat([x[..., :5], x], 3), False),
        (lambda x: layers.UpSampling2D()(x), False),
    ],
    ids=[
        "transpose",
        "pad",
        "pad_channels",
        "join_width",
        "join_channels",
        "transpose_channels",
        "join_odd",
        "upsample",
    ],
)
def test_a_sign_apart_from_its_convolution(between, stays_packed):
    model = network(IMAGE, conv(32), norm(), lq.quantizers.SteSign(), between, conv(4, input_quantizer=None))
    found = converted_kinds(model)
    assert found.count(CONV) == 2
    assert (ops.UNPACK not in found and "SIGN" not in found) == stays_packed


def test_a_shared_layer_stores_its_weights_once():
    def convert_with(steps):
        return convert_quietly(network((4, 4, 256), *steps))

    shared = conv(256, padding="same")
    assert len(convert_with([residual(shared), residual(shared)])) < 1.1 * len(convert_with([residual(shared)]))


def test_inputs_and_outputs_keep_their_names_and_order():
    z, a, m = (keras.Input((size,), name=name) for size, name in [(40, "z"), (9, "a"), (5, "m")])
    outputs = [dense(3, name="y")(z), layers.Dense(4, name="b")(m), dense(2, name="x")(layers.concatenate([a, z]))]
    model = as_if_trained(keras.Model([z, a, m], outputs))
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    converted = read(flatbuffer)
    assert [x.name for x in converted.main.inputs] == ["z", "a", "m"]
    assert [y.name for y in converted.main.outputs] == ["y", "b", "x"]
    assert converted.signatures[0].inputs == {"z": 0, "a": 1, "m": 2}
    assert converted.signatures[0].outputs == {"y": 0, "b": 1, "x": 2}


def test_an_output_may_be_an_input_or_be_repeated():
    converted_kinds(network((40,), lambda x: [x, (y := dense(3)(x)), y]))


@pytest.mark.parametrize(
    ("before", "expected"),
    [
        (lambda x: tf.nn.relu6(x * [0.3, 2, 7] + [1, -1, 0.1]), ["MAX_POOL_2D", "MUL", "ADD"]),
        (lambda x: x * [0.3, -2, 7] + [1, -1, 0.1], ["MUL", "MAX_POOL_2D", "ADD"]),
        (lambda x: x + np.arange(8 * 9 * 3.0).reshape(8, 9, 3), ["ADD", "MAX_POOL_2D"]),
    ],
    ids=["rising", "one channel falls", "differs by pixel"],
)
def test_a_float_pool_goes_before_what_keeps_the_order(before, expected):
    model = network((8, 9, 3), before, layers.MaxPool2D(3, 2, padding="same"))
    assert converted_kinds(model)[:3] == expected


def grown(channels):
    return lambda x: layers.concatenate([x, conv(channels, padding="same")(norm()(x))])


def float_concatenations(flatbuffer):
    """The shape of each one's output."""
    joins = (op.output for op in read(flatbuffer).main.ops() if op.kind == "CONCATENATION")
    return [x.shape[1:] for x in joins if x.dtype == np.float32]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (lambda: [grown(32), grown(64), grown(5)], [(6, 4, 133)]),
        (lambda: [grown(32), grown(32), norm(), layers.MaxPool2D()], [(6, 4, 96)]),
        (lambda: [grown(32), grown(5), layers.MaxPool2D(3, 2, "same")], [(3, 2, 69)]),
        (lambda: [grown(32), grown(5), layers.AvgPool2D(3, 2, "same")], [(3, 2, 69)]),
        (lambda: [grown(32), lambda x: layers.concatenate([x, conv(3, 1)(x), x])], [(6, 4, 131)]),
        (lambda: [grown(32) for _ in range(18)], [(6, 4, 544), (6, 4, 608)]),
        (lambda: [grown(5), grown(32), grown(32)], [(6, 4, 69), (6, 4, 101)]),
        (lambda: [grown(32), lambda x: [x, grown(32)(x)]], [(6, 4, 64), (6, 4, 96)]),
        (lambda: [grown(32), lambda x: layers.concatenate([x, conv(64, 1)(x)], 1)], [(6, 4, 64), (12, 4, 64)]),
    ],
    ids=["stage", "falling scales", "max", "average", "read twice", "long", "part of a word", "output", "along rows"],
)
def test_a_dense_stage_joins_its_floats_once(steps, expected):
    model = network((6, 4, 32), *steps())
    flatbuffer = convert_quietly(model)
    assert float_concatenations(flatbuffer) == expected
    assert_equals_keras(model, flatbuffer)
