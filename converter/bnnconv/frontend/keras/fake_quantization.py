"""Spells out TensorFlow's fake quantisation, of which its converter takes only 8 bits, and forgets a narrow range.

Whole numbers and the ends of a range often lie midway between two steps. There the last bit of TensorFlow's arithmetic
decides, and for many values at once, so ours must decide alike.
"""

import itertools
from typing import Any

import numpy as np

from bnnconv.frontend.keras import tf
from bnnconv.spec.bits import Array

_VARS, _PER_CHANNEL = "FakeQuantWithMinMaxVars", "FakeQuantWithMinMaxVarsPerChannel"
OPS = ("FakeQuantWithMinMaxArgs", _VARS, _PER_CHANNEL)

_ROUND_BITS = 16  # a number with no more significant bits than these is met by more than chance
_NUDGES = sorted(itertools.product(range(-4, 5), repeat=2), key=lambda pair: abs(pair[0]) + abs(pair[1]))


def spelled_out(op: Any, x: Any) -> Any:
    """Return what `op` gives for the input `x`."""
    low, high = op.inputs[1:] or (tf.constant(op.get_attr("min")), tf.constant(op.get_attr("max")))
    middle = 2.0 ** (op.get_attr("num_bits") - 1)
    first, last = op.get_attr("narrow_range") - middle, middle - 1
    divide = tf.math.divide_no_nan  # the converter makes a product of a plain division, which rounds otherwise
    step = divide(high - low, last - first)
    zero = tf.clip_by_value(tf.floor(first + middle - divide(low, step) + 0.5) - middle, first, last)
    ends = [tf.get_static_value(end) for end in (low, high)]
    if op.type != _PER_CHANNEL and None not in ends and ends[0] < ends[1]:
        multiplier, offset = _fitted_line(op, float(ends[0]), float(ends[1]), first, last)
        steps = tf.floor(x * multiplier + offset)
    else:  # in the order of the op's kernel, which holds as long as all of it folds to a constant, as weights do
        shifted = x - (first - zero) * step
        scaled = divide(shifted, step) if op.type == _VARS else shifted * divide(last - first, high - low)
        steps = tf.floor(scaled + (first + 0.5))
    return (tf.clip_by_value(steps, first, last) - zero) * step


def _fitted_line(op: Any, low: float, high: float, first: float, last: float) -> Array:
    """Return the multiplier and the offset, which is all that our ops have, nudged to round as `op` does."""
    step = (high - low) / (last - first)
    fractions, exponents = np.frexp((np.arange(first - last, last - first) + 0.5) * step)
    scaled = fractions * 2**_ROUND_BITS
    ties = np.ldexp(np.rint(scaled), exponents - _ROUND_BITS)[np.abs(scaled - np.rint(scaled)) < 1e-6]
    probes = np.array([-np.inf, low, high, *ties], np.float32)
    options = {name: op.get_attr(name) for name in ("num_bits", "narrow_range")}
    with tf.init_scope():
        counts = np.rint(getattr(tf.raw_ops, op.type)(inputs=probes, min=low, max=high, **options).numpy() / step)
    zero, unit = first - float(counts[0]), float(np.finfo(np.float32).eps)
    lines = np.array([((1 + a * unit) / step, zero + 0.5 - b * unit * first) for a, b in _NUDGES], np.float32)
    misses = [np.sum(np.clip(np.floor(probes * m + offset), first, last) != counts + zero) for m, offset in lines]
    return np.asarray(lines[np.argmin(misses)])
