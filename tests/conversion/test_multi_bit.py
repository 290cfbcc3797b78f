"""Ternary and 2-bit layers run packed, and equal Keras."""

import json

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv import training
from bnnconv.cli import main
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.verification import verify
from networks import (
    assert_equals_keras,
    clip,
    conv,
    conv1d,
    convert_quietly,
    converted_kinds,
    dense,
    depthwise,
    fake_quant,
    float_layers,
    layers,
    network,
    norm,
    residual,
    samples,
    tampered,
    tf,
)

CONV, THRESHOLD = ops.MULTI_BIT_CONV, ops.MULTI_THRESHOLD
INPUTS = {
    "binary": (lambda: "ste_sign", 2),
    "ternary": (lambda: lq.quantizers.SteTern(0.4), 3),
    "unsigned": (lambda: lq.quantizers.DoReFa(2), 4),
    "signed": (lambda: lambda x: tf.clip_by_value(tf.round(x / 0.7), -2, 1) * 0.7, 4),
    "fake": (lambda: fake_quant(1.5, low=0.0, num_bits=2), 4),
}
WEIGHTS = {
    "binary": (lambda: "ste_sign", 2),
    "ternary": (lambda: lq.quantizers.SteTern(0.15), 3),
    "four": (lambda: lq.quantizers.DoReFa(2, mode="weights"), 4),
}


def quantizers(inputs="ternary", weights="ternary"):
    return {"input_quantizer": INPUTS[inputs][0](), "kernel_quantizer": WEIGHTS[weights][0]()}


@pytest.mark.parametrize(
    ("inputs", "weights"),
    [
        *(("binary", name) for name in ("ternary", "four")),
        *((name, weights) for name in ("ternary", "unsigned") for weights in WEIGHTS),
        ("signed", "ternary"),
        ("fake", "binary"),
    ],
)
def test_only_planes_pass_between_layers(inputs, weights):
    first, second = (conv(40, padding="same", **quantizers(inputs, weights)) for _ in range(2))
    last = dense(8, **quantizers(inputs, weights))
    model = network((8, 8, 24), first, norm(), second, layers.MaxPool2D(), norm(), layers.Flatten(), last)
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    entry, *others = read(flatbuffer).ops()
    assert entry.kind in ops.THRESHOLDS
    assert [op.kind for op in others] == [CONV, CONV, ops.MAX_POOL, ops.RESHAPE, CONV]
    assert (others[0].options["planes"] + 1, others[0].options["weight_levels"]) == (
        INPUTS[inputs][1],
        WEIGHTS[weights][1],
    )
    assert 8 * others[0]["filter"].value.nbytes <= 2 * 40 * 224  # 216 weights fill 7 words


def shifted(weights):
    return tf.clip_by_value(tf.round(weights / 0.2), -2, 1) * 0.2


LAYERS = {
    "strided": lambda: ((9, 9, 20), [conv(8, (3, 2), strides=2, padding="same", **quantizers("unsigned"))]),
    "grouped": lambda: ((6, 6, 24), [conv(12, groups=3, padding="same", use_bias=True, **quantizers())]),
    "dilated": lambda: ((None, None, 8), [conv(8, dilation_rate=2, padding="same", pad_values=1.0, **quantizers())]),
    "depthwise": lambda: ((6, 6, 24), [depthwise(input_quantizer="ste_tern", depthwise_quantizer="ste_tern")]),
    "1-D": lambda: (
        (20, 8),
        [conv1d(8, padding="causal", **quantizers()), layers.MaxPool1D(), norm(), conv1d(4, **quantizers())],
    ),
    "weights from -2 to 1": lambda: (
        (6, 6, 8),
        [conv(8, padding="same", **quantizers() | {"kernel_quantizer": shifted})],
    ),
    "after a binary layer": lambda: (
        (6, 6, 256),
        [conv(8), clip, norm(), conv(8, **quantizers("unsigned")), norm(), conv(4, 1)],
    ),
    "a bare sign on sums": lambda: ((6, 6, 8), [conv(8), conv(8, input_quantizer=tf.sign)]),
}


@pytest.mark.parametrize("name", LAYERS)
def test_kinds_of_layer(name):
    shape, stages = LAYERS[name]()
    model = network(shape, *stages)
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    assert not float_layers(flatbuffer)


