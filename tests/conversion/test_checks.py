"""What stands between our fault and a wrong file: the check after each pass, and the comparison with the source."""

import dataclasses
import warnings

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv import ConversionError, ConversionWarning, InternalError, frontend, pipeline
from bnnconv.analysis import bconv
from bnnconv.cli import main
from bnnconv.frontend.keras import tracing
from bnnconv.graph import Graph, Op, Tensor, build, write
from bnnconv.spec import ops
from bnnconv.verification import source_check, verify
from networks import (
    ONES,
    BinaryCell,
    as_if_trained,
    assert_equals_keras,
    clip,
    conv,
    convert_quietly,
    dense,
    float_layers,
    keras,
    layers,
    network,
    norm,
    residual,
    samples,
    tf,
)


@pytest.fixture(scope="module")
def model():
    stages = [
        residual(conv(16, name="first", **ONES), norm()),
        conv(24, name="second"),
        clip,
        norm(),
        conv(8, name="third"),
    ]
    return network((8, 8, 16), *stages)


@pytest.fixture(scope="module")
def traced(model):
    return write(frontend.import_model(model).model)


@pytest.fixture
def break_pass(monkeypatch):
    """A function that has a pass go on to `damage` each binary convolution."""

    def replace(name, damage):
        def broken(graph):
            getattr(pipeline, name)(graph)
            for op in graph.ops():
                if op.kind in ops.CONVOLUTIONS:
                    damage(op)

        broken.__name__ = name
        stages = [
            [broken if getattr(x, "func", x) is getattr(pipeline, name) else x for x in stage]
            for stage in pipeline.PIPELINES["bnnconv"]
        ]
        monkeypatch.setitem(pipeline.PIPELINES, "bnnconv", pipeline.Pipeline(*stages))

    return replace


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("binarize_layers", lambda op: op.options.update(stride=2), "option 'stride' is unknown"),
        ("fuse_clip", lambda op: op.options.update(pad_value=2), "pad_value is 2"),
        ("fuse_epilogue", lambda op: setattr(op.output, "dtype", np.dtype("int16")), "'output' must be .* not int16"),
        ("fuse_input", lambda op: op.options.update(stride_width=2), r"'output' has shape \[None, 8, 8, 16\]"),
    ],
)
def test_a_pass_that_breaks_a_record_is_named(traced, break_pass, name, damage, cause):
    break_pass(name, damage)
    with pytest.raises(InternalError, match=f"the pass {name} .*BConv2d 'first'.*{cause}.*bug in bnnconv"):
        bnnconv.convert(traced)


@pytest.mark.parametrize("source", ["model", "traced"])
def test_a_threshold_that_forgets_negative_scales_is_caught(request, monkeypatch, source):
    monkeypatch.setattr(bconv, "negated_filter", lambda conv, _: conv["filter"].value)
    with pytest.raises(ConversionError, match="first to differ: layer 'second'"):
        bnnconv.convert(request.getfixturevalue(source))
    assert bnnconv.convert(request.getfixturevalue(source), check=False)


def test_padding_with_the_wrong_value_is_caught(model, break_pass):
    break_pass("fuse_input", lambda op: op.options.pop("pad_value", None))
    with pytest.raises(ConversionError, match="first to differ: layer 'first'"):
        bnnconv.convert(model)


def test_a_front_end_that_misreads_the_model_is_caught(model, monkeypatch):
    def misread(read_model, remove=tracing.remove_barriers):
        remove(read_model)
        weights = next(op[1] for op in read_model.ops() if op.layer == "second")
        weights.data = weights.data[:, ::-1].copy()

    monkeypatch.setattr(tracing, "remove_barriers", misread)
    with pytest.raises(ConversionError, match="first to differ: layer 'second'"):
        bnnconv.convert(model)
    assert verify(model, bnnconv.convert(model, check=False), samples(model)).divergence.layers == ("second",)


def test_a_misread_layer_is_caught_though_later_signs_are_on_an_edge():
    two_faced = layers.Lambda(lambda x: x + 0.3 if tf.executing_eagerly() else x)
    blocks = [stage for _ in range(3) for stage in (residual(conv(16, **ONES), norm()), layers.Conv2D(16, 1))]
    with pytest.raises(ConversionError, match="first to differ: layer 'stem'"):
        bnnconv.convert(network((64, 64, 3), layers.Conv2D(16, 1, name="stem"), two_faced, *blocks))


def test_a_larq_layer_that_raises_leaves_the_latent_weights_in_view():
    model = network((8, 8, 8), conv(8, name="binary"))
    layer = model.get_layer("binary")
    latent, layer.activation = layer.get_weights()[0], lambda x: x[99] if tf.executing_eagerly() else x
    with pytest.warns(ConversionWarning, match="not compared with its source"):
        bnnconv.convert(model)
    np.testing.assert_array_equal(layer.get_weights()[0], latent)


