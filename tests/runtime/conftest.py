"""Cases to run, and a compiler with sanitizers."""

import pytest

from runtime.op_cases import batch_of_cases
from runtime.stored_cases import store


@pytest.fixture(scope="session")
def clang(require_tool):
    return require_tool("clang++-19")


@pytest.fixture(scope="session")
def case_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    return [store(batch_of_cases(seed), folder / f"seed{seed}.tflite") for seed in range(32)]
