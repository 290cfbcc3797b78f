"""Seeded ONNX networks, in 1-D and 2-D, at every opset. The layers named "binary" must come out binary."""

import numpy as np

from onnx_models.networks import Net, in_onnxruntime, noise

OPSETS = range(9, 24)


class RandomNet(Net):
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        shape = [
            int(rng.integers(1, 4)),
            int(rng.choice([1, 3, 4, 8])),
            *rng.integers(6, 13, rng.choice([1, 2, 2])).tolist(),
        ]
        super().__init__(
            shape[0] if rng.random() < 0.5 else "batch", *shape[1:], opset=int(rng.choice(OPSETS)), seed=seed
        )
        self.sample, self.y, self.shape = noise(*shape), self.x, shape
        self.take(self.convolution())
        for _ in range(rng.integers(2, 7)):
            self.take(self.choice(self.STEPS)(self))
        self.outputs = self.choice(self.HEADS)(self)

    def take(self, y):
        """Go on from `y`. Its shape is onnxruntime's word, so the generator shares no arithmetic with the converter."""
        if y:
            self.y, self.shape = y, list(in_onnxruntime(self.model(y), self.sample)[0].shape)

    def choice(self, options):
        return options[self.rng.integers(len(options))]

    def ints(self, low, high, count=None):
        return self.rng.integers(low, high + 1, len(self.shape) - 2 if count is None else count).tolist()

    def by_channel(self, spread=0.5):
        return self.rng.normal(0, spread, (self.shape[1], *[1] * (len(self.shape) - 2)))

    def window(self, dilates):
        kernel = [min(k, size) for k, size in zip(self.ints(1, 3), self.shape[2:], strict=True)]
        window = {"kernel_shape": kernel, "strides": self.ints(1, 2 if min(self.shape[2:]) > 3 else 1)}
        if self.rng.random() < 0.25:
            window["strides"] = np.minimum(window["strides"], kernel).tolist()
            return window | {"auto_pad": self.choice(["SAME_UPPER", "SAME_LOWER", "VALID"])}
        if dilates and min(self.shape[2:]) > 4 and self.rng.random() < 0.3:
            window["dilations"] = self.ints(1, 2)
        return window | {"pads": [int(self.rng.integers(k)) for k in kernel * 2]}

    def convolution(self, x=None, weights=None, name=None):
        channels, window = self.shape[1], self.window(dilates=True)
        group = self.choice([1, 1, 1, *(n for n in (2, channels) if not channels % n)])
        outputs = group * self.choice([1, 2] if group > 2 else [3, 8, 16])
        kernel = (weights or self.real)(outputs, channels // group, *window["kernel_shape"])
        y = self.Conv(
            x or self.y, kernel, *[self.real(outputs)] * self.choice([0, 1]), group=group, name=name, **window
        )
        return self.norm(y, outputs, np.sqrt(np.square(kernel[0]).sum()))

    def binarized(self):
        """The norm keeps zeros from a bare sign."""
        x = self.norm(self.y, self.shape[1])
        clipped = lambda: self.Clip(x, -1.0, 1.0)  # noqa: E731
        return self.choice(
            [
                lambda: self.Sign(x),
                lambda: self.step(x),
                lambda: self.Sign(self.Add(self.Sign(x), 0.1)),
                lambda: self.Add(self.Sub(self.Sign(x), clipped()), clipped()),
                lambda: self.Sub(self.Mul(self.Cast(self.Greater(x, 0.0), to=1), 2.0), 1.0),
            ]
        )()

    def scaled_signs(self, *shape):
        return self.signs(*shape) * self.rng.uniform(0.1, 2, (shape[0], *[1] * (len(shape) - 1)))

    def binary_convolution(self):
        return self.convolution(self.binarized(), self.scaled_signs, f"binary_{len(self.nodes)}")

    def residual(self):
        channels, rank = self.shape[1], len(self.shape) - 2
        weights = self.scaled_signs(channels, channels, *[3] * rank)
        y = self.Conv(self.binarized(), weights, pads=[1] * 2 * rank, name=f"binary_{len(self.nodes)}")
        y = self.Add(self.Add(self.norm(y, channels, np.sqrt(weights[0].size)), self.y), self.by_channel())
        return self.Add(self.PRelu(y, self.by_channel()), self.by_channel())

    def transposed_convolution(self):
        kernel, strides = self.ints(2, 3), self.ints(1, 2)
        extra = {"pads": self.ints(0, 1) + [0] * len(kernel), "output_padding": [s - 1 for s in strides]}
        return self.ConvTranspose(self.y, self.real(self.shape[1], 4, *kernel), self.real(4), strides=strides, **extra)

    def pool(self):
        is_max = self.rng.random() < 0.5
        window = self.window(dilates=self.opset >= (10 if is_max else 19))
        if self.opset >= 10 and "pads" in window:
            # Before opset 22, onnxruntime infers one window more than it computes where that starts in the padding.
            reach = np.add(window["pads"][len(self.shape) - 2 :], window["strides"])
            window["ceil_mode"] = self.choice([0, int(self.opset >= 22 or all(reach <= window["kernel_shape"]))])
        if "dilations" in window:
            window["pads"] = [min(pad, 1) for pad in window["pads"]]
        if is_max:
            return self.MaxPool(self.y, **window)
        return self.AveragePool(self.y, count_include_pad=self.choice([0, 1]), **window)

    def activation(self):
        plain = [
            "Relu",
            "Sigmoid",
            "Tanh",
            "Elu",
            "Selu",
            "LeakyRelu",
            "HardSigmoid",
            "Softplus",
            "Softsign",
            "Abs",
            "Erf",
        ]
        plain += (
            ["Celu"] * (self.opset >= 12) + ["HardSwish"] * (self.opset >= 14) + ["Gelu", "Mish"] * (self.opset >= 20)
        )
        return getattr(self, self.choice(plain))(self.y)

    def arithmetic(self):
        y, other = self.y, self.choice([self.by_channel(), self.real(self.shape[-1]), self.real(*self.shape[1:]), 0.7])
        return self.choice(
            [
                lambda: self.choice([self.Add, self.Sub, self.Mul, self.Max, self.Min])(
                    *self.choice([(y, other), (other, y)])
                ),
                lambda: self.Div(y, self.Add(self.Sqrt(self.Pow(y, 2.0)), np.abs(other) + 0.5)),
                lambda: self.Where(self.Greater(y, other), y, self.Neg(self.Exp(self.Tanh(y)))),
                lambda: self.Clip(y, *self.choice([(-1.0, 1.0), (0.0, 6.0), (-0.3, 0.8)])),
                lambda: self.Mul(y, self.Sigmoid(self.GlobalAveragePool(y))),
                lambda: self.Add(y, self.Expand(self.by_channel(), self.Shape(y))),
                lambda: self.Softmax(y, axis=int(self.rng.integers(1, len(self.shape)))),
            ]
        )()

    def rounding(self):
        x = self.norm(self.y, self.shape[1])
        if self.opset < 11:
            return self.Floor(x)
        zero = self.choice([np.int8(-3), np.uint8(120)])
        return self.choice(
            [lambda: self.Round(x), lambda: self.DequantizeLinear(self.QuantizeLinear(x, 0.3, zero), 0.3, zero)]
        )()

    def reduction(self):
        kind = self.choice(["Mean", "Sum", "Max", "Min", "L2", "LogSumExp"])
        axes = sorted(set(self.ints(1, len(self.shape) - 1, 2)))
        return self.Add(self.y, self.Mul(getattr(self, f"Reduce{kind}")(self.y, axes), 0.3))

    def concatenation(self):
        axis = self.choice([1, 1, len(self.shape) - 1])
        other = self.choice([self.activation, lambda: self.y, lambda: self.ConstantOfShape(self.Shape(self.y))])()
        return self.Concat(self.y, other, axis=axis)

    def cut(self):
        axis = int(self.rng.integers(1, len(self.shape)))
        if self.shape[axis] < 4:
            return None
        if self.rng.random() < 0.3:
            return self.Split(self.y, [1, self.shape[axis] - 1], axis=axis, outputs=2)[1]
        start, end, step = self.choice(
            [(1, -1, 1), (-3, 1 << 62, 1), (0, 99, 2), (-1, -99, -1), (-2, 0, -2)][: 5 if self.opset > 9 else 2]
        )
        return self.Slice(self.y, [start], [end], [axis], *[[step]] * (self.opset > 9))

    def padding(self):
        mode = self.choice(["constant", "constant", "edge", "reflect", *["wrap"] * (self.opset >= 19)])
        low, high = -(mode == "constant" and min(self.shape[2:]) > 3), min(2, min(self.shape[2:]) - 1)
        pads = [0, mode == "constant", *self.ints(low, high), 0, 0, *self.ints(low, high)]
        return self.Pad(self.y, np.array(pads, np.int64), *[self.choice([0.0, 0.4])] * (mode == "constant"), mode=mode)

    def resizing(self):
        mode = self.choice(["nearest", "linear"])
        factors = [1.0, 1.0, *(self.choice([2.0, 2.0, 1.0, 1.5]) for _ in self.shape[2:])]
        if self.opset < 11:
            return (self.Upsample if self.opset == 9 else self.Resize)(self.y, factors, mode=mode)
        mapping = self.choice(["half_pixel", "asymmetric", "align_corners", "pytorch_half_pixel"])
        options = {
            "mode": mode,
            "coordinate_transformation_mode": mapping,
            "nearest_mode": self.choice(["floor", "round_prefer_floor"]),
        }
        if mode == "nearest" or self.rng.random() < 0.5:  # other sizes put pixels on an edge, where rounding decides
            return self.Resize(
                self.y, np.zeros(0), np.ceil(factors) if mapping == "align_corners" else factors, **options
            )
        sizes = self.Concat(self.Slice(self.Shape(self.y), [0], [2]), self.ints(3, 14), axis=0)
        return self.Resize(self.y, np.zeros(0), np.zeros(0), sizes, **options)

    def batch_and(self, *sizes):
        """A reshape's target, as exporters spell it."""
        batch = lambda: self.Unsqueeze(self.Gather(self.Shape(self.y), 0), [0])  # noqa: E731
        return self.choice(
            [lambda: [-1, *sizes], lambda: [0, *sizes], lambda: self.Concat(batch(), [*sizes[:-1], -1], axis=0)]
        )()

    def shuffle(self):
        channels, *image = self.shape[1:]
        if channels % 2:
            return self.Transpose(self.y, perm=[0, *(1 + self.rng.permutation(len(image) + 1)).tolist()])
        halves = self.Reshape(self.y, self.batch_and(2, channels // 2, *image))
        swapped = self.Transpose(halves, perm=[0, 2, 1, *range(3, len(image) + 3)])
        return self.Reshape(swapped, self.batch_and(channels, *image))

    def along_last_axis(self):
        return self.MatMul(self.y, self.real(5, self.shape[-1]).T)

    def dense(self, weights, x, name=None):
        matrix = weights(7, self.shape[1])
        if self.rng.random() < 0.5:
            return self.Add(self.MatMul(x, matrix.T, name=name), self.real(7))
        return self.Gemm(
            x, matrix, self.real(7), transB=1, alpha=self.choice([1.0, 0.5]), beta=self.choice([1.0, 2.0]), name=name
        )

    def flat_head(self):
        flat = self.choice(
            [lambda: self.Flatten(self.y), lambda: self.Reshape(self.y, self.batch_and(int(np.prod(self.shape[1:]))))]
        )()
        self.take(flat)
        y = self.dense(self.scaled_signs, self.binarized(), "binary_dense")
        return [y, flat][: self.choice([1, 1, 2])]

    def pooled_head(self):
        pooled = self.choice([self.GlobalAveragePool, self.GlobalMaxPool])(self.y)
        self.take(self.Squeeze(pooled, list(range(2, len(self.shape)))))
        y = self.dense(self.real, self.y)
        return self.choice(
            [lambda: [self.Softmax(y)], lambda: [y, self.ArgMax(y, axis=1)], lambda: self.TopK(y, [3], outputs=2)]
        )()

    def image_head(self):
        return [self.y]

    STEPS = (
        *(binary_convolution, residual, pool) * 3,
        *(convolution, transposed_convolution, activation, arithmetic, arithmetic, rounding, reduction),
        *(concatenation, cut, padding, resizing, shuffle, along_last_axis),
    )
    HEADS = (flat_head, pooled_head, image_head)
