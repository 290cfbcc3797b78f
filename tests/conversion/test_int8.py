"""The int8 flow from calibration data."""

import itertools
import logging
import sys

import numpy as np
import pytest

import bnnconv
from bnnconv import ConversionError
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.verification import verify
from networks import (
    FLOAT_LAYERS,
    ONES,
    as_if_trained,
    clip,
    conv,
    conv1d,
    convert_quietly,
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


def float_ops(flatbuffer):
    """The ops that read or write a float activation."""

    def is_float(tensor):
        return tensor and tensor.data is None and tensor.dtype == np.float32

    return [op.kind for op in read(flatbuffer).main.ops() if any(map(is_float, [*op.inputs, *op.outputs]))]


def errors(model, flatbuffer, x):
    """The relative RMS error, and the share of flipped signs."""
    lossy, exact = bnnconv.Interpreter(flatbuffer).predict(x), model(x).numpy()
    return np.linalg.norm(lossy - exact) / np.linalg.norm(exact), np.mean((lossy < 0) != (exact < 0))


def projected(x):
    shortcut = norm()(layers.Conv2D(96, 1, use_bias=False)(layers.AvgPool2D()(x)))
    return shortcut + norm()(clip(conv(96, strides=2, **ONES)(x)))


def pooled_and_padded(x):
    shortcut = tf.pad(layers.MaxPool2D()(x), [[0, 0], [0, 0], [0, 0], [8, 8]])
    return shortcut + norm()(conv(80, strides=2, padding="same")(x))


def hard_tanh(x):
    return tf.clip_by_value(x, -1, 1)


BLOCKS = {
    "clipped": lambda: [residual(conv(64, **ONES), clip, norm())],
    "unclipped": lambda: [residual(conv(64, 5, padding="same"), norm())],
    "relu_before_norm": lambda: [residual(conv(64, activation="relu", **ONES), norm())],
    "relu_after_addition": lambda: [residual(conv(64, use_bias=True, **ONES), clip, norm()), layers.ReLU()],
    "hard_tanh": lambda: [residual(conv(64, **ONES), clip, norm()), hard_tanh],
    "hard_tanh_after_norm": lambda: [residual(conv(64, **ONES), clip, norm(), hard_tanh)],
    "hard_tanh_classifier": lambda: [
        conv(16),
        layers.MaxPool2D(),
        norm(),
        hard_tanh,
        layers.Flatten(),
        layers.Dense(10),
    ],
    "projected": lambda: [projected],
    "pooled_and_padded": lambda: [pooled_and_padded],
    "stem": lambda: [layers.Conv2D(32, 3, 2, "same"), norm(), layers.ReLU(), layers.MaxPool2D(3, 2, "same"), norm()],
    "separable": lambda: [
        layers.Conv2D(16, 3, activation="relu"),
        norm(),
        layers.SeparableConv2D(8, 3, padding="same"),
    ],
    "relu6": lambda: [lambda x: 3 * x, layers.Conv2D(16, 1), layers.ReLU(6.0), layers.Conv2D(8, 3, padding="same")],
    "classifier": lambda: [layers.Conv2D(4, 3), layers.Flatten(), layers.Dense(10)],
    "addition": lambda: [layers.Conv2D(16, 1), residual(layers.Conv2D(16, 3, padding="same"))],
}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_is_close_to_keras_on_unseen_data(name):
    model = network((12, 12, 64), *BLOCKS[name]())
    flatbuffer = convert_quietly(model, calibration_data=samples(model, 32, seed=2))
    error, flips = errors(model, flatbuffer, samples(model))
    assert 0 < error < 0.05
    assert flips < 0.02
    assert not (FLOAT_LAYERS | {"ADD"}) & set(float_ops(flatbuffer))


@pytest.mark.parametrize(
    ("shape", "stem", "is_unfolded"),
    [
        ((15, 40, 3), lambda: [layers.Conv2D(16, 7, 2, "same")], True),
        ((None, None, 1), lambda: [layers.Conv2D(16, (2, 5), (1, 3), activation="relu")], True),
        ((9, 30, 3), lambda: [layers.ReLU(), layers.Conv2D(16, (3, 4), padding="same", dilation_rate=(2, 1))], True),
        ((50, 1), lambda: [layers.Conv1D(16, 9, padding="same")], True),
        ((9, 30, 3), lambda: [layers.Conv2D(16, 3, dilation_rate=2)], False),
        ((9, 30, 3), lambda: [layers.Conv2D(18, 3, groups=3)], False),
        ((9, 30, 8), lambda: [layers.Conv2D(16, 3)], False),
        ((9, 30, 3), lambda: [layers.Conv2D(16, (3, 1))], False),
    ],
)
def test_in_format_1_a_stem_on_few_channels_is_unfolded(shape, stem, is_unfolded, monkeypatch):
    model = network(shape, *stem())
    exact, x = bnnconv.convert(model, format_version=1), samples(model, open_size=30)
    flatbuffer = convert_quietly(exact, calibration_data=x, format_version=1)
    assert (ops.UNFOLD in kinds(flatbuffer)) == is_unfolded
    assert bnnconv.convert(flatbuffer, format_version=1) == flatbuffer
    monkeypatch.setattr(sys.modules["bnnconv.passes.finish.unfold_stems"], "_gains", lambda _: False)
    plain = bnnconv.Interpreter(convert_quietly(exact, calibration_data=x, format_version=1))
    np.testing.assert_array_equal(bnnconv.Interpreter(flatbuffer).predict(x), plain.predict(x))


def test_a_residual_trunk_is_one_op_a_block_and_gains_no_clip():
    blocks = [residual(conv(64, **ONES), *[clip] * (i % 2), norm()) for i in range(4)]
    model = network((8, 8, 64), *blocks)
    flatbuffer = bnnconv.convert(model, calibration_data=samples(model))
    assert kinds(flatbuffer) == [ops.QUANTIZE, *[ops.BCONV, ops.BCONV_SAT] * 2, ops.DEQUANTIZE]
    assert float_ops(flatbuffer) == [ops.QUANTIZE, ops.DEQUANTIZE]


@pytest.mark.filterwarnings("ignore:int8 output")  # a deep random network amplifies each flipped sign
@pytest.mark.parametrize("activation", [hard_tanh, tf.nn.relu6])
def test_an_activation_with_two_bounds_costs_no_pass(activation):
    def block(shift):
        return [residual(lambda x: x - shift, conv(32, **ONES), clip, norm()), lambda x: activation(x)]

    stem = [layers.Conv2D(32, 3), norm(), lambda x: activation(4 * x)]
    model = network((12, 12, 8), *stem, *block(0.25), layers.AvgPool2D(), *block(0), *block(0))
    assert ops.RESCALE not in kinds(bnnconv.convert(model, calibration_data=samples(model)))


def test_rounding_builds_no_bias_along_a_trunk():
    """Every block reads the input's signs, so the error is the rounding's alone."""

    def trunk(x):
        y = x
        for _ in range(16):
            y = y + norm()(conv(32, **ONES)(x))
        return y

    model = network((8, 8, 32), trunk)
    x = samples(model, 16)
    lossy, exact = bnnconv.Interpreter(convert_quietly(model, calibration_data=x)).predict(x), model(x).numpy()
    assert abs(np.mean(lossy - exact)) < 0.1 * np.std(lossy - exact)


def test_rounding_the_weights_adds_no_bias_after_a_relu():
    model = network((8, 8, 256), layers.ReLU(), layers.Conv2D(16, 1))
    x = samples(model, 16)
    error = bnnconv.Interpreter(convert_quietly(model, calibration_data=x)).predict(x) - model(x).numpy()
    assert (np.abs(error.mean(axis=(0, 1, 2))) < 0.2 * error.std(axis=(0, 1, 2))).all()


def test_entering_a_trunk_flips_no_sign_though_it_ends_in_a_relu():
    model = network((8, 8, 64), *(residual(conv(64, **ONES), norm()) for _ in "ab"), layers.ReLU())
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    entry = read(flatbuffer).main.ops()[0]
    stored = ops.run(ops.QUANTIZE, [x, entry["multiplier"].value, entry["offset"].value], {}, np.int8)
    np.testing.assert_array_equal(stored < 0, x < 0)
    assert np.mean(bnnconv.Interpreter(flatbuffer).predict(x) == 0) > 0.3


@pytest.mark.parametrize("pool", [[], [layers.MaxPool2D]], ids=["direct", "pooled"])
def test_calibration_takes_a_stem_straight_into_a_declared_trunk(pool):
    def declared(x):
        return tf.clip_by_value(tf.floor(16 * x), -128, 127) / 16

    model = network(
        (8, 8, 3), layers.Conv2D(32, 3), *(make() for make in pool), norm(), declared, lambda x: [x, conv(4)(x)]
    )
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x, input_type="int8")
    assert ops.QUANTIZE not in kinds(flatbuffer)
    assert (ops.RESCALE in kinds(flatbuffer)) == bool(pool)
    error = bnnconv.Interpreter(flatbuffer).predict(x)[0] - model(x)[0].numpy()
    assert np.abs(error).mean() < 1 / 32


