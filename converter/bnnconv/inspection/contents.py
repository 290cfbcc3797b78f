"""What a .tflite file holds that the interpreter does not tell. It needs no schema module, which a 32-bit Pi lacks."""

import json
import struct
from dataclasses import dataclass

from bnnconv.spec import ops

# The positions of fields in their tables, from TFLite's schema.fbs.
_MODEL_SUBGRAPHS, _MODEL_BUFFERS, _MODEL_METADATA = 2, 4, 6
_SUBGRAPH_TENSORS, _SUBGRAPH_OPERATORS = 0, 3
_TENSOR_BUFFER, _OPERATOR_CUSTOM_OPTIONS = 2, 5
_BUFFER_DATA, _BUFFER_SIZE = 0, 2
_METADATA_NAME, _METADATA_BUFFER = 0, 1
# FlexBuffers' types of number (int, uint, float and bool), each with its `struct` codes for 1, 2, 4 and 8 bytes.
_NUMBERS = {1: "bhiq", 2: "BHIQ", 3: "xefd", 26: "BHIQ"}


@dataclass(frozen=True)
class Contents:
    """Of the first graph."""

    constant_bytes: list[int]  # by tensor; 0 for one that is computed
    custom_options: list[bytes]  # by op
    layers: dict[int, str]  # by op

    @staticmethod
    def of(content: bytes) -> "Contents":
        try:
            model = _Table(memoryview(content), 0)
            graph, buffers = model.tables(_MODEL_SUBGRAPHS)[0], model.tables(_MODEL_BUFFERS)
            sizes = [len(buffer.bytes(_BUFFER_DATA)) or buffer.number(_BUFFER_SIZE, "<Q") for buffer in buffers]
            entries = {bytes(entry.bytes(_METADATA_NAME)): entry for entry in model.tables(_MODEL_METADATA)}
            entry = entries.get(ops.LAYER_NAMES.encode())
            names = json.loads(bytes(buffers[entry.number(_METADATA_BUFFER)].bytes(_BUFFER_DATA))) if entry else []
            return Contents(
                [sizes[tensor.number(_TENSOR_BUFFER)] for tensor in graph.tables(_SUBGRAPH_TENSORS)],
                [bytes(op.bytes(_OPERATOR_CUSTOM_OPTIONS)) for op in graph.tables(_SUBGRAPH_OPERATORS)],
                dict(enumerate(map(str, names))),
            )
        except (struct.error, IndexError, RecursionError, TypeError, ValueError) as error:
            raise ValueError(f"the .tflite file is truncated or corrupt ({error})") from error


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


class _Table:
    """A FlatBuffers table, found through the offset that is stored at `reference`."""

    def __init__(self, data: memoryview, reference: int) -> None:
        self._data = data
        self._start = reference + self._read(reference)

    def number(self, field: int, code: str = "<I") -> int:
        return self._read(position, code) if (position := self._position(field)) else 0

    def bytes(self, field: int) -> memoryview:
        start, length = self._vector(field)
        return self._data[start : start + length]

    def tables(self, field: int) -> list["_Table"]:
        start, length = self._vector(field)
        return [_Table(self._data, start + 4 * index) for index in range(length)]

    def _read(self, position: int, code: str = "<I") -> int:
        return int(struct.unpack_from(code, self._data, position)[0])

    def _position(self, field: int) -> int:
        """Return 0 for an absent field."""
        vtable, slot = self._start - self._read(self._start, "<i"), 4 + 2 * field
        offset = self._read(vtable + slot, "<H") if slot < self._read(vtable, "<H") else 0
        return offset and self._start + offset

    def _vector(self, field: int) -> tuple[int, int]:
        if not (position := self._position(field)):
            return 0, 0
        start = position + self._read(position)
        return start + 4, self._read(start)
