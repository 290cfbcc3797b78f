"""Networks off the main benchmark: other kernels, strides and sizes, narrow layers, and ten times the data."""

from dataclasses import dataclass

import larq as lq
import numpy as np
import tensorflow as tf

_SIGNS = {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign", "use_bias": False}


@dataclass(frozen=True)
class Chain:
    """Binary layers of one width, each with a batch norm. They are dense if the input has no height and width."""

    shape: tuple[int, ...]
    kernel: int = 3
    stride: int = 1
    depth: int = 4
    pad_value: float = 1.0
    residual: bool = False
    batch: int = 1

    def build(self) -> tf.keras.Model:
        tf.keras.utils.set_random_seed(0)
        rng, channels = np.random.default_rng(0), self.shape[-1]
        x = image = tf.keras.Input(self.shape, batch_size=self.batch)
        for _ in range(self.depth):
            if len(self.shape) == 1:
                layer = lq.layers.QuantDense(channels, **_SIGNS)
            else:
                window = {"kernel_size": self.kernel, "strides": self.stride, "pad_values": self.pad_value}
                layer = lq.layers.QuantConv2D(channels, padding="same", **window, **_SIGNS)
            norm = tf.keras.layers.BatchNormalization()
            y = norm(layer(x))
            gamma, beta = rng.uniform(0.5, 1.5, channels), rng.normal(0, 0.3, channels)
            norm.set_weights([gamma, beta, rng.normal(0, 2, channels), np.full(channels, self.kernel**2 * channels)])
            x = tf.keras.layers.add([x, y]) if self.residual else y
        return tf.keras.Model(image, x)


SHAPES = {
    "1x1_28x128": Chain((28, 28, 128), kernel=1),
    "1x1_7x512": Chain((7, 7, 512), kernel=1),
    "5x5_28x64": Chain((28, 28, 64), kernel=5),
    "stride2_56x128": Chain((56, 56, 128), stride=2, depth=2),
    "zero_pad_14x256": Chain((14, 14, 256), pad_value=0.0),
    "odd_37x23x100": Chain((37, 23, 100), residual=True),
    "odd_5x3x333": Chain((5, 3, 333)),
    "narrow_32x16": Chain((32, 32, 16)),
    "narrow_32x24": Chain((32, 32, 24), residual=True),
    "narrow_32x32": Chain((32, 32, 32)),
    "narrow_32x48": Chain((32, 32, 48), residual=True),
    "dense_256": Chain((256,), kernel=1),
    "dense_2048": Chain((2048,), kernel=1),
}

SCALING = {
    "base": Chain((28, 28, 128), residual=True),
    "10x_pixels": Chain((140, 56, 128), residual=True),
    "10x_batch": Chain((28, 28, 128), residual=True, batch=10),
}
