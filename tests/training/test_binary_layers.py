"""Training treats as binary the very layers that `convert` makes binary."""

import sys

import larq
import numpy as np
import pytest

import bnnconv
from bnnconv.frontend.keras import keras, tf
from bnnconv.graph import read
from bnnconv.spec import ops
from bnnconv.training import Requantize, add_clipping, clipped_share, quantize_batch_norm
from networks import convert_quietly, kinds
from training_models import BINARY, L, batch_norm, binary, clipped_layers, images, layers_of, model_of, residual, settle

pytestmark = pytest.mark.filterwarnings("error:the sums inside", "error::bnnconv.ConversionWarning")

Q = larq.layers
SEPARABLE = {"input_quantizer": "ste_sign", "depthwise_quantizer": "ste_sign", "pointwise_quantizer": "ste_sign"}
DEPTHWISE = {"input_quantizer": "ste_sign", "depthwise_quantizer": "ste_sign"}


def sign(x):
    return tf.where(x >= 0, 1.0, -1.0)


class SignedConv(L.Conv2D):
    def call(self, x):
        sums = self.convolution_op(sign(x), sign(self.kernel))
        return sums + self.bias if self.use_bias else sums


class SignedDense(L.Layer):
    def build(self, shape):
        self.kernel = self.add_weight("kernel", [shape[-1], 8])

    def call(self, x):
        return sign(x) @ sign(self.kernel)


