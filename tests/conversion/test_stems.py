"""A first layer and what follows it become one op, which equals Keras."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.verification import verify
from networks import (
    ONES,
    assert_equals_keras,
    chained,
    conv,
    conv1d,
    convert_quietly,
    converted_kinds,
    keras,
    kinds,
    layers,
    network,
    norm,
    residual,
    samples,
    tf,
)

STEM, BINARY = ops.REAL_CONV, ops.BCONV


def signs(filters, size, **options):
    return lq.layers.QuantConv2D(filters, size, kernel_quantizer="ste_sign", use_bias=False, **options)


def resnet_stem():
    return [layers.Conv2D(32, 7, 2, "same"), norm(), layers.ReLU(), layers.MaxPool2D(3, 2, "same"), norm()]


def as_pytorch_pads():
    lowest = [lambda x: tf.pad(x, [[0, 0], [1, 1], [1, 1], [0, 0]], constant_values=-np.inf), layers.MaxPool2D(3, 2)]
    return [layers.ZeroPadding2D(3), layers.Conv2D(32, 7, 2), norm(), layers.ReLU(), *lowest, norm()]


CASES = {
    "pytorch": ((37, 40, 3), lambda: [*as_pytorch_pads(), residual(conv(32, **ONES), norm())], [STEM, BINARY]),
    "resnet": ((37, 40, 3), lambda: [*resnet_stem(), residual(conv(32, **ONES), norm())], [STEM, BINARY]),
    "pool, then norm": ((20, 22, 1), lambda: [signs(12, 3), layers.MaxPool2D(), norm(), conv(8)], [STEM, BINARY]),
    "norm, then pool": ((20, 22, 3), lambda: [signs(40, 5), norm(), layers.MaxPool2D(), conv(8)], [STEM, BINARY]),
    "bounded": ((9, 12, 2), lambda: [layers.Conv2D(9, 3), layers.ReLU(0.7), norm(), conv(8)], [STEM, BINARY]),
    "depthwise": ((31, 45, 3), lambda: [layers.DepthwiseConv2D(11, 4), norm(), conv(8, 1)], [STEM, BINARY]),
    "padded with ones": ((9, 12, 3), lambda: [signs(5, 3, dilation_rate=2, **ONES), norm()], [STEM]),
    "open size": ((None, None, 3), lambda: [layers.ZeroPadding2D(2), layers.Conv2D(6, 4), layers.MaxPool2D()], [STEM]),
    "column": ((40, 1, 3), lambda: [layers.Conv2D(6, (5, 1)), norm(), layers.MaxPool2D((3, 1))], [STEM]),
    "two pools": (
        (20, 22, 1),
        lambda: [layers.Conv2D(4, 3), layers.MaxPool2D(), layers.MaxPool2D()],
        [STEM, "MAX_POOL_2D"],
    ),
    "many channels": ((9, 12, 16), lambda: [layers.Conv2D(8, 3)], ["CONV_2D"]),
    "narrow": ((12, 5, 3), lambda: [layers.Conv2D(8, 3)], ["CONV_2D"]),
}


@pytest.mark.parametrize(("shape", "steps", "expected"), CASES.values(), ids=CASES)
def test_a_stem_is_one_op(shape, steps, expected):
    assert converted_kinds(network(shape, *steps())) == expected


@pytest.mark.parametrize("length", [200, None])
def test_a_sequence_needs_no_reshape_between_its_layers(length):
    steps = [layers.Conv1D(8, 5), layers.MaxPool1D(4), norm(), conv1d(6, 5), layers.MaxPool1D(3), norm(), conv1d(2)]
    x = keras.Input((length, 1))
    model = keras.Model(x, chained(x, steps))
    x = samples(network((200, 1), *steps))  # which sets the weights
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer, x)
    found = kinds(flatbuffer)
    assert found[found.index(STEM) :][:4] == [STEM, BINARY, ops.MAX_POOL, BINARY]


def test_whole_pixels_on_a_threshold_keep_their_signs():
    """With no batch norm, many sums of whole numbers are exactly 0, where any rounding would flip the sign."""
    model = network((40, 40, 3), signs(32, 7, strides=2), conv(8))
    x = np.random.default_rng(0).integers(-1, 2, (2, 40, 40, 3)).astype(np.float32)
    flatbuffer = convert_quietly(model)
    assert kinds(flatbuffer) == [STEM, BINARY]
    np.testing.assert_array_equal(bnnconv.Interpreter(flatbuffer).predict(x), model(x))


def test_format_1_keeps_the_builtin():
    assert converted_kinds(network((20, 22, 3), *resnet_stem()), format_version=1)[0] == "CONV_2D"


@pytest.mark.parametrize(
    ("case", "input_type", "stem_type"),
    [
        ("resnet", "float32", "int8"),
        ("pytorch", "float32", "int8"),
        ("resnet", "uint8", "int8"),
        ("norm, then pool", "float32", "int8"),
        ("pool, then norm", "float32", "float32"),
        ("depthwise", "int8", "int8"),
    ],
)
def test_a_calibrated_stem_is_int8_where_that_pays(case, input_type, stem_type):
    shape, steps, _ = CASES[case]
    model = network(shape, *steps())
    x = samples(model, 16)
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(bnnconv.ConversionWarning)  # a random network's last output proves little
        flatbuffer = bnnconv.convert(model, calibration_data=x, input_type=input_type)
    (stem,) = (op for op in read(flatbuffer).main.ops() if op.kind == STEM)
    assert stem[0].dtype == stem_type
    assert not {"PAD", "PADV2", "MAX_POOL_2D", ops.THRESHOLD} & set(kinds(flatbuffer))
    assert verify(model, flatbuffer, x).divergence is None
