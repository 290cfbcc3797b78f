"""The stock TFLite runtime, and our library, which is a delegate for it."""

import ctypes
import functools
import sys
from pathlib import Path
from typing import Any


def _how_to_get_a_runtime() -> str:
    if sys.maxsize > 2**32:
        return "pip install ai-edge-litert"
    if sys.version_info < (3, 12):
        return "pip install tflite-runtime"
    return (
        "the one for 32-bit ARM needs Python 3.11 or older. In bnnconv's sources, `tools/python311-venv ~/bnnconv-env` "
        "makes an environment with it; see docs/deploying.md"
    )


try:
    from ai_edge_litert import interpreter as stock
except ImportError as missing:
    try:
        from tflite_runtime import interpreter as stock
    except ImportError:
        raise ImportError(f"bnnconv needs a TFLite runtime ({missing}): {_how_to_get_a_runtime()}") from missing

__all__ = ["instruction_set", "library_path", "load_delegate", "native_library", "stock"]


def library_path() -> str:
    """Return the path of the shared library, which is a TFLite external delegate, for use from other languages."""
    path = Path(__file__).parent.with_name("libbnnconv.so")
    if not path.is_file():
        raise FileNotFoundError(f"{path} has not been built; in a checkout, run `pip install -e .`")
    return str(path)


def load_delegate() -> Any:
    """Return a delegate for the stock interpreter's `experimental_delegates`."""
    return stock.load_delegate(library_path())


def instruction_set() -> str:
    """Return the name of the instruction set that the kernels use: portable, neon, avx2 or avx512."""
    load_delegate()  # says why, if BNNCONV_ISA is wrong
    name: bytes = native_library().bnnconv_isa()
    return name.decode()


@functools.cache
def native_library() -> ctypes.CDLL:
    library = ctypes.CDLL(library_path())
    library.bnnconv_isa.restype = ctypes.c_char_p
    library.bnnconv_record_times.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t]
    return library