class OwnBlock(L.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.convolution, self.pool = SignedConv(4, 3, use_bias=False, name="inside"), L.MaxPool2D()

    def call(self, x):
        return self.pool(self.convolution(x))


class WithShortcut(SignedConv):
    def call(self, x):
        return x + super().call(x)


def by_ops(x):
    return Q.QuantDense(4, kernel_quantizer="ste_sign", use_bias=False)(tf.where(x - 0.5 > 0, 1.0, -1.0))


def merged(x):
    x = Q.QuantDepthwiseConv2D(3, padding="same", use_bias=False, **DEPTHWISE)(x)
    return binary(size=1, input_quantizer=None)(x)


SIGNS = {**BINARY, "use_bias": False}
KINDS = {
    "separable": ((4, 4, 32), lambda: Q.QuantSeparableConv2D(4, 3, depth_multiplier=2, use_bias=False, **SEPARABLE)),
    "separable 1-D": ((6, 64), lambda: Q.QuantSeparableConv1D(4, 3, use_bias=False, **SEPARABLE)),
    "separable in two layers": ((4, 4, 32), lambda: merged),
    "causal": ((6, 64), lambda: Q.QuantConv1D(4, 3, padding="causal", **SIGNS)),
    "depthwise": ((13, 13, 2), lambda: Q.QuantDepthwiseConv2D(13, use_bias=False, **DEPTHWISE)),
    "transposed": ((3, 3, 64), lambda: Q.QuantConv2DTranspose(4, 3, strides=2, **SIGNS)),
    "0/1 weights": ((4, 4, 32), lambda: binary(kernel_quantizer="ste_heaviside")),
    "with a metric": ((4, 4, 32), lambda: binary(kernel_quantizer=larq.quantizers.SteSign(metrics=["flip_ratio"]))),
    "0/1 inputs": ((4, 4, 32), lambda: binary(input_quantizer="ste_heaviside")),
    "a sign of several ops": ((200,), lambda: by_ops),
    "a subclass of Conv2D": ((4, 4, 32), lambda: SignedConv(4, 3, use_bias=False)),
    "the user's own layer": ((200,), SignedDense),
    "a block with no Larq in it": ((4, 4, 32), OwnBlock),
    "each frame": ((2, 200), lambda: L.TimeDistributed(Q.QuantDense(4, **SIGNS))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_binary_layer_is_clipped(kind):
    shape, make = KINDS[kind]
    inputs = keras.Input(shape)
    model = keras.Model(inputs, make()(inputs))
    random = np.random.default_rng(0)  # mostly positive weights and inputs, so that the sums are large
    for weight in model.trainable_weights:
        weight.assign(random.uniform(-0.02, 1, weight.shape).astype(np.float32))
    data = images(shape, count=4) + 3
    sums = model(data).numpy()
    assert sums.max() > 127

    clipped = add_clipping(model)
    assert len(clipped_layers(clipped)) == 1
    np.testing.assert_array_equal(clipped(data), np.clip(sums, -127, 127))
    if kind != "a block with no Larq in it":  # whose output is pooled
        assert list(clipped_share(model, data).values()) == [pytest.approx(np.mean(np.abs(sums) > 127))]


def test_what_stays_in_float_is_not_clipped():
    def body(x):
        x = binary(input_quantizer="ste_tern", name="three_values")(x)
        x = binary(input_quantizer=None, name="scaled")(larq.quantizers.SteSign()(x) * np.arange(1, 9, dtype="f"))
        x = binary(pad_values=0.5, name="odd_padding")(x)
        x = binary(name="binary")(x)
        return Q.QuantConv3D(2, 1, name="volume", **BINARY)(x[:, None])

    model = model_of(body)
    with pytest.warns(bnnconv.ConversionWarning):
        graph = read(bnnconv.convert(model)).main
    assert sum(op.kind in ops.CONVOLUTIONS for op in graph.ops()) == 1
    assert clipped_layers(add_clipping(model)) == ["binary"]


def test_a_shared_layer_is_clipped_only_where_it_reads_signs():
    shared = binary(input_quantizer=None, name="shared")
    clipped = add_clipping(model_of(lambda x: [shared(x), shared(larq.quantizers.SteSign()(x))]))
    assert clipped_layers(clipped) == ["shared"]
    assert [type(output.node.layer).__name__ for output in clipped.outputs] == ["QuantConv2D", "Clip"]


def test_calls_that_are_equal_at_inference():
    shared = binary(name="shared")
    assert len(clipped_layers(add_clipping(model_of(lambda x: [shared(L.Dropout(0.5)(x)) for _ in range(2)])))) == 2


def test_a_model_in_float64():
    keras.mixed_precision.set_global_policy("float64")
    try:
        model = keras.Sequential([keras.Input((6, 6, 3)), binary(name="double")])
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert clipped_layers(add_clipping(model)) == ["double_1"]  # the clip takes the output's name


class Cell(L.Layer):
    state_size = 8

    def build(self, shape):
        self.dense = Q.QuantDense(8, **BINARY)

    def call(self, x, states):
        y = self.dense(tf.concat([x, states[0]], -1))
        return y, [y]


@pytest.mark.parametrize("batch", [None, 16])
def test_a_recurrent_cell_is_named_and_keeps_its_weights(batch):
    model = keras.Sequential([keras.Input((5, 8), batch), L.RNN(Cell(), name="loop")])
    with pytest.warns(UserWarning, match="inside loop cannot be reached"):
        clipped = add_clipping(model)
    assert len(clipped.trainable_weights) == 2
    np.testing.assert_array_equal(clipped(images((5, 8))), model(images((5, 8))))


def test_a_batch_norm_that_starts_at_zero_hides_nothing():
    inputs = keras.Input((6, 6, 8))
    model = keras.Model(inputs, inputs + L.BatchNormalization(gamma_initializer="zeros")(binary(name="new")(inputs)))
    assert clipped_layers(add_clipping(model)) == ["new"]


@pytest.mark.parametrize("function", [lambda model, _: add_clipping(model), clipped_share, quantize_batch_norm])
def test_sums_that_are_not_a_layers_output_are_named(function):
    model = keras.Sequential([keras.Input((6, 6, 3)), WithShortcut(3, 3, padding="same", name="whole_block")])
    with pytest.warns(UserWarning, match="inside whole_block cannot be reached"):
        function(model, images())


def test_layers_that_tensorflow_cannot_convert_are_passed_over():
    def in_python(x):
        return tf.ensure_shape(tf.numpy_function(np.negative, [x], tf.float32), x.shape)

    def body(x):
        x = binary(name="after")(L.Lambda(in_python)(binary(name="before")(x)))
        return binary(name="unknown", input_quantizer=lambda x: sign(in_python(x)))(x)

    with pytest.warns(UserWarning, match="inside unknown .* TensorFlow cannot convert it"):
        assert clipped_layers(add_clipping(model_of(body))) == ["before", "after"]


def test_inside_the_scope_of_a_strategy():
    with tf.distribute.MirroredStrategy(["CPU:0"]).scope():
        inputs = keras.Input((6, 6, 8))
        clipped = add_clipping(keras.Model(inputs, residual(inputs, name="mirrored")))
    assert clipped_layers(clipped) == ["mirrored"]
    assert all(isinstance(weight, tf.distribute.DistributedValues) for weight in clipped.non_trainable_weights)


SCALED = {**SEPARABLE, "pointwise_quantizer": "magnitude_aware_sign"}
ONE_PASS = {
    "separable with a bias": lambda: Q.QuantSeparableConv2D(8, 3, padding="same", **SEPARABLE),
    "separable with a scale": lambda: Q.QuantSeparableConv2D(8, 3, padding="same", **SCALED),
    "separable in two layers": lambda: merged,
    "a subclass": lambda: SignedConv(8, 3, padding="same", use_bias=False),
}
THROUGH_FLOAT = {
    "transposed": lambda: keras.Sequential([L.MaxPool2D(), Q.QuantConv2DTranspose(8, 2, strides=2, **BINARY)]),
    "a subclass with a bias": lambda: SignedConv(8, 3, padding="same"),
    "0/1 weights": lambda: binary(kernel_quantizer="ste_heaviside", use_bias=True),
}


@pytest.mark.parametrize("kind", [*ONE_PASS, *THROUGH_FLOAT])
def test_the_trunk_round_each_kind_is_int8(kind):
    make = {**ONE_PASS, **THROUGH_FLOAT}[kind]
    model, data = model_of(lambda x: (y := residual(x)) + batch_norm(make()(y))), images()
    quantized = quantize_batch_norm(model, data)
    assert not layers_of(quantized, L.BatchNormalization)
    assert np.median(np.abs(quantized(data) - model(data))) < 0.1
    flatbuffer = convert_quietly(quantized)
    written = [op.output.dtype for op in read(flatbuffer).main.ops() if op.kind in ops.CONVOLUTIONS]
    assert (written == [np.int8] * 2) == (kind in ONE_PASS)
    assert np.mean(bnnconv.Interpreter(flatbuffer).predict(data) != quantized(data)) <= (kind in THROUGH_FLOAT) / 1000


def test_channels_first(run, root):
    """TensorFlow runs this layout on a CPU only with oneDNN, which is chosen at import."""
    run(sys.executable, __file__, TF_ENABLE_ONEDNN_OPTS=1, PYTHONPATH=f"{root / 'converter'}:{root / 'tests'}")


def check_channels_first():
    def block(x, **options):
        return L.BatchNormalization(axis=1)(binary(data_format="channels_first", **options)(x))

    inputs, data = keras.Input((8, 6, 5)), images((8, 6, 5))
    x = inputs + block(inputs, use_bias=True)
    x = L.MaxPool2D(data_format="channels_first")(L.Concatenate(axis=1)([x, block(x)]))
    clipped = add_clipping(settle(keras.Model(inputs, block(x, channels=16) + x), data))
    assert len(clipped_layers(clipped)) == len(clipped_share(clipped, data)) == 3
    quantized = quantize_batch_norm(clipped, data)
    assert layers_of(quantized, Requantize) and not layers_of(quantized, L.BatchNormalization)
    assert np.median(np.abs(quantized(data) - clipped(data))) < 0.2
    flatbuffer = convert_quietly(quantized)
    assert "ADD" not in kinds(flatbuffer)
    np.testing.assert_array_equal(bnnconv.Interpreter(flatbuffer).predict(data), quantized(data))


if __name__ == "__main__":
    check_channels_first()
