"""Other builds of the library, emulated boards to run them on, and cases to run."""

import functools
import os
import subprocess

import pytest

from build_dist import COMPILERS
from build_library import build
from runtime.stored_cases import store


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
def library_for(require_tool, tmp_path_factory):
    """A function that builds the library for a machine."""

    @functools.cache
    def build_for(machine):
        require_tool(COMPILERS[machine])
        return build(tmp_path_factory.mktemp(machine) / "libbnnconv.so", [COMPILERS[machine]])

    return build_for


@pytest.fixture(scope="session")
def pi_python(root, run, require_tool):
    """A function that runs Python on an emulated board, where `import bnnconv` finds what is in `packages`."""

    def run_on(board, *arguments, packages=root / "converter"):
        require_tool("qemu-arm" if board == "pi-32bit" else "qemu-aarch64")
        require_tool("apt-get")  # which fetches the board's Python
        return run(root / "tools/pi-python", board, *arguments, PYTHONPATH=packages)

    return run_on


@pytest.fixture(scope="session")
def clang(require_tool):
    return require_tool("clang++-19", "clang++")


@pytest.fixture(scope="session")
def case_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    return [store(seed, folder / f"{seed}.npz") for seed in range(32)]
