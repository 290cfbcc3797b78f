"""SPACE_TO_BATCH_ND, convolution, BATCH_TO_SPACE_ND  ->  one dilated convolution."""

import math
from dataclasses import replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.linear import CONV, DEPTHWISE, Linear
from bnnconv.analysis.padding import unpadded
from bnnconv.analysis.sizes import evaluate_sizes, every_shape, known
from bnnconv.graph import Graph, Op, build
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window


def fuse_dilation(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind == "BATCH_TO_SPACE_ND":
            _fuse(graph, op)


def _fuse(graph: Graph, gather: Op) -> None:
    squeeze = gather[0].made_by(*layout.RESHAPES) if len(gather[0].shape) == 3 else None
    conv = (squeeze[0] if squeeze else gather[0]).made_by(CONV, DEPTHWISE)
    if not conv or not (layer := Linear.of(conv)) or (layer.window.stride, layer.window.dilation) != ((1, 1), (1, 1)):
        return
    source, window, pad_value = unpadded(layer)
    scatter = (layout.sequence_behind(source) or source).made_by("SPACE_TO_BATCH_ND")
    if not scatter or pad_value or scatter[1].data is None or gather[1].data is None:
        return
    if not np.array_equal(scatter[1].value, gather[1].value):
        return
    padding = _net_padding(scatter, gather)
    if padding is None or len(padding) != len(scatter[0].shape) - 2:
        return
    rows, columns = [1, *scatter[1].value.tolist()][-2:]
    inner = np.array([window.padding_for(axis, 1) for axis in (0, 1)]) * [[rows], [columns]]
    total = inner + np.pad(padding, [(2 - len(padding), 0), (0, 0)])
    if (total < 0).any():
        return
    (top, bottom), (left, right) = total.tolist()
    dilated = Window(window.kernel, (1, 1), (rows, columns), ((top, bottom), (left, right)))
    same = Window(window.kernel, (1, 1), (rows, columns), same=True)
    if dilated.padding == (same.padding_for(0, 1), same.padding_for(1, 1)):
        dilated = same
    y = replace(layer, input=layout.as_image(scatter[0]), window=dilated).build()
    graph.replace(gather.output, build.reshape(y, (y.shape[0], *y.shape[2:])) if squeeze else y)


def _net_padding(scatter: Op, gather: Op) -> Array | None:
    """Return the padding that the crop does not undo, if that is the same for every image size."""
    found = []
    for shape in every_shape(scatter[0], math.lcm(*scatter[1].value.tolist())):
        added, cropped = (evaluate_sizes(op[2], {scatter[0]: shape}) for op in (scatter, gather))
        if added is None or cropped is None or (net := known(added - cropped)) is None:
            return None
        found.append(net)
    return found[0] if found and all((net == found[0]).all() for net in found) else None
