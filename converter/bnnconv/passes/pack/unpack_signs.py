"""A sign that something still needs as floats  ->  BThreshold and BUnpack.

The layer before it can then give packed bits, even when the sign is also a model output.
"""

import numpy as np

from bnnconv.analysis.chain import Chain, is_channelwise
from bnnconv.analysis.levels import two_levels
from bnnconv.graph import Graph, Tensor, build
from bnnconv.spec import ops


def unpack_signs(graph: Graph) -> None:
    for op in reversed(graph.ops()):
        y = op.outputs[0] if op.alive and is_channelwise(op) else None
        if not y or y.dtype != np.float32 or not _is_needed_as_floats(graph, y):
            continue
        if Chain.ending_at(y).source.made_by(ops.UNPACK) or not (levels := two_levels(y)):
            continue
        half_gap, middle = levels.half_gap.astype(np.float32), levels.middle.astype(np.float32)
        if np.array_equal([middle - half_gap, middle + half_gap], levels):
            twin = op.copy(op.inputs, y.like()).output
            graph.replace(y, build.affine(build.unpack(build.threshold(twin, middle), y.channels), half_gap, middle))


def _is_needed_as_floats(graph: Graph, tensor: Tensor) -> bool:
    def ends_chain(op_kind: str, output: Tensor) -> bool:
        return op_kind not in ops.THRESHOLDS and tensor not in (op.output for op in Chain.ending_at(output).ops)

    return tensor in graph.outputs or any(ends_chain(op.kind, op.output) for op in tensor.consumers if op.outputs)
