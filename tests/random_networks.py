"""Seeded random networks of every binary layer, with branches."""

import larq as lq
import numpy as np

from networks import SIGNS, as_if_trained, clip, conv, dense, depthwise, keras, layers, norm, tf


def random_network(seed, depth=5):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def window(x):
        size = [int(rng.integers(1, 5)) for _ in "hw"]
        options = pick({}, {}, {"strides": pick(2, 3)}, {"dilation_rate": 2})
        options |= pick({"padding": "same"}, {"padding": "same", "pad_values": 1.0}, {})
        if min(x.shape[1:3]) < 8:
            options = {"padding": "same"} | options
        return size, options | {"use_bias": pick(False, True), "input_quantizer": quantizer()}

    def quantizer():
        return pick("ste_sign", "ste_sign", "approx_sign", "ste_heaviside")

    def convolution(x):
        groups = pick(1, pick(*(n for n in (1, 2, 3, 5) if x.shape[-1] % n == 0)))
        size, options = window(x)
        kernel = pick("ste_sign", "ste_sign", "magnitude_aware_sign")
        return conv(groups * pick(3, 16, 32, 45), size, groups=groups, kernel_quantizer=kernel, **options)(x)

    def depthwise_convolution(x):
        size, options = window(x)
        return depthwise(
            [n + 1 for n in size] if "padding" in options else size, depth_multiplier=pick(1, 2), **options
        )(x)

    def transposed(x):
        options = {"padding": pick("same", "valid"), "strides": (pick(1, 2), pick(1, 2))}
        return lq.layers.QuantConv2DTranspose(pick(5, 32), pick(2, 3, 4), **options, **SIGNS)(x)

    def finish(y):
        """What follows a binary layer, in any order that people use."""
        pool = layers.MaxPool2D(pick(2, 3), pick(1, 2), padding="same")
        relu = layers.ReLU()
        for step in pick([norm()], [clip, norm()], [pool, norm()], [clip, norm(), pool], [relu, norm()]):
            y = step(y)
        return y

    def block(x):
        return finish(pick(convolution, convolution, depthwise_convolution, transposed, dense(pick(9, 64)))(x))

    def residual(x):
        branch = conv(x.shape[-1], pick(1, 3), padding="same", pad_values=pick(0.0, 1.0))(x)
        return x + norm()(pick(clip, tf.identity)(branch))

    def densely_connected(x):
        return layers.concatenate([x, conv(pick(8, 32), padding="same")(norm()(x))])

    def real(x):
        return norm()(layers.Conv2D(pick(7, 40), pick(1, 3), padding="same", activation=pick(None, "relu"))(x))

    x = image = keras.Input((pick(9, 12), pick(8, 13), pick(6, 30, 64, 70)))
    outputs = []
    for _ in range(depth):
        x = pick(block, block, block, residual, densely_connected, real)(x)
        outputs += pick([], [], [], [x])
    outputs.append(dense(10, use_bias=True)(layers.Flatten()(x)))
    return as_if_trained(keras.Model(image, outputs), seed)