@pytest.mark.parametrize(("error", "raised"), [(TypeError, TypeError), (ValueError, InternalError)])
def test_a_bug_is_not_blamed_on_the_model(traced, break_pass, tmp_path, error, raised):
    def fail(_):
        raise error("a slip")

    break_pass("fuse_clip", fail)
    with pytest.raises(raised, match="a slip"):
        bnnconv.convert(traced)
    (tmp_path / "model.tflite").write_bytes(traced)
    assert main(["convert", str(tmp_path / "model.tflite"), "-o", str(tmp_path / "out.tflite")]) == 4


def scaled(layer, *sizes, **options):
    return layer(*sizes, kernel_quantizer="magnitude_aware_sign", **options)


def tied_cell():
    cell = BinaryCell(32)
    cell.dense = scaled(dense, 32)
    return network((6, 32), layers.RNN(cell))


RIGHT_BUT_UNEQUAL = {
    "ties": lambda: network(
        (8, 8, 64), scaled(conv, 64, **ONES), layers.MaxPool2D(), scaled(conv, 64, **ONES), conv(8)
    ),
    "ties in a loop": tied_cell,
    "a sharp softmax": lambda: network((64,), layers.Dense(64), layers.Rescaling(1, 3e3), layers.Softmax()),
    "a random layer": lambda: network((64,), layers.Lambda(lambda x: x + tf.random.normal(tf.shape(x))), dense(8)),
    "a logarithm": lambda: keras.Sequential([keras.Input((64,)), layers.Lambda(tf.math.log), dense(8)]),
    "word numbers": lambda: keras.Sequential([keras.Input((5,)), layers.Embedding(9, 32), dense(8)]),
}


@pytest.mark.parametrize("name", RIGHT_BUT_UNEQUAL)
def test_rounding_and_chance_are_no_fault(name):
    assert not any("quant" in x for x in float_layers(convert_quietly(RIGHT_BUT_UNEQUAL[name]())))


def test_a_few_ties_are_settled_without_following_each_op(monkeypatch):
    model = network((8, 8, 64), scaled(conv, 64, **ONES), scaled(conv, 64, **ONES))
    assert not np.allclose(
        bnnconv.Interpreter(bnnconv.convert(model)).predict(samples(model)), model(samples(model)), 0, 0.1
    )
    monkeypatch.delattr(source_check, "compare")
    convert_quietly(model)


def test_a_source_that_cannot_be_run_is_said_to_be_unchecked(model):
    def fail(_):
        raise RuntimeError("no such device")

    with pytest.warns(ConversionWarning, match="not compared with its source, since it cannot be run: no such device"):
        pipeline.convert_source(dataclasses.replace(frontend.import_model(model), original=fail))


def test_a_foreign_custom_op_is_named():
    x = Tensor("x", np.float32, (1, 8))
    with pytest.warns(ConversionWarning, match="custom op 'FlexErf', which bnnconv does not run"):
        bnnconv.convert(write(Graph([x], [build.affine(Op("FlexErf", [x], [x.like()]).output, 2)])))


def test_constant_repeated_and_untouched_outputs():
    x = keras.Input((32,), batch_size=2)
    y = dense(4)(x)
    anchors = layers.Lambda(lambda _: tf.constant([[0.0, 1.0], [2.0, 3.0]]))(x)
    model = as_if_trained(keras.Model(x, [y, anchors, tf.cos(y), x, y + 0, tf.cos(anchors)]))
    assert_equals_keras(model, convert_quietly(model))


@pytest.mark.parametrize("before", [lambda: tf.identity, lambda: layers.Dense(8), lambda: dense(8, use_bias=True)])
@pytest.mark.parametrize("large", [1.5 * 2**23, 1.5 * 2**19])
def test_adding_and_subtracting_a_large_constant_rounds(before, large):
    model = network((8,), before(), lambda y: (y * 0.7 + large) - large, layers.Rescaling(3.0))
    assert_equals_keras(model, convert_quietly(model))


@pytest.mark.parametrize(
    "quantizer",
    [
        lambda x: tf.where(tf.abs(x) < 0.5, 1.0, -1.0),
        lambda x: tf.cast((x < -1) | (x > 0.2), tf.float32),
        lambda x: lq.math.sign(x + 0.3) * lq.math.sign(0.9 - x),
        lambda x: tf.round(x / (2 * tf.reduce_max(tf.abs(x), axis=-1, keepdims=True)) + 0.5),
    ],
)
def test_any_input_of_two_values_is_binary(quantizer):
    model = network((6, 6, 20), conv(8, input_quantizer=quantizer))
    assert_equals_keras(model, convert_quietly(model))


def test_a_calibrated_layer_that_verify_would_reject_is_named():
    model = network((8, 8, 16), layers.Conv2D(32, 3, name="stem"), norm(), residual(conv(32, **ONES), norm()))
    x = samples(model, 16)
    x[0, 0, 0] = 3e3  # makes every step far too coarse
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flatbuffer = bnnconv.convert(model, calibration_data=x)
    assert any("too coarse for layer 'stem'" in str(warning.message) for warning in caught)
    assert verify(model, flatbuffer, x).divergence.layers == ("stem",)
