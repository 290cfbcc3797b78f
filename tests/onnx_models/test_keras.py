"""What Keras models share with PyTorch's: a bare sign, channels first, and the file that they come to."""

from collections import Counter
from pathlib import Path

import numpy as np

import bnnconv
from bnnconv import frontend, pipeline
from networks import layers, lq, tf
from onnx_models.networks import assert_same, kinds, noise
from onnx_models.twins import keras_bireal


def signed(name):
    return lq.layers.QuantConv2D(8, 3, use_bias=False, input_quantizer=tf.sign, kernel_quantizer="ste_sign", name=name)


def test_a_bare_sign():
    """The norm without offsets leaves sums of 0 at 0, though TensorFlow folds its scale into the weights."""
    tf.keras.utils.set_random_seed(0)
    offset = tf.keras.initializers.RandomNormal(0, 0.3)
    steps = [layers.Conv2D(8, 1), layers.BatchNormalization(beta_initializer=offset), signed("first")]
    for name in ("second", "third"):
        steps += [layers.BatchNormalization(gamma_initializer=offset), signed(name)]
    model, x = tf.keras.Sequential([layers.Input((10, 10, 3)), *steps]), noise(4, 10, 10, 3)
    conversion = pipeline.convert_source(frontend.import_model(model))
    content = conversion.flatbuffer
    assert sum("sign gives 0 at 0, and the sums of layer" in (x.reason or "") for x in conversion.layers) == 2
    assert [x.name for x in conversion.layers if x.is_binary] == ["first"]
    assert_same([bnnconv.Interpreter(content).predict(x)], [model(x).numpy()])


def test_channels_last():
    first = {"data_format": "channels_first"}
    signs = {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign"}
    steps = [layers.Rescaling(2, 0.3), lq.layers.QuantConv2D(4, 3, **signs, **first), layers.BatchNormalization(axis=1)]
    model, x = tf.keras.Sequential([layers.Input((3, 6, 7)), *steps]), noise(2, 3, 6, 7)
    plain, turned = (bnnconv.convert(model, channels_last=wanted) for wanted in (False, True))
    expected = np.moveaxis(bnnconv.Interpreter(plain).predict(x), 1, -1)
    assert_same([bnnconv.Interpreter(turned).predict(np.moveaxis(x, 1, -1))], [expected])
    assert "TRANSPOSE" not in kinds(turned)


def test_a_twin_from_pytorch_has_the_same_ops_but_for_its_padding():
    ours = bnnconv.convert(Path(__file__).with_name("stored") / "bireal_dynamo.onnx", channels_last=True)
    assert set(Counter(kinds(ours)) - Counter(kinds(bnnconv.convert(keras_bireal(16))))) <= {"PAD", "PADV2", "RESHAPE"}
