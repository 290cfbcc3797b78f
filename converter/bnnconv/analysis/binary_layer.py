"""Whether a float layer is a binary one in disguise, and if it is not, why."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.levels import Levels, two_levels
from bnnconv.analysis.linear import BinaryWeights, Linear
from bnnconv.analysis.padding import unpadded


class Refusal(Enum):
    REAL = "its weights and its input both have more than two values"
    INPUT = "its weights are binary, but its input has more than two values"
    WEIGHTS = "its input is binary, but its weights have more than two values"
    INPUT_SCALES = "its input channels have different scales, which a count of bits cannot weigh"
    PADDING = "it pads with a value that is neither of its input's two values, nor midway between them"


@dataclass(frozen=True)
class BinaryLayer:
    """A layer whose input is `middle + half_gap * sign`. The half gap is folded into `weights`."""

    layer: Linear  # on the input before padding, which for a 1-D layer may still be a sequence
    levels: Levels
    weights: BinaryWeights
    pad_value: int


def as_binary(layer: Linear) -> BinaryLayer | Refusal:
    x, window, value = unpadded(layer)
    layer = replace(layer, input=x, window=window)
    levels = two_levels(x)
    if levels is None and not value and (narrow := _without_zero_channels(layer)):
        layer, levels = narrow, two_levels(narrow.input)
    if levels is None:
        return Refusal.INPUT if BinaryWeights.of(layer.weights) else Refusal.REAL
    half_gap = layer.per_weight(levels.half_gap).astype(np.float32)
    weights = BinaryWeights.of(layer.weights if (half_gap == 1).all() else layer.weights * half_gap)
    if weights is None:
        return Refusal.INPUT_SCALES if BinaryWeights.of(layer.weights) else Refusal.WEIGHTS
    pad_bits = set(((value - levels.middle) / levels.half_gap).round(6)) if window.pads else {0}
    if pad_bits not in ({-1}, {0}, {1}):
        return Refusal.PADDING
    return BinaryLayer(layer, levels, weights, int(pad_bits.pop()))


def _without_zero_channels(layer: Linear) -> Linear | None:
    """Drop the channels that a pad has filled with zeros, and their weights."""
    pad = layer.input.made_by(*layout.PADS)
    if not pad or layout.pad_value(pad) != 0 or pad[1].data is None or pad[1].value[:-1].any() or layer.groups > 1:
        return None
    first = int(pad[1].value[-1, 0])
    return replace(layer, input=pad[0], weights=layer.weights[..., first : first + pad[0].channels])
