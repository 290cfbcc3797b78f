"""The paper's networks for small images. Each gives logits, and `width` scales every layer's channels."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from bnnconv.frontend.keras import keras, tf

import larq  # isort: skip  (after the import that selects Keras 2)

Shape = tuple[int, ...]


def vgg_small(
    input_shape: Shape = (32, 32, 3), classes: int = 10, width: float = 1.0, activation: str = "hard_tanh"
) -> keras.Model:
    """Six convolutions, five of them binary, then `activation` and a real-valued classifier."""
    return _vgg("vgg_small", [(128, 128), (256, 256), (512, 512)], input_shape, classes, width, activation)


def vgg11(
    input_shape: Shape = (32, 32, 3), classes: int = 10, width: float = 1.0, activation: str = "hard_tanh"
) -> keras.Model:
    """Eight convolutions, seven of them binary, then `activation` and a real-valued classifier."""
    return _vgg("vgg11", [(64,), (128,), (256, 256), (512, 512), (512, 512)], input_shape, classes, width, activation)


def resnet18(input_shape: Shape = (32, 32, 3), classes: int = 10, width: float = 1.0) -> keras.Model:
    """Sixteen binary convolutions, each with a shortcut. The stem, projections and classifier are real-valued."""
    stages = [[_scaled(channels, width)] * 4 for channels in (64, 128, 256, 512)]
    return residual_network("resnet18", stages, input_shape, classes)


MODELS: dict[str, Callable[..., keras.Model]] = {
    "vgg-small": vgg_small,
    "vgg-11": vgg11,
    "resnet-18": resnet18,
}


def builder(
    name: str, input_shape: Shape, classes: int, width: float, activation: str | None = None
) -> Callable[[], keras.Model]:
    """A function that makes one of `MODELS`."""
    if activation and not name.startswith("vgg"):
        raise ValueError(f"only the VGG networks have a choice of activation, not {name}")
    options = {"activation": activation} if activation else {}
    return functools.partial(MODELS[name], input_shape, classes, width, **options)


def residual_network(
    name: str, stages: Sequence[Sequence[int]], input_shape: Shape, classes: int, stem_stride: int = 1
) -> keras.Model:
    """One block for each channel count in `stages`. Every stage but the first halves the image."""
    images = keras.Input(input_shape, name="images")
    x = _batch_norm(_real_convolution(images, stages[0][0], 3, stem_stride))
    for stage, blocks in enumerate(stages):
        for block, channels in enumerate(blocks):
            x = _residual_block(x, channels, stride=2 if stage and not block else 1)
    x = keras.layers.GlobalAveragePooling2D()(keras.layers.ReLU()(x))
    return keras.Model(images, keras.layers.Dense(classes, name="logits")(x), name=name)


def _vgg(
    name: str, stages: Sequence[Sequence[int]], input_shape: Shape, classes: int, width: float, activation: str
) -> keras.Model:
    x = images = keras.Input(input_shape, name="images")
    for stage in stages:
        for position, channels in enumerate(stage, start=1):
            convolution = _real_convolution if x is images else _binary_convolution
            x = convolution(x, _scaled(channels, width))
            if position == len(stage):
                x = keras.layers.MaxPool2D(padding="same")(x)
            x = _batch_norm(x)
    x = keras.layers.Flatten()(keras.layers.Activation(activation)(x))
    return keras.Model(images, keras.layers.Dense(classes, name="logits")(x), name=name)


def _residual_block(x: tf.Tensor, channels: int, stride: int) -> tf.Tensor:
    shortcut = keras.layers.AveragePooling2D(stride, padding="same")(x) if stride > 1 else x
    if channels != x.shape[-1]:
        shortcut = _batch_norm(_real_convolution(shortcut, channels, 1))
    # A block that starts small leaves the network shallow at first, which speeds up short runs.
    increment = _batch_norm(_binary_convolution(x, channels, stride), initial_scale=0.5)
    return keras.layers.Add()([increment, shortcut])


def _binary_convolution(x: tf.Tensor, channels: int, stride: int = 1) -> tf.Tensor:
    return larq.layers.QuantConv2D(
        channels,
        3,
        strides=stride,
        padding="same",
        use_bias=False,
        input_quantizer="ste_sign",
        kernel_quantizer="ste_sign",
        kernel_constraint="weight_clip",
    )(x)


def _real_convolution(x: tf.Tensor, channels: int, size: int = 3, stride: int = 1) -> tf.Tensor:
    return keras.layers.Conv2D(channels, size, strides=stride, padding="same", use_bias=False)(x)


def _batch_norm(x: tf.Tensor, initial_scale: float = 1.0) -> tf.Tensor:
    scale = keras.initializers.Constant(initial_scale)
    return keras.layers.BatchNormalization(momentum=0.9, epsilon=1e-5, gamma_initializer=scale)(x)


def _scaled(channels: int, width: float) -> int:
    if not 0 < width < math.inf:
        raise ValueError(f"width must be positive, not {width}")
    return max(1, round(channels * width))