def test_sums_keep_their_signs_through_a_concatenation():
    """Many of them are exactly 0."""
    model = network((8, 8, 6), lambda x: layers.concatenate([conv(5, 1)(x), conv(7, 1)(x)]), conv(4))
    flatbuffer = convert_quietly(model, calibration_data=samples(model))
    assert errors(model, flatbuffer, samples(model)) == (0, 0)


def improved(x):
    """MeliusNet's block, which adds to the last channels only."""
    return layers.concatenate([x[..., :-16], x[..., -16:] + norm()(conv(16, **ONES)(x))])


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [improved],
        lambda: [lambda x: x[:, 1:, ::2, ::-3]],
        lambda: [lambda x: x - 0.3, layers.PReLU(shared_axes=[1, 2]), lambda x: x + 0.1],
        lambda: [lambda x: x - 20, layers.LeakyReLU(0.1)],
    ],
    ids=["improvement", "slice", "prelu", "all_negative"],
)
def test_slices_and_leaky_activations_stay_int8(steps):
    model = network((8, 8, 64), residual(conv(64, **ONES), norm()), *steps(), lambda x: [x, conv(4, 1)(x)])
    flatbuffer, x = bnnconv.convert(model, calibration_data=samples(model, 32, seed=2)), samples(model)
    assert set(float_ops(flatbuffer)) <= {ops.QUANTIZE, ops.DEQUANTIZE, ops.BCONV}
    lossy, exact = bnnconv.Interpreter(flatbuffer).predict(x)[0], model(x)[0].numpy()
    assert np.linalg.norm(lossy - exact) < 0.1 * np.linalg.norm(exact - exact.mean())


