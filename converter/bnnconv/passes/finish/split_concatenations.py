"""A concatenation that only signs, pools and other concatenations read  ->  each of them on its parts.

A DenseNet stage then joins packed bits, and no longer copies its whole trunk in every block.
"""

import numpy as np

from bnnconv.analysis.comparison import Comparison, fill_words
from bnnconv.analysis.landings import mergeable_line
from bnnconv.analysis.layout import joins_channels
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.spec import ops

_POOLS = ("MAX_POOL_2D", "AVERAGE_POOL_2D")
_MAX_PARTS = 16  # every reader takes an op for each part, so a longer stage is joined now and then


def split_concatenations(graph: Graph) -> None:
    for op in graph.ops():
        if not op.alive or not _is_worth_splitting(graph, op):
            continue
        parts = list(filter(None, op.inputs))
        channels = np.split(np.arange(op.output.channels), np.cumsum([x.channels for x in parts[:-1]], dtype=int))
        for reader in dict.fromkeys(op.output.consumers):
            if reader.kind in ops.THRESHOLDS:
                graph.replace(reader.output, Comparison.of(reader).on_parts(parts))
            elif reader.kind in _POOLS:
                end, line = mergeable_line(graph, reader.output)
                pooled = [line[own].on(_pooled(reader, part)) for own, part in zip(channels, parts, strict=True)]
                graph.replace(end, build.concatenate(pooled, axis=-1))
            else:
                flat = [x for given in reader.inputs for x in (parts if given is op.output else [given])]
                for index, x in enumerate(flat):
                    reader.set_input(index, x)
        graph.release(op.output)


def _is_worth_splitting(graph: Graph, op: Op) -> bool:
    if not joins_channels(op) or op.output.dtype not in (np.float32, np.int8) or op.output in graph.outputs:
        return False
    parts = list(filter(None, op.inputs))
    others = [reader for reader in op.output.consumers if reader.kind not in ops.THRESHOLDS]
    has_signs = len(others) < len(op.output.consumers)
    return (
        bool(others)  # `hoist_thresholds` has judged what only a sign reads
        and all(reader.kind in _POOLS or joins_channels(reader) for reader in others)
        and len(parts) <= _MAX_PARTS
        and all(part.data is None and part.channels for part in parts)
        and (fill_words(parts) or not has_signs)
    )


def _pooled(pool: Op, part: Tensor) -> Tensor:
    return pool.copy([part], part.like(shape=(*pool.output.shape[:-1], part.channels))).output
