"""From a Model to a .tflite file."""

import copy
import json
from typing import Any

import flatbuffers
import numpy as np
from flatbuffers import flexbuffers

from bnnconv.errors import ConversionError
from bnnconv.graph.limits import MAX_FILE_BYTES
from bnnconv.graph.model import Model, Signature
from bnnconv.graph.nodes import Graph, Op, Tensor
from bnnconv.graph.schedule import running_order
from bnnconv.graph.schema import BUILTIN_CODES, OPTION_TABLES, TYPE_CODES, schema
from bnnconv.graph.versions import builtin_version
from bnnconv.spec import ops

_ALIGNMENT = 16


def write(model: Model | Graph) -> bytes:
    return _Writer().model(model if isinstance(model, Model) else Model([model]))


def _table(name: str, /, **fields: Any) -> Any:
    table = getattr(schema, name + "T")()
    vars(table).update(fields)
    return table


class _AlignedBuffer:
    """The schema asks for aligned data, which its generated Python does not give."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def Pack(self, builder: Any) -> Any:
        if self.data:
            builder.Prep(_ALIGNMENT, len(self.data))
            vector = builder.CreateByteVector(self.data)
        schema.BufferStart(builder)
        if self.data:
            schema.BufferAddData(builder, vector)
        return schema.BufferEnd(builder)


class _Writer:
    def __init__(self) -> None:
        self.buffers: dict[bytes, int] = {b"": 0}
        self.codes: dict[tuple[str, int], int] = {}

    def model(self, model: Model) -> bytes:
        graphs = [self.graph(graph) for graph in model.graphs]
        layers = [op.layer for graph in model.graphs for op in running_order(graph)]
        entries = model.metadata | {ops.LAYER_NAMES: json.dumps(layers).encode()}
        metadata = [_table("Metadata", name=name, buffer=self.buffer(data)) for name, data in entries.items()]
        size = sum(map(len, self.buffers))
        if size > MAX_FILE_BYTES:
            raise ConversionError(f"the model holds {size} bytes of weights; a .tflite file is limited to 2 GB")
        stored = _table(
            "Model",
            version=3,
            description="bnnconv",
            subgraphs=graphs,
            operatorCodes=[_operator_code(*code) for code in self.codes],
            buffers=[_AlignedBuffer(data) for data in self.buffers],
            metadata=metadata,
            signatureDefs=[_signature(signature, graphs[signature.graph]) for signature in model.signatures],
        )
        builder = flatbuffers.Builder(size + (1 << 20))
        builder.Finish(stored.Pack(builder), file_identifier=b"TFL3")
        return bytes(builder.Output())

    def buffer(self, data: bytes) -> int:
        return self.buffers.setdefault(data, len(self.buffers))

    def graph(self, graph: Graph) -> Any:
        indices: dict[Tensor, int] = {}

        def index(tensors: list[Any]) -> list[int]:
            return [indices.setdefault(tensor, len(indices)) if tensor else -1 for tensor in tensors]

        inputs, operators = index(graph.inputs), []
        for op in running_order(graph):
            stored = _with_options(op)
            stored.opcodeIndex = self.codes.setdefault((op.kind, builtin_version(op)), len(self.codes))
            stored.inputs, stored.outputs = index(op.inputs), index(op.outputs)
            stored.intermediates = index(op.intermediates) or None
            operators.append(stored)
        outputs = index(graph.outputs)
        tensors = [self.tensor(tensor) for tensor in indices]
        return _table("SubGraph", name=graph.name, tensors=tensors, inputs=inputs, outputs=outputs, operators=operators)

    def tensor(self, tensor: Tensor) -> Any:
        stored = copy.copy(tensor.stored) if tensor.stored else _table("Tensor")
        stored.name = tensor.name or None
        stored.buffer = 0 if tensor.data is None else self.buffer(tensor.data.tobytes())
        if tensor.dtype.hasobject:
            return stored
        stored.type = TYPE_CODES[tensor.dtype]
        # An open axis keeps the size it was read with, so that the file runs before any resize.
        before = stored.shape if stored.shape is not None and len(stored.shape) == len(tensor.shape) else None
        stored.shape = [(1 if before is None else before[i]) if n is None else n for i, n in enumerate(tensor.shape)]
        stored.shapeSignature = [-1 if n is None else n for n in tensor.shape] if None in tensor.shape else None
        stored.hasRank = bool(stored.hasRank or tensor.shape or not tensor.stored)
        stored.quantization = None
        if q := tensor.quantization:
            stored.quantization = _table(
                "QuantizationParameters", scale=q.scale, zeroPoint=q.zero_point, quantizedDimension=q.axis
            )
        return stored


def _with_options(op: Op) -> Any:
    stored = copy.copy(op.stored) if op.stored else _table("Operator")
    if record := ops.RECORDS.get(op.kind):
        options = {"version": record.lowest_version(op.inputs, op.options)} if record.since else {}
        options |= {key: value.item() if isinstance(value, np.generic) else value for key, value in op.options.items()}
        stored.customOptions = np.frombuffer(flexbuffers.Dumps(dict(sorted(options.items()))), np.uint8)
    elif stored.builtinOptions:
        stored.builtinOptions = _table(type(stored.builtinOptions).__name__[:-1], **op.options)
    elif op.kind in OPTION_TABLES and (op.options or not op.stored):
        stored.builtinOptionsType = getattr(schema.BuiltinOptions, OPTION_TABLES[op.kind])
        stored.builtinOptions = _table(OPTION_TABLES[op.kind], **op.options)
    return stored


def _operator_code(kind: str, version: int) -> Any:
    code = BUILTIN_CODES.get(kind, BUILTIN_CODES["CUSTOM"])
    return _table(
        "OperatorCode",
        builtinCode=code,
        deprecatedBuiltinCode=min(code, BUILTIN_CODES["PLACEHOLDER_FOR_GREATER_OP_CODES"]),
        customCode=None if kind in BUILTIN_CODES else kind,
        version=version,
    )


def _signature(signature: Signature, graph: Any) -> Any:
    def entries(positions: dict[str, int], indices: list[int]) -> list[Any]:
        return [_table("TensorMap", name=name, tensorIndex=indices[at]) for name, at in positions.items()]

    return _table(
        "SignatureDef",
        signatureKey=signature.key,
        subgraphIndex=signature.graph,
        inputs=entries(signature.inputs, graph.inputs),
        outputs=entries(signature.outputs, graph.outputs),
    )
