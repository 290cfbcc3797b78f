"""Run converted models, time them, and get data in and out. Needs only NumPy and the stock TFLite runtime."""

from typing import TYPE_CHECKING

from bnnconv.forwarding import attribute_finder

__all__ = [
    "MAX_BYTES",
    "Details",
    "Interpreter",
    "instruction_set",
    "library_path",
    "load_delegate",
    "native_library",
    "stock",
]

if TYPE_CHECKING:
    from bnnconv.runtime.interpreter import MAX_BYTES, Details, Interpreter
    from bnnconv.runtime.library import instruction_set, library_path, load_delegate, native_library, stock
else:
    __getattr__ = attribute_finder(__name__)
