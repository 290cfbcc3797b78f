"""Holds a node to its op's schema before it is run or translated. Published files fail onnx.checker as a whole."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx import qonnx, sizes
from bnnconv.frontend.onnx.nodes import Node
from bnnconv.graph.limits import MAX_ELEMENTS, MAX_FILE_BYTES

_SHAPE_LIKE = 64  # a constant of more entries is not a shape, so inference has no use for its values
_QONNX_ATTRIBUTES = {"data_layout": str, "rounding_mode": str, "narrow": int, "signed": int}


def check_size(shape: Sequence[Any], subject: str, limit: int = MAX_ELEMENTS) -> None:
    if math.prod(size for size in shape if isinstance(size, int)) > limit:
        raise ConversionError(f"{subject} has shape {list(shape)}; the limit is {limit} elements")


def check_node(node: Node, known: Mapping[str, Any]) -> None:
    operands = {name: known[name] for name in node.reads}
    if node.kind in qonnx.OPS:
        _check_qonnx(node, operands)
    elif not node.proto.domain and not node.captured and all(hasattr(x, "shape") for x in operands.values()):
        is_folded = all(isinstance(x, np.ndarray) for x in operands.values())
        for name, inferred in _inferred(node, operands).items():
            shape = [size.dim_value or "any" for size in inferred.tensor_type.shape.dim]
            width = 8 if inferred.tensor_type.elem_type == onnx.TensorProto.INT64 else 4
            check_size(shape, f"{name!r}, of {node},", MAX_FILE_BYTES // width if is_folded else MAX_ELEMENTS)


def _inferred(node: Node, operands: Mapping[str, Any]) -> Any:
    types, data = {}, {}
    for name, x in operands.items():
        is_open = sizes.has_open(x)
        code = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(np.int64 if is_open else x.dtype))
        types[name] = onnx.helper.make_tensor_type_proto(code, sizes.stored_shape(x.shape))
        if isinstance(x, np.ndarray) and x.size <= _SHAPE_LIKE and not is_open:
            data[name] = onnx.numpy_helper.from_array(x)
    try:
        schema = onnx.defs.get_schema(node.kind, node.opset)
        opsets = [onnx.helper.make_opsetid("", node.opset)]
        return onnx.shape_inference.infer_node_outputs(schema, node.proto, types, data, opset_imports=opsets)
    except Exception as error:  # C++ exceptions of many kinds
        shapes = [list(x.shape) for x in operands.values()]
        raise ConversionError(f"{node} is not valid on inputs of shapes {shapes}: {error}"[:1000]) from error


def _check_qonnx(node: Node, operands: Mapping[str, Any]) -> None:
    has_types = all(isinstance(x, _QONNX_ATTRIBUTES.get(name, float | int)) for name, x in node.attributes.items())
    has_numbers = all(hasattr(x, "dtype") and x.dtype.kind in "fiu" for x in operands.values())
    if not (has_types and has_numbers and all(node.proto.input) and len(node.proto.output) == 1):
        raise ConversionError(f"{node} is not valid: its inputs, outputs or attributes are not those of the op")
    if node.kind != "qonnx.MultiThreshold":
        check_size(sizes.broadcast((), *(x.shape for x in operands.values())), f"the output of {node}")
