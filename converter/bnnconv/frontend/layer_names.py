"""Recovers each layer's name from the names that TensorFlow gives its tensors."""

import re
from collections.abc import Mapping

from bnnconv.analysis.linear import LINEAR
from bnnconv.graph import Model, Op
from bnnconv.spec import ops

WEIGHTED = (
    *LINEAR,
    "TRANSPOSE_CONV",
    "BATCH_MATMUL",
    "CONV_3D",
    "CONV_3D_TRANSPOSE",
    *(x.name for x in ops.RECORDS.values() if x.macs and x.name != ops.REAL_POOL),  # whose layer reads no tensor
)
_TENSORFLOW_OP = re.compile(
    r"((Quant)?Conv\dD(Transpose|BackpropInput)?|(Batch)?MatMul(V\d)?|Tensordot|Einsum|einsum|convolution"
    r"|depthwise|(separable|atrous)_conv2d\w*|conv\dd_transpose)(_?\d+)?"
)


def name_layers(model: Model, scopes: Mapping[str, str]) -> None:
    """Set `layer` on each op with weights. `scopes` maps the name scopes of known layers to their names."""
    for op in model.ops():
        if op.kind in WEIGHTED and not op.layer:
            op.layer = (
                _layer_name(op.output.name, scopes)
                or _layer_name(op[1].name, scopes)
                or _owner(op, scopes)
                or op.output.name
            )


def _owner(op: Op, scopes: Mapping[str, str]) -> str | None:
    """Where a user's own layer has named its op, go by the innermost known layer in the weights' name."""
    for name in (op[1].name.split(";")[0], *op.output.name.split(";")[::-1]):
        if known := [scopes[scope] for scope in name.split("/")[:-1] if scope in scopes]:
            return known[-1]
    return None


def _layer_name(tensor_name: str, scopes: Mapping[str, str]) -> str | None:
    """A fused op is named "model/norm/mul;model/conv/Conv2D", after all that went into it."""
    for *path, last in (part.split("/") for part in tensor_name.split(";")):
        if not path or not _TENSORFLOW_OP.fullmatch(last):
            continue
        if known := [scopes[scope] for scope in path if scope in scopes]:
            return known[-1]
        while len(path) > 2 and _TENSORFLOW_OP.fullmatch(path[-1]):
            path.pop()
        return path[-1]
    return None
