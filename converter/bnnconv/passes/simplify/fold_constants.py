"""Compute ahead what does not depend on the input.

TensorFlow leaves the quantisers of very large weights in the graph. With an open batch it also
computes each reshape's target at run time, though `-1` would do.
"""

import math

import numpy as np

from bnnconv.analysis.chain import variables
from bnnconv.analysis.linear import LINEAR
from bnnconv.analysis.sizes import evaluate_sizes, known, open_shape
from bnnconv.graph import Graph, Op, constant
from bnnconv.graph.builtins import output_shape
from bnnconv.graph.evaluate import ELEMENTWISE, evaluate
from bnnconv.spec.bits import Array


def fold_constants(graph: Graph) -> None:
    for op in graph.ops():
        if not op.alive or len(op.outputs) != 1:
            continue
        if op.kind == "RESHAPE" and op.get(1):
            _fix_target(graph, op)
        if op.alive:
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
        return known(evaluate_sizes(op.output))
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
    x, y = reshape[0], reshape.output
    shape = open_shape(x)
    sizes = evaluate_sizes(reshape[1], {x: shape})
    if sizes is None or sizes.shape != (len(y.shape),):
        return
    target = [size if isinstance(size, int) and size > 0 else None for size in sizes]
    if reshape[1].data is None and x.has_rank and sizes[:-1].tolist() == shape[:-1] and len(shape) == len(target):
        # Only the channels are left, so nothing changes. The Keras front end restates them so.
        x.shape = (*x.shape[:-1], x.channels or y.channels or target[-1])
        graph.replace(y, x)
        return
    y.shape = tuple(declared or size for declared, size in zip(y.shape, target, strict=True))
    if reshape[1].data is None and y.shape.count(None) <= 1:
        graph.rewire(reshape, 1, constant([size or -1 for size in y.shape], np.int32))


def _refine_shape(op: Op) -> None:
    """Pass on sizes that folding has made known."""
    if (shape := output_shape(op)) is None:
        return
    y = op.output
    y.shape = tuple(own or size for own, size in zip(y.shape, shape, strict=True)) if y.has_rank else shape
