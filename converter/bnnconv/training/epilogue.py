"""Turns a batch norm into the constants of a `Requantize` layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec import fixed_point
from bnnconv.spec.bits import Array
from bnnconv.training.binary_sums import Sums
from bnnconv.training.layers import INT8_MAX, Requantize

_UNBOUNDED = 255  # an increment this large saturates the output, whatever the shortcut


@dataclass(frozen=True)
class Normalization:
    """`(x - centre) * slope + height`, for each channel."""

    centre: Array
    slope: Array
    height: Array

    @staticmethod
    def identity(channels: int) -> Normalization:
        return Normalization(np.zeros(channels), np.ones(channels), np.zeros(channels))

    @staticmethod
    def of_batch_norm(layer: keras.layers.BatchNormalization) -> Normalization:
        mean, variance = (np.asarray(v, np.float64) for v in (layer.moving_mean, layer.moving_variance))
        gamma = np.asarray(layer.gamma, np.float64) if layer.scale else 1.0
        beta = np.asarray(layer.beta, np.float64) if layer.center else np.zeros_like(mean)
        return Normalization(mean, gamma / np.sqrt(variance + layer.epsilon), beta)


def requantizer(
    norm: Normalization, sums: Sums | None, step: float, round_down: bool, axis: int, name: str
) -> Requantize:
    """The layer that applies `norm` and gives int8. It is in fixed point if its input is integer, as `sums` tells.

    An int8 input counts as sums too: of at most 128, scaled by its step.
    """
    slope, height = norm.slope / step, norm.height / step + (0.0 if round_down else 0.5)
    if sums is None:
        weights = [slope, height - slope * norm.centre]
    else:
        # A channel that never varies has a huge slope. Flatten it about its mean, where all its values lie.
        slope = slope / np.maximum(1, np.abs(slope * sums.scale) / INT8_MAX)
        largest = 129 if sums.largest == 128 else sums.largest  # the format for 128 is not exact at +128
        fixed = fixed_point.fit(slope * sums.scale, height + slope * (sums.bias - norm.centre), largest)
        # Keras multiplies in float32, which holds 24 bits: wide sums leave fewer of them to the multiplier.
        grain = 1 << (fixed_point.MAX_INPUT_SHIFT - fixed.input_shift)
        fixed = replace(fixed, multiplier=np.trunc(fixed.multiplier / grain) * grain)
        weights = [fixed.slope / sums.unit, fixed.intercept]
        if np.isfinite(sums.bounds).any():
            ends = [height + slope * np.where(slope, bound - norm.centre, 0) for bound in sums.bounds]
            weights += list(np.clip(np.floor(np.sort(ends, axis=0)), -_UNBOUNDED, _UNBOUNDED))
    layer = Requantize(step, bounded=len(weights) > 2, axis=axis, name=name)
    with tf.name_scope(name):
        layer.build(tf.TensorShape([None, len(norm.slope)]))
    layer.set_weights(weights)
    return layer
