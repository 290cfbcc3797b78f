"""Whether a float layer is a binary one in disguise, and if it is not, why."""

from dataclasses import dataclass, replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.chain import variables
from bnnconv.analysis.grids import EvenWeights, even_levels
from bnnconv.analysis.levels import Levels, two_levels
from bnnconv.analysis.linear import BinaryWeights, Linear, as_int8
from bnnconv.analysis.padding import unpadded
from bnnconv.graph import Refusal, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.spec.bits import Array

MANY_INPUT_VALUES = "its weights are binary, but its input has more than two values"
MANY_WEIGHT_VALUES = "its input is binary, but its weights have more than two values"
MANY_OF_BOTH = "its weights and its input both have more than two values"
_ROUNDINGS = ("SIGN", "ROUND", "FLOOR", "SELECT", "SELECT_V2", "GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL")
_FEW_LEVELS = 16


@dataclass(frozen=True)
class BinaryLayer:
    """A layer whose input is `middle + half_gap * mean(signs)`, of one sign or of a few planes of them.

    The factor on each sign is folded into `weights`.
    """

    layer: Linear  # on the input before padding, which for a 1-D layer may still be a sequence
    levels: Levels
    weights: BinaryWeights
    pad_value: int
    planes: int = 1


def as_binary(layer: Linear) -> BinaryLayer | Refusal:
    x, window, value = unpadded(layer)
    layer = replace(layer, input=x, window=window)
    levels = two_levels(x)
    if levels is None and not value and (narrow := _without_zero_channels(layer)):
        layer, levels = narrow, two_levels(narrow.input)
    if levels is None:
        return _refuse_input(layer)
    weights = BinaryWeights.of(_per_sign(layer, levels, 1))
    if weights is None:
        if BinaryWeights.of(layer.weights):
            return Refusal("its input channels have different scales, which a count of bits cannot weigh", True)
        return Refusal(MANY_WEIGHT_VALUES, _has_few_levels(layer))
    if (pad_value := _pad_value(layer, levels, 1, value)) is None:
        return Refusal("it pads with a value that is neither of its input's two values, nor midway between them", True)
    return BinaryLayer(layer, levels, weights, pad_value)


def as_multi_bit(layer: Linear) -> BinaryLayer | None:
    """For a layer that is not binary: whether its input and its weights each have at most four even levels."""
    x, window, value = unpadded(layer)
    layer = replace(layer, input=x, window=window)
    if not (BinaryWeights.of(layer.weights) or EvenWeights.of(layer.weights)):
        return None
    if not (found := (levels, 1) if (levels := two_levels(x)) else even_levels(x)):
        return None
    scaled, pad_value = _per_sign(layer, *found), _pad_value(layer, *found, value)
    weights = BinaryWeights.of(scaled) or EvenWeights.of(scaled)
    return BinaryLayer(layer, found[0], weights, pad_value, found[1]) if weights and pad_value is not None else None


def _per_sign(layer: Linear, levels: Levels, planes: int) -> Array:
    factor = layer.per_weight(levels.half_gap / planes).astype(np.float32)
    return layer.weights if (factor == 1).all() else layer.weights * factor


def _pad_value(layer: Linear, levels: Levels, planes: int, value: float) -> int | None:
    """Return the padding as a sum of signs, or as 0 if it is midway."""
    means = (value - levels.middle) / levels.half_gap if layer.window.pads else 0
    totals = (0, *range(-planes, planes + 1, 2))
    return next((total for total in totals if np.abs(means - total / planes).max() < 5e-7), None)


def _without_zero_channels(layer: Linear) -> Linear | None:
    """Drop the channels that a pad has filled with zeros, and their weights."""
    pad = layer.input.made_by(*layout.PADS)
    if not pad or layout.pad_value(pad) != 0 or pad[1].data is None or pad[1].value[:-1].any() or layer.groups > 1:
        return None
    first = int(pad[1].value[-1, 0])
    return replace(layer, input=pad[0], weights=layer.weights[..., first : first + pad[0].channels])


def _refuse_input(layer: Linear) -> Refusal:
    has_levels = _is_rounded(layer.input)
    if BinaryWeights.of(layer.weights):
        reason = MANY_INPUT_VALUES if has_levels else "its weights are binary, but its input is real-valued"
        return Refusal(reason, has_levels, blames_weights=False)
    few_levels = _has_few_levels(layer)
    return Refusal(MANY_OF_BOTH if few_levels or has_levels else "it is real-valued", few_levels)


def _is_rounded(tensor: Tensor, depth: int = 8) -> bool:
    op = tensor.producer
    if op is None or not depth or op.kind not in (*ELEMENTWISE, *layout.RESHAPES, *layout.PADS):
        return False
    return op.kind in _ROUNDINGS or any(_is_rounded(x, depth - 1) for x in variables(op))


def _has_few_levels(layer: Linear) -> bool:
    """Whether the weights are ternary or of a few bits, and too many for that to be chance."""
    count = layer.weights[0].size
    if count > 4 * _FEW_LEVELS:
        return all(len(np.unique(row)) <= _FEW_LEVELS for row in layer.weights[:8])
    return count > 4 and as_int8(layer.weights, steps=1)[2]
