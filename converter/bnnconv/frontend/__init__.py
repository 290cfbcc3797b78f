"""From a model as users have it to a float graph. TensorFlow is imported only for a model that needs it."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bnnconv.errors import ConversionError
from bnnconv.frontend.layer_names import name_layers
from bnnconv.frontend.source import Source
from bnnconv.graph import read
from bnnconv.graph.limits import MAX_FILE_BYTES
from bnnconv.graph.reader import is_tflite

__all__ = ["Source", "import_model", "load"]

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def load(model: Any, custom_objects: Mapping[str, Any] | None = None, safe_mode: bool = True) -> Any:
    """Return .tflite bytes, a Keras model or a SavedModel. A file's kind is told by its content."""
    if isinstance(model, bytes | bytearray | memoryview):
        return bytes(model)
    if not isinstance(model, str | os.PathLike):
        return model
    path = Path(model)
    try:
        if path.is_dir():
            kind = "folder"
        else:
            with path.open("rb") as file:
                head = file.read(8)
                if is_tflite(head):
                    if path.stat().st_size > MAX_FILE_BYTES:
                        raise ConversionError(f"{path} is too large: a .tflite file is limited to 2 GB")
                    return head + file.read()
            kind = _kind_of_file(path, head)
    except OSError as error:
        raise ConversionError(f"cannot read {path}: {error.strerror}") from error
    _require_tensorflow()
    from bnnconv.frontend.keras import files

    return files.load(path, kind, dict(custom_objects or {}), safe_mode)


def import_model(model: Any, custom_objects: Mapping[str, Any] | None = None, safe_mode: bool = True) -> Source:
    loaded = load(model, custom_objects, safe_mode)
    if isinstance(loaded, bytes):
        source = Source(read(loaded))
        name_layers(source.model.main, {})
        return source
    if not callable(loaded) and not hasattr(loaded, "signature"):
        raise ConversionError(f"expected a Keras model, a path or .tflite bytes, not {type(loaded).__name__}")
    _require_tensorflow()
    from bnnconv.frontend.keras import tracing

    return tracing.trace(loaded)


def _kind_of_file(path: Path, head: bytes) -> str:
    if head == _HDF5_MAGIC:
        return "h5"
    if head.startswith(b"PK"):
        if not zipfile.is_zipfile(path):
            raise ConversionError(f"{path} is a truncated or corrupt .keras archive")
        return "keras"
    if not head:
        raise ConversionError(f"{path} is empty")
    if path.name == "saved_model.pb":
        raise ConversionError(f"{path} is part of a SavedModel: give its folder")
    raise ConversionError(f"{path} is not a model: expected a .keras, .h5 or .tflite file, or a SavedModel folder")


def _require_tensorflow() -> None:
    try:
        import bnnconv.frontend.keras  # noqa: F401
    except ModuleNotFoundError as error:
        raise ConversionError(str(error)) from error
