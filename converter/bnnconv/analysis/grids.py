"""Which tensors hold only three or four evenly spaced values, and which weights do, whatever quantiser made them."""

from dataclasses import dataclass

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.bounds import bounds_of
from bnnconv.analysis.chain import Chain
from bnnconv.analysis.jumps import find_values
from bnnconv.analysis.levels import Levels, two_levels
from bnnconv.analysis.linear import WEIGHT_TOLERANCE, BinaryWeights
from bnnconv.analysis.padding import unpadded_pool
from bnnconv.graph import Tensor
from bnnconv.graph.evaluate import activation_of
from bnnconv.spec.bits import Array
from bnnconv.spec.records import MAX_PLANES

MAX_LEVELS = MAX_PLANES + 1


def even_levels(tensor: Tensor) -> tuple[Levels, int] | None:
    """Return the lowest and highest value, and how many planes of bits add up to the values from one to the other."""
    values = _values(tensor)
    if values is None or len(values) < 3:
        return None
    for planes in range(len(values) - 1, MAX_PLANES + 1):
        places = (values - values[0]) / (values[-1] - values[0]) * planes
        if np.abs(places - np.rint(places)).max() <= WEIGHT_TOLERANCE:
            return Levels(*(np.full(tensor.channels, value) for value in values[[0, -1]])), planes
    return None


def _values(tensor: Tensor) -> Array | None:
    """Return, in order, all that any channel can hold."""
    op = tensor.producer
    if op is None or not tensor.channels or tensor.quantization:
        return None
    if (chain := Chain.ending_at(tensor)).ops:
        for tail in reversed(list(chain.tails())):  # the quantiser alone has the same levels in every channel
            if (found := _few(find_values(tail, bounds_of(tail.source), MAX_LEVELS))) is not None:
                return found
        inner = _values(chain.source)
        return None if inner is None else _few(chain(np.repeat(inner[:, None], tensor.channels, axis=1)))
    if activation_of(op):
        return None
    if op.kind in layout.SELECTIONS:
        return _values(unpadded_pool(op)[0] if op.kind == "MAX_POOL_2D" else op[layout.SELECTIONS[op.kind]])
    if op.kind in layout.PADS and (value := layout.pad_value(op)) is not None:
        return None if (inner := _values(op[0])) is None else _few(np.append(inner, value))
    if op.kind in ("CONCATENATION", "PACK"):
        parts = []
        for x in filter(None, reversed(op.inputs)):
            if (part := _values(x)) is None:
                return None
            parts.append(part)
        return _few(np.concatenate(parts))
    return _few(np.array(levels)) if (levels := two_levels(tensor)) else None


def _few(values: Array | None) -> Array | None:
    distinct = None if values is None else np.unique(values.astype(np.float64))
    return distinct if distinct is not None and len(distinct) <= MAX_LEVELS and np.isfinite(distinct).all() else None


@dataclass(frozen=True)
class EvenWeights(BinaryWeights):
    """`scale * (whole + shift)`, where `whole` is -2, 0 or 2 with three levels, and -3, -1, 1 or 3 with four.

    `negative` is [outputs, 2, weights of an output]: the two signs that BMultiBitConv2d adds up to `whole`.
    """

    @staticmethod
    def of(weights: Array) -> "EvenWeights | None":
        rows = weights.reshape(len(weights), -1)
        if not np.isfinite(rows).all() or len(np.unique(rows[0, :64].astype(np.float16))) > 2 * MAX_LEVELS:
            return None
        # A shift costs a second convolution, so it comes last.
        fits = (_fit(rows, levels, shifts) for shifts in (False, True) for levels in (3, 4))
        return next(filter(None, fits), None)


def _fit(rows: Array, levels: int, shifts: bool) -> EvenWeights | None:
    """An output may use only some of the levels."""
    low, high, top = rows.min(axis=1).astype(np.float64), rows.max(axis=1).astype(np.float64), levels - 1
    largest = np.maximum(high, -low)
    grids = [(largest / top, np.zeros(len(rows)))]
    grids += [(unit := (high - low) / (2 * gaps), low + top * unit) for gaps in range(top, 0, -1) if shifts]
    scale, middle, places = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(rows.shape, np.int8)
    pending = np.flatnonzero(largest)
    for unit, centre in grids:
        with np.errstate(all="ignore"):
            tried = (rows[pending] - centre[pending, None].astype(np.float32)) / (2 * unit[pending, None]).astype(
                np.float32
            ) + top / 2
            fits = np.abs(tried - np.rint(tried)).max(axis=1, initial=0) <= 2 * top * WEIGHT_TOLERANCE
        done, pending = pending[fits], pending[~fits]
        scale[done], middle[done], places[done] = unit[done], centre[done], np.rint(tried[fits])
    if pending.size:
        return None
    negative = np.stack([places < 2, places % 2 == 0 if levels == 4 else places < 1], axis=1)
    return EvenWeights(negative, scale, middle / np.where(scale, scale, 1), levels)
