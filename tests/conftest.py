"""The environment that every test shares, fixtures for what a machine may lack, and the emulated boards."""

import fcntl
import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from build_dist import compiler_for

# TensorFlow reads both when it is imported.
os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

ROOT = Path(__file__).resolve().parent.parent


class _SkipWithoutLce:
    """The last resort of `import`: what needs Larq Compute Engine is skipped, in CI too, where it has no wheel."""

    @staticmethod
    def find_spec(name, *_):
        if name == "larq_compute_engine" and (platform.machine() != "x86_64" or sys.version_info >= (3, 13)):
            here = f"Python {sys.version_info.major}.{sys.version_info.minor} on {platform.machine()}"
            pytest.skip(f"Larq Compute Engine has no wheel for {here}", allow_module_level=True)


sys.meta_path.append(_SkipWithoutLce)


def _unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI skips nothing", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def root():
    """The checkout."""
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with models and data that are not ours to ship."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        _unavailable("there is no ../shared folder")
    return folder


@pytest.fixture(scope="session")
def require_tool():
    """A function that returns the path of the first of the named programs that is installed."""

    def require(*names):
        return next(filter(None, map(shutil.which, names)), None) or _unavailable(f"{names[0]} is not installed")

    return require


@pytest.fixture(scope="session")
def run():
    """A function that runs a program, fails the test with its output if it fails, and returns what it printed."""

    def run_program(*command, cwd=None, with_stderr=False, timeout=900, **environment):
        environment = os.environ | {name: str(value) for name, value in environment.items()}
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout)
        assert done.returncode == 0, f"{command[0]} failed:\n{done.stdout[-3000:]}\n{done.stderr[-6000:]}"
        return done.stdout + done.stderr * with_stderr

    return run_program


@pytest.fixture(scope="session")
def dist_for(run, root, require_tool, tmp_path_factory):
    """A function that returns a folder with the sdist, a machine's wheel, and that wheel unpacked in `site`.

    Each is built once, however many processes pytest runs in.
    """
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def build_for(machine):
        require_tool(compiler_for(machine))
        folder = base / f"dist-{machine}"
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "site").exists():
                run(sys.executable, root / "tools/build_dist.py", "--output", folder, machine)
                with zipfile.ZipFile(*folder.glob("*.whl")) as wheel:
                    wheel.extractall(folder / "site")
        return folder

    return build_for


@pytest.fixture(scope="session")
def library_for(dist_for):
    """A function that returns the library in a machine's wheel."""
    return lambda machine: dist_for(machine) / "site/bnnconv/libbnnconv.so"


@pytest.fixture(scope="session")
def pi_python(root, run, require_tool, dist_for):
    """A function that runs Python on an emulated board that has our wheel, or the one unpacked in `site`."""

    def run_on(board, *arguments, site=None):
        emulator, machine = ("qemu-arm", "armv7l") if board == "pi-32bit" else ("qemu-aarch64", "aarch64")
        require_tool(emulator)
        require_tool("apt-get")  # which fetches the board's Python
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # the system's Python may have no pip
        site = site or dist_for(machine) / "site"
        return run(root / "tools/pi-python", board, *arguments, PYTHONPATH=site, PATH=path)

    return run_on
