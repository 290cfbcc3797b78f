"""A bad ONNX file gets a ConversionError that names the cause: nothing else, and soon."""

import contextlib
import os
from pathlib import Path

import numpy as np
import onnx
import pytest

import bnnconv
from bnnconv import ConversionError
from onnx_models.networks import Net, assert_same, in_file, in_onnxruntime, noise
from onnx_models.random_networks import RandomNet

MUTATIONS = int(os.environ.get("BNNCONV_TEST_MUTATIONS", "150"))
STORED = Path(__file__).with_name("stored")


def small():
    n = Net(1, 3, 4, 4)
    return n.model(n.Relu(n.Conv(n.x, n.real(2, 3, 3, 3), n.real(2))))


@pytest.fixture
def external(tmp_path):
    """A function that saves a model with its weights beside it, and changes what it says of the first."""

    def save(**entries):
        path = tmp_path / "folder" / "model.onnx"
        path.parent.mkdir()
        onnx.save(small(), path, save_as_external_data=True, location="model.onnx.data", size_threshold=0)
        model = onnx.load(path, load_external_data=False)
        for entry in model.graph.initializer[0].external_data:
            entry.value = entries.get(entry.key, entry.value)
        path.write_bytes(model.SerializeToString())
        (tmp_path / "outside").write_bytes(path.with_suffix(".onnx.data").read_bytes())
        return path

    return save


def test_external_data(external):
    x = noise(1, 3, 4, 4)
    assert_same(in_file(bnnconv.convert(external()), x), in_onnxruntime(small(), x))


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"location": "gone.data"}, "gone.data, which is missing"),
        ({"location": "../outside"}, "outside the model's folder"),
        ({"location": "."}, "missing"),
        ({"length": "99999999999"}, "truncated"),
        ({"offset": "-4"}, "truncated"),
        ({"offset": "four"}, "no valid place"),
        ({"length": "8"}, "is corrupt"),
    ],
)
def test_bad_external_data(external, entries, message):
    with pytest.raises(ConversionError, match=message):
        bnnconv.convert(external(**entries))


@pytest.mark.parametrize("way", ["absolute", "link"])
def test_other_ways_out_of_the_folder(external, tmp_path, way):
    path = external(location=str(tmp_path / "outside") if way == "absolute" else "link")
    path.with_name("link").symlink_to(tmp_path / "outside")
    with pytest.raises(ConversionError, match="outside the model's folder"):
        bnnconv.convert(path)


def test_bytes_have_no_folder(external, monkeypatch):
    path = external()
    monkeypatch.chdir(path.parent)
    for model in (path.read_bytes(), onnx.load(path, load_external_data=False)):
        with pytest.raises(ConversionError, match="give the model by its path"):
            bnnconv.convert(model)


def test_every_truncation():
    content = small().SerializeToString()
    for length in range(1, len(content)):
        with pytest.raises(ConversionError, match="truncated or corrupt"):
            bnnconv.convert(content[:length])


def test_a_cycle_and_nodes_out_of_order():
    n = Net(1, 4)
    n.Add(n.x, "second:0", name="first")
    model = n.model(n.Relu("first:0", name="second"))
    with pytest.raises(ConversionError, match="a cycle through"):
        bnnconv.convert(model)
    model.graph.node[1].input[0], model.graph.output[0].name = "x", "first:0"
    assert_same(in_file(bnnconv.convert(model), x := noise(1, 4)), [x + np.maximum(x, 0)])


HUGE = 1 << 20


@pytest.mark.parametrize(
    "grow",
    [
        lambda n: n.input("huge", [1, HUGE, HUGE]),
        lambda n: n.ConstantOfShape([HUGE, HUGE]),
        lambda n: n.Expand(1.0, [HUGE, 1024]),
        lambda n: n.Expand(n.x, [HUGE, HUGE, 4, 4]),
        lambda n: n.Range(0, 1 << 40, 1),
        lambda n: n.Tile(n.x, [1, 1, HUGE, HUGE]),
        lambda n: n.Pad(n.x, [0, 0, HUGE, HUGE] * 2),
        lambda n: n.Resize(n.x, "", [1, 1, 1e6, 1e6]),
        lambda n: n.Add(n.ConstantOfShape([HUGE, 1]), n.ConstantOfShape([HUGE])),
        lambda n: n.MaxPool(n.x, kernel_shape=[HUGE, 1], auto_pad="SAME_UPPER"),
    ],
)
def test_a_tensor_past_the_limit(grow):
    n = Net(1, 1, 4, 4)
    with pytest.raises(ConversionError, match="the limit is"):
        bnnconv.convert(n.model(grow(n)))


def test_one_error_lists_every_unsupported_op():
    n = Net("batch", 2, 4, 4, 4)
    y = n.Conv(n.x, n.real(2, 2, 1, 1, 1), name="volume")
    y = n.Add(n.Atan(n.Relu(y), name="first"), n.ConstantOfShape(n.Shape(y)))
    y = n.Mine(n.Atan(y, name="second"), domain="my.ops", name="own")
    n.Acos(n.x, name="unused")
    with pytest.raises(ConversionError) as raised:
        bnnconv.convert(n.model(n.Add(y, n.RandomNormal(shape=[4], name="dice"))))
    assert [line.split(":")[0].strip() for line in str(raised.value).splitlines()[1:]] == [
        "Conv (node 'volume')",
        "Atan (node 'first', 'second')",
        "my.ops.Mine (node 'own')",
        "RandomNormal (node 'dice')",
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda n: n.Conv(n.x, n.real(2, 5, 1, 1), name="c"), "'c'"),
        (lambda n: n.Add(n.x, n.real(7), name="a"), "'a'"),
        (lambda n: n.Relu("nowhere"), "nothing computes 'nowhere'"),
        (lambda n: n.Conv(n.x, n.Sign(np.full((2, 3, 1, 1), np.nan))), "did training diverge"),
        (lambda n: n.Dropout(n.x, 0.5, True), "training mode"),
    ],
)
def test_a_node_that_makes_no_sense(make, message):
    n = Net(1, 3, 4, 4)
    with pytest.raises(ConversionError, match=message):
        bnnconv.convert(n.model(make(n)))


def structure_of(content):
    """The places of the bytes that are not weights, whose damage would only change a value."""
    is_structure = np.ones(len(content), bool)
    for tensor in onnx.load_from_string(content).graph.initializer:
        if len(tensor.raw_data) > 64:
            start = content.find(tensor.raw_data)
            is_structure[start : start + len(tensor.raw_data)] = False
    return np.flatnonzero(is_structure)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["brevitas_script", "irnet_dynamo", "random"])
def test_seeded_mutations(kind):
    rng, refused = np.random.default_rng(0), 0
    for index in range(MUTATIONS):
        if not index % 25:
            net = kind == "random" and RandomNet(index)
            sound = net.model(*net.outputs).SerializeToString() if net else (STORED / f"{kind}.onnx").read_bytes()
            places = structure_of(sound)
        content, at = np.frombuffer(sound, np.uint8).copy(), rng.choice(places, rng.integers(1, 3))
        content[at] = rng.choice([0, 1, 2, 127, 128, 255, rng.integers(256)], len(at))
        refused += 1
        with contextlib.suppress(ConversionError):
            bnnconv.convert(content.tobytes())
            refused -= 1
    assert 0 < refused < MUTATIONS
