"""The environment that every test shares, and fixtures for what a machine may lack."""

import os
import shutil
from pathlib import Path

import pytest

# TensorFlow reads both when it is imported.
os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

ROOT = Path(__file__).resolve().parent.parent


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
