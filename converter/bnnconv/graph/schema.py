"""The TFLite schema's enumerations, by name."""

from enum import IntEnum

import numpy as np

from bnnconv.errors import ConversionError

try:
    from ai_edge_litert import schema_py_generated as schema
except ModuleNotFoundError as error:
    raise ConversionError("converting needs ai-edge-litert, which 32-bit systems lack: use a workstation") from error

__all__ = [
    "BUILTIN_CODES",
    "BUILTIN_NAMES",
    "DTYPES",
    "OPTION_FIELDS",
    "OPTION_TABLES",
    "TYPE_CODES",
    "Activation",
    "Padding",
    "schema",
]

BUILTIN_CODES: dict[str, int] = {name: code for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
BUILTIN_NAMES = {code: name for name, code in BUILTIN_CODES.items()}

_NUMERIC = "float16 float32 float64 int8 int16 int32 int64 uint8 uint16 uint32 uint64 bool complex64 complex128"
TYPE_CODES = {np.dtype(name): getattr(schema.TensorType, name.upper()) for name in _NUMERIC.split()}
DTYPES = {code: dtype for dtype, code in TYPE_CODES.items()}

_TABLES = {name.lower(): name for name in vars(schema.BuiltinOptions) if name.endswith("Options")}
_SHARED_TABLES = {
    **dict.fromkeys(("AVERAGE_POOL_2D", "L2_POOL_2D", "MAX_POOL_2D"), "Pool2D"),
    **dict.fromkeys(("MEAN", "REDUCE_ALL", "REDUCE_ANY", "REDUCE_MAX", "REDUCE_MIN", "REDUCE_PROD", "SUM"), "Reducer"),
    **dict.fromkeys(("MAXIMUM", "MINIMUM"), "MaximumMinimum"),
    "CONV_3D_TRANSPOSE": "Conv3D",
}
# The options table of each builtin that has one. Most are named after their op.
OPTION_TABLES = {
    kind: table
    for kind in BUILTIN_CODES
    if (table := _TABLES.get(f"{_SHARED_TABLES.get(kind, kind).replace('_', '').lower()}options"))
}
OPTION_FIELDS = {kind: set[str]() for kind in BUILTIN_CODES} | {
    kind: set(vars(getattr(schema, f"{table}T")())) for kind, table in OPTION_TABLES.items()
}


class Padding(IntEnum):
    SAME = 0
    VALID = 1


class Activation(IntEnum):
    """A fused activation. Each is named after the builtin that does the same."""

    NONE = 0
    RELU = 1
    RELU_N1_TO_1 = 2
    RELU6 = 3
    TANH = 4
