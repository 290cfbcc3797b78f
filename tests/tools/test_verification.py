"""`verify` accepts what is right, whatever its layers, and names the layer that was made wrong."""

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv import frontend
from bnnconv.graph import read, write
from bnnconv.verification import verify
from networks import (
    ONES,
    SIGNS,
    as_if_trained,
    clip,
    conv,
    conv1d,
    dense,
    keras,
    layers,
    network,
    norm,
    residual,
    samples,
    tampered,
)
from random_networks import random_network


def traced(model):
    """Tracing is the slow part, so the tests share it."""
    return write(frontend.import_model(model).model)


def edit(key, function):
    def change(op):
        op[key].data = np.asarray(function(op[key].data.copy()), op[key].dtype)

    return change


def flip_one_weight(weights):
    weights[3, 0] ^= 1
    return weights


@pytest.fixture(scope="module")
def resnet():
    model = network(
        (16, 16, 3),
        *(layers.Conv2D(32, 3, padding="same", name="stem"), norm()),
        *(residual(conv(32, name=name, **ONES), clip, norm()) for name in ("first", "second")),
        *(layers.AveragePooling2D(), layers.Conv2D(48, 1, name="projection"), norm()),
        *(conv(40, name="third", padding="same"), layers.MaxPool2D(), norm()),
        *(layers.Flatten(), dense(64, name="fourth"), norm(), layers.Dense(10, name="head")),
    )
    return traced(model), samples(model, 32)


@pytest.fixture(scope="module")
def exact(resnet):
    return bnnconv.convert(resnet[0])


@pytest.fixture(scope="module")
def calibrated(resnet):
    with pytest.warns(bnnconv.ConversionWarning, match="agrees"):  # end to end, random weights amplify the rounding
        return bnnconv.convert(resnet[0], calibration_data=resnet[1], input_type="uint8", output_type="int8")


def test_an_exact_file_is_compared_layer_by_layer(resnet, exact):
    result = verify(resnet[0], exact, resnet[1])
    assert (result.is_exact, result.may_round, result.divergence) == (True, False, None)
    names = ("stem", "first", "second", "projection", "third", "fourth", "head")
    assert [block.layers for block in result.blocks] == [(name,) for name in names]


def test_a_calibrated_file_is_close_and_not_exact(resnet, calibrated):
    result = verify(resnet[0], calibrated, resnet[1])
    assert (result.is_exact, result.may_round, result.divergence) == (False, True, None)
    trunk = next(block.difference for block in result.blocks if block.layers == ("first",))
    assert 0.002 < trunk.error < 0.05
    assert 0 < trunk.flipped < 0.02


@pytest.mark.parametrize(
    ("layer", "change"),
    [
        ("stem", edit(2, lambda bias: bias + 0.02)),
        ("first", edit("filter", flip_one_weight)),
        ("second", edit("multiplier", lambda multiplier: multiplier * 1.002)),
        ("second", lambda op: op.options.update(pad_value=0)),
        ("projection", edit(1, lambda weights: weights * 1.02)),
        ("third", edit("thresholds", lambda thresholds: thresholds + 2 * (np.arange(40) == 7))),
        ("fourth", edit("filter", flip_one_weight)),
        ("head", edit(2, lambda bias: bias + 0.01)),
    ],
)
def test_a_small_fault_is_blamed_on_its_layer(resnet, exact, layer, change):
    result = verify(resnet[0], tampered(exact, layer, change), resnet[1])
    assert result.divergence.layers == (layer,)
    assert repr(layer) in str(result.divergence)


