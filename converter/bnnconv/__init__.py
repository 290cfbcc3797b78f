"""Run binary neural networks, fast, in the stock TFLite interpreter."""

import importlib
from typing import TYPE_CHECKING, Any

from bnnconv.errors import ConversionError, ConversionWarning

if TYPE_CHECKING:
    from bnnconv.conversion import convert
    from bnnconv.runtime import Interpreter, library_path, load_delegate

__all__ = ["ConversionError", "ConversionWarning", "Interpreter", "convert", "library_path", "load_delegate"]

# Loaded on first use: a 32-bit Pi cannot import the converter, and only `training` needs TensorFlow.
_HOMES = {"convert": "conversion", "Interpreter": "runtime", "library_path": "runtime", "load_delegate": "runtime"}


def __getattr__(name: str) -> Any:
    if name == "training":
        return importlib.import_module("bnnconv.training")
    if name not in _HOMES:
        raise AttributeError(f"module 'bnnconv' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bnnconv.{_HOMES[name]}"), name)
