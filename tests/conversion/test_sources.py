"""Models as users have them, and the errors for what is not one."""

import os
import subprocess
import sys

import keras as keras_3
import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv import ConversionError
from bnnconv.graph import read
from bnnconv.spec import ops
from networks import (
    as_if_trained,
    assert_close,
    assert_equals_keras,
    conv,
    convert_quietly,
    dense,
    keras,
    kinds,
    layers,
    network,
    norm,
    samples,
    tf,
)

BINARY = [ops.BCONV, ops.RESHAPE, ops.BCONV]


def small(*extra):
    return network((5, 5, 20), *extra, conv(8, name="first"), norm(), layers.Flatten(), dense(4, name="last"))


@pytest.fixture(scope="module")
def model():
    return small()


def check(model, source, **options):
    flatbuffer = convert_quietly(source, **options)
    assert [kind for kind in kinds(flatbuffer) if kind != ops.THRESHOLD] == BINARY
    assert [op.layer for op in read(flatbuffer).main.ops() if op.layer] == ["first", "last"]
    assert_equals_keras(model, flatbuffer)


@pytest.mark.parametrize("suffix", [".h5", ".keras", ""])
def test_a_file_is_told_by_its_content(model, tmp_path, suffix):
    model.save(tmp_path / f"model{suffix}")
    check(model, (tmp_path / f"model{suffix}").rename(tmp_path / "modèle 1.tflite"))


def test_a_saved_model_with_no_keras_in_it(model, tmp_path):
    model.export(tmp_path / "exported")
    check(model, str(tmp_path / "exported"))


@pytest.mark.parametrize("half_weights", [False, True])
def test_a_float_file_needs_no_tensorflow(model, tmp_path, half_weights):
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    if half_weights:
        converter.optimizations, converter.target_spec.supported_types = [tf.lite.Optimize.DEFAULT], [tf.float16]
    plain = converter.convert()
    (tmp_path / "in").write_bytes(plain)
    script = "import sys, bnnconv; sys.modules['tensorflow'] = None; open('out', 'wb').write(bnnconv.convert('in'))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    converted, x = (tmp_path / "out").read_bytes(), samples(model)
    assert kinds(converted) == BINARY
    assert_close(bnnconv.Interpreter(converted).predict(x), bnnconv.Interpreter(plain).predict(x))


def test_converting_twice_changes_nothing(model):
    once = bnnconv.convert(model)
    assert bnnconv.convert(once) == once


@pytest.mark.parametrize("saved_as", [None, "model.h5", "folder"])
def test_mixed_precision_converts_as_float32(model, tmp_path, saved_as):
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        mixed = small()
    finally:
        keras.mixed_precision.set_global_policy("float32")
    mixed.set_weights(model.get_weights())
    if saved_as:
        mixed.save(tmp_path / saved_as)
    check(model, tmp_path / saved_as if saved_as else mixed)
    assert mixed(samples(model)).dtype == tf.float16


