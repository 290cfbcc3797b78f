"""ONNX's ops against onnxruntime, and QONNX's against the qonnx package."""

import os
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper

import bnnconv
from bnnconv import ConversionError, ConversionWarning, frontend
from bnnconv.frontend.onnx.nodes import QONNX_DOMAINS
from bnnconv.frontend.onnx.ops import OPS
from onnx_models.networks import Net, assert_same, binary_layers, converted, in_file, in_onnxruntime, kinds, noise
from onnx_models.random_networks import RandomNet

NETWORKS = int(os.environ.get("BNNCONV_TEST_NETWORKS", "40"))
INT64 = onnx.TensorProto.INT64


@pytest.mark.parametrize("seed", range(NETWORKS))
def test_random_networks(seed):
    net = RandomNet(seed)
    content = converted(net.model(*net.outputs), net.sample).flatbuffer
    assert binary_layers(content) >= {node.name for node in net.nodes if node.name.startswith("binary")}


def classes(n, y):
    return n.ArgMax(y, axis=1)


def batch(n, y):
    return n.Slice(n.Shape(y), [0], [1])


# Each takes the network, and a [batch, 8, 6, 4] tensor that a convolution has left channels last.
CASES = {
    "batched product": lambda n, y: n.MatMul(y, n.Transpose(y, perm=[0, 1, 3, 2])),
    "weights on the left": lambda n, y: n.MatMul(n.real(3, 6), y),
    "weights by channel": lambda n, y: n.MatMul(y, n.real(8, 4, 2)),
    "vector": lambda n, y: n.MatMul(y, n.real(4)),
    "transposed Gemm": lambda n, y: n.Gemm(n.Transpose(n.Flatten(y)), n.real(192, 3), 0.5, transA=1),
    "two flattens": lambda n, y: n.MatMul(n.Concat(n.Flatten(y), n.Flatten(n.x), axis=1), n.real(264, 3)),
    "flatten and back": lambda n, y: n.Reshape(n.Relu(n.Flatten(y)), [-1, 4, 12, 4]),
    "flatten from 2": lambda n, y: n.Softmax(n.Flatten(y, axis=2)),
    "slice of a flatten": lambda n, y: n.Slice(n.Flatten(y), [5], [50], [1]),
    "top of a flatten": lambda n, y: n.TopK(n.Flatten(y), [4], outputs=2, largest=0),
    "top channels": lambda n, y: n.TopK(y, [2], axis=1, outputs=2),
    "last of the largest": lambda n, y: n.ArgMax(n.Round(y), axis=1, select_last_index=1, keepdims=0),
    "smallest": lambda n, y: n.ArgMin(y, axis=-1),
    "integers": lambda n, y: n.Div(n.Sub(n.Mul(classes(n, y), 3), 10), -4),
    "lookup": lambda n, y: n.Gather(n.real(8, 2), n.Sub(classes(n, y), 4)),
    "one channel": lambda n, y: n.Gather(y, -1, axis=1),
    "some rows": lambda n, y: n.Gather(y, [[0, -1], [2, 2]], axis=2),
    "one sample": lambda n, y: n.Gather(y, 0),
    "logic": lambda n, y: n.Xor(
        n.And(n.GreaterOrEqual(y, 0.0), n.Not(n.Equal(n.Round(y), 1.0))), n.LessOrEqual(y, 0.5)
    ),
    "casts": lambda n, y: [n.Cast(n.Mul(y, 9.0), to=to) for to in (3, 5, 6, 7, 9)],
    "clip from below": lambda n, y: n.Clip(y, 0.25),
    "clip from above": lambda n, y: n.Clip(y, "", 0.25),
    "powers": lambda n, y: [n.Pow(y, 3), n.Pow(n.Abs(y), 0.5), n.Pow(2.0, y), n.Reciprocal(n.Exp(y))],
    "others": lambda n, y: [n.Sin(y), n.Cos(y), n.Log(n.Abs(y)), n.Ceil(y), n.ThresholdedRelu(y), n.Dropout(y)],
    "activations": lambda n, y: [getattr(n, kind)(y) for kind in ("Elu", "Erf", "HardSwish", "LeakyRelu", "Softplus")],
    "outputs that nothing reads": lambda n, y: n.Dropout(n.MaxPool(y, kernel_shape=[2, 2], outputs=2)[0], outputs=2)[0],
    "many operands": lambda n, y: [n.Sum(y, y, 1.0), n.Mean(y, n.real(4), y), n.LogSoftmax(y, axis=1)],
    "norms": lambda n, y: n.LayerNormalization(n.InstanceNormalization(y, n.real(8), n.real(8)), n.real(6, 4), axis=2),
    "whole reductions": lambda n, y: [
        n.ReduceMean(y, keepdims=0),
        n.ReduceL1(y),
        n.ReduceProd(y, axes=[3], keepdims=0),
    ],
    "channel scales": lambda n, y: n.DequantizeLinear(
        n.Clip(n.QuantizeLinear(y, s := np.abs(n.real(8)), z := np.arange(8, dtype="i1")), np.int8(-7), np.int8(7)),
        s,
        z,
    ),
    "bytes out": lambda n, y: n.MaxPool(
        n.QuantizeLinear(y, 0.02, np.uint8(100)), kernel_shape=[2, 2], pads=[1, 1, 1, 1]
    ),
    "pixel shuffles": lambda n, y: [n.DepthToSpace(y, blocksize=2, mode=mode) for mode in ("DCR", "CRD")],
    "space to depth": lambda n, y: n.SpaceToDepth(y, blocksize=2),
    "repeats": lambda n, y: [n.Tile(y, [1, 2, 1, 3]), n.Expand(n.GlobalMaxPool(y), n.Shape(y))],
    "a token for each sample": lambda n, y: n.Concat(
        n.Expand(n.real(1, 1, 6, 4), n.Concat(batch(n, y), [1, 1, 1], axis=0)), y, axis=1
    ),
    "repeated channels": lambda n, y: n.Reshape(n.Expand(n.Unsqueeze(y, [2]), [1, 1, 2, 1, 1]), [0, 16, 6, 4]),
    "two slices": lambda n, y: n.Slice(n.Slice(n.Slice(y, [1], [9], [2], [2]), [-1], [0], [3], [-1]), [1], [3], [3]),
    "equal parts": lambda n, y: n.Split(y, axis=1, outputs=4),
    "cubic": lambda n, y: n.Resize(y, "", [1, 1, 1.5, 2.0], mode="cubic"),
    "smaller": lambda n, y: n.Resize(y, "", [1, 1, 0.5, 0.5], mode="linear"),
    "counted elements": lambda n, y: n.Reshape(y, n.Unsqueeze(n.Size(y), [0])),
    "the input, twice, and a constant": lambda n, y: [n.Identity(n.x), n.Identity(n.x), y, n.Neg(n.real(2))],
    "ops that only fold": lambda n, y: n.Add(y, n.CumSum(n.Atan(n.Range(0.0, 4.0, 1.0)), 0)),
    "a quantised weight": lambda n, y: n.Conv(y, n.DequantizeLinear(n.signs(2, 8, 1, 1).astype("i1"), 0.5, np.int8(0))),
}


