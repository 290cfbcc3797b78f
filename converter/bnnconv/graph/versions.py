"""The version that a file asks of each builtin op: the lowest at which TFLite had all that the op uses.

The numbers are those of TensorFlow's tools/versioning/op_version.cc up to 2.14, which is the 32-bit runtime. Later
converters ask more of some ops than they need, such as 12 of a FULLY_CONNECTED with a scale for each output.
"""

from collections.abc import Callable

from bnnconv.graph.nodes import Op, Tensor

_Feature = tuple[str, Callable[[Op], object], int]  # the ops, whether one uses the feature, and its version
_KNOWN_TYPES = {"float32", "int8", "uint8", "int32", "int64", "bool"}
_DATA_INPUT = {"SPLIT": 1, "TRANSPOSE_CONV": 2, "SELECT": 1, "SELECT_V2": 1, "FILL": 1}


def _data(op: Op) -> Tensor:
    return op[_DATA_INPUT.get(op.kind, 0)]


def _of_type(*names: str) -> Callable[[Op], bool]:
    return lambda op: _data(op).dtype.name in names


def _with_option(*names: str) -> Callable[[Op], bool]:
    return lambda op: any(op.options.get(name) for name in names)


def _rank_above(rank: int) -> Callable[[Op], bool]:
    return lambda op: len(_data(op).shape) > rank


def _broadcasts_five_axes(op: Op) -> bool:
    return op[0].shape != op[1].shape and len(op.output.shape) > 4


def _has_scales(tensor: Tensor) -> bool:
    return bool(tensor.quantization and len(tensor.quantization.scale) > 1)


_FEATURES: list[_Feature] = [
    (
        "ADD ARG_MAX ARG_MIN AVERAGE_POOL_2D BATCH_MATMUL BATCH_TO_SPACE_ND CONCATENATION DEPTH_TO_SPACE DEQUANTIZE "
        "EQUAL GATHER GREATER GREATER_EQUAL LESS LESS_EQUAL LOGISTIC MAX_POOL_2D MAXIMUM MEAN MINIMUM MIRROR_PAD MUL "
        "NOT_EQUAL PACK PAD PADV2 REDUCE_MAX REDUCE_MIN RELU6 RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR SLICE SOFTMAX "
        "SPACE_TO_BATCH_ND SPACE_TO_DEPTH SPLIT SPLIT_V STRIDED_SLICE SUB SUM TANH TOPK_V2 TRANSPOSE TRANSPOSE_CONV",
        _of_type("int8"),
        2,
    ),
    ("ABS RELU UNPACK", _of_type("int8", "uint8"), 2),
    ("CONV_2D DEPTHWISE_CONV_2D REVERSE_V2 TILE BROADCAST_TO", _of_type("int8"), 3),
    ("FULLY_CONNECTED", _of_type("int8"), 4),
    ("ARG_MAX ARG_MIN GATHER STRIDED_SLICE TRANSPOSE UNPACK", _of_type("bool"), 3),
    ("REVERSE_V2", _of_type("bool"), 2),
    ("SIGN", _of_type("int32"), 2),
    ("SPLIT", _of_type("int32"), 3),
    ("ABS", _of_type("int32"), 5),
    ("ADD SUB", _of_type("int64"), 4),
    ("MUL", _of_type("int64"), 5),
    ("FLOOR_DIV", _of_type("float32"), 2),
    ("CAST", lambda op: "int8" in (op[0].dtype.name, op.output.dtype.name), 3),
    ("PAD PADV2 STRIDED_SLICE TRANSPOSE", _rank_above(4), 4),
    ("SLICE", _rank_above(4), 5),
    ("TRANSPOSE", _rank_above(5), 6),
    ("BATCH_TO_SPACE_ND SPACE_TO_BATCH_ND", lambda op: len(op[0].shape) != 4, 3),
    ("DIV", _broadcasts_five_axes, 2),
    ("MAXIMUM MINIMUM SUB", _broadcasts_five_axes, 3),
    ("BROADCAST_TO", lambda op: True, 2),  # version 1 was withdrawn
    ("CONV_2D", lambda op: op[0].channels > op[1].channels > 0, 6),
    ("DEPTHWISE_CONV_2D", lambda op: max(op.options.get(f"dilation{x}Factor", 1) for x in "HW") > 1, 2),
    ("FULLY_CONNECTED", _with_option("weightsFormat"), 2),
    ("FULLY_CONNECTED", _with_option("keepNumDims"), 5),
    ("FULLY_CONNECTED", lambda op: len(op.inputs) == 2, 6),
    ("TRANSPOSE_CONV", lambda op: op.get(3), 3),
    ("TRANSPOSE_CONV", _with_option("fusedActivationFunction"), 4),
    ("GATHER", _with_option("batchDims"), 5),
    ("STRIDED_SLICE", _with_option("ellipsisMask", "newAxisMask"), 6),
    ("STRIDED_SLICE", _with_option("offset"), 8),
    ("RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR", _with_option("halfPixelCenters"), 3),
    ("RESIZE_NEAREST_NEIGHBOR", _with_option("alignCorners"), 3),
    ("DEQUANTIZE", lambda op: _has_scales(op[0]), 5),
    ("QUANTIZE", lambda op: _has_scales(op.output), 3),
]
_BY_KIND: dict[str, list[_Feature]] = {}
for _feature in _FEATURES:
    for _kind in _feature[0].split():
        _BY_KIND.setdefault(_kind, []).append(_feature)


def builtin_version(op: Op) -> int:
    """An op that this table cannot speak for, which no pass writes, keeps the version that its source asked for."""
    tensors = [x for x in (*op.inputs, *op.outputs) if x]
    if op.kind not in _BY_KIND or not all(x.dtype.name in _KNOWN_TYPES for x in tensors) or not all(op.inputs[:1]):
        return op.version
    quantized = any(x.quantization for x in tensors)
    is_hybrid = quantized and op.output.dtype == _data(op).dtype == "float32"  # float data, int8 weights
    if is_hybrid or (quantized and op.kind == "MUL"):
        return op.version
    return max((version for _, is_used, version in _BY_KIND[op.kind] if is_used(op)), default=1)
