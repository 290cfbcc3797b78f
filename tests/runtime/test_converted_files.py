"""The builtins that the converter writes, in the oldest runtime that we support."""

import json

import numpy as np
import pytest

import bnnconv
from networks import conv, conv1d, dense, depthwise, kinds, layers, network, norm, residual, samples, tf

SCRIPT = """
import json, sys, numpy, bnnconv
x = numpy.load(sys.argv[1])
print(json.dumps([bnnconv.Interpreter(path).predict(x).tolist() for path in sys.argv[2:]]))
"""


def real_layers(x):
    x = layers.MaxPool2D()(conv(16, input_quantizer=None, kernel_quantizer="magnitude_aware_sign", padding="same")(x))
    x = layers.Conv2D(16, 3, groups=2, padding="same", dilation_rate=2, activation="relu")(layers.UpSampling2D()(x))
    x = depthwise(input_quantizer=None, depth_multiplier=2, padding="same")(layers.ZeroPadding2D(1)(x))
    x = layers.concatenate([layers.AvgPool2D()(x)[..., 3:], layers.Conv2D(3, 2, 2)(x)])
    return layers.Dense(3)(layers.Flatten()(layers.Dense(4)(x)))


def binary_layers(x):
    x = norm()(conv(40)(x))[:, 1:]
    x = norm()(conv(32)(tf.pad(tf.transpose(x, [0, 2, 1, 3]), [[0, 0], [1, 1], [1, 1], [0, 0]], "REFLECT")))
    x = residual(conv1d(32, padding="same"), norm())(layers.Reshape((-1, 32))(x))
    return dense(3)(layers.Flatten()(x))


@pytest.mark.filterwarnings("ignore:int8 output")
def test_the_32_bit_pi_runs_what_we_write(pi_python, tmp_path):
    model = network((8, 8, 3), lambda x: layers.concatenate([norm()(real_layers(x)), norm()(binary_layers(x))]))
    x, exact = samples(model, 8), bnnconv.convert(model)
    files = [exact, bnnconv.convert(exact, calibration_data=x, input_type="uint8", output_type="uint8")]
    assert {"DEQUANTIZE", "MIRROR_PAD", "QUANTIZE", "BRealConv2d"} <= {kind for file in files for kind in kinds(file)}
    paths = [tmp_path / "exact.tflite", tmp_path / "int8.tflite"]
    for path, file in zip(paths, files, strict=True):
        path.write_bytes(file)
    np.save(tmp_path / "x.npy", x)
    results = json.loads(pi_python("pi-32bit", "-c", SCRIPT, tmp_path / "x.npy", *paths))
    for file, result, tolerance in zip(files, results, (1e-4, 0.1), strict=True):
        expected = bnnconv.Interpreter(file).predict(x)
        assert np.linalg.norm(result - expected) < tolerance * np.linalg.norm(expected)
