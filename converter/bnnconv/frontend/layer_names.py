"""Recovers each layer's name from the names that TensorFlow gives its tensors."""

import re
from collections.abc import Mapping

from bnnconv.analysis.linear import LINEAR
from bnnconv.graph import Graph
from bnnconv.spec import ops

WEIGHTED = (
    *LINEAR,
    "TRANSPOSE_CONV",
    "BATCH_MATMUL",
    "CONV_3D",
    "CONV_3D_TRANSPOSE",
    *(x.name for x in ops.RECORDS.values() if x.macs),
)
_TENSORFLOW_OP = re.compile(
    r"((Quant)?Conv\dD(Transpose|BackpropInput)?|(Batch)?MatMul(V\d)?|Tensordot|Einsum|einsum|convolution"
    r"|depthwise|(separable|atrous)_conv2d\w*|conv\dd_transpose)(_?\d+)?"
)


def name_layers(graph: Graph, scopes: Mapping[str, str]) -> None:
    """Set `layer` on each op with weights. `scopes` maps the name scopes of known layers to their names."""
    for op in graph.ops():
        if op.kind in WEIGHTED and not op.layer:
            op.layer = _layer_name(op.output.name, scopes) or _layer_name(op[1].name, scopes) or op.output.name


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