def test_a_concatenating_trunk_keeps_small_channels_beside_large_ones():
    def grow(x):
        return layers.concatenate([x, conv(32, padding="same")(norm()(x))])

    model = network((8, 8, 8), layers.Conv2D(64, 1), lambda x: 0.3 * x, grow, grow)
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    assert float_ops(flatbuffer) == [ops.QUANTIZE, ops.DEQUANTIZE]
    lossy, exact = bnnconv.Interpreter(flatbuffer).predict(x)[..., :64], model(x).numpy()[..., :64]
    assert np.linalg.norm(lossy - exact) < 0.03 * np.linalg.norm(exact)


def test_a_one_dimensional_trunk_of_open_length():
    model = network((None, 8), layers.Conv1D(40, 3), *(residual(conv1d(40, padding="causal"), norm()) for _ in "ab"))
    flatbuffer = bnnconv.convert(model, calibration_data=(samples(model, open_size=n) for n in (20, 31)))
    assert not (FLOAT_LAYERS | {"ADD", ops.BCONV}) & set(float_ops(flatbuffer))
    assert errors(model, flatbuffer, samples(model, open_size=50))[0] < 0.2


@pytest.fixture(scope="module")
def classifier():
    steps = [layers.Conv2D(32, 3, padding="same"), norm(), residual(conv(32, **ONES), clip, norm())]
    return network((8, 8, 3), *steps, layers.GlobalAvgPool2D(), layers.Dense(5, activation="softmax"))


@pytest.fixture(scope="module")
def exact_file(classifier):
    return bnnconv.convert(classifier)


