"""Small Larq models, and ways to look inside them, for the tests of training."""

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.training import Clip
from bnnconv.training.datasets import Dataset, Split

import larq  # isort: skip  (after the import that selects Keras 2)

L = keras.layers
BINARY = {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign", "kernel_constraint": "weight_clip"}


def binary(channels=8, size=3, **options):
    return larq.layers.QuantConv2D(channels, size, **{"padding": "same", "use_bias": False, **BINARY, **options})


def batch_norm(x):
    return L.BatchNormalization()(x)


def hard_tanh(x):
    return L.Activation("hard_tanh")(x)


def residual(x, **options):
    return L.Add()([batch_norm(binary(x.shape[-1], **options)(x)), x])


def images(shape=(6, 6, 3), count=16, seed=0):
    return np.random.default_rng(seed).normal(size=(count, *shape)).astype(np.float32)


def settle(model, data):
    """Give batch norms the statistics of `data` and scales of both signs, and give biases some size."""
    random = np.random.default_rng(1)
    for layer in model.submodules:
        if isinstance(layer, L.BatchNormalization):
            layer.momentum = 0.0
            if layer.scale and layer.center:
                size = layer.gamma.shape
                layer.gamma.assign(random.uniform(0.5, 1.5, size) * random.choice([-1, 1, 1], size))
                layer.beta.assign(random.normal(0, 0.3, size))
        elif getattr(layer, "use_bias", False):
            layer.bias.assign(random.normal(0, 2, layer.bias.shape))
    model(data, training=True)
    return model


def model_of(body, shape=(6, 6, 3), channels=8):
    """A real-valued stem, then `body`."""
    keras.utils.set_random_seed(0)
    inputs = keras.Input(shape)
    stem = batch_norm(L.Conv2D(channels, 3, padding="same", use_bias=False)(inputs))
    return settle(keras.Model(inputs, body(stem)), images(shape))


def layers_of(model, kind):
    return [layer for layer in model.layers if isinstance(layer, kind)]


def clipped_layers(model):
    return [clip.input.node.layer.name for clip in layers_of(model, Clip)]


def relative_error(actual, expected):
    actual, expected = np.asarray(actual, np.float64), np.asarray(expected, np.float64)
    return np.sqrt(np.mean((actual - expected) ** 2) / np.mean(expected**2))


def tiny_arrays():
    """Two classes of 8x8 images, one brighter than the other."""
    labels = np.arange(80) % 2
    pixels = np.random.default_rng(0).integers(0, 160, (80, 8, 8, 1)) + 90 * labels[:, None, None, None]
    return pixels.astype(np.uint8), labels.astype(np.int32)


def tiny_dataset():
    pixels, labels = tiny_arrays()
    return Dataset(Split(pixels[:64], labels[:64]), Split(pixels[64:], labels[64:]), ["dark", "bright"])


def projected(x):
    shortcut = batch_norm(L.Conv2D(16, 1)(L.AveragePooling2D()(x)))
    return L.Add()([shortcut, batch_norm(binary(16, strides=2)(x))])


# Each has one binary layer on any path, so that no flipped sign hides the error of the arithmetic.
BLOCKS = {
    "residual": residual,
    "plus sign": lambda x: x + batch_norm(binary()(x)),
    "projected": projected,
    "binary shortcut": lambda x: batch_norm(binary()(x)) + batch_norm(binary(size=1)(x)),
    "three operands": lambda x: L.Add()([batch_norm(binary()(x)), x, batch_norm(binary()(x))]),
    "bias": lambda x: residual(x, use_bias=True),
    "relu": lambda x: residual(x, activation="relu", pad_values=1.0),
    "bias and relu": lambda x: residual(x, activation="relu", use_bias=True),
    "bias and relu6": lambda x: residual(x, activation="relu6", use_bias=True),
    "bias and hard tanh": lambda x: residual(x, activation="hard_tanh", use_bias=True),
    "relu6 after the batch norm": lambda x: L.ReLU(6.0)(batch_norm(binary()(x))) + x,
    "hard tanh after the addition": lambda x: hard_tanh(residual(x)),
    "scaled weights": lambda x: residual(x, kernel_quantizer="magnitude_aware_sign"),
    "pooled sums": lambda x: batch_norm(L.MaxPool2D()(binary()(x))) + L.MaxPool2D()(x),
    "relu after the batch norm": lambda x: L.ReLU()(batch_norm(binary()(x))) + x,
    "dropout": lambda x: L.Dropout(0.5)(batch_norm(binary()(x))) + x,
    "concatenated": lambda x: tf.concat([x, binary()(x)], axis=-1),
    "shortcut of two steps": lambda x: L.Concatenate()([x, batch_norm(binary()(x)) * 1]) + batch_norm(binary(16)(x)),
    "dense": lambda x: (flat := L.Flatten()(x)) + batch_norm(larq.layers.QuantDense(288, **BINARY)(flat)),
}
