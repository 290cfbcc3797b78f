"""From a model as users have it to a float graph. A framework is imported only for a model that needs it."""

import os
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bnnconv.errors import ConversionError
from bnnconv.frontend.channels_last import turn_images
from bnnconv.frontend.source import Source
from bnnconv.frontend.tflite import import_tflite
from bnnconv.graph.limits import MAX_FILE_BYTES
from bnnconv.graph.reader import is_tflite, read

__all__ = ["Source", "import_model", "load", "was_turned"]

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_CHANNELS_LAST = "bnnconv.channels_last"  # a key of the metadata
_ONNX_START = b"\x08"  # the tag of its first field, the IR version


def load(model: Any, custom_objects: Mapping[str, Any] | None = None, safe_mode: bool = True) -> Any:
    """Return .tflite bytes, a Keras model, a SavedModel or an ONNX model. A file's kind is told by its content."""
    if isinstance(model, bytes | bytearray | memoryview):
        content = bytes(model)
        return _onnx().parse(content) if content.startswith(_ONNX_START) and not is_tflite(content) else content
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
    if kind == "onnx":
        return _onnx().load(path)
    _require_tensorflow()
    from bnnconv.frontend.keras import files

    return files.load(path, kind, dict(custom_objects or {}), safe_mode)


def import_model(
    model: Any,
    custom_objects: Mapping[str, Any] | None = None,
    safe_mode: bool = True,
    *,
    example_inputs: Any = None,
    channels_last: bool = False,
) -> Source:
    source = _source_of(load(model, custom_objects, safe_mode), example_inputs, channels_last)
    if channels_last:
        source.model.metadata[_CHANNELS_LAST] = b"1"
    return source


def was_turned(content: bytes) -> bool:
    """Whether a file was converted with `channels_last`."""
    return _CHANNELS_LAST in read(content).metadata


def _source_of(loaded: Any, example_inputs: Any, channels_last: bool) -> Source:
    if _is_instance(loaded, "torch.nn", "Module") and not hasattr(loaded, "_flatten_layers"):  # Keras 3 can be one
        from bnnconv.frontend.onnx import pytorch

        return pytorch.read(loaded, example_inputs, channels_last)
    if example_inputs is not None:
        raise ConversionError("example_inputs is only for a PyTorch module; any other model knows its inputs")
    if _is_instance(loaded, "torch.onnx", "ONNXProgram"):
        loaded = loaded.model_proto
    if _is_instance(loaded, "onnx", "ModelProto"):
        from bnnconv.frontend.onnx import read as read_onnx

        return read_onnx(loaded, channels_last)
    source = _from_tensorflow(loaded)
    if channels_last:
        turn_images(source)
    return source


def _is_instance(model: Any, module: str, name: str) -> bool:
    """An instance can exist only if its module has been imported."""
    return isinstance(model, getattr(sys.modules.get(module), name, ()))


def _onnx() -> Any:
    from bnnconv.frontend import onnx

    return onnx


def _from_tensorflow(loaded: Any) -> Source:
    if isinstance(loaded, bytes):
        return import_tflite(loaded)
    if not callable(loaded) and not hasattr(loaded, "signatures"):
        raise ConversionError(
            f"expected a Keras model, a PyTorch or ONNX model, a path or bytes, not {type(loaded).__name__}"
        )
    _require_tensorflow()
    from bnnconv.frontend.keras import tracing

    return tracing.trace(loaded)


def _kind_of_file(path: Path, head: bytes) -> str:
    if head == _HDF5_MAGIC:
        return "h5"
    if path.suffix in (".pt", ".pth", ".pt2", ".ckpt"):
        raise ConversionError(f"{path} is PyTorch's own: load it and pass the module to convert, or export it to ONNX")
    if head.startswith(b"PK"):
        if not zipfile.is_zipfile(path):
            raise ConversionError(f"{path} is a truncated or corrupt .keras archive")
        return "keras"
    if not head:
        raise ConversionError(f"{path} is empty")
    if path.name == "saved_model.pb":
        raise ConversionError(f"{path} is part of a SavedModel: give its folder")
    if head.startswith(_ONNX_START) or path.suffix == ".onnx":
        return "onnx"
    raise ConversionError(
        f"{path} is not a model: expected a .keras, .h5, .onnx or .tflite file, or a SavedModel folder"
    )


def _require_tensorflow() -> None:
    try:
        import bnnconv.frontend.keras  # noqa: F401
    except ModuleNotFoundError as error:
        raise ConversionError(str(error)) from error