def model_of(case, samples):
    net = Net(samples, 3, 6, 4)
    outputs = CASES[case](net, net.Conv(net.x, net.real(8, 3, 1, 1)))
    return net.model(*np.atleast_1d(outputs).tolist())


@pytest.mark.parametrize("samples", [2, "batch"])
@pytest.mark.parametrize("case", CASES)
def test_ops(case, samples):
    converted(model_of(case, samples))


@pytest.mark.parametrize("mode", ["nearest", "linear", "cubic"])
@pytest.mark.parametrize("mapping", ["half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners"])
def test_resizing(mode, mapping):
    n, how = Net(1, 2, 9, 10, opset=19), {"mode": mode, "coordinate_transformation_mode": mapping}
    outputs = [n.Resize(n.x, "", "", [1, 2, *sizes], **how) for sizes in ((14, 14), (4, 1), (18, 7))]
    outputs += [n.Resize(n.x, "", [1.7, 0.6], axes=[3, 2], exclude_outside=int(mode == "cubic"), **how)]
    outputs += [n.Resize(n.x, "", "", [1, 2, 4, 3], antialias=1, **how) for _ in range(mode != "nearest")]
    converted(n.model(*outputs))


def test_a_misread_op_is_caught_though_later_signs_are_on_an_edge(monkeypatch):
    n = Net(1, 3, 32, 32)
    y = n.Tanh(n.Conv(n.x, n.real(16, 3, 1, 1), name="stem"))
    for _ in range(3):
        y = n.norm(n.Conv(n.step(n.Add(y, 0.3)), 0.3 * n.signs(16, 16, 3, 3)), 16, 4)
    monkeypatch.setitem(OPS, "Tanh", OPS["Softsign"])
    with pytest.raises(ConversionError, match="first to differ: layer 'stem'"):
        bnnconv.convert(n.model(y))


