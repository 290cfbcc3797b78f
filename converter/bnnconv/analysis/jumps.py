"""Proves that a chain jumps once between two values, and finds the jump to the last bit.

Interval arithmetic shows that the chain is constant on a stretch of inputs. Bisection finds how far
each stretch reaches. Every op runs in float32, so no algebra is trusted.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.chain import Chain, apply, per_channel
from bnnconv.graph import Op
from bnnconv.spec.bits import Array

_LARGEST = 1e30  # leaves a batch norm room before it overflows
_TINY = 1e-30  # a threshold this close below 0 comes from underflow
_STRETCHES_PER_VALUE = 3  # a spelling such as where(sign(x) == 0, 1, sign(x)) is proved piece by piece
_KINKED = ("ABS", "CAST", "EQUAL", "LEAKY_RELU", "NOT_EQUAL", "PRELU", "SQUARE")
_PROBES = np.array([-_LARGEST, -30, -1, -0.3, 0, 0.3, 1, 30, _LARGEST], np.float32)[:, None]
_DENORMALS = (1 << 23) - 1


@dataclass(frozen=True)
class Jump:
    """`below` where `x < threshold`, else `above`. A constant channel's threshold is -inf."""

    threshold: Array
    below: Array
    above: Array


def find_jump(
    chain: Chain,
    domain: tuple[float, float] = (-np.inf, np.inf),
    then: Callable[[Array], Array] = lambda y: y,
) -> Jump | None:
    """Return the jump that `then(chain(x))` is on `domain`, if it is one. `then` must be monotone."""
    if (found := _stretches(chain, domain, then, most=2)) is None:
        return None
    starts, values = found
    changes = values != values[0]
    threshold = np.where(changes.any(axis=0), np.where(changes, starts, np.inf).min(axis=0), -np.inf).astype(np.float32)
    threshold[(threshold > -_TINY) & (threshold < 0)] = 0
    return Jump(threshold, values[0], values[-1])


def find_values(chain: Chain, domain: tuple[float, float], most: int) -> Array | None:
    """Return rows of all that each channel gives on `domain`, if its value changes fewer than `most` times."""
    found = _stretches(chain, domain, lambda y: y, most)
    return None if found is None else found[1]


def _stretches(
    chain: Chain, domain: tuple[float, float], then: Callable[[Array], Array], most: int
) -> tuple[Array, Array] | None:
    """Cut the domain into stretches on which the value is constant. Return a row of starts and of values for each."""
    if chain.source.dtype != np.float32:
        return None
    start, last = (np.full(chain.source.channels, _rank(np.clip(end, -_LARGEST, _LARGEST))) for end in domain)

    def is_constant(first: Array, final: Array) -> Array:
        low, high = then(_image(chain, _float(np.stack([first, final]))))
        return np.asarray(low == high)

    def has_too_many(values: Array) -> bool:
        return bool(((values[1:] != values[:-1]).sum(axis=0) >= most).any())

    seen = then(chain(np.clip(_PROBES, _float(start), _float(last))))
    if has_too_many(seen):  # a quick refusal, which spares most chains the search
        return None
    starts, values = [_float(start)], [seen[0]]
    for _ in range(_STRETCHES_PER_VALUE * most):
        done = is_constant(start, last)
        if done.all():
            return np.stack(starts), np.stack(values)
        reached, beyond = start, last
        while (beyond - reached > 1).any():
            middle = (reached + beyond) // 2
            holds = is_constant(start, middle)
            reached, beyond = np.where(holds, middle, reached), np.where(holds, beyond, middle)
        start = np.where(done, start, beyond)
        starts.append(_float(start))
        values.append(then(chain(starts[-1])))
        if has_too_many(np.stack(values)):
            return None
    return None


def _image(chain: Chain, interval: Array) -> Array:
    """Return bounds, [2, channels], on what the chain makes of the inputs in `interval`."""
    bounds = {chain.source: interval}
    for op in chain.ops:
        operands = [bounds.get(tensor) for tensor in filter(None, op.inputs)]
        corners = itertools.product(*(_extremes(op, operands, index) for index in range(len(operands))))
        results = np.stack([apply(op, list(corner)) for corner in corners])
        bounds[op.output] = np.stack([results.min(axis=0), results.max(axis=0)])
    return bounds[chain.output]


def _extremes(op: Op, operands: list[Array | None], index: int) -> list[Array | None]:
    """Return the values of one operand at which the op can be at its least or its greatest."""
    if (interval := operands[index]) is None:
        return [None]
    if op.kind not in _KINKED:
        return list(interval)
    kink: Array | None = np.zeros(1, interval.dtype)
    if op.kind.endswith("EQUAL"):
        other = operands[1 - index]
        kink = per_channel(op[1 - index]) if other is None else other[0]
    return [*interval, np.clip(np.asarray(kink), *interval)]


def _rank(value: float) -> int:
    """Number the floats in order. Denormals are left out, as runtimes flush them to zero."""
    return int(np.sign(value)) * max(0, int(np.float32(abs(value)).view(np.int32)) - _DENORMALS)


def _float(rank: Array) -> Array:
    magnitude = (np.abs(rank) + _DENORMALS).astype(np.int32).view(np.float32)
    return np.where(rank == 0, np.float32(0), np.where(rank < 0, -magnitude, magnitude))
