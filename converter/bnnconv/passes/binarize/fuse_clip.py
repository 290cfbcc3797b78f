"""BConv2d, then a clip of its sum to [-127, 127]  ->  BConv2dInt8Sat.

The ops of the clip stay where they are, now idle, and the epilogue drops them. A bias or a scale
before the clip moves its bounds; such a layer stays a BConv2d, whose epilogue takes the bounds.
"""

import numpy as np

from bnnconv.analysis.bconv import gives_raw_sums
from bnnconv.analysis.line import Line, lines_after
from bnnconv.graph import Graph
from bnnconv.spec import ops


def fuse_clip(graph: Graph) -> None:
    for conv in graph.ops():
        if (
            conv.kind == ops.BCONV
            and gives_raw_sums(conv)
            and any(_clips(line) for _, line in lines_after(graph, conv.output))
        ):
            conv.kind = ops.BCONV_SAT


def _clips(line: Line) -> bool:
    """Whether the line is flat beyond ±127, and stops there on at least one side; a ReLU may cut the other."""
    bottom, top = np.sort(line.unbounded()([[-ops.SUM_LIMIT], [ops.SUM_LIMIT]]), axis=0)
    flat_beyond = (line.low >= bottom) & (line.high <= top)
    return bool((flat_beyond & ((line.low == bottom) | (line.high == top))).all())
