"""What each op of a .tflite file reads, writes, stores and computes. Needs only the runtime."""

import math
import struct
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.runtime import Interpreter
from bnnconv.runtime.contents import Contents, parse_options
from bnnconv.spec import ops
from bnnconv.spec.bits import Array
from bnnconv.spec.records import Shape

PACKED = "1 bit"
PLANES = (PACKED, "ternary", "2 bits")  # what one, two and three planes of bits hold


@dataclass(frozen=True)
class Flow:
    """A tensor that is computed as the model runs."""

    tensor: int
    type: str  # one of PLANES, or the name of a NumPy type
    shape: tuple[int, ...]  # with channels, not words, on the last axis

    @property
    def bits(self) -> int:
        return PLANES.index(self.type) + 1 if self.type in PLANES else 8 * np.dtype(self.type).itemsize


@dataclass(frozen=True)
class Layer:
    name: str
    op: str
    inputs: tuple[Flow, ...]
    outputs: tuple[Flow, ...]
    weight_bytes: int
    macs: int  # multiply-accumulates, each time that its graph runs
    graph: int = 0  # a loop, a branch or another signature has one of its own
    weight_levels: int | None = None  # how many values its weights have, if they are packed

    @property
    def is_binary(self) -> bool:
        if self.op == ops.MULTI_BIT_CONV:  # only its output may have more planes
            return self.weight_levels == 2 and self.inputs[0].type == PACKED
        return self.op in ops.RECORDS and ops.RECORDS[self.op].is_binary

    @property
    def operand_bits(self) -> int:
        return 1 if self.is_binary or not self.inputs else self.inputs[0 if self.weight_levels else -1].bits


@dataclass(frozen=True)
class Description:
    inputs: dict[str, Flow]
    layers: list[Layer]
    outputs: dict[str, Flow]

    @property
    def binary_macs(self) -> int:
        return sum(layer.macs for layer in self.layers if layer.is_binary)

    @property
    def shares_of_work(self) -> list[float]:
        """Work is multiply-accumulates times the bits of an operand, since a vector holds that many times fewer."""
        work = [layer.macs * layer.operand_bits for layer in self.layers]
        total = max(sum(work), 1)
        return [part / total for part in work]


@dataclass(frozen=True)
class StoredOp:
    """An op as the file has it. Tensors are indices, and -1 is an absent one."""

    kind: str
    layer: str
    inputs: list[int]
    outputs: list[int]
    options: dict[str, Any]  # of our ops and LCE's


@dataclass
class _Shaped:
    """As much of a tensor as counting its work takes."""

    shape: Shape
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(object))
    data: Array | None = None


def stored_ops(interpreter: Interpreter, contents: Contents) -> list[StoredOp]:
    found = []
    for index, op in enumerate(contents.operators):
        kind = op.custom_code or (
            _builtin_name(op.code) if contents.graph else interpreter._interpreter.NodeName(index)
        )
        options = parse_options(op.custom_options) if kind in ops.RECORDS else {}
        found.append(StoredOp(kind, op.layer, op.inputs, op.outputs, options))
    return found


def _builtin_name(code: int) -> str:
    """The interpreter names only the first graph's ops, and a 32-bit Pi has no schema."""
    try:
        from bnnconv.graph.schema import BUILTIN_NAMES
    except ConversionError:
        return f"builtin {code}"
    return BUILTIN_NAMES[code]


def describe(interpreter: Interpreter, content: bytes) -> Description:
    """`interpreter` holds the file `content`. Shapes are those of its last run."""
    try:
        return _describe(interpreter, content)
    except (ArithmeticError, LookupError, struct.error) as error:  # the interpreter skips an op whose result is unused
        raise ValueError(f"the .tflite file is corrupt: an op's options and tensors disagree ({error!r})") from error


def _describe(interpreter: Interpreter, content: bytes) -> Description:
    """The graph that the interpreter runs comes first. The others' tensors are numbered on from its own."""
    main, *others = sorted(Contents.of_each_graph(content), key=lambda x: x.graph != interpreter.graph_index)
    layers, flows = _layers(interpreter, main, 0)
    first = len(main.constant_bytes)
    for contents in others:
        layers += _layers(interpreter, contents, first)[0]
        first += len(contents.constant_bytes)

    def named(names: list[str], details: list[dict[str, Any]]) -> dict[str, Flow]:
        return {name: flow for name, x in zip(names, details, strict=True) for flow in flows([int(x["index"])])}

    return Description(
        named(interpreter.input_names, interpreter.get_input_details()),
        layers,
        named(interpreter.output_names, interpreter.get_output_details()),
    )