@pytest.mark.parametrize(
    ("layer", "change"),
    [
        ("first", edit("multiplier", lambda multiplier: multiplier // 2)),
        ("second", edit("filter", lambda weights: weights ^ 1)),
        ("third", edit("thresholds", lambda thresholds: thresholds + 12)),
    ],
)
def test_a_fault_in_an_int8_file_is_blamed_on_its_layer(resnet, calibrated, layer, change):
    assert verify(resnet[0], tampered(calibrated, layer, change), resnet[1]).divergence.layers == (layer,)


def test_a_fault_does_not_spread(resnet, exact):
    result = verify(resnet[0], tampered(exact, "third", edit("filter", lambda weights: ~weights)), resnet[1])
    assert [block.layers for block in result.blocks if not result.accepts(block)] == [("third",)]


def test_nan_is_a_difference(resnet, exact):
    broken = tampered(exact, "head", edit(2, lambda bias: bias * np.nan))
    assert verify(resnet[0], broken, resnet[1]).divergence.layers == ("head",)


def test_ties_that_the_source_rounds_either_way_are_no_fault():
    """A batch norm that only scales leaves sums of 0 at the threshold, and TensorFlow folds it into inexact weights."""
    keras.utils.set_random_seed(0)
    x = image = keras.Input((8, 8, 64))
    for _ in range(4):
        scales = keras.initializers.RandomUniform(0.5, 1.5)  # some of which round badly on any CPU
        x = layers.BatchNormalization(gamma_initializer=scales)(conv(64, **ONES)(x))
    model = keras.Model(image, x)
    source = traced(model)
    content, data = bnnconv.convert(source), samples(model)
    assert not np.allclose(bnnconv.Interpreter(source).predict(data), bnnconv.Interpreter(content).predict(data), 0, 1)
    assert verify(source, content, data).is_exact


def shared_layer():
    x, y, twice = keras.Input((6, 6, 20)), keras.Input((6, 6, 20)), conv(20, padding="same")
    return as_if_trained(keras.Model([x, y], [twice(norm()(twice(x) + y)), lq.quantizers.SteSign()(norm()(twice(y)))]))


def separable():
    quantizers = {f"{part}_quantizer": "ste_sign" for part in ("input", "depthwise", "pointwise")}
    return network((None, None, 12), lq.layers.QuantSeparableConv2D(12, 3, **ONES, **quantizers), norm(), conv(5))


def two_bits():
    rounded = [conv(16, padding="same", input_quantizer=lq.quantizers.DoReFa(2)) for _ in range(2)]
    return network((8, 8, 16), conv(16), norm(), rounded[0], norm(), rounded[1])


MODELS = {
    "shared_layer": shared_layer,
    "separable": separable,
    "two_bits": two_bits,
    "sequence": lambda: network((30, 20), conv1d(12, padding="causal", dilation_rate=2), norm(), conv1d(8), dense(5)),
    "transposed": lambda: network((5, 5, 9), conv(9), norm(), lq.layers.QuantConv2DTranspose(6, 3, 2, **SIGNS)),
    "fixed_batch": lambda: network((40,), dense(33), norm(), dense(5), batch_size=4),
    **{f"random_{seed}": lambda seed=seed: random_network(seed, plain=True) for seed in range(3)},
}


@pytest.mark.parametrize("name", MODELS)
def test_right_files_pass_at_every_layer(name):
    model = MODELS[name]()
    source = traced(model)
    content = bnnconv.convert(source)
    result = verify(source, content, samples(model))
    assert result.is_exact, str(result.divergence)
    assert len(result.blocks) > len(model.outputs)


def test_lce_files_on_either_side(resnet):
    source, data = resnet
    lce_file = bnnconv.convert(source, target="lce")
    upgraded = bnnconv.convert(lce_file)
    assert verify(source, lce_file, data).is_exact
    assert verify(lce_file, upgraded, data).is_exact
    broken = tampered(upgraded, "third", edit("filter", flip_one_weight))
    assert verify(lce_file, broken, data).divergence.layers == ("third",)


def test_renamed_layers_are_matched_by_value(resnet, exact):
    model = read(tampered(exact, "third", edit("filter", flip_one_weight)))
    for op in model.main.ops():
        op.layer += "_1" * bool(op.layer)
    assert verify(resnet[0], write(model), resnet[1]).divergence.layers == ("third",)


def test_another_models_file_is_refused(resnet):
    with pytest.raises(ValueError, match="not made from this source: its inputs"):
        verify(resnet[0], bnnconv.convert(network((40,), dense(5))), resnet[1])
