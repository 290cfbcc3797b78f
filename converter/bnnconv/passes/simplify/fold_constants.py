"""Compute ahead what does not depend on the input.

TensorFlow leaves the quantisers of very large weights in the graph. With an open batch it also
computes each reshape's target at run time, though `-1` would do.
"""

import math

import numpy as np

from bnnconv.analysis.chain import variables
from bnnconv.analysis.layout import PADS
from bnnconv.analysis.linear import LINEAR
from bnnconv.analysis.padding import trial_shapes
from bnnconv.graph import Graph, Op, constant
from bnnconv.graph.evaluate import ELEMENTWISE, evaluate, evaluate_sizes
from bnnconv.spec.bits import Array


def fold_constants(graph: Graph) -> None:
    for op in graph.ops():
        if not op.alive or len(op.outputs) != 1:
            continue
        if op.kind == "RESHAPE" and op.get(1):
            _fix_target(graph, op)
        elif op.kind in ELEMENTWISE:
            _refine_shape(op)
        if op.alive and op.output not in graph.outputs and (value := _value(op)) is not None:
            folded = constant(value, op.output.dtype)
            folded.name = op.output.name
            graph.replace(op.output, folded)
            for tensor in filter(None, op.inputs):
                if not tensor.consumers and tensor not in graph.outputs:
                    tensor.data = None  # frees each stage of a large quantiser as soon as it is used


def _value(op: Op) -> Array | None:
    inputs = list(filter(None, op.inputs))
    if op.output.quantization or any(tensor.dtype.hasobject for tensor in inputs):
        return None
    if variables(op):
        sizes = evaluate_sizes(op.output)
        return sizes if sizes is not None and not np.isnan(sizes).any() else None
    if op.kind == "DEQUANTIZE":
        holds_weights = all(user.kind in LINEAR and user[1] is op.output for user in op.output.consumers)
        return None if holds_weights else evaluate(op, [op[0].value])  # weights stay small
    if any(tensor.quantization for tensor in inputs):
        return None
    values = [tensor.value for tensor in inputs]
    if op.kind in ELEMENTWISE and math.prod(np.broadcast_shapes(*(x.shape for x in values))) > sum(
        x.size for x in values
    ):
        return None  # the file would grow
    return evaluate(op, values)


def _fix_target(graph: Graph, reshape: Op) -> None:
    if _only_restates_shape(reshape):
        reshape[0].shape = reshape.output.shape
        graph.replace(reshape.output, reshape[0])
        return
    sizes = evaluate_sizes(reshape[1])
    if sizes is None or sizes.shape != (len(reshape.output.shape),):
        return
    shape = [
        known or (int(size) if size > 0 else None) for known, size in zip(reshape.output.shape, sizes, strict=True)
    ]
    reshape.output.shape = tuple(shape)
    if reshape[1].data is None and shape.count(None) <= 1:
        graph.rewire(reshape, 1, constant([size or -1 for size in shape], np.int32))


def _only_restates_shape(reshape: Op) -> bool:
    """Whether this is the reshape by which the Keras front end reminds TensorFlow of a padded image's channels."""
    x, y = reshape[0], reshape.output
    if not x.made_by(*PADS) or len(x.shape) != len(y.shape) or reshape[1].data is not None:
        return False
    trial = trial_shapes(y, 1)[0]
    sizes = evaluate_sizes(reshape[1], {x: trial})
    return sizes is not None and sizes.tolist() == trial


def _refine_shape(op: Op) -> None:
    """Pass on sizes that folding has made known. Only a size above 1 survives broadcasting for sure."""
    for tensor in filter(None, op.inputs):
        if len(tensor.shape) == len(op.output.shape):
            pairs = zip(op.output.shape, tensor.shape, strict=True)
            op.output.shape = tuple(own or (size if size != 1 else None) for own, size in pairs)
