"""Seeded random networks of every binary layer, with branches, loops, open axes and fake quantisation."""

import larq as lq
import numpy as np

from networks import (
    SIGNS,
    BinaryCell,
    Either,
    Repeated,
    as_if_trained,
    clip,
    conv,
    conv1d,
    dense,
    depthwise,
    fake_quant,
    keras,
    layers,
    norm,
    tf,
)


def random_network(seed, depth=5, plain=False, multi_bit=False):
    """A `plain` one has fixed sizes, and only what Larq Compute Engine's interpreter runs too."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def window(x):
        size = [int(rng.integers(1, 5)) for _ in "hw"]
        options = pick({}, {}, {"strides": pick(2, 3)}, {"dilation_rate": 2})
        options |= pick({"padding": "same"}, {"padding": "same", "pad_values": 1.0}, {})
        if min(size or 0 for size in x.shape[1:3]) < 8 and x is not image:
            options = {"padding": "same"} | options
        return size, options | {"use_bias": pick(False, True), "input_quantizer": quantizer()}

    def quantizer():
        more = [lq.quantizers.SteTern(0.4), lq.quantizers.DoReFa(2)] * 2 if multi_bit else []
        return pick("ste_sign", "ste_sign", "approx_sign", "ste_heaviside", *more)

    def convolution(x):
        groups = pick(1, pick(*(n for n in (1, 2, 3, 5) if x.shape[-1] % n == 0)))
        size, options = window(x)
        kernel = pick("ste_sign", "ste_sign", "magnitude_aware_sign")
        kernel = pick(kernel, lq.quantizers.SteTern(0.2), lq.quantizers.DoReFa(2, "weights")) if multi_bit else kernel
        layer = conv(groups * pick(3, 16, 32, 45), size, groups=groups, kernel_quantizer=kernel, **options)
        layer._jit_compiled_convolution_op = layer.convolution_op  # compiling would take longer than all the rest
        return layer(x)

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
        for layer in pick([norm()], [clip, norm()], [pool, norm()], [clip, norm(), pool], [relu, norm()]):
            y = layer(y)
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

    def trained_for_int8(x):
        weights = fake_quant(pick(0.5, 1.0), narrow_range=True, num_bits=pick(8, 8, 4))
        quantizers = {"input_quantizer": fake_quant(4.0, low=pick(-4.0, -1.0)), "kernel_quantizer": weights}
        y = norm()(lq.layers.QuantConv2D(pick(8, 20), pick(1, 3), padding="same", name=unique("int8"), **quantizers)(x))
        y = pick(tf.identity, layers.MaxPool2D(padding="same"))(y)
        y = pick(tf.identity, fake_quant(3.0), fake_quant(3.0, num_bits=5, narrow_range=True))(y)
        return norm()(conv(pick(8, 32), padding="same")(y))

    def control_flow(x):
        if rng.random() < 0.5:
            return norm()(Either(*(conv(16, size, padding="same", use_bias=True) for size in (1, 3)))(x))
        return Repeated([conv(x.shape[-1], padding="same", pad_values=pick(0.0, 1.0)), norm()], pick(2, 3))(x)

    def reshaped(x):
        _, height, width, channels = x.shape
        if height is None:
            return x
        return layers.Reshape(pick((height, 1, -1), (-1, height, channels), (width * height, -1, channels)))(x)

    def recurrent(x):
        y = norm()(conv1d(pick(8, 32), padding="causal")(layers.Reshape((-1, x.shape[-1]))(x[:, :2, :3])))
        sequences = pick(False, True)
        kind = pick(layers.LSTM, layers.GRU, layers.SimpleRNN, None, None)
        layer = kind(6, return_sequences=sequences) if kind else layers.RNN(BinaryCell(32), return_sequences=sequences)
        return layer(y)

    def constant(x):
        values = rng.normal(size=(1, 4)).astype(np.float32)
        return layers.Lambda(lambda y: tf.tile(values, [tf.shape(y)[0], 1]))(x)

    def unique(name):
        return f"{name}_{rng.integers(1 << 30)}"

    sizes, batch = (pick(9, 12), pick(8, 13)), None
    if not plain:
        sizes, batch = pick(sizes, sizes, (None, None)), pick(None, None, 1, 4)
    x = image = keras.Input((*sizes, pick(6, 30, 64, 70)), batch_size=batch)
    blocks = [block, block, block, residual, densely_connected, real]
    outputs = []
    for _ in range(depth):
        x = pick(*blocks, *([] if plain else [trained_for_int8, control_flow, reshaped]))(x)
        outputs += pick([], [], [], [x])
    if extra := not plain and pick(recurrent, constant, None, None):
        outputs.append(extra(x))
    flatten = layers.GlobalMaxPool2D() if x.shape[1] is None else pick(layers.Flatten(), layers.Reshape((-1,)))
    outputs.append(dense(10, use_bias=True)(flatten(x)))
    return as_if_trained(keras.Model(image, outputs), seed)