def test_open_height_and_width():
    n = Net("batch", 3, "height", "width")
    y = n.norm(n.Conv(n.x, n.real(8, 3, 3, 3), pads=[1] * 4, strides=[2, 2]), 8)
    pooled = n.MaxPool(y, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    z = n.Conv(n.Sign(pooled), n.signs(8, 8, 3, 3), pads=[1] * 4, name="binary")
    z = n.Resize(
        n.AveragePool(z, kernel_shape=[2, 2], strides=[2, 2], ceil_mode=1), "", [1, 1, 2.0, 2.0], mode="linear"
    )
    model = n.model(z, n.Reshape(y, [0, 8, -1]), n.Flatten(n.GlobalAveragePool(z)))
    content = bnnconv.convert(model)
    assert binary_layers(content) == {"binary"}
    for x in (noise(1, 3, 16, 16), noise(2, 3, 13, 22), noise(1, 3, 19, 9)):
        assert_same(in_file(content, x), in_onnxruntime(model, x))


def test_a_reshape_that_fixes_the_open_batch():
    n = Net("batch", 2, 3)
    with pytest.warns(ConversionWarning, match="one sample at a time, since Reshape"):
        converted(n.model(n.Reshape(n.x, [1, 6])), noise(1, 2, 3))


def test_a_branch_on_a_size_and_a_function():
    n = Net("batch", 4, 1)
    branches = {
        f"{side}_branch": helper.make_graph(
            [helper.make_node(kind, ["x"], [side])], side, [], [onnx.ValueInfoProto(name=side)]
        )
        for side, kind in (("then", "Flatten"), ("else", "Flatten"))
    }
    branches["else_branch"].node[0].attribute.append(helper.make_attribute("axis", 0))
    model = n.model(n.Twice(n.If(n.Equal(n.Gather(n.Shape(n.x), 2), 1), **branches), domain="ours"))
    twice = [helper.make_node("Add", ["a", "a"], ["b"])]
    model.functions.append(helper.make_function("ours", "Twice", ["a"], ["b"], twice, model.opset_import))
    model.opset_import.append(helper.make_opsetid("ours", 1))
    converted(model)


def test_inputs_and_outputs_keep_their_order_names_and_types():
    n = Net(1, 3, 4, 4, dtype=np.uint8)
    image = n.Conv(n.Cast(n.x, to=1), n.real(2, 3, 1, 1), name="z")
    model = n.model(image, n.Add(n.input("a", [1, 2]), 1.0, name="b"))
    pixels = np.arange(48, dtype=np.uint8).reshape(1, 3, 4, 4)
    interpreter = bnnconv.Interpreter(converted(model, pixels, noise(1, 2)).flatbuffer)
    assert (interpreter.input_names, interpreter.output_names) == (["x", "a"], ["z:0", "b:0"])
    first, second = in_onnxruntime(model, pixels, noise(1, 2))
    turned = bnnconv.convert(model.SerializeToString(), channels_last=True)
    assert_same(in_file(turned, np.moveaxis(pixels, 1, -1).copy(), noise(1, 2)), [np.moveaxis(first, 1, -1), second])


@pytest.mark.parametrize("image", [(9,), (5, 6)])
def test_no_data_moves_between_layers(image):
    """Not for a shuffle of the channels, a flatten, or a dense layer that feeds a convolution."""
    n, ones, pixels = Net("batch", 3, *image), [1] * len(image), int(np.prod(image))
    y = n.norm(n.Conv(n.x, n.real(8, 3, *ones)), 8)
    y = n.Transpose(n.Reshape(y, [0, 2, 4, *image]), perm=[0, 2, 1, *range(3, 3 + len(image))])
    y = n.norm(n.Conv(n.Sign(n.Reshape(y, [0, 8, *image])), n.signs(6, 8, *ones)), 6, 3)
    y = n.MatMul(n.Sign(n.norm(n.Flatten(y), 6 * pixels)), n.signs(6 * pixels, 4 * pixels))
    y = n.Reshape(n.Sign(n.norm(y, 4 * pixels, 9)), [0, 4, *image])
    model, x = n.model(n.Conv(y, n.signs(2, 4, *ones))), noise(2, 3, *image)
    content = bnnconv.convert(model, channels_last=True)
    assert_same([np.moveaxis(in_file(content, np.moveaxis(x, 1, -1).copy())[0], -1, 1)], in_onnxruntime(model, x))
    assert len(binary_layers(content)) == 3
    assert not {"TRANSPOSE", "GATHER"} & set(kinds(content))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_padded_pool_works_on_bits(spread):
    """With and without channels whose batch norm turns the maximum into a minimum."""
    n = Net(1, 4, 10, 7)
    y = n.Conv(n.step(n.x), n.signs(8, 4, 3, 3))
    y = n.MaxPool(y, kernel_shape=[3, 3], strides=[2, 2], pads=[2, 1, 1, 0], ceil_mode=1)
    y = n.Conv(n.step(n.Add(n.Mul(y, 0.1 + spread * n.real(8, 1, 1)), 0.7 * n.real(8, 1, 1))), n.signs(2, 8, 1, 1))
    assert "MAX_POOL_2D" not in kinds(converted(n.model(y)).flatbuffer)


@pytest.mark.parametrize(("latent", "is_binary"), [("heavy-tailed", True), ("perturbed", False)])
def test_weights_that_cancel_only_to_rounding(latent, is_binary):
    n = Net(1, 64, 3, 3)
    w = (0.002 * n.rng.normal(size=(4, 64, 3, 3))).astype(np.float32)
    w[:, 0, 0, 0] = 0.9
    binary = np.abs(w).mean(axis=(1, 2, 3), keepdims=True) * np.sign(w)
    weights = (binary - w) + w if is_binary else binary * (1 + 0.02 * w)
    assert bool(binary_layers(converted(n.model(n.Conv(n.step(n.x), weights))).flatbuffer)) == is_binary


def quant(bits, signed=1, narrow=0, mode="ROUND", scale=0.25, zero=0.0, kind="Quant"):
    return kind, [scale, zero, float(bits)], {"signed": signed, "narrow": narrow, "rounding_mode": mode}


QONNX_CASES = [
    ("BipolarQuant", [0.5], {}),
    ("BipolarQuant", [np.array([1.0, 2, 3, 4]).reshape(4, 1, 1)], {}),
    *(quant(bits, signed, narrow) for bits in (1, 2, 4) for signed in (0, 1) for narrow in (0, 1)),
    *(quant(4, mode=mode) for mode in ("HALF_EVEN", "CEIL", "floor", "UP", "DOWN", "HALF_UP", "HALF_DOWN")),
    quant(3, scale=np.array([0.25, 0.5, 1, 2]).reshape(4, 1, 1), zero=2.0, kind="IntQuant"),
    quant(1, zero=1.0),
    ("Trunc", [0.125, 1.0, 8.0, 6.0], {"rounding_mode": "FLOOR"}),
    ("Trunc", [0.125, 4.0, 8.0, 0.5, 3.0], {"rounding_mode": "ROUND", "signed": 0, "narrow": 1}),
    ("MultiThreshold", [[[0.0]]], {"out_scale": 2.0, "out_bias": -1.0, "out_dtype": "BIPOLAR"}),
    ("MultiThreshold", [np.arange(-6, 6).reshape(4, 3) / 4], {"out_dtype": "UINT2"}),
    ("MultiThreshold", [np.arange(-6, 6).reshape(4, 3) / 4], {"out_dtype": "UINT2", "data_layout": "NHWC"}),
]


@pytest.mark.parametrize(("index", "case"), list(enumerate(QONNX_CASES)))
def test_qonnx_ops(index, case):
    from qonnx.custom_op.registry import getCustomOp

    kind, operands, attributes = case
    n, x = Net(1, 4, 4, 4), np.arange(-32, 32, dtype=np.float32).reshape(1, 4, 4, 4) / 8  # ties and zero among them
    model = n.model(y := getattr(n, kind)(n.x, *operands, domain=QONNX_DOMAINS[index % 3], **attributes))
    context = {"x": x} | {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in n.constants}
    n.nodes[0].domain = "qonnx.custom_op.general"
    getCustomOp(n.nodes[0], onnx_opset_version=1 + (len(operands) == 5)).execute_node(context, model.graph)
    np.testing.assert_array_equal(frontend.import_model(model).original([x]).outputs[0], context[y])
    np.testing.assert_array_equal(in_file(bnnconv.convert(model), x)[0], context[y])


@pytest.mark.filterwarnings("ignore:layer .* stays in float")
def test_the_32_bit_runtime_runs_every_builtin(pi_python, tmp_path):
    nets = [RandomNet(seed) for seed in range(20)]
    cases = [(net.model(*net.outputs), net.sample) for net in nets]
    cases += [(model_of(case, "batch"), noise(2, 3, 6, 4)) for case in CASES]
    for index, (model, x) in enumerate(cases):
        (tmp_path / f"{index}.tflite").write_bytes(bnnconv.convert(model, check=False))
        np.savez(tmp_path / f"{index}.npz", x, *in_onnxruntime(model, x))
    assert pi_python("pi-32bit", Path(__file__).with_name("run_on_board.py"), tmp_path).split() == [str(len(cases))]
