"""Loops, branches, signatures and state."""

import json

import numpy as np
import pytest

import bnnconv
from bnnconv import frontend
from bnnconv.cli import main
from bnnconv.pipeline import convert_source
from bnnconv.verification import verify
from networks import (
    BinaryCell,
    Either,
    Repeated,
    assert_close,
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
    tampered,
    tf,
)


def branches():
    return Either(dense(24, name="left", use_bias=True), dense(24, name="right", use_bias=True))


CONTROL_FLOW = {
    "branch": lambda: network((24,), branches()),
    "loop": lambda: network((6, 6, 16), Repeated([conv(16, padding="same", name="left"), norm()], 3)),
    "branch in a loop": lambda: network((24,), Repeated([branches()], 2)),
    "cell": lambda: network((5, 8), layers.RNN(BinaryCell(32), return_sequences=True)),
}


@pytest.mark.parametrize("name", CONTROL_FLOW)
def test_layers_inside_are_packed_and_reported(name, tmp_path, capsys):
    model = CONTROL_FLOW[name]()
    conversion = convert_source(frontend.import_model(model))
    x = samples(model, 2)
    for batch in (x + 0.5, -x - 0.5, np.abs(x) + 1):  # takes both branches
        assert_close(bnnconv.Interpreter(conversion.flatbuffer).predict(batch, 2), model(batch))
    names = {layer.name for layer in model._flatten_layers() if getattr(layer, "kernel_quantizer", None)}
    assert {layer.name for layer in conversion.layers if layer.is_binary} == names
    assert not float_layers(conversion.flatbuffer)

    (tmp_path / "model.tflite").write_bytes(conversion.flatbuffer)
    assert main(["inspect", str(tmp_path / "model.tflite"), "--json"]) == 0
    assert {layer["name"] for layer in json.loads(capsys.readouterr().out)["layers"] if layer["binary"]} == names


def test_a_fault_inside_a_loop_is_found():
    model = CONTROL_FLOW["loop"]()
    flatbuffer = convert_quietly(model)
    assert verify(model, flatbuffer, samples(model)).is_exact
    broken = tampered(flatbuffer, "left", lambda op: op.options.update(pad_value=1))
    assert verify(model, broken, samples(model)).divergence.layers == ("left",)


def test_a_quantised_layer_that_stays_in_float_inside_a_loop_is_named():
    model = network((24,), Repeated([dense(24, name="real", kernel_quantizer=tf.tanh), norm()], 2))
    with pytest.warns(bnnconv.ConversionWarning, match="'real' stays in float"):
        bnnconv.convert(model)


@pytest.mark.parametrize("through_tflite", [False, True])
def test_every_signature_is_converted(tmp_path, through_tflite):
    module, spec = tf.Module(), tf.TensorSpec((None, 24), name="x")
    module.models = {"a_first": network((24,), branches()), "serving_default": network((24,), dense(8), seed=1)}
    functions = {key: tf.function(lambda x, m=m: m(x)).get_concrete_function(spec) for key, m in module.models.items()}
    tf.saved_model.save(module, tmp_path, signatures=functions)
    source = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path)).convert() if through_tflite else tmp_path
    flatbuffer, x = convert_quietly(source), samples(module.models["a_first"])
    assert not float_layers(flatbuffer)
    assert_close(bnnconv.Interpreter(flatbuffer).predict(x), module.models["serving_default"](x))
    assert_close(bnnconv.Interpreter(flatbuffer, signature="a_first").predict(x), module.models["a_first"](x))
    assert verify(source, flatbuffer, x).is_exact
    with pytest.raises(ValueError, match=r"no signature 'b'; it has \['a_first', 'serving_default'\]"):
        bnnconv.Interpreter(flatbuffer, signature="b")


def test_samples_share_no_state_unless_asked_to():
    model = network((6, 8), conv1d(8, 1), norm(), layers.LSTM(5), batch_size=1)
    interpreter = bnnconv.Interpreter(convert_quietly(tf.lite.TFLiteConverter.from_keras_model(model).convert()))
    x = np.concatenate([samples(model, seed=seed) for seed in range(3)])
    assert_close(interpreter.predict(x), np.concatenate([model(row[None]) for row in x]))

    longer = keras.Sequential([keras.Input((18, 8)), *model.layers[1:]])
    interpreter.reset_state()
    assert_close(interpreter.predict(x, stateful=True)[-1:], longer(x.reshape(1, 18, 8)))


@pytest.mark.parametrize("through_tflite", [False, True])
def test_a_stateful_model_streams(through_tflite):
    model = network((4, 8), conv1d(8, 1), norm(), layers.GRU(5, stateful=True), batch_size=1)
    model.reset_states()
    source = tf.lite.TFLiteConverter.from_keras_model(model).convert() if through_tflite else model
    interpreter = bnnconv.Interpreter(convert_quietly(source))
    chunks = [samples(model, seed=seed) for seed in range(3)]
    expected = [model(chunk) for chunk in chunks]
    assert_close([interpreter.predict(chunk) for chunk in chunks], expected)
    interpreter.reset_state()
    assert_close(interpreter.predict(chunks[0]), expected[0])
