"""What we ship installs outside the checkout, and runs the demo's model here and on each emulated Pi."""

import platform
import re
import sys

import numpy as np
import pytest

import bnnconv
from bnnconv import demo, frontend
from bnnconv.graph import write
from build_dist import COMPILERS

BOOKWORM_GLIBC = (2, 36)

PREDICT = """
import sys, numpy as np, bnnconv
from bnnconv.runtime import instruction_set
model, images, scores = sys.argv[1:]
np.save(scores, bnnconv.Interpreter(model, num_threads=2).predict(np.load(images)))
print(instruction_set(), bnnconv.library_path())
"""
CONVERT = """
import importlib.util, sys, bnnconv, bnnconv.demo
assert importlib.util.find_spec("tensorflow") is None
open(sys.argv[2], "wb").write(bnnconv.convert(sys.argv[1]))
try:
    bnnconv.convert(bnnconv.demo.MODEL)
except Exception as error:
    print(error)
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with the demo's model as a float file and converted, some images, and their scores on this machine."""
    folder, model = tmp_path_factory.mktemp("demo"), frontend.load(demo.MODEL)
    (folder / "float.tflite").write_bytes(write(frontend.import_model(model).model))
    (folder / "demo.tflite").write_bytes(bnnconv.convert(model))
    images = np.load(demo.IMAGES)["images"][:24].astype(np.float32) / 127.5 - 1
    np.save(folder / "images.npy", images)
    np.save(folder / "scores.npy", bnnconv.Interpreter(folder / "demo.tflite").predict(images))
    return folder


def assert_same_predictions(scores, files):
    expected = np.load(files / "scores.npy").argmax(axis=-1)
    assert len(set(expected)) > 5
    np.testing.assert_array_equal(np.load(scores).argmax(axis=-1), expected)


@pytest.mark.parametrize("machine", COMPILERS)
def test_a_wheel_is_small_and_honest(run, root, dist_for, machine):
    [wheel], site = dist_for(machine).glob(f"*_{machine}.whl"), dist_for(machine) / "site"
    assert wheel.stat().st_size < 2_000_000
    glibc = tuple(map(int, re.search(r"-py3-none-.*manylinux_(\d+)_(\d+)_", wheel.name).groups()))
    for name in ("bnnconv/py.typed", "bnnconv/bnnconv.h", "*.dist-info/licenses/LICENSE"):
        assert list(site.glob(name)), name

    metadata = next(site.glob("*.dist-info/METADATA")).read_text()
    required = set(re.findall(r"^Requires-Dist: ([\w-]+)[^;\n]*$", metadata, re.M))
    assert required == {"numpy", *(["tflite-runtime"] if machine == "armv7l" else ["ai-edge-litert", "flatbuffers"])}

    [library] = site.glob("**/*.so*")
    symbols = run("readelf", "--dyn-syms", "--wide", library)
    exported = set(re.findall(r"(?:GLOBAL|WEAK|UNIQUE) +\w+ +\d+ (\w+)", symbols))
    declared = re.findall(r"^BNNCONV_API .*?(\w+)\(", (root / "kernels/tflite/bnnconv.h").read_text(), re.M)
    assert exported == set(declared)
    needed = max(tuple(map(int, version)) for version in re.findall(r"@GLIBC_(\d+)\.(\d+)", symbols))
    assert needed <= glibc <= BOOKWORM_GLIBC


@pytest.mark.parametrize("board", ["pi3", "pi4", "pi5", "pi-32bit"])
def test_the_wheel_predicts_the_same_on_each_board(pi_python, files, tmp_path, board):
    arguments = [files / "demo.tflite", files / "images.npy", tmp_path / "scores.npy"]
    assert pi_python(board, "-c", PREDICT, *arguments).startswith("neon ")
    assert_same_predictions(tmp_path / "scores.npy", files)


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_a_new_environment_converts_and_runs(run, root, dist_for, files, tmp_path, source):
    if source == "git" and not (root / ".git").exists():
        pytest.skip("this is not a git checkout")
    [wheel], [sdist] = map(dist_for(platform.machine()).glob, ["*.whl", "*.tar.gz"])
    requirement = {"wheel": wheel, "sdist": sdist, "git": f"git+{root.as_uri()}"}
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python, outside = tmp_path / "venv/bin/python", {"cwd": tmp_path, "PYTHONPATH": ""}
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", requirement[source], **outside)

    assert "[convert]" in run(python, "-c", CONVERT, files / "float.tflite", "model.tflite", **outside)
    assert str(tmp_path) in run(python, "-c", PREDICT, "model.tflite", files / "images.npy", "scores.npy", **outside)
    assert_same_predictions(tmp_path / "scores.npy", files)
    assert "BConv2dInt8Sat" in run(tmp_path / "venv/bin/bnnconv", "inspect", "model.tflite", **outside)
