"""Networks in the idioms of `idioms.py` equal PyTorch: their stored exports, and live ones where it is installed."""

from pathlib import Path

import numpy as np
import pytest

import bnnconv
from bnnconv import ConversionError, frontend, pipeline
from bnnconv.graph import read
from bnnconv.verification import verify
from onnx_models.networks import assert_same, binary_layers, kinds, noise

pytestmark = pytest.mark.filterwarnings("ignore:layer .* stays in float")

STORED = Path(__file__).with_name("stored")
BINARY_LAYERS = {"bireal": 4, "irnet": 3, "reactnet": 8, "brevitas": 3}


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="PyTorch is optional")


@pytest.fixture
def idioms(torch):
    from onnx_models import idioms

    return idioms


@pytest.mark.parametrize("exporter", ["script", "dynamo"])
@pytest.mark.parametrize("name", BINARY_LAYERS)
def test_stored_exports(name, exporter):
    stored = np.load(STORED / "outputs.npz")
    content = bnnconv.convert(STORED / f"{name}_{exporter}.onnx", channels_last=True)
    assert_same([bnnconv.Interpreter(content).predict(np.moveaxis(stored["x"], 1, -1))], [stored[name]])
    assert len(binary_layers(content)) == BINARY_LAYERS[name]
    assert not {"TRANSPOSE", "GATHER", "SIGN", "SELECT_V2", "LESS", "BUnpack"} & set(kinds(content))


@pytest.mark.parametrize("exporter", ["script", "dynamo"])
def test_of_reactnets_shifts_only_the_last_is_left(exporter):
    found = kinds(bnnconv.convert(STORED / f"reactnet_{exporter}.onnx", format_version=1))
    assert (found.count("ADD"), found.count("MUL"), found.count("PRELU")) == (1, 0, 6)
    assert found.count("BThreshold") == 6  # the halves of a widening block share theirs


@pytest.mark.parametrize("name", BINARY_LAYERS)
@pytest.mark.filterwarnings("ignore:int8 output")
def test_calibrated_and_for_lce(name):
    stored, path = np.load(STORED / "outputs.npz"), STORED / f"{name}_script.onnx"
    x, expected = stored["x"].astype(np.float32), stored[name]
    assert_same([bnnconv.Interpreter(bnnconv.convert(path, target="lce")).predict(x)], [expected])
    content = bnnconv.convert(path, calibration_data=np.concatenate([x, noise(28, *x.shape[1:])]), check=False)
    has_int8 = any(y.dtype == np.int8 for op in read(content).main.ops() for y in op.outputs)
    assert has_int8 == (name != "brevitas")  # whose only real layer is quicker in float
    assert np.linalg.norm(bnnconv.Interpreter(content).predict(x) - expected) < 0.5 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["reactnet", "brevitas"])
def test_a_live_module(torch, idioms, name):
    if name == "brevitas":
        pytest.importorskip("brevitas", reason="Brevitas is optional")
    module, x = idioms.as_if_trained(idioms.NETWORKS[name]), noise(5, *idioms.SHAPE)
    expected = module(torch.from_numpy(x)).detach().numpy()
    content = bnnconv.convert(module.train(), example_inputs=(torch.zeros(1, *idioms.SHAPE),))
    interpreter = bnnconv.Interpreter(content)
    assert_same([interpreter.predict(x)], [expected])
    assert interpreter.input_shapes == [(None, *idioms.SHAPE)]
    weighted = (key for key, layer in module.named_modules() if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear))
    assert binary_layers(content) == {key for key in weighted if "binary" in key}
    assert all(layer.training for layer in module.modules())
    assert_same([module.eval()(torch.from_numpy(x)).detach().numpy()], [expected])


def test_a_modules_names_and_a_batch_that_it_bakes_in(torch):
    class Pair(torch.nn.Module):
        def forward(self, image, extra):
            return {"share": image.sum((1, 2, 3)) / int(image.shape[0]), "joined": torch.cat([extra, -extra], 1)}

    inputs = noise(2, 3, 4, 4), noise(2, 5)
    interpreter = bnnconv.Interpreter(bnnconv.convert(Pair(), example_inputs=inputs))
    assert (interpreter.input_names, interpreter.output_names) == (["image", "extra"], ["share", "joined"])
    assert interpreter.input_shapes == [(2, 3, 4, 4), (2, 5)]
    assert_same(interpreter.predict(inputs), [y.numpy() for y in Pair()(*map(torch.from_numpy, inputs)).values()])


def test_a_layer_that_assigns_to_data(torch):
    """BinaryNet's way, which PyTorch's own export drops without a word."""

    class Binarized(torch.nn.Conv2d):
        def forward(self, x):
            x.data, self.weight.data = x.data.sign(), self.weight.data.sign()
            return super().forward(x)

    torch.manual_seed(0)
    module, x = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 1), Binarized(4, 2, 3)), noise(2, 3, 5, 5)
    content = bnnconv.convert(module, example_inputs=x)
    assert_same([bnnconv.Interpreter(content).predict(x)], [module(torch.from_numpy(x)).detach().numpy()])
    assert binary_layers(content) == {"1"}


def test_a_module_is_compared_with_itself_and_not_with_its_trace(torch):
    class Branching(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x if x.abs().sum() > 0 else x + 1)

    with pytest.raises(ConversionError, match="does not compute what its source does"):
        bnnconv.convert(Branching(4, 2), example_inputs=(torch.zeros(1, 4),))


@pytest.mark.filterwarnings("ignore:int8")
def test_calibration_from_a_data_loader_and_verify(torch):
    torch.manual_seed(0)
    module, x = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.Conv2d(4, 4, 1)), torch.rand(8, 3, 6, 6)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, torch.arange(8)), batch_size=4)
    content = bnnconv.convert(module, example_inputs=x[:1], calibration_data=loader, input_type="uint8")
    found = verify(module, content, x.numpy(), example_inputs=x[:1])
    assert found.may_round
    assert not found.divergence


def test_what_a_module_needs(torch, tmp_path):
    module = torch.nn.Linear(4, 2)
    with pytest.raises(ConversionError, match="needs example_inputs"):
        bnnconv.convert(module)
    with pytest.raises(ConversionError, match="fails on example_inputs"):
        bnnconv.convert(module, example_inputs=(torch.zeros(1, 5),))
    with pytest.raises(ConversionError, match="only for a PyTorch module"):
        bnnconv.convert(STORED / "irnet_script.onnx", example_inputs=(torch.zeros(1, 4),))
    torch.save(module.state_dict(), tmp_path / "model.pt")
    with pytest.raises(ConversionError, match="pass the module"):
        bnnconv.convert(tmp_path / "model.pt")
    assert [layer.name for layer in pipeline.recognize(frontend.import_model(module, example_inputs=noise(1, 4)))]
