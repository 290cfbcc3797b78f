"""The stock interpreter with our delegate, and `predict`."""

import contextlib
import ctypes
import math
import os
import re
import struct
import threading
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bnnconv.runtime import flatbuffer
from bnnconv.runtime.arrays import OpenShape, as_batches
from bnnconv.runtime.library import load_delegate, stock
from bnnconv.spec.bits import Array
from bnnconv.spec.ops import DEFAULT_SIGNATURE

MAX_BYTES = (1 << 31) - 1  # of a file, and of a tensor

# `predict` runs as many samples at once as hold about this many values: more would push activations out of the cache.
_BATCH_VALUES = 1 << 14
_MAX_BATCH = 64

# What the stock runtime's errors, and its C++ exceptions, become in Python.
_REFUSALS = (ValueError, RuntimeError, OverflowError, IndexError, MemoryError)

Details = dict[str, Any]


class Interpreter(stock.Interpreter):  # type: ignore[misc]
    """The stock interpreter with our delegate loaded and its tensors allocated, plus `predict`.

    `signature` names the one to run, in `predict` and in the stock methods: by default `serving_default`, or else the
    first. A file that cannot be run raises a ValueError. Further keyword arguments go to the stock interpreter.
    """

    _threads_process: int | None = None  # the process in which the stock runtime's threads live

    def __init__(
        self,
        model: str | os.PathLike[str] | bytes,
        num_threads: int | None = None,
        *,
        signature: str | None = None,
        **options: Any,
    ) -> None:
        if num_threads is not None and not (isinstance(num_threads, int | np.integer) and num_threads >= 1):
            raise ValueError(f"num_threads must be a whole number from 1 up, not {num_threads!r}")
        self._label, content = _read_model(model)
        self.content = content
        self.delegate = load_delegate()
        delegates = [self.delegate, *(options.pop("experimental_delegates", None) or [])]
        self._lock = threading.Lock()
        self._is_allocated = False
        threads = int(num_threads or 1)
        self._arguments = dict(model_content=content, num_threads=threads, experimental_delegates=delegates, **options)
        try:
            graphs = _graphs_of(content)
            self._open()
            signatures = self._get_full_signature_list()
            key = min(signatures, key=lambda key: (key != DEFAULT_SIGNATURE, self._graph_of(key)), default=None)
        except _REFUSALS as error:
            raise self._corrupt(error) from error
        if signature is not None and signature not in signatures:
            raise ValueError(f"{self._label} has no signature {signature!r}; it has {sorted(signatures)}")
        self.signature: str | None = key if signature is None else signature
        try:
            self.graph_index = 0 if self.signature is None else self._graph_of(self.signature)
            self._input_indices, self._output_indices, _ = graphs[self.graph_index]
            self._has_state = any(graph.has_state for graph in graphs)
            _check_sizes(self.get_tensor_details())
            self._inputs: list[Details] = self.get_input_details()
            self._outputs: list[Details] = self.get_output_details()
            self.input_names = _names(self._inputs, signatures.get(self.signature, {}).get("inputs", {}))
            self.output_names = _names(self._outputs, signatures.get(self.signature, {}).get("outputs", {}))
            self.input_shapes = [_open_shape(details) for details in self._inputs]
            # An open height or width is stored as 1, which may be too small to run. It waits for data.
            if not any(None in shape[1:] for shape in self.input_shapes):
                self.allocate_tensors()
        except _REFUSALS as error:
            raise self._corrupt(error) from error

    def __del__(self) -> None:
        self._abandon_if_forked()
        super().__del__()

    def invoke(self) -> None:
        if self._is_allocated and self._abandon_if_forked():
            self._reopen()
        self._ensure_safe()
        self._interpreter.Invoke(self.graph_index)

    def allocate_tensors(self) -> None:
        self._is_allocated = False
        self._ensure_safe()
        self._interpreter.AllocateTensors(self.graph_index)
        self._is_allocated = True

    def resize_tensor_input(self, input_index: int, tensor_size: Any, strict: bool = False) -> None:
        self._is_allocated = False
        self._ensure_safe()
        self._interpreter.ResizeInputTensor(input_index, np.array(tensor_size, np.int32), strict, self.graph_index)

    def get_input_details(self) -> list[Details]:
        return [self._get_tensor_details(index, self.graph_index) for index in self._input_indices]

    def get_output_details(self) -> list[Details]:
        return [self._get_tensor_details(index, self.graph_index) for index in self._output_indices]

    def get_tensor_details(self, subgraph_index: int | None = None) -> list[Details]:
        graph, found = self.graph_index if subgraph_index is None else subgraph_index, []
        for index in range(self._interpreter.NumTensors(graph)):
            with contextlib.suppress(ValueError):  # a tensor of no type
                found.append(self._get_tensor_details(index, graph))
        return found

    def set_tensor(self, tensor_index: int, value: Any) -> Any:
        return self._interpreter.SetTensor(tensor_index, value, self.graph_index)

    def get_tensor(self, tensor_index: int, subgraph_index: int | None = None) -> Any:
        return super().get_tensor(tensor_index, self.graph_index if subgraph_index is None else subgraph_index)

    def tensor(self, tensor_index: int) -> Any:
        return lambda: self._interpreter.tensor(self._interpreter, tensor_index, self.graph_index)

    def reset_state(self) -> None:
        """Start a stream anew, with every state as the file has it."""
        self._abandon_if_forked()
        with self._lock:
            shapes = [tuple(details["shape"]) for details in self.get_input_details()]
            was_allocated, self._is_allocated = self._is_allocated, False
            self._open()
            if was_allocated:
                self._resize(shapes)

    def clear_recurrent_state(self) -> None:
        """Zero what fused recurrent ops carry from one run to the next."""
        if self._has_state:
            self._interpreter.AllocateTensors()  # every graph's state is reset, so all need their memory
            self.reset_all_variables()

    def predict(self, data: Any, batch_size: int | None = None, *, stateful: bool = False) -> Any:
        """Run the model on any number of samples, or on one with no batch axis.

        Several inputs are a list, or a dict by `input_names`. Several outputs come back as a list.

        Data of a quantised input's own type, such as a uint8 camera frame, goes in untouched. Any other is taken as
        real values and quantised. Quantised outputs come back as real values, in float32.

        Each sample starts from a fresh state, unless `stateful` lets recurrent ops go on from the last. A model that
        keeps its state in variables, as a stateful Keras layer does, always goes on, until `reset_state`.
        """
        batches = as_batches(data, list(zip(self.input_names, self.input_shapes, strict=True)), "the data")
        samples = len(batches[0])
        size = self._batch_size(batches, batch_size)
        with self._lock:
            self._resize([(size, *batch.shape[1:]) for batch in batches])
            runs = []
            for first in range(0, samples, size):
                if not stateful:
                    self.clear_recurrent_state()
                runs.append(self._run([batch[first : first + size] for batch in batches], size))
        outputs = [
            _to_real(np.concatenate(parts), details) for details, *parts in zip(self._outputs, *runs, strict=True)
        ]
        return outputs[0] if len(outputs) == 1 else outputs

    def _open(self) -> None:
        super().__init__(**self._arguments)
        self._threads_process = os.getpid() if self._arguments["num_threads"] > 1 else None

    def _abandon_if_forked(self) -> bool:
        """A child has none of the stock runtime's threads, and would hang waiting for them or crash joining them."""
        if self._threads_process is None or self._threads_process == os.getpid():
            return False
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._interpreter))
        self._threads_process = None
        return True

    def _reopen(self) -> None:
        inputs = {details["index"]: self.get_tensor(details["index"]) for details in self._inputs}
        self._open()
        self._is_allocated = False
        self._resize([values.shape for values in inputs.values()])
        for index, values in inputs.items():
            self.set_tensor(index, values)

    def _graph_of(self, signature: str) -> int:
        return int(self._interpreter.GetSubgraphIndexFromSignature(signature))

    def _corrupt(self, error: Exception) -> ValueError:
        return ValueError(f"{self._label} is corrupt or cannot be run: {_cause(error)}")

    def _batch_size(self, batches: list[Array], requested: int | None) -> int:
        if requested is not None and requested < 1:
            raise ValueError(f"batch_size must be at least 1, not {requested}")
        fixed = {shape[0] for shape in self.input_shapes if shape[0] is not None}
        if len(fixed) > 1:
            raise ValueError("the model's inputs share no batch axis; use set_tensor and invoke")
        if fixed:
            return fixed.pop()
        samples = len(batches[0])
        if requested:
            return min(requested, samples)
        largest = min(max(_BATCH_VALUES // sum(batch[0].size for batch in batches), 1), _MAX_BATCH)
        return math.ceil(samples / math.ceil(samples / largest))  # even batches leave the last little to pad

    def _resize(self, shapes: list[tuple[int, ...]]) -> None:
        try:
            for details, shape in zip(self.get_input_details(), shapes, strict=True):
                if tuple(details["shape"]) != shape:
                    self.resize_tensor_input(details["index"], shape)
            if not self._is_allocated:
                self.allocate_tensors()
        except _REFUSALS as error:
            raise ValueError(f"{self._label} cannot be run on inputs of shape {shapes}: {_cause(error)}") from error

    def _run(self, inputs: list[Array], size: int) -> list[Array]:
        """A short batch is padded, since resizing would pack every weight again."""
        samples = len(inputs[0])
        for details, values in zip(self._inputs, inputs, strict=True):
            padded = values if samples == size else np.resize(values, (size, *values.shape[1:]))
            self.set_tensor(details["index"], _to_stored(padded, details))
        try:
            self.invoke()
        except _REFUSALS as error:
            raise ValueError(f"{self._label} failed to run: {_cause(error)}") from error
        outputs = [np.atleast_1d(self.get_tensor(details["index"])) for details in self._outputs]
        if samples == size:
            return outputs
        if any(len(output) != size for output in outputs):
            raise ValueError(f"an output has no batch axis, so the number of samples must be a multiple of {size}")
        return [output[:samples] for output in outputs]


def _read_model(model: Any) -> tuple[str, bytes]:
    """Return what to call the model in messages, and its bytes."""
    if isinstance(model, bytes | bytearray | memoryview):
        label, content = "the model", bytes(model)
        _check_header(label, content[:8], len(content))
        return label, content
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"expected a .tflite file's path or bytes, not a {type(model).__name__}; convert it first")
    path = Path(model)
    with path.open("rb") as file:
        header = file.read(8)
        _check_header(str(path), header, path.stat().st_size)
        return str(path), header + file.read()


def _check_header(label: str, header: bytes, size: int) -> None:
    if not header:
        raise ValueError(f"{label} is empty")
    if header[4:] != b"TFL3":
        is_keras = header.startswith((b"\x89HDF", b"PK"))
        raise ValueError(f"{label} is not a .tflite file" + ("; a Keras model must be converted first" * is_keras))
    if size > MAX_BYTES:
        raise ValueError(f"{label} has {size} bytes, and the limit is {MAX_BYTES}")


class _Graph(NamedTuple):
    inputs: list[int]
    outputs: list[int]
    has_state: bool


def _graphs_of(content: bytes) -> list[_Graph]:
    """The stock runtime crashes on a file that has none."""
    try:
        graphs = [
            _Graph(
                graph.integers(flatbuffer.SUBGRAPH_INPUTS),
                graph.integers(flatbuffer.SUBGRAPH_OUTPUTS),
                any(x.number(flatbuffer.TENSOR_IS_VARIABLE, "?") for x in graph.tables(flatbuffer.SUBGRAPH_TENSORS)),
            )
            for graph in flatbuffer.Table(memoryview(content)).tables(flatbuffer.MODEL_SUBGRAPHS)
        ]
    except struct.error:
        raise ValueError("it is truncated") from None
    if not graphs:
        raise ValueError("it has no graph")
    return graphs


def _names(tensors: list[Details], indices: dict[str, int]) -> list[str]:
    """The signature keeps Keras's names, which other converters decorate on the tensors."""
    named = {index: name for name, index in indices.items()}
    return [str(named.get(details["index"], details["name"])) for details in tensors]


def _check_sizes(tensors: list[Details]) -> None:
    for details in tensors:
        shape = details["shape"].tolist()
        if min(shape, default=0) < 0 or math.prod(shape) * np.dtype(details["dtype"]).itemsize > MAX_BYTES:
            raise ValueError(f"tensor '{details['name']}' has shape {shape}, and the limit is {MAX_BYTES} bytes")


def _cause(error: Exception) -> str:
    """Our own message, if it is among the lines that the interpreter adds as it gives up."""
    if ours := re.search(r"bnnconv: (.*?)\. ", str(error)):
        return ours[1]
    if unknown := re.search(r"unresolved custom op: (.*?)\.\s", str(error)):
        return f"it has the custom op {unknown[1]!r}, which is not ours, or needs a newer bnnconv"
    return str(error).strip()


def _open_shape(details: Details) -> OpenShape:
    return tuple(None if size < 0 else size for size in details["shape_signature"].tolist())


def _to_stored(values: Array, details: Details) -> Array:
    dtype: np.dtype[Any] = np.dtype(details["dtype"])
    scale, zero_point = details["quantization"]
    if values.dtype == dtype or dtype.kind == "f":
        return values.astype(dtype, copy=False)
    if not scale:
        stored = values.astype(dtype)
        if (stored != values).any():
            raise ValueError(f"input '{details['name']}' takes {dtype}, which cannot hold the data's values")
        return stored
    steps, limits = np.rint(values.astype(np.float32) / np.float32(scale)) + zero_point, np.iinfo(dtype)
    clipped: Array = np.clip(steps, limits.min, limits.max)
    if np.abs(steps - clipped).max() > 8 * (limits.max - limits.min):
        low, high = ((limit - zero_point) * scale for limit in (limits.min, limits.max))
        message = (
            f"input '{details['name']}' holds {low:.3g} to {high:.3g}, and the data goes far beyond; is it scaled?"
        )
        warnings.warn(message, stacklevel=4)
    return clipped.astype(dtype)


def _to_real(values: Array, details: Details) -> Array:
    scale, zero_point = details["quantization"]
    if not scale or values.dtype.kind == "f":
        return values
    real: Array = (values.astype(np.float32) - np.float32(zero_point)) * np.float32(scale)
    return real
