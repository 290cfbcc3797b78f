"""The pools between blocks, with the blurs and batch norms after them, equal Keras."""

import numpy as np
import pytest

import bnnconv
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.verification import verify
from networks import ONES, conv, converted_kinds, kinds, layers, network, norm, residual, samples, tampered, tf

POOL, DEPTHWISE = ops.REAL_POOL, "DEPTHWISE_CONV_2D"


def blur(size=3, **options):
    return layers.DepthwiseConv2D(size, **({"strides": 2, "padding": "same", "name": "blur"} | options))


FUSED = {
    "alone": lambda: ((9, 10, 16), [layers.MaxPool2D((3, 2), 2, "same")]),
    "a blur": lambda: ((12, 11, 40), [layers.MaxPool2D(2, 1), blur(use_bias=False)]),
    "any size": lambda: ((None, None, 17), [layers.MaxPool2D(2, 1, "same"), blur(5, activation="relu6"), norm()]),
    "strips": lambda: ((5, 40, 200), [layers.MaxPool2D((1, 2), 1), blur(strides=1), norm(), layers.ReLU()]),
    "a pad": lambda: ((9, 9, 16), [layers.MaxPool2D(2, 1), layers.ZeroPadding2D(1), blur(padding="valid")]),
    "a batch norm": lambda: ((8, 8, 24), [layers.MaxPool2D(), norm(), layers.ReLU()]),
}


@pytest.mark.parametrize("name", FUSED)
def test_one_op_does_it_all(name):
    shape, stages = FUSED[name]()
    assert converted_kinds(network(shape, *stages)) == [POOL]


NEAR_MISSES = {
    "few channels": lambda: (15, [layers.MaxPool2D(2, 1), blur()], ["MAX_POOL_2D", DEPTHWISE]),
    "a bare 3x3": lambda: (16, [layers.MaxPool2D(3, 2)], ["MAX_POOL_2D"]),
    "a large pool": lambda: (16, [layers.MaxPool2D(9, 1)], ["MAX_POOL_2D"]),
    "a multiplier": lambda: (16, [layers.MaxPool2D(), blur(depth_multiplier=2)], [POOL, DEPTHWISE]),
    "dilation": lambda: (16, [layers.MaxPool2D(), blur(strides=1, dilation_rate=2, use_bias=False)], [POOL, DEPTHWISE]),
    "a pad of ones": lambda: (
        16,
        [layers.MaxPool2D(), lambda x: tf.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=1), blur()],
        [POOL, "PADV2", DEPTHWISE],
    ),
    "a shortcut": lambda: (16, [layers.MaxPool2D(), residual(blur(strides=1))], [POOL, DEPTHWISE, "ADD"]),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_what_it_cannot_do_stays_a_builtin(name):
    channels, stages, expected = NEAR_MISSES[name]()
    assert converted_kinds(network((12, 12, channels), *stages)) == expected


def test_format_1_keeps_the_builtins():
    model = network((8, 8, 16), layers.MaxPool2D(2, 1), blur())
    assert converted_kinds(model, format_version=1) == ["MAX_POOL_2D", DEPTHWISE]


def test_a_fault_in_a_blur_is_blamed_on_it():
    model = network((8, 8, 16), layers.MaxPool2D(2, 1), blur(), layers.Conv2D(8, 1))
    flatbuffer, x = bnnconv.convert(model), samples(model)
    assert verify(model, flatbuffer, x).is_exact
    broken = tampered(flatbuffer, "blur", lambda op: setattr(op["filter"], "data", op["filter"].value[::-1].copy()))
    assert verify(model, broken, x).divergence.layers == ("blur",)


def dense_stage():
    def block(x):
        return layers.concatenate([x, conv(32, **ONES)(norm()(x))])

    return network((8, 8, 32), layers.Conv2D(32, 1), block, block, layers.MaxPool2D(), norm(), layers.ReLU())


def test_a_densenet_transition_works_on_each_part():
    found = converted_kinds(dense_stage())
    assert found.count(POOL) == 3
    assert not {"MUL", "ADD", "RELU"} & set(found)


@pytest.mark.filterwarnings("ignore:int8")
def test_an_int8_densenet_stage_is_joined_only_after_its_pool():
    model = dense_stage()
    x = samples(model, 16)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    joined = [op.output for op in read(flatbuffer).ops() if op.kind == "CONCATENATION"]
    assert [y.shape[1:] for y in joined if y.dtype == np.int8] == [(4, 4, 96)]
    assert verify(model, flatbuffer, x).divergence is None


@pytest.mark.parametrize(("size", "kind"), [(8, DEPTHWISE), (7, "AVERAGE_POOL_2D"), (None, "AVERAGE_POOL_2D")])
def test_an_int8_average_is_a_convolution_unless_it_may_be_padded(size, kind):
    model = network((size, size, 16), layers.Conv2D(16, 1), layers.AvgPool2D(padding="same"), layers.Conv2D(8, 1))
    x = samples(model, 32)
    flatbuffer = bnnconv.convert(model, calibration_data=x)
    assert kinds(flatbuffer) == [ops.QUANTIZE, "CONV_2D", kind, "CONV_2D", ops.DEQUANTIZE]
    expected = np.asarray(model(x))
    assert np.std(bnnconv.Interpreter(flatbuffer).predict(x) - expected) < 0.04 * np.std(expected)
