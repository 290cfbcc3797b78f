"""The rewrites, one a file, and their order."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from bnnconv.graph import Graph, check
from bnnconv.int8.declared import declared_int8
from bnnconv.lce.exporting import export_lce, lce_can_run
from bnnconv.lce.importing import import_lce
from bnnconv.passes.binarize import binarize
from bnnconv.passes.drop_straight_through import drop_straight_through
from bnnconv.passes.fold_constants import fold_constants
from bnnconv.passes.fold_dequantize import fold_dequantize
from bnnconv.passes.fuse_clip import fuse_clip
from bnnconv.passes.fuse_dilation import fuse_dilation
from bnnconv.passes.fuse_epilogue import fuse_epilogue
from bnnconv.passes.fuse_input import fuse_input
from bnnconv.passes.hoist_thresholds import hoist_thresholds
from bnnconv.passes.merge_separable import merge_separable
from bnnconv.passes.normalize_dense import normalize_dense
from bnnconv.passes.pool_first import pool_first
from bnnconv.passes.shrink_weights import shrink_weights
from bnnconv.passes.sink_reshapes import sink_reshapes
from bnnconv.passes.sink_transposes import sink_transposes
from bnnconv.passes.split_activations import split_activations
from bnnconv.passes.split_concatenations import split_concatenations
from bnnconv.passes.split_transposed import split_transposed
from bnnconv.passes.unfold_stems import unfold_stems
from bnnconv.passes.unpack_signs import unpack_signs

Pass = Callable[[Graph], None]

_SIMPLIFY: list[Pass] = [
    import_lce,
    fold_constants,
    drop_straight_through,
    sink_transposes,
    split_activations,
    normalize_dense,
    split_transposed,
    fuse_dilation,
    fold_constants,
    merge_separable,
]
_PACK: list[Pass] = [hoist_thresholds, unpack_signs, hoist_thresholds, fuse_epilogue]


class Pipeline(NamedTuple):
    """The layers are reported on after `binarize`. Calibration, if there is any, comes after `fuse`."""

    binarize: list[Pass]  # leaves each binary layer as a convolution that gives raw sums
    fuse: list[Pass]  # leaves only packed bits between binary layers
    finish: list[Pass]


PIPELINES = {
    "bnnconv": Pipeline(
        [*_SIMPLIFY, binarize, sink_reshapes, fuse_clip],
        [declared_int8, *_PACK],
        [fold_dequantize, pool_first, split_concatenations, fuse_input, shrink_weights, unfold_stems],
    ),
    "lce": Pipeline(
        [*_SIMPLIFY, partial(binarize, is_wanted=lce_can_run), sink_reshapes],
        _PACK,
        [fuse_input, export_lce, sink_reshapes, shrink_weights],
    ),
}


def run(graph: Graph, passes: Iterable[Pass]) -> None:
    for rewrite in passes:
        rewrite(graph)
        check(graph)
