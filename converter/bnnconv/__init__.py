"""Run binary neural networks, fast, in the stock TFLite interpreter."""

import sys
from typing import TYPE_CHECKING

from bnnconv.errors import ConversionError, ConversionWarning, InternalError
from bnnconv.forwarding import FormerModules, attribute_finder

__all__ = [
    "ConversionError",
    "ConversionWarning",
    "InternalError",
    "Interpreter",
    "convert",
    "library_path",
    "litert_environment",
    "load_delegate",
]

if TYPE_CHECKING:
    from bnnconv.pipeline import convert
    from bnnconv.runtime import Interpreter, library_path, load_delegate
    from bnnconv.runtime.litert import litert_environment
else:
    __getattr__ = attribute_finder(__name__)

sys.meta_path.append(FormerModules())
