"""Reduces a binary layer to its bare integer sums, on which the kernels' epilogue works."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bnnconv.frontend.keras import keras
from bnnconv.spec.bits import Array
from bnnconv.spec.ops import SUM_LIMIT
from bnnconv.training.layers import Clip
from bnnconv.training.network import Call, Value, copy_layer
from bnnconv.training.roles import Role, Roles, activation_bounds, filters, is_filtering, kernels, weight_quantizers

import larq  # isort: skip  (after the import that selects Keras 2)


@dataclass(frozen=True)
class Sums:
    """Stands for `s * scale + bias`, where `s = value / unit` is an integer no larger than `largest`."""

    value: Value
    largest: int
    scale: Array | float = 1.0
    bias: Array | float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)  # of an activation that is yet to be applied
    unit: Array | float = 1.0


def binary_chain(value: Value, roles: Roles) -> list[Call]:
    """The binary layer and the clamps after it that make `value`, or nothing if its sums cannot be had bare."""
    clamps: list[Call] = []
    while value.call and roles[value.call] is Role.CLAMP:
        clamps.insert(0, value.call)
        value = value.call.inputs[0]
    if value.call and roles[value.call] is Role.BINARY and _can_be_bare(value.call, roles):
        return [value.call, *clamps]
    return []


def has_scaled_weights(layer: keras.layers.Layer) -> bool:
    return is_filtering(layer) and not np.isin(np.abs(filters(layer)), (0, 1)).all()


def bare_sums(chain: list[Call], roles: Roles) -> Sums:
    """The sums of a `binary_chain`. A layer with a bias or scaled weights is replaced by one without."""
    call, *clamps = chain
    layer, binary = call.layer, roles.binary[call]
    own_bounds = None if binary.is_bare else activation_bounds(layer)
    lows, highs = zip(own_bounds or (-math.inf, math.inf), *(roles.bounds[clamp] for clamp in clamps), strict=True)
    low, high = max(lows), min(highs)
    is_clipped = low >= -SUM_LIMIT and SUM_LIMIT in highs
    is_scaled = has_scaled_weights(layer)
    if binary.is_bare or not (is_scaled or layer.use_bias):
        return Sums(chain[-1].outputs[0], SUM_LIMIT if is_clipped else binary.terms)

    sums = Value(call.outputs[0].shape, call.outputs[0].dtype)
    sums.call = Call(_without_scale_and_bias(call, is_scaled), call.args, call.kwargs, [sums])
    roles.binary[sums.call] = binary
    # A clip after small scaled weights cut next to nothing, and must not start to.
    is_clipped = is_clipped and not is_scaled
    if is_clipped:
        sums = sums.through(Clip(name=f"{layer.name}_clip", dtype=layer.dtype_policy))
    scale = np.abs(filters(layer)[0]).astype(np.float64) if is_scaled else 1.0
    bias = layer.get_weights()[len(weight_quantizers(layer))].astype(np.float64) if layer.use_bias else 0.0
    bounds = (-math.inf if low == -SUM_LIMIT else low, math.inf if high == SUM_LIMIT else high)
    return Sums(sums, SUM_LIMIT if is_clipped else binary.terms, scale, bias, bounds)


def _can_be_bare(call: Call, roles: Roles) -> bool:
    layer = call.layer
    if not is_filtering(layer):
        return roles.binary[call].is_bare
    magnitudes = np.abs(filters(layer))
    has_one_scale = not has_scaled_weights(layer) or np.allclose(magnitudes, magnitudes[0], rtol=1e-5, atol=0)
    return has_one_scale and roles.has_trunk_layout(call) and activation_bounds(layer) is not None


def _without_scale_and_bias(call: Call, is_scaled: bool) -> keras.layers.Layer:
    layer, quantizers = call.layer, weight_quantizers(call.layer)
    weights = layer.get_weights()
    if layer.use_bias:
        del weights[len(quantizers)]
    changes = {"use_bias": False, "activation": None}
    for index, (option, applied) in enumerate(zip(quantizers, kernels(layer), strict=True) if is_scaled else ()):
        sizes = np.maximum(np.abs(weights[index]), 1e-7) if quantizers[option] else 1
        weights[index] = np.copysign(sizes, applied)
        if quantizers[option]:
            changes[option] = larq.quantizers.SteSign(clip_value=None)
    bare = copy_layer(layer, **changes)
    bare(keras.Input(batch_shape=call.inputs[0].shape))
    bare.set_weights(weights)
    return bare
