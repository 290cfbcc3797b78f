"""The plain blocks again, with ternary and 2-bit layers in place of binary ones."""

import larq as lq
import numpy as np
import tensorflow as tf

from blocks import DEPTH

INPUTS = {"binary": lq.quantizers.SteSign, "ternary": lambda: lq.quantizers.SteTern(0.5), "2bit": lq.quantizers.DoReFa}
WEIGHTS = {
    "binary": lq.quantizers.SteSign,
    "ternary": lambda: lq.quantizers.SteTern(0.5),
    "2bit": lambda: lq.quantizers.DoReFa(mode="weights"),
}
PAIRS = [("binary", "binary"), *((inputs, weights) for weights in WEIGHTS for inputs in ("ternary", "2bit"))]


def build(size: int, channels: int, inputs: str, weights: str) -> tf.keras.Model:
    tf.keras.utils.set_random_seed(0)
    x = image = tf.keras.Input((size, size, channels), batch_size=1)
    for _ in range(DEPTH):
        x = lq.layers.QuantConv2D(
            channels, 3, padding="same", pad_values=1.0, use_bias=False,
            input_quantizer=INPUTS[inputs](), kernel_quantizer=WEIGHTS[weights](),
            kernel_initializer=tf.keras.initializers.RandomUniform(-1, 1), kernel_constraint="weight_clip",
        )(x)  # fmt: skip
        x = tf.keras.layers.BatchNormalization(momentum=0.0, beta_initializer="random_normal")(x)
    model = tf.keras.Model(image, x)
    model(np.random.default_rng(0).normal(size=image.shape).astype(np.float32), training=True)  # fits the batch norms
    return model
