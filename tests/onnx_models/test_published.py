"""Models that other people trained and exported give the outputs that qonnx or onnxruntime gave."""

import json
import sys

import numpy as np
import pytest

import bnnconv
from bnnconv import frontend, pipeline
from bnnconv.cli.data import load_samples
from bnnconv.verification import verify
from onnx_models.networks import binary_layers, kinds

pytestmark = pytest.mark.filterwarnings("ignore:layer .* stays in float")

# How many of its layers have two-valued inputs and weights.
MODELS = {
    "tfc_1w1a": 4,
    "finn_tfc_w1a1": 4,
    "cnv_cifar10_w1a1": 5,
    "gtsrb_48": 4,
    "tfc_1w2a": 0,
    "cnv_cifar10_w2a2": 0,
    "unsw_w2a2": 0,
}
# How many have three or four levels on one side or on both.
MULTI_BIT = {"tfc_1w2a": 4, "cnv_cifar10_w2a2": 5, "unsw_w2a2": 2}


@pytest.fixture
def published(shared):
    def load(name):
        is_finn = name.startswith("finn")  # takes the bytes themselves, and gives the class
        stored = np.load(shared / "onnx-models" / f"{'tfc_1w1a' if is_finn else name}.npz")
        x = (stored["pixels"] / (1 if is_finn else stored["divisor"])).astype(np.float32)
        y = stored["outputs"].argmax(axis=1, keepdims=True) if is_finn else stored["outputs"]
        return shared / "onnx-models" / f"{name}.onnx", x, y

    return load


def agreeing(actual, expected):
    assert actual.shape == expected.shape
    return (np.abs(actual - expected).max(axis=1) <= 1e-3 * np.abs(expected).max()).sum()


@pytest.mark.parametrize("name", MODELS)
def test_stored_outputs(published, name):
    path, x, y = published(name)
    content = bnnconv.convert(path)
    assert agreeing(bnnconv.Interpreter(content).predict(x), y) >= 99
    assert len(binary_layers(content)) == MODELS[name]
    assert kinds(content).count("BMultiBitConv2d") == MULTI_BIT.get(name, 0)
    assert "TRANSPOSE" not in kinds(content)[1:]
    assert "BUnpack" not in kinds(content)[:-1]


@pytest.mark.parametrize("name", ["cnv_cifar10_w1a1", "tfc_1w1a", "gtsrb_48"])
def test_channels_last(published, name):
    """The last has its channels last already."""
    path, x, y = published(name)
    content = bnnconv.convert(path, channels_last=True)
    assert agreeing(bnnconv.Interpreter(content).predict(x if name == "gtsrb_48" else np.moveaxis(x, 1, -1)), y) >= 99
    assert "TRANSPOSE" not in kinds(content)


@pytest.mark.parametrize("name", ["cnv_cifar10_w1a1", "gtsrb_48"])
@pytest.mark.filterwarnings("ignore:int8 output")
def test_calibrated(published, name):
    path, x, y = published(name)
    content = bnnconv.convert(path, calibration_data=x)
    assert (bnnconv.Interpreter(content).predict(x).argmax(axis=1) == y.argmax(axis=1)).mean() >= 0.8


@pytest.mark.parametrize("name", ["cnv_cifar10_w1a1", "tfc_1w1a"])
def test_for_lce(published, name):
    path, x, y = published(name)
    content = bnnconv.convert(path, target="lce")
    assert kinds(content).count("LceBconv2d") == MODELS[name]
    assert agreeing(bnnconv.Interpreter(content).predict(x), y) >= 99


def test_verify(published):
    path, x, _ = published("cnv_cifar10_w1a1")
    assert verify(path, bnnconv.convert(path), x[:4]).is_exact
    assert verify(path, bnnconv.convert(published("cnv_cifar10_w2a2")[0]), x[:4]).divergence


def test_a_folder_of_images_for_a_channels_first_model(published, tmp_path):
    from PIL import Image

    path, x, _ = published("cnv_cifar10_w1a1")
    pixels = np.rint(255 * x[:3]).astype(np.uint8)
    for index, image in enumerate(pixels):
        Image.fromarray(np.moveaxis(image, 0, -1)).save(tmp_path / f"{index}.png")
    (read,) = load_samples(tmp_path, frontend.import_model(path).model.named_inputs(), 3, None, "imagenet")
    mean, deviation = np.reshape([[123.675, 116.28, 103.53], [58.395, 57.12, 57.375]], (2, 3, 1, 1))
    np.testing.assert_allclose(read, (pixels - mean) / deviation, atol=1e-5)


def test_the_report_has_the_nodes_names(published):
    layers = pipeline.convert_source(frontend.import_model(published("cnv_cifar10_w1a1")[0])).layers
    assert [layer.name for layer in layers] == ["Conv_0", "Conv_1", "Conv_2", "Conv_3", "MatMul_0", "MatMul_1"]


def test_the_commands_need_no_other_framework(published, run, tmp_path):
    source, file = str(published("cnv_cifar10_w1a1")[0]), str(tmp_path / "model.tflite")
    commands = [
        ["convert", source, "-o", file, "--channels-last"],
        ["verify", source, file, "--samples", "2"],
        ["inspect", file],
        ["bench", file, "--seconds", "0.05", "--threads", "1"],
    ]
    program = (
        "import json, sys\n"
        "sys.modules.update(dict.fromkeys(['tensorflow', 'keras', 'torch', 'onnxruntime', 'qonnx', 'scipy', 'PIL']))\n"
        "from bnnconv.cli import main\n"
        "sys.exit(any(main(command) for command in json.loads(sys.argv[1])))"
    )
    printed = run(sys.executable, "-c", program, json.dumps(commands))
    assert "Layers made binary: 5" in printed
    assert "Exact" in printed
