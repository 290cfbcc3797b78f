"""The model's inputs and outputs, and which of them are images with their channels first."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx import qonnx
from bnnconv.frontend.onnx.files import numpy_type
from bnnconv.frontend.onnx.nodes import Node, Unsupported
from bnnconv.frontend.onnx.ops import arithmetic
from bnnconv.frontend.onnx.sizes import Open, Size, at_run_time
from bnnconv.frontend.onnx.validation import check_size
from bnnconv.frontend.onnx.values import Value, as_value, channels_last, held_as
from bnnconv.graph import Op, Tensor

_ON_IMAGES = (
    *("Conv", "ConvTranspose", "AveragePool", "MaxPool", "GlobalAveragePool", "GlobalMaxPool"),
    *("BatchNormalization", "InstanceNormalization", "DepthToSpace", "SpaceToDepth"),
)
_KEEP_AXES = (*arithmetic.OPS, *qonnx.OPS, "Concat", "LogSoftmax", "Pad", "Resize", "Slice", "Softmax", "Split", "Tile")
_TYPES = ("float32", "int8", "uint8", "int16", "int32", "int64", "bool")


class Layouts:
    """ONNX does not say which axis holds an image's channels, but the first op that cares about it does."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._readers: dict[str, list[Node]] = defaultdict(list)
        self._writers = {name: [node] for node in nodes for name in node.proto.output}
        for node in nodes:
            for name in node.proto.input:
                self._readers[name].append(node)

    def prepared(self, name: str, x: Value) -> Value:
        """What comes before the first layer on an image is best done channels last already."""
        return x.with_channels_last() if self.has_channels_first(name, x.ndim, is_input=True) else x

    def has_channels_first(self, name: str, rank: int, is_input: bool) -> bool | None:
        """Return None if no op tells."""
        to_first = list(np.argsort(channels_last(rank)))
        reached = [name] * (rank in (3, 4))
        for tensor in reached:
            for node in (self._readers if is_input else self._writers).get(tensor, []):
                if node.kind in _ON_IMAGES:
                    return True
                if node.kind == "Transpose" and rank == 4 and (perm := node.attributes.get("perm")):
                    if perm in (to_first, list(channels_last(rank))):
                        return bool(perm == to_first) != is_input
                elif node.kind in _KEEP_AXES:
                    reached += [x for x in (node.proto.output if is_input else node.reads) if x not in reached]
        return None


def looks_channels_first(shape: Sequence[Any]) -> bool:
    """For an image that is only flattened, say."""
    return len(shape) == 4 and isinstance(shape[1], int) and not (isinstance(shape[3], int) and shape[3] < shape[1])


def declared(info: Any) -> tuple[np.dtype[Any], list[int | None]]:
    """Return an input's type and shape."""
    stated = info.type.tensor_type
    if not stated.HasField("shape"):
        raise ConversionError(f"input {info.name!r} is not a tensor of known rank")
    shape = [size.dim_value if size.dim_value > 0 else None for size in stated.shape.dim]
    check_size(shape, f"input {info.name!r}")
    if (dtype := numpy_type(stated.elem_type)).name not in _TYPES:
        raise ConversionError(f"input {info.name!r} is {dtype.name}, and can only be one of {_TYPES}")
    return dtype, shape


def input_value(x: Tensor, axes: Sequence[int], batch: Open) -> Value:
    """`axes` says which of the source's axes each of the tensor's is."""
    stored: list[Size] = [size or (Open.of(x, axis) if axis else batch) for axis, size in enumerate(x.shape)]
    value = Value.plain(x, stored).transpose(np.argsort(axes).tolist())
    return replace(value.astype(held_as(x.dtype)), dtype=x.dtype)


def output_tensor(y: Any, axes: Sequence[int], taken: Sequence[Tensor]) -> Tensor:
    """Each output needs a tensor of its own, to bear its name."""
    if not hasattr(y, "dtype") or y.dtype.name not in _TYPES:
        raise Unsupported(f"it is not a tensor of one of the types {_TYPES}, whose values are known or computed")
    value = as_value(y).laid_out(axes)
    tensor = value.tensor if value.tensor.dtype == value.dtype else value.then("CAST", dtype=value.dtype).tensor
    if tensor.producer and tensor not in taken:
        return tensor
    return Op("RESHAPE", [tensor, at_run_time([value.shape[axis] for axis in axes])], [tensor.like()]).output
