"""What a .tflite file holds that the interpreter does not tell. It needs no schema module, which a 32-bit Pi lacks."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bnnconv.runtime import flatbuffer as fields
from bnnconv.spec import ops

# FlexBuffers' types of number (int, uint, float and bool), each with its `struct` codes for 1, 2, 4 and 8 bytes.
_NUMBERS = {1: "bhiq", 2: "BHIQ", 3: "xefd", 26: "BHIQ"}


class Operator(NamedTuple):
    code: int  # of a builtin
    custom_code: str
    inputs: list[int]
    outputs: list[int]
    custom_options: bytes
    layer: str


@dataclass(frozen=True)
class Contents:
    """Of one graph."""

    graph: int
    constant_bytes: list[int]  # by tensor; 0 for one that is computed
    operators: list[Operator]

    @staticmethod
    def of(content: bytes, graph: int = 0) -> "Contents":
        return Contents.of_each_graph(content)[graph]

    @staticmethod
    def of_each_graph(content: bytes) -> list["Contents"]:
        try:
            return list(_graphs(fields.Table(memoryview(content))))
        except (struct.error, IndexError, RecursionError, TypeError, ValueError) as error:
            raise ValueError(f"the .tflite file is truncated or corrupt ({error})") from error


def _graphs(model: fields.Table) -> Iterator[Contents]:
    buffers, codes = model.tables(fields.MODEL_BUFFERS), model.tables(fields.MODEL_OPERATOR_CODES)
    sizes = [len(x.bytes(fields.BUFFER_DATA)) or x.number(fields.BUFFER_SIZE, "<Q") for x in buffers]
    entries = {bytes(entry.bytes(fields.METADATA_NAME)): entry for entry in model.tables(fields.MODEL_METADATA)}
    entry = entries.get(ops.LAYER_NAMES.encode())
    names = iter(
        json.loads(bytes(buffers[entry.number(fields.METADATA_BUFFER)].bytes(fields.BUFFER_DATA))) if entry else []
    )

    def operator(op: fields.Table) -> Operator:
        code = codes[op.number(fields.OPERATOR_CODE)]
        return Operator(
            max(code.number(fields.CODE_SHORT, "b"), code.number(fields.CODE_LONG, "<i")),
            bytes(code.bytes(fields.CODE_CUSTOM)).decode(errors="replace"),
            op.integers(fields.OPERATOR_INPUTS),
            op.integers(fields.OPERATOR_OUTPUTS),
            bytes(op.bytes(fields.OPERATOR_CUSTOM_OPTIONS)),
            str(next(names, "")),
        )

    for index, graph in enumerate(model.tables(fields.MODEL_SUBGRAPHS)):
        constants = [sizes[x.number(fields.TENSOR_BUFFER)] for x in graph.tables(fields.SUBGRAPH_TENSORS)]
        yield Contents(index, constants, list(map(operator, graph.tables(fields.SUBGRAPH_OPERATORS))))


def parse_options(raw: bytes) -> dict[str, int | float]:
    """Return the numbers in a FlexBuffers map."""
    if not raw:
        return {}

    def unsigned(position: int, width: int) -> int:
        return int.from_bytes(raw[position : position + width], "little")

    root, size_code = len(raw) - 2 - raw[-1], raw[-2] & 3
    values, width = root - unsigned(root, raw[-1]), 1 << size_code
    distance, key_width, count = (unsigned(values - words * width, width) for words in (3, 2, 1))
    options = {}
    for index, kind in enumerate(raw[values + count * width :][:count]):
        if codes := _NUMBERS.get(kind >> 2):
            slot = values - 3 * width - distance + index * key_width
            key = raw[slot - unsigned(slot, key_width) :].partition(b"\0")[0].decode(errors="replace")
            for number in struct.unpack_from("<" + codes[size_code], raw, values + index * width):
                options[key] = number
    return options
