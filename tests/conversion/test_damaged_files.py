"""A damaged .tflite file converts or raises ConversionError: nothing else, and soon."""

import contextlib
import os

import numpy as np
import pytest

import bnnconv
from bnnconv import ConversionError
from bnnconv.graph import read, write
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.graph.schema import schema
from bnnconv.spec import ops
from networks import clip, conv, dense, layers, network, norm, residual, tf
from runtime.raw_files import edited

MUTATIONS = int(os.environ.get("BNNCONV_TEST_MUTATIONS", "150"))


def tensors_of(content):
    """Each tensor as it is stored, with its index and its data."""
    stored = schema.ModelT.InitFromPackedBuf(content)
    return [(i, x, stored.buffers[x.buffer].data) for i, x in enumerate(stored.subgraphs[0].tensors)]


def with_field(content, index, name, value):
    return edited(content, lambda graph: setattr(graph.tensors[index], name, value))


@pytest.fixture(scope="module")
def files():
    tf.keras.backend.clear_session()  # so that the layers' names, and with them the bytes, do not depend on other tests
    steps = [residual(conv(4, padding="same", pad_values=1.0), clip, norm()), conv(3, 2), layers.MaxPool2D(), norm()]
    model = network((5, 5, 4), *steps, layers.Flatten(), dense(2))
    plain = tf.lite.TFLiteConverter.from_keras_model(model).convert()
    return {"float": plain, "ours": bnnconv.convert(plain), "lce": bnnconv.convert(plain, target="lce")}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["float", "ours", "lce"])
def test_seeded_mutations(files, kind):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(MUTATIONS):
        content = np.frombuffer(files[kind], np.uint8).copy()
        at = rng.integers(8, len(content), rng.integers(1, 4))
        content[at] = rng.choice([0, 1, 2, 127, 128, 255, rng.integers(256)], len(at))
        refused += 1
        with contextlib.suppress(ConversionError):
            bnnconv.convert(content.tobytes())
            refused -= 1
    assert 0 < refused < MUTATIONS


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["float", "ours", "lce"])
@pytest.mark.parametrize("channels", [-1, 1])
def test_a_tensor_that_claims_other_channels(files, kind, channels):
    x = np.random.default_rng(0).normal(size=(1, 5, 5, 4)).astype(np.float32)
    expected, converted = bnnconv.Interpreter(files["ours"]).predict(x), 0
    for index, tensor, _ in tensors_of(files[kind]):
        if tensor.shapeSignature is None:
            continue
        damaged = with_field(files[kind], index, "shapeSignature", [*tensor.shapeSignature[:-1], channels])
        with contextlib.suppress(ConversionError):
            content = bnnconv.convert(damaged)
            if channels < 0:
                np.testing.assert_allclose(bnnconv.Interpreter(content).predict(x), expected, atol=1e-4)
                converted += 1
    assert converted or channels > 0


@pytest.mark.filterwarnings("ignore")
def test_a_constant_of_an_unknown_type_is_not_read_as_bytes(files):
    operands = {x.name for op in read(files["float"]).ops() if op.kind in ELEMENTWISE for x in op.inputs}
    refused = 0
    for index, tensor, data in tensors_of(files["float"]):
        if data is None:
            continue
        damaged = with_field(files["float"], index, "type", schema.TensorType.BFLOAT16)
        is_operand = tensor.name.decode() in operands
        with pytest.raises(ConversionError, match="one type") if is_operand else contextlib.suppress(ConversionError):
            bnnconv.convert(damaged)
        refused += is_operand
    assert refused


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.99])
def test_truncation(files, kept):
    with pytest.raises(ConversionError, match="truncated or corrupt"):
        bnnconv.convert(files["ours"][: int(kept * len(files["ours"]))])


def test_a_newer_format(files):
    model = read(files["ours"])
    model.main.ops()[0].options["version"] = ops.FORMAT_VERSION + 1
    with pytest.raises(ConversionError, match="upgrade bnnconv"):
        bnnconv.convert(write(model))


def test_a_tensor_past_the_limit(files):
    model = read(files["float"])
    model.main.inputs[0].shape = (1, 1 << 20, 1 << 20, 4)
    with pytest.raises(ConversionError, match="the limit is"):
        bnnconv.convert(write(model))
