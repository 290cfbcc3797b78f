"""From a .tflite file to a Model."""

import contextlib
import json
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from flatbuffers import flexbuffers

from bnnconv.errors import ConversionError
from bnnconv.graph.checking import check
from bnnconv.graph.limits import MAX_ELEMENTS
from bnnconv.graph.model import Model, Signature, graph_options
from bnnconv.graph.nodes import Graph, Op, Quantization, Tensor
from bnnconv.graph.schema import BUILTIN_NAMES, DTYPES, Padding, schema
from bnnconv.spec import ops
from bnnconv.spec.records import Record, Violation

MAX_OPTION_BYTES = 4096  # of one of our ops
_EFFECTS = ("CALL_ONCE", "ASSIGN_VARIABLE", "READ_VARIABLE", "HASHTABLE_IMPORT")
_DAMAGE = (struct.error, ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def is_tflite(content: bytes) -> bool:
    return content[4:8] == b"TFL3"


def read(content: bytes) -> Model:
    if not is_tflite(content):
        raise ConversionError("this is not a .tflite file" if content else "the model is empty")
    try:
        model = _Reader(content).model()
    except ConversionError:
        raise
    except _DAMAGE as error:  # flatbuffers has no verifier in Python, so damage shows as whatever it trips
        raise ConversionError(f"the .tflite file is truncated or corrupt ({error})") from error
    for graph in model.graphs:
        try:
            check(graph)
            if _state_channels(graph):
                check(graph)
        except ConversionError as error:
            raise ConversionError(f"the .tflite file is corrupt or unsupported: {error}") from None
    return model


def _state_channels(graph: Graph) -> bool:
    """A file may leave open the channels that a custom op fixes, which passes count on. Return whether it did."""
    was_open = False
    for op in graph.ops():
        if (record := ops.RECORDS.get(op.kind)) and op.output.shape[-1:] == (None,):
            with contextlib.suppress(Violation):  # the next check names it
                channels = record.output_shape(record.use(op.inputs, op.options, op.output))[-1]
                op.output.shape, was_open = (*op.output.shape[:-1], channels), True
    return was_open


def _items(vector: Any) -> list[Any]:
    return [] if vector is None else list(vector)


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")


def _at(table: list[Any], index: int) -> Any:
    if not 0 <= index < len(table):
        raise IndexError(f"index {index} in a table of {len(table)}")
    return table[index]


class _Reader:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.stored = schema.ModelT.InitFromPackedBuf(content)

    def model(self) -> Model:
        if not self.stored.subgraphs:
            raise ValueError("it has no graph")
        metadata = {_text(entry.name): bytes(self.buffer(entry.buffer)) for entry in _items(self.stored.metadata)}
        signatures = [self.signature(stored) for stored in _items(self.stored.signatureDefs)]
        layers = iter(json.loads(metadata.pop(ops.LAYER_NAMES, "[]")))
        graphs = [self.graph(stored, layers) for stored in self.stored.subgraphs]
        model = Model(graphs, signatures, metadata)
        _check_calls(model)
        return model

    def signature(self, stored: Any) -> Signature:
        graph = _at(self.stored.subgraphs, stored.subgraphIndex)
        inputs = {_text(x.name): _items(graph.inputs).index(x.tensorIndex) for x in _items(stored.inputs)}
        outputs = {_text(x.name): _items(graph.outputs).index(x.tensorIndex) for x in _items(stored.outputs)}
        return Signature(_text(stored.signatureKey), inputs, outputs, stored.subgraphIndex)

    def buffer(self, index: int) -> Any:
        stored = _at(self.stored.buffers, index)
        if stored.offset > 1:  # kept after the flatbuffer
            return np.frombuffer(self.content, np.uint8, stored.size, stored.offset)
        return np.zeros(0, np.uint8) if stored.data is None else stored.data

    def graph(self, stored: Any, layers: Iterator[Any]) -> Graph:
        tensors = [self.tensor(tensor) for tensor in _items(stored.tensors)]
        inputs, outputs = ([_at(tensors, i) for i in _items(indices)] for indices in (stored.inputs, stored.outputs))
        graph = Graph(inputs, outputs, _text(stored.name))
        for tensor in inputs:
            tensor.data = None
        every_op = [self.op(op, tensors) for op in _items(stored.operators)]
        for op, layer in zip(every_op, layers, strict=False):
            op.layer = str(layer)
        graph.effects = [op for op in every_op if op.kind in _EFFECTS or not op.outputs]
        for op in every_op:
            for tensor in op.outputs:
                graph.release(tensor)
        return graph

    def tensor(self, stored: Any) -> Tensor:
        name, sizes = _text(stored.name), [int(size) for size in _items(stored.shape)]
        if min(sizes, default=0) < 0 or math.prod(sizes) > MAX_ELEMENTS:
            raise ConversionError(f"tensor {name!r} has shape {sizes}; the limit is {MAX_ELEMENTS} elements")
        signature = _items(stored.shapeSignature) or sizes
        # A type that NumPy lacks, or a sparse tensor, passes through as opaque bytes.
        dtype = np.dtype(object) if stored.sparsity else DTYPES.get(stored.type, np.dtype(object))
        tensor = Tensor(name, dtype, [None if size < 0 else size for size in signature])
        raw = self.buffer(stored.buffer)
        if raw.size:
            tensor.data = raw if dtype.hasobject else raw.view(dtype).reshape(sizes)
            tensor.shape = tuple(sizes)
        elif 0 in sizes and None not in tensor.shape and not dtype.hasobject:
            tensor.data = np.zeros(sizes, dtype)
        if (q := stored.quantization) and _items(q.scale):
            tensor.quantization = Quantization.of(q.scale, _items(q.zeroPoint) or 0, q.quantizedDimension)
        tensor.stored = stored
        return tensor

    def op(self, stored: Any, tensors: list[Tensor]) -> Op:
        code = _at(self.stored.operatorCodes, stored.opcodeIndex)
        kind = BUILTIN_NAMES.get(max(code.builtinCode, code.deprecatedBuiltinCode))
        if kind is None:
            raise ConversionError(f"builtin op {code.builtinCode} is unknown: the file is corrupt, or too new")
        options = dict(vars(stored.builtinOptions)) if stored.builtinOptions else {}
        if kind == "CUSTOM":
            kind = _text(code.customCode)
            options = _custom_options(ops.RECORDS[kind], stored.customOptions) if kind in ops.RECORDS else {}
        inputs = [None if index == -1 else _at(tensors, index) for index in _items(stored.inputs)]
        outputs = [_at(tensors, index) for index in _items(stored.outputs)]
        for output in outputs:
            if output.producer:
                raise ValueError(f"two ops write {output.name!r}")
            output.data = None
        op = Op(kind, inputs, outputs, options)
        op.intermediates = [_at(tensors, index) for index in _items(stored.intermediates)]
        op.version, op.stored = code.version, stored
        if kind in (ops.LCE_BCONV, ops.LCE_MAX_POOL):
            _update_lce_padding(op)
        return op


def _check_calls(model: Model) -> None:
    """A loop or a branch must fit the graphs that it runs, and none may run itself."""
    for op in model.ops():
        callees = {name: _at(model.graphs, op.options[name]) for name in graph_options(op)}
        if op.kind not in ("IF", "WHILE"):
            continue
        is_whole = len(callees) == 2 and all(op.inputs) and (op.kind == "IF" or len(op.inputs) == len(op.outputs))
        wanted = [(len(op.inputs) - (op.kind == "IF"), 1 if x.startswith("cond") else len(op.outputs)) for x in callees]
        if not is_whole or wanted != [(len(graph.inputs), len(graph.outputs)) for graph in callees.values()]:
            raise ValueError(f"{op.kind} does not fit the graphs that it runs")
    model.callers_first()


def _custom_options(record: Record, raw: Any) -> dict[str, Any]:
    """The version is left out, since the writer works it out anew."""
    options: dict[str, Any] = {}
    if raw is not None and len(raw):
        if len(raw) > MAX_OPTION_BYTES or len(entries := flexbuffers.GetRoot(raw.tobytes()).AsMap) > len(raw):
            raise ValueError(f"the options of {record.name} are too long")
        for key in entries.Keys:
            value = entries[key.AsKey]
            number = value.Value if value.IsNumeric or value.IsBool else None
            options[key.AsKey] = int(number) if isinstance(number, float) and number.is_integer() else number
    if record.since and (version := options.pop("version", None)) not in range(1, record.newest_version + 1):
        raise ConversionError(
            f"{record.name} has format version {version}, and this bnnconv reads it up to {record.newest_version}: "
            "upgrade bnnconv"
        )
    return options


def _update_lce_padding(op: Op) -> None:
    """Early LCE wrote SAME as 1 and VALID as 2, and not 0 and 1. The output's shape tells what a 1 means."""

    def fits(padding: Padding) -> bool:
        try:
            ops.RECORDS[op.kind].check(op.inputs, op.options | {"padding": int(padding)}, op.output)
        except Violation:
            return False
        return True

    if op.options.get("padding") == 2:
        op.options["padding"] = int(Padding.VALID)
    elif op.options.get("padding") == 1 and not fits(Padding.VALID) and fits(Padding.SAME):
        op.options["padding"] = int(Padding.SAME)
