"""Parses an ONNX model, and reads its external data from the model's own folder."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from bnnconv.errors import ConversionError
from bnnconv.graph.limits import MAX_ELEMENTS, MAX_FILE_BYTES
from bnnconv.spec.bits import Array


def parse(content: bytes, label: str = "the ONNX model") -> Any:
    try:
        model = onnx.ModelProto.FromString(content)
    except Exception as error:  # protobuf's DecodeError, or what its pure Python parser trips over
        raise ConversionError(f"{label} is truncated or corrupt") from error
    if not model.HasField("graph") or not model.opset_import:  # the opsets come last, so a clean cut loses them
        raise ConversionError(f"{label} is truncated or corrupt: it lacks its graph or its opsets")
    return model


def load(path: Path) -> Any:
    """Return the model with all its data in it."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ConversionError(f"{path} is too large: an ONNX file is limited to 2 GB")
        model = parse(path.read_bytes(), str(path))
    except OSError as error:
        raise ConversionError(f"cannot read {path}: {error.strerror}") from error
    room = MAX_FILE_BYTES
    for tensor in _tensors(model):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            tensor.raw_data = content = _external_data(tensor, path.parent.resolve(), room)
            tensor.data_location = onnx.TensorProto.DEFAULT
            room -= len(content)
    return model


def check_tensors(model: Any) -> None:
    """The onnx package would look for data that is still external in the working directory."""
    for tensor in _tensors(model):
        _check_shape(tensor)
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            raise ConversionError(f"tensor {tensor.name!r} is in a file beside the model: give the model by its path")


def numpy_type(code: int) -> np.dtype[Any]:
    """Every float of 16 bits or more is computed as float32."""
    if code in (onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16, onnx.TensorProto.DOUBLE):
        return np.dtype(np.float32)
    if not code or code not in onnx.TensorProto.DataType.values():
        raise ConversionError(f"the ONNX model is corrupt, or too new for the onnx package: it has the type {code}")
    dtype: np.dtype[Any] = np.dtype(onnx.helper.tensor_dtype_to_np_dtype(code))
    return dtype


def array_of(tensor: Any) -> Array:
    dtype = numpy_type(tensor.data_type)
    try:
        with np.errstate(over="ignore"):
            return np.asarray(onnx.numpy_helper.to_array(tensor), dtype)
    except (ValueError, TypeError) as error:
        raise ConversionError(f"tensor {tensor.name!r} is corrupt: {error}") from error


def _tensors(message: Any) -> Iterator[Any]:
    """Tensors also hide in attributes, branches and functions."""
    if isinstance(message, onnx.TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type and field.name not in ("value_info", "metadata_props"):
            for inner in [value] if hasattr(value, "ListFields") else value:
                yield from _tensors(inner)


def _check_shape(tensor: Any) -> None:
    if min(tensor.dims, default=0) < 0 or math.prod(size or 1 for size in tensor.dims) > MAX_ELEMENTS:
        shape = list(tensor.dims)
        raise ConversionError(f"tensor {tensor.name!r} has shape {shape}; the limit is {MAX_ELEMENTS} elements")


def _external_data(tensor: Any, folder: Path, room: int) -> bytes:
    _check_shape(tensor)
    entries = {entry.key: entry.value for entry in tensor.external_data}
    subject = f"the data of tensor {tensor.name!r}"
    try:
        path = (folder / entries["location"]).resolve()
        offset = int(entries.get("offset", 0))
        length = int(entries["length"]) if "length" in entries else None
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise ConversionError(f"{subject} has no valid place: {entries}") from error
    if not path.is_relative_to(folder):
        raise ConversionError(f"{subject} is in {entries['location']!r}, which leads outside the model's folder")
    try:
        if not path.is_file():
            raise ConversionError(f"{subject} is in {path}, which is missing; it belongs beside the model")
        rest = path.stat().st_size - offset
        length = rest if length is None else length
        if offset < 0 or not 0 <= length <= rest:
            raise ConversionError(f"{path} is truncated: it ends before {subject} does")
        if length > room:
            raise ConversionError(f"{subject} takes the model past the limit of 2 GB")
        with path.open("rb") as file:
            file.seek(offset)
            return bytes(file.read(length))
    except OSError as error:
        raise ConversionError(f"cannot read {path}: {error.strerror}") from error
