"""Reduces a binary layer to its bare integer sums, on which the kernels' epilogue works."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.bits import Array
from bnnconv.spec.ops import SUM_LIMIT
from bnnconv.training.layers import Clip
from bnnconv.training.network import Call, Value, copy_layer
from bnnconv.training.roles import Role, Roles, activation_bounds, filters, kernel_name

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
    """The binary layer and the clamps after it that make `value`, or nothing if it is made otherwise."""
    clamps: list[Call] = []
    while value.call and roles[value.call] is Role.CLAMP:
        clamps.insert(0, value.call)
        value = value.call.inputs[0]
    if value.call and roles[value.call] is Role.BINARY and activation_bounds(value.call.layer):
        return [value.call, *clamps]
    return []


def has_scaled_weights(layer: keras.layers.Layer) -> bool:
    return bool((np.abs(filters(layer)[0]) != 1).any())


def bare_sums(chain: list[Call], roles: Roles) -> Sums:
    """The sums of a `binary_chain`. A layer with a bias or scaled weights is replaced by one without."""
    call, *clamps = chain
    layer, weights = call.layer, filters(call.layer)
    lows, highs = zip(activation_bounds(layer) or (), *(roles.bounds[clamp] for clamp in clamps), strict=True)
    low, high = max(lows), min(highs)
    is_clipped = low >= -SUM_LIMIT and SUM_LIMIT in highs
    scale = np.abs(weights[0]).astype(np.float64)
    is_scaled = has_scaled_weights(layer)
    if not is_scaled and not layer.use_bias:
        return Sums(chain[-1].outputs[0], SUM_LIMIT if is_clipped else len(weights))

    sums = Value(call.outputs[0].shape, call.outputs[0].dtype)
    sums.call = Call(_without_scale_and_bias(call, is_scaled), call.args, call.kwargs, [sums])
    # A clip after small scaled weights cut next to nothing, and must not start to.
    is_clipped = is_clipped and not is_scaled
    if is_clipped:
        sums = sums.through(Clip(name=f"{layer.name}_clip", dtype=layer.dtype_policy))
    largest = SUM_LIMIT if is_clipped else len(weights)
    bias = layer.get_weights()[1].astype(np.float64) if layer.use_bias else np.zeros_like(scale)
    bounds = (-math.inf if low == -SUM_LIMIT else low, math.inf if high == SUM_LIMIT else high)
    return Sums(sums, largest, scale, bias, bounds)


def _without_scale_and_bias(call: Call, is_scaled: bool) -> keras.layers.Layer:
    layer, kernel = call.layer, call.layer.get_weights()[0]
    changes = {"use_bias": False, "activation": None}
    if is_scaled:
        option = f"{kernel_name(layer)}_quantizer"
        signs = np.asarray(getattr(layer, option)(tf.constant(kernel)))
        kernel = np.copysign(np.maximum(np.abs(kernel), 1e-7), signs)
        changes[option] = larq.quantizers.SteSign(clip_value=None)
    bare = copy_layer(layer, **changes)
    bare(keras.Input(batch_shape=call.inputs[0].shape))
    bare.set_weights([kernel, *layer.get_weights()[1 + layer.use_bias :]])
    return bare