def test_every_form_of_data_gives_the_same_file(classifier, exact_file):
    x, name = samples(classifier, 4), classifier.input_names[0]
    dataset = tf.data.Dataset.from_tensor_slices((x, np.arange(4)))
    forms = [
        *(x.astype(np.float64), x.tolist(), np.asfortranarray(x), tf.constant(x), [x], {name: x}),
        *(list(x), [x[:1], x[1:]], dataset, dataset.batch(3), iter(x), lambda: ([sample[None]] for sample in x)),
    ]
    expected = bnnconv.Interpreter(bnnconv.convert(exact_file, calibration_data=x)).predict(x)
    for form in forms:
        actual = bnnconv.Interpreter(bnnconv.convert(exact_file, calibration_data=form)).predict(x)
        np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_one_sample_and_endless_data(classifier, exact_file):
    x = samples(classifier, 64)
    for data in (x[0], itertools.repeat(x)):
        assert ops.DEQUANTIZE in kinds(bnnconv.convert(exact_file, calibration_data=data))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.zeros((0, 8, 8, 3)), "no samples"),
        ([], "no samples"),
        (np.zeros((2, 3, 8, 8)), "channels first"),
        (np.zeros((2, 8, 9, 3)), r"shape \(2, 8, 9, 3\)"),
        (np.full((2, 8, 8, 3), np.nan), "NaN"),
        ("images/", "must be an array"),
        ({"other": np.zeros((2, 8, 8, 3))}, "is missing"),
    ],
)
def test_bad_data_is_explained(exact_file, data, cause):
    with pytest.raises(ConversionError, match=cause):
        bnnconv.convert(exact_file, calibration_data=data)


def test_several_inputs():
    a, b = keras.Input((40,), name="a"), keras.Input((9,), name="b")
    model = as_if_trained(keras.Model([a, b], layers.Dense(6)(layers.concatenate([norm()(dense(8)(a)), b]))))
    x, exact = samples(model, 40), bnnconv.convert(model)
    for data in (x, {"b": x[1], "a": x[0]}, tf.data.Dataset.from_tensor_slices((tuple(x), np.arange(40))).batch(8)):
        assert errors(model, bnnconv.convert(exact, calibration_data=data), x)[0] < 0.05


@pytest.mark.parametrize("dtype", ["uint8", "int8"])
@pytest.mark.parametrize("scaling", [lambda p: p / 255, lambda p: p / 127.5 - 1], ids=["0_to_1", "-1_to_1"])
def test_a_camera_frame_goes_straight_in(classifier, exact_file, dtype, scaling):
    frames = np.clip(128 + 40 * samples(classifier, 32), 9, 240).astype(np.uint8)
    x = scaling(frames.astype(np.float32))
    interpreter = bnnconv.Interpreter(
        bnnconv.convert(exact_file, calibration_data=x, input_type=dtype, output_type=dtype)
    )
    (source,), (result,) = interpreter.get_input_details(), interpreter.get_output_details()
    assert (source["dtype"], result["dtype"]) == (np.dtype(dtype),) * 2
    assert [source["name"], result["name"]] == [*classifier.input_names, *classifier.output_names]
    raw = frames if dtype == "uint8" else (frames.astype(int) - 128).astype(np.int8)
    for data in (raw, x):
        np.testing.assert_allclose(interpreter.predict(data), classifier(x), atol=0.06)


def test_agreement_is_logged(classifier, exact_file, caplog):
    with caplog.at_level(logging.INFO, "bnnconv"):
        convert_quietly(exact_file, calibration_data=samples(classifier, 20))
    assert "of 20 samples" in caplog.text


def test_poor_agreement_warns():
    model = network((40,), layers.Dense(30), *(step for _ in range(4) for step in (dense(64), norm())))
    x = samples(model, 200)
    x[0] *= 300  # leaves the others less than a step
    with pytest.warns(bnnconv.ConversionWarning, match="agrees with the float model"):
        bnnconv.convert(model, calibration_data=x)


def test_labels_beside_the_data_are_ignored(classifier, exact_file):
    x, labels = samples(classifier, 8), np.arange(8) % 3
    expected = bnnconv.convert(exact_file, calibration_data=x, check=False)
    for data in [(x, labels), [x, labels], (x, np.eye(3)[labels], np.ones(8)), (x, labels.tolist()), ([x], labels)]:
        assert bnnconv.convert(exact_file, calibration_data=data, check=False) == expected


def test_a_trunk_is_rescaled_where_it_grows_much_wider():
    blocks = [residual(conv(32, **ONES), norm(), layers.Rescaling(gain)) for gain in (1, 1, 30, 1)]
    model = network((12, 12, 3), layers.Conv2D(32, 3), norm(), *blocks, layers.Conv2D(8, 1))
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    assert kinds(flatbuffer).count(ops.RESCALE) == 1
    assert not verify(model, flatbuffer, x).divergence