@pytest.mark.parametrize("inputs", ["ternary", "unsigned"])
def test_a_first_layer_writes_planes(inputs):
    stem = [layers.Conv2D(40, 3), norm(), layers.MaxPool2D(), norm()]
    model = network((20, 20, 3), *stem, conv(8, **quantizers(inputs)))
    assert converted_kinds(model) == [ops.REAL_CONV, CONV]


@pytest.mark.parametrize("inputs", ["ternary", "unsigned"])
def test_planes_pass_through_a_concatenation(inputs):
    def branches(x):
        return layers.concatenate([conv(n, padding="same", **quantizers(inputs))(x) for n in (64, 32, 5)])

    model = network((None, None, 8), branches, norm(), conv(8, **quantizers(inputs)))
    flatbuffer = convert_quietly(model)
    assert_equals_keras(model, flatbuffer)
    assert [op.output.dtype for op in read(flatbuffer).ops() if op.output.dtype != np.int32] == [np.float32]


@pytest.fixture(scope="module")
def resnet():
    blocks = [residual(conv(32, padding="same", name=name, **quantizers()), norm()) for name in ("first", "second")]
    return network((12, 12, 3), layers.Conv2D(32, 3, name="stem"), norm(), *blocks, layers.Conv2D(4, 1))


def test_shortcuts_are_fused(resnet):
    assert converted_kinds(resnet) == [ops.REAL_CONV, THRESHOLD, CONV, THRESHOLD, CONV, "CONV_2D"]


@pytest.mark.filterwarnings("ignore:int8")
def test_calibration_makes_the_trunk_int8(resnet):
    x = samples(resnet, 16)
    flatbuffer = bnnconv.convert(resnet, calibration_data=x)
    assert [op.output.dtype for op in read(flatbuffer).ops() if op.kind == CONV] == [np.int8] * 2
    flipped = [block.difference.flipped for block in verify(resnet, flatbuffer, x).blocks]
    assert 0 < max(filter(None, flipped)) < 0.05
    assert np.corrcoef(bnnconv.Interpreter(flatbuffer).predict(x).ravel(), np.ravel(resnet(x)))[0, 1] > 0.95


def test_a_fault_is_blamed_on_its_layer(resnet):
    flatbuffer, x = convert_quietly(resnet), samples(resnet)
    assert verify(resnet, flatbuffer, x).is_exact
    broken = tampered(flatbuffer, "first", lambda op: op.options.update(pad_value=2))
    assert verify(resnet, broken, x).divergence.layers == ("first",)


@pytest.mark.parametrize("options", [{"target": "lce"}, {"format_version": 1}])
def test_where_there_is_no_such_op_the_layer_stays_in_float(resnet, options):
    with pytest.warns(bnnconv.ConversionWarning, match="stays in float: .*more than two values"):
        flatbuffer = bnnconv.convert(resnet, **options)
    assert {"first", "second"} <= float_layers(flatbuffer)
    assert_equals_keras(resnet, flatbuffer)


def test_uneven_levels_stay_in_float():
    model = network((6, 6, 8), conv(8, input_quantizer=lambda x: tf.where(x < 0, -0.3, tf.where(x < 1, 0.0, 1.0))))
    with pytest.warns(bnnconv.ConversionWarning, match="stays in float"):
        assert_equals_keras(model, bnnconv.convert(model))


def test_training_adds_no_clip(resnet):
    assert not any(isinstance(layer, training.Clip) for layer in training.add_clipping(resnet).layers)


def test_the_report_and_inspect_show_the_bits(resnet, tmp_path, capsys):
    resnet.save(tmp_path / "model.h5")
    assert main(["convert", str(tmp_path / "model.h5"), "-o", str(tmp_path / "model.tflite")]) == 0
    assert "ternary inputs, ternary weights" in capsys.readouterr().out
    assert main(["inspect", str(tmp_path / "model.tflite"), "--json"]) == 0
    layer = next(layer for layer in json.loads(capsys.readouterr().out)["layers"] if layer["name"] == "first")
    assert (layer["inputs"][0]["type"], layer["inputs"][0]["shape"][-1], layer["weight_levels"]) == ("ternary", 32, 3)
    assert not layer["binary"]
