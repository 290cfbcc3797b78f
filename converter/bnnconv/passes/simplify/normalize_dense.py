"""Spell every dense layer as a FULLY_CONNECTED that keeps its input's leading axes.

TensorFlow writes one as BATCH_MATMUL, or between two reshapes, or with a Flatten folded in.
"""

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.linear import DENSE
from bnnconv.analysis.sizes import evaluate_sizes, open_shape
from bnnconv.graph import Graph, Op, Refusal, build, constant


def normalize_dense(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == "BATCH_MATMUL":
            op = _from_matmul(graph, op)
        if op.kind == DENSE and op[0].dtype == np.float32 and op[1].channels and op[0].shape:
            _spell_out_flatten(graph, op)
            _drop_reshapes(graph, op)


def _from_matmul(graph: Graph, op: Op) -> Op:
    weights = op[1].data
    if weights is None:
        op.refusal = Refusal("its weights are computed as the model runs")
    elif weights.size != np.prod(weights.shape[-2:]):
        op.refusal = Refusal("each position has weights of its own")
    elif weights.dtype != np.float32 or op.options["adjX"] or len(op[0].shape) != len(op.output.shape):
        op.refusal = Refusal("it is not a plain product of floats with a matrix")
    if weights is None or op.refusal:
        return op
    matrix = weights.reshape(weights.shape[-2:])
    rows = constant(np.ascontiguousarray(matrix if op.options["adjY"] else matrix.T))
    dense = Op(DENSE, [op[0], rows, None], [op.output.like()], {"keepNumDims": len(op[0].shape) != 2})
    graph.replace(op.output, dense.output.of_layer(op.layer))
    return dense


def _spell_out_flatten(graph: Graph, dense: Op) -> None:
    if not dense.options.get("keepNumDims") and len(dense.output.shape) == 2:
        graph.rewire(dense, 0, build.reshape(dense[0], (dense.output.shape[0], dense[1].channels)))


def _drop_reshapes(graph: Graph, dense: Op) -> None:
    before, after = dense[0].made_by(*layout.RESHAPES), graph.only_consumer(dense.output)
    if not before or not after or after.kind != "RESHAPE" or before[0].channels != dense[1].channels:
        return
    x, outputs = before[0], dense.output.channels
    if after.output.shape != (*x.shape[:-1], outputs):
        return
    if x.shape.count(None) > 1:  # the open axes must come back in their order
        shape = open_shape(x)
        sizes = evaluate_sizes(after[1], {x: shape})
        if sizes is None or sizes.tolist() != [*shape[:-1], outputs]:
            return
    merged = dense.copy([x, *dense.inputs[1:]], dense.output.like(shape=after.output.shape))
    merged.options["keepNumDims"] = len(x.shape) != 2
    graph.replace(after.output, merged.output)