def test_nested_and_subclassed_models(model):
    class Wrapper(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = keras.Sequential([model])

        def call(self, x):
            return self.inner(x)

    wrapper = Wrapper()
    with pytest.raises(ConversionError, match="input shape is unknown"):
        bnnconv.convert(wrapper)
    wrapper(samples(model))
    check(model, wrapper)


def test_dictionaries_name_the_inputs_and_outputs():
    inputs = {"zeta": keras.Input((40,)), "alpha": keras.Input((9,))}
    model = as_if_trained(keras.Model(inputs, {"up": dense(3)(inputs["zeta"]), "down": dense(2)(inputs["alpha"])}))
    interpreter = bnnconv.Interpreter(convert_quietly(model))
    x = dict(zip(sorted(inputs), samples(model), strict=True))
    assert_close(interpreter.get_signature_runner()(**x), model(x))


class PlainBinaryDense(keras_3.layers.Layer):
    def build(self, shape):
        self.kernel = self.add_weight((shape[-1], 24), initializer=keras_3.initializers.RandomNormal(seed=shape[-1]))

    def call(self, x):
        def sign(v):
            return v + keras_3.ops.stop_gradient(keras_3.ops.where(v >= 0, 1.0, -1.0) - v)

        return keras_3.ops.matmul(sign(x), sign(self.kernel))


@pytest.mark.parametrize("saved_as", [None, "model.keras"])
def test_a_keras_3_model_with_plain_ops(tmp_path, saved_as, monkeypatch):
    batch_norm = keras_3.layers.BatchNormalization(moving_mean_initializer=keras_3.initializers.Constant(0.5))
    steps = [PlainBinaryDense(name="first"), batch_norm, PlainBinaryDense(name="last")]
    model = keras_3.Sequential([keras_3.Input((40,)), *steps])
    if saved_as:  # Keras 3 needs NumPy 2 to save, though not to load, and Larq needs NumPy 1
        monkeypatch.setattr(keras_3.Variable, "__array__", lambda self, *_, **__: self.numpy())
        model.save(tmp_path / saved_as)
        monkeypatch.undo()
    flatbuffer = convert_quietly(
        tmp_path / saved_as if saved_as else model, custom_objects={"PlainBinaryDense": PlainBinaryDense}
    )
    assert [(op.kind, op.layer) for op in read(flatbuffer).main.ops()] == [(ops.BCONV, "first"), (ops.BCONV, "last")]
    x = np.random.default_rng(0).normal(size=(5, 40)).astype(np.float32)
    assert_close(bnnconv.Interpreter(flatbuffer).predict(x), model(x))


def test_larq_under_keras_3_says_what_to_do(model, tmp_path):
    model.save(tmp_path / "model.h5")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TF_USE_LEGACY_KERAS": "0"}
    command = [sys.executable, "-c", "import tensorflow, bnnconv; bnnconv.convert('model.h5')"]
    failure = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stderr
    assert "ConversionError: Larq needs Keras 2" in failure


class Doubler(layers.Layer):
    def call(self, x):
        return 2 * x - 0.5


@pytest.mark.parametrize("name", ["model.h5", "model.keras"])
def test_a_custom_layer_must_be_given(tmp_path, name):
    model = small(Doubler())
    model.save(tmp_path / name)
    with pytest.raises(ConversionError, match=r"Doubler.*custom_objects"):
        bnnconv.convert(tmp_path / name)
    check(model, tmp_path / name, custom_objects={"Doubler": Doubler})


@pytest.mark.parametrize("name", ["model.h5", "model.keras", "folder"])
def test_code_in_a_file_runs_only_when_asked(tmp_path, name, monkeypatch):
    monkeypatch.setenv("LAMBDA_RAN", "")
    model = small(layers.Lambda(lambda x: (__import__("os").environ.update(LAMBDA_RAN="yes"), x - 0.5)[1]))
    model.save(tmp_path / name)
    monkeypatch.setenv("LAMBDA_RAN", "")
    if name == "folder":  # holds the traced graph as well
        bnnconv.convert(tmp_path / name)
    else:
        with pytest.raises(ConversionError, match=r"Lambda.*safe_mode=False"):
            bnnconv.convert(tmp_path / name)
    assert not os.environ["LAMBDA_RAN"]
    check(model, tmp_path / name, safe_mode=False)


@pytest.mark.parametrize("name", ["weights.h5", "model.weights.h5"])
def test_weights_alone_are_explained(model, tmp_path, name):
    model.save_weights(tmp_path / name)
    with pytest.raises(ConversionError, match=r"weights only.*load_weights"):
        bnnconv.convert(tmp_path / name)


@pytest.mark.parametrize("name", ["model.h5", "model.keras"])
def test_a_truncated_keras_file(model, tmp_path, name):
    model.save(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ConversionError, match="truncated or corrupt"):
        bnnconv.convert(path)


def test_what_is_no_model(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "notes").write_text("hello, world")
    causes = {"empty": "is empty", "notes": "is not a model", "absent": "No such file", ".": "no SavedModel"}
    for name, cause in causes.items():
        with pytest.raises(ConversionError, match=cause):
            bnnconv.convert(tmp_path / name)
    for thing, cause in [
        (b"", "empty"),
        (b"0123456789", "not a .tflite"),
        (3, "not int"),
        (lq.math.sign, "not function"),
    ]:
        with pytest.raises(ConversionError, match=cause):
            bnnconv.convert(thing)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "tpu"}, "target must be"),
        ({"input_type": "int4"}, "input_type must be"),
        ({"output_type": np.uint8}, "needs calibration_data"),
        ({"target": "lce", "calibration_data": np.zeros((1, 5, 5, 20))}, "takes no calibration_data"),
    ],
)
def test_wrong_arguments(model, options, cause):
    with pytest.raises(ConversionError, match=cause):
        bnnconv.convert(model, **options)


def test_weights_that_are_not_finite_are_named():
    model = small()
    model.layers[2].moving_variance.assign(np.full(8, np.nan))
    with pytest.raises(ConversionError, match=r"moving_variance.*NaN"):
        bnnconv.convert(model)


def test_a_keras_3_model_in_an_unzipped_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(keras_3.Variable, "__array__", lambda self, *_, **__: self.numpy())
    model = keras_3.Sequential([keras_3.Input((40,)), PlainBinaryDense()])
    model.save(tmp_path / "folder", zipped=False)
    flatbuffer = convert_quietly(tmp_path / "folder", custom_objects={"PlainBinaryDense": PlainBinaryDense})
    assert kinds(flatbuffer) == [ops.BCONV]
    assert_equals_keras(model, flatbuffer)


class Smooth(keras.regularizers.Regularizer):
    def __call__(self, x):
        return tf.reduce_sum(x)

    def get_config(self):
        return {}


@pytest.mark.parametrize("name", ["model.h5", "model.keras"])
def test_what_only_training_needs_may_be_unknown(tmp_path, name):
    def halves(shape, dtype=None):
        return np.full(shape, 0.5, np.float32)

    def bounded(w):
        return tf.clip_by_value(w, -2, 2)

    def distance(truth, guess):
        return tf.abs(truth - guess)

    options = {"bias_initializer": halves, "bias_constraint": bounded, "activity_regularizer": Smooth()}
    model = small(layers.DepthwiseConv2D(1, depthwise_regularizer=Smooth(), **options))
    model.compile("sgd", loss=distance, metrics=[distance])
    model.save(tmp_path / name)
    assert_equals_keras(model, convert_quietly(tmp_path / name))


def test_a_layer_of_the_users_own_keeps_its_name():
    class Signed(layers.Conv2D):
        def convolution_op(self, x, kernel):
            return super().convolution_op(lq.math.sign(x), lq.math.sign(kernel))

    class Product(layers.Layer):
        def build(self, shape):
            self.kernel = self.add_weight("kernel", (shape[-1], 4))

        def call(self, x):
            return tf.matmul(lq.math.sign(x), lq.math.sign(self.kernel), name="mine")

    stages = [Signed(8, 3, name="first"), norm(), layers.MaxPool2D(), layers.Flatten(), Product(name="last"), norm()]
    flatbuffer = convert_quietly(network((6, 6, 20), *stages))
    assert [op.layer for op in read(flatbuffer).ops() if op.layer] == ["first", "last"]


def test_a_quantiser_that_counts_its_flips():
    with lq.context.metrics_scope(["flip_ratio"]):
        model = small()
    check(model, model)
