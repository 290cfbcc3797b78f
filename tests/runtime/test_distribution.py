"""What we ship installs outside the checkout, and runs the demo's model here and on each emulated Pi."""

import ctypes.util
import os
import platform
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import bnnconv
from bnnconv import demo, frontend
from bnnconv.graph import write
from build_dist import COMPILERS
from build_library import ACCELERATOR

BOOKWORM_GLIBC = (2, 36)
PI_5_PAGE = 16 << 10
ARMV6_DEFAULTS = "-march=armv6+fp -marm"  # of the compiler of 32-bit Raspberry Pi OS

PREDICT = """
import sys, numpy as np, bnnconv
from bnnconv.runtime import instruction_set
model, images, scores = sys.argv[1:]
np.save(scores, bnnconv.Interpreter(model, num_threads=2).predict(np.load(images)))
print(instruction_set(), bnnconv.library_path())
"""
AS_ON_32_BIT_TRIXIE = """
import runpy, setuptools.command.bdist_wheel, setuptools.command.build_ext, sys
sys.maxsize, sys.version_info, sys.modules["ai_edge_litert"] = 2**31 - 1, (3, 13, 5), None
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


def assert_loads_with_large_pages(run, library):
    segments = re.findall(r"LOAD +(\w+) (\w+) .* (\w+)$", run("readelf", "--segments", "--wide", library), re.M)
    assert segments
    for offset, address, alignment in ([int(number, 16) for number in segment] for segment in segments):
        assert alignment % PI_5_PAGE == (address - offset) % PI_5_PAGE == 0


@pytest.mark.parametrize("machine", COMPILERS)
def test_a_wheel_is_small_and_honest(run, root, dist_for, machine):
    [wheel], site = dist_for(machine).glob(f"*_{machine}.whl"), dist_for(machine) / "site"
    assert wheel.stat().st_size < 2_000_000
    glibc = tuple(map(int, re.search(r"-py3-none-.*manylinux_(\d+)_(\d+)_", wheel.name).groups()))
    for name in ("bnnconv/py.typed", "bnnconv/bnnconv.h", "*.dist-info/licenses/LICENSE"):
        assert list(site.glob(name)), name

    metadata = next(site.glob("*.dist-info/METADATA")).read_text()
    required = set(re.findall(r"^Requires-Dist: ([\w-]+)(?!.*extra ==)", metadata, re.M))
    assert required == {"numpy", *(["tflite-runtime"] if machine == "armv7l" else ["ai-edge-litert", "flatbuffers"])}

    accelerator, library = sorted(site.glob("**/*.so*"))
    assert (accelerator.name, library.name) == (ACCELERATOR, "libbnnconv.so")
    symbols = run("readelf", "--dyn-syms", "--wide", library)
    exported = set(re.findall(r"(?:GLOBAL|WEAK|UNIQUE) +\w+ +\d+ (\w+)", symbols))
    declared = re.findall(r"^BNNCONV_API .*?(\w+)\(", (root / "kernels/tflite/bnnconv.h").read_text(), re.M)
    assert exported == set(declared)
    needed = max(tuple(map(int, version)) for version in re.findall(r"@GLIBC_(\d+)\.(\d+)", symbols))
    assert needed <= glibc <= BOOKWORM_GLIBC
    assert_loads_with_large_pages(run, library)


@pytest.mark.parametrize("board", ["pi3", "pi4", "pi5", "pi-32bit"])
def test_the_wheel_predicts_the_same_on_each_board(pi_python, files, tmp_path, board):
    arguments = [files / "demo.tflite", files / "images.npy", tmp_path / "scores.npy"]
    assert pi_python(board, "-c", PREDICT, *arguments).startswith("neon ")
    assert_same_predictions(tmp_path / "scores.npy", files)


@pytest.fixture(scope="module")
def armv6_site(run, require_tool, dist_for, tmp_path_factory):
    """What `pip install .` installs on 32-bit Raspberry Pi OS."""
    folder, [sdist] = tmp_path_factory.mktemp("armv6"), dist_for("armv7l").glob("*.tar.gz")
    compiler = f"{require_tool(COMPILERS['armv7l'])} {ARMV6_DEFAULTS}"
    options = ["--no-deps", "--no-build-isolation", "--no-cache-dir"]
    run(sys.executable, "-m", "pip", "wheel", *options, sdist, cwd=folder, CXX=compiler, CXXFLAGS="-Werror")
    shutil.unpack_archive(*folder.glob("*.whl"), folder / "site", "zip")
    return folder / "site"


def test_a_build_with_armv6_defaults_picks_neon(run, pi_python, armv6_site, files, tmp_path):
    arguments = [files / "demo.tflite", files / "images.npy", tmp_path / "scores.npy"]
    library = armv6_site / "bnnconv/libbnnconv.so"
    assert pi_python("pi-32bit", "-c", PREDICT, *arguments, site=armv6_site).split() == ["neon", str(library)]
    assert_same_predictions(tmp_path / "scores.npy", files)
    assert_loads_with_large_pages(run, library)


def test_a_core_with_no_neon_gets_the_portable_kernels(run, root, require_tool, armv6_site, tmp_path):
    library, program = armv6_site / "bnnconv/libbnnconv.so", tmp_path / "list_ops"
    run(COMPILERS["armv7l"], f"-I{library.parent}", root / "examples/bazel/list_ops.c", library, "-o", program)
    emulator = [require_tool("qemu-arm"), "-cpu", "cortex-a7,neon=off", "-L", "/usr/arm-linux-gnueabihf"]
    assert run(*emulator, "-E", f"LD_LIBRARY_PATH={library.parent}", program).split()[0] == "portable"


@pytest.mark.parametrize("action", ["runpy.run_path('setup.py')", "import bnnconv.runtime.library"])
def test_a_32_bit_pi_whose_python_is_too_new_is_told_the_way(root, require_tool, action):
    environment = os.environ | {"CXX": require_tool(COMPILERS["armv7l"]), "PYTHONPATH": "converter"}
    command = [sys.executable, "-c", AS_ON_32_BIT_TRIXIE + action]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode
    assert "tools/python311-venv" in done.stderr.splitlines()[-1]


def test_the_way_to_python_3_11(run, root, require_tool, tmp_path):
    """With this machine's packages, since an emulated program cannot start another."""
    require_tool("apt-get")
    if not ctypes.util.find_library("lapack"):
        pytest.skip("libopenblas0 is not installed")
    run(root / "tools/python311-venv", tmp_path / "venv", PYTHONPATH="")
    assert "numpy==1." in run(tmp_path / "venv/bin/pip", "list", "--format=freeze", PYTHONPATH="")
    where = "import ctypes, ssl, numpy, sys; print(sys.version, ctypes.__file__, numpy.__file__)"
    printed = run(tmp_path / "venv/bin/python", "-c", where, PYTHONPATH="")
    assert printed.startswith("3.11.")
    assert printed.count(str(tmp_path)) == 2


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
