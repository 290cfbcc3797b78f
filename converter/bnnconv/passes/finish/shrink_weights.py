"""Binary or ternary weights of a layer that stays in float  ->  a byte each, behind a DEQUANTIZE.

XNNPACK expands them once, when it prepares, so the layer is as fast and as exact as before.
"""

import numpy as np

from bnnconv.analysis.linear import Linear, as_int8
from bnnconv.graph import Graph, Op, Quantization, constant

_BYTES_PER_SCALE = 12  # a float scale and an int64 zero point


def shrink_weights(graph: Graph) -> None:
    for op in graph.ops():
        layer = Linear.of(op)
        if not layer or op[1].dtype != np.float32 or op[1].data is None or not np.isfinite(layer.weights).all():
            continue
        signs, scale, exact = as_int8(layer.weights, steps=1)
        scale = scale[:1] if (scale == scale[0]).all() else scale
        if exact and signs.size + _BYTES_PER_SCALE * len(scale) < layer.weights.nbytes:
            stored, axis = layer.stored(signs)
            small = constant(stored, np.int8, Quantization.of(scale, 0, axis if len(scale) > 1 else 0))
            graph.rewire(op, 1, Op("DEQUANTIZE", [small], [op[1].like()]).output)