def _layers(
    interpreter: Interpreter, contents: Contents, first: int
) -> tuple[list[Layer], Callable[[list[int]], tuple[Flow, ...]]]:
    tensors = {x["index"]: x for x in interpreter.get_tensor_details(contents.graph)}
    every_op = stored_ops(interpreter, contents)
    constants = {index: size for index, size in enumerate(contents.constant_bytes) if size}
    shapes = defaultdict(tuple, {index: tuple(details["shape"].tolist()) for index, details in tensors.items()})
    channels = _packed_channels(every_op, tensors)

    def flows(indices: list[int]) -> tuple[Flow, ...]:
        return tuple(
            Flow(first + index, PLANES[channels[index][1] - 1], (*shapes[index][:-1], channels[index][0]))
            if index in channels
            else Flow(first + index, np.dtype(tensors[index]["dtype"]).name, shapes[index])
            for index in indices
            if index in tensors and index not in constants
        )

    layers = []
    for op in every_op:
        weight_bytes, inputs, outputs = sum(constants.get(x, 0) for x in op.inputs), flows(op.inputs), flows(op.outputs)
        if op.inputs and not inputs:  # it only expands weights, which count for the op that uses them
            constants |= dict.fromkeys(op.outputs, weight_bytes)
            continue
        is_packed = op.kind in (*ops.PACKED_CONVOLUTIONS, ops.LCE_BCONV)
        levels = int(op.options.get("weight_levels", 2)) if is_packed else None
        name = op.layer or (_short_name(tensors[outputs[0].tensor - first]["name"]) if outputs else "")
        layers.append(Layer(name, op.kind, inputs, outputs, weight_bytes, _macs(op, shapes), contents.graph, levels))
    return layers, flows


def _packed_channels(every_op: list[StoredOp], tensors: dict[int, dict[str, Any]]) -> dict[int, tuple[int, int]]:
    """Find the int32 tensors that hold bits, with their channels and planes. Only their readers state the channels."""
    words = {i: int(x["shape"][-1]) for i, x in tensors.items() if x["dtype"] == np.int32 and len(x["shape"])}
    found: dict[int, tuple[int, int]] = {}
    for op in every_op:
        first = op.inputs[0] if op.inputs else -1
        planes = int(op.options.get("planes", found.get(first, (0, 1))[1]))
        if op.kind in ops.RECORDS and first in words:
            channels = int(op.options.get("channels") or op.options.get("channels_in") or 32 * words[first])
            other_planes = 32 * words[first] // planes * (planes - 1) if op.kind == ops.MAX_POOL else 0
            found[first] = channels - other_planes, planes
        if op.kind in (*ops.PACKED_CONVOLUTIONS, ops.MULTI_THRESHOLD):
            is_threshold = op.kind == ops.MULTI_THRESHOLD
            planes = int(tensors[op.inputs[1]]["shape"][0] if is_threshold else op.options.get("output_planes", 1))
        if op.kind in ops.RECORDS or (first in found and op.kind != "SHAPE"):
            found |= {y: (32 * words[y] // planes, planes) for y in op.outputs if y in words}
    return found


def _macs(op: StoredOp, shapes: dict[int, tuple[int, ...]]) -> int:
    if (record := ops.RECORDS.get(op.kind)) and record.macs:
        inputs = [None if index < 0 else _Shaped(shapes[index]) for index in op.inputs]
        return record.macs(record.use(inputs, op.options, _Shaped(shapes[op.outputs[0]])))
    if len(op.inputs) < 2 or not op.outputs or not (weights := shapes[op.inputs[1]]):
        return 0
    source, output = shapes[op.inputs[0]], shapes[op.outputs[0]]
    pixels = math.prod(output[:-1])
    match op.kind:
        case "CONV_2D" | "CONV_3D" | "DEPTHWISE_CONV_2D" | "FULLY_CONNECTED":
            return pixels * math.prod(weights)
        case "TRANSPOSE_CONV" | "CONV_3D_TRANSPOSE":
            return math.prod(shapes[op.inputs[2]][:-1]) * math.prod(weights)
        case "BATCH_MATMUL":
            return math.prod(output) * math.prod(source[-2:]) // max(output[-2], 1)
    return 0


def _short_name(tensor_name: str) -> str:
    """TensorFlow names a tensor "model/layer/Op;model/other/Op", after all that was fused into it."""
    *scopes, last = tensor_name.partition(";")[0].split("/")
    return scopes[min(1, len(scopes) - 1)] if scopes else last
