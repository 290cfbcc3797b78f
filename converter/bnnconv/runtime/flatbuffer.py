"""Reads the few fields of a .tflite file that the interpreter does not tell. A 32-bit Pi has no schema module."""

import struct

# The positions of fields in their tables, from TFLite's schema.fbs.
MODEL_OPERATOR_CODES, MODEL_SUBGRAPHS, MODEL_BUFFERS, MODEL_METADATA = 1, 2, 4, 6
SUBGRAPH_TENSORS, SUBGRAPH_INPUTS, SUBGRAPH_OUTPUTS, SUBGRAPH_OPERATORS = 0, 1, 2, 3
TENSOR_BUFFER, TENSOR_IS_VARIABLE = 2, 5
OPERATOR_CODE, OPERATOR_INPUTS, OPERATOR_OUTPUTS, OPERATOR_CUSTOM_OPTIONS = 0, 1, 2, 5
CODE_SHORT, CODE_CUSTOM, CODE_LONG = 0, 1, 3
BUFFER_DATA, BUFFER_SIZE = 0, 2
METADATA_NAME, METADATA_BUFFER = 0, 1


class Table:
    """A FlatBuffers table, found through the offset that is stored at `reference`. Damage raises `struct.error`."""

    def __init__(self, data: memoryview, reference: int = 0) -> None:
        self._data = data
        self._start = reference + self._read(reference)

    def number(self, field: int, code: str = "<I") -> int:
        return self._read(position, code) if (position := self._position(field)) else 0

    def integers(self, field: int) -> list[int]:
        start, length = self._vector(field)
        return list(struct.unpack_from(f"<{length}i", self._data, start))

    def bytes(self, field: int) -> memoryview:
        start, length = self._vector(field)
        return self._data[start : start + length]

    def tables(self, field: int) -> list["Table"]:
        start, length = self._vector(field)
        return [Table(self._data, start + 4 * index) for index in range(length)]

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
