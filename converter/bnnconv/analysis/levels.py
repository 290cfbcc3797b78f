"""Which tensors hold only two values, whatever quantiser made them."""

import itertools
from typing import NamedTuple

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.bounds import bounds_of
from bnnconv.analysis.chain import Chain, apply, is_channelwise, variables
from bnnconv.analysis.jumps import find_jump
from bnnconv.analysis.padding import unpadded_pool
from bnnconv.graph import Op, Tensor
from bnnconv.spec import ops
from bnnconv.spec.bits import Array


class Levels(NamedTuple):
    """The two values of each channel, `low < high`, in float64. They stand for the bits -1 and +1."""

    low: Array
    high: Array

    @property
    def middle(self) -> Array:
        return np.asarray((self.low + self.high) / 2)

    @property
    def half_gap(self) -> Array:
        return np.asarray((self.high - self.low) / 2)


def two_levels(tensor: Tensor) -> Levels | None:
    op = tensor.producer
    if not tensor.channels or tensor.quantization:
        return None
    if tensor.dtype == bool:
        return _levels_of(np.repeat([[0], [1]], tensor.channels, axis=1))
    if op is None:
        return None
    if op.kind == ops.UNPACK:
        return _levels_of(np.repeat([[-1], [1]], tensor.channels, axis=1))
    if (chain := Chain.ending_at(tensor)).ops:
        return _after_chain(chain) or _combined(op)
    if is_channelwise(op):
        return _combined(op)
    if op.options.get("fusedActivationFunction"):
        return None
    if op.kind == "MAX_POOL_2D":
        return two_levels(unpadded_pool(op)[0])
    if op.kind in layout.SELECTIONS:
        return _moved(op, op[layout.SELECTIONS[op.kind]], tensor)
    if op.kind in ("CONCATENATION", "PACK"):
        return _joined(op)
    if op.kind in layout.PADS and (inner := _moved(op, op[0], tensor)) and (value := layout.pad_value(op)) is not None:
        return _levels_of(np.stack([*inner, np.full(tensor.channels, value)]))
    return None


def _after_chain(chain: Chain) -> Levels | None:
    for tail in chain.tails():  # the whole may be no jump, as with a PReLU of negative slope before the sign
        if jump := find_jump(tail, bounds_of(tail.source)):
            return _levels_of(np.stack([jump.below, jump.above]))
    for tail in chain.tails():
        inner = two_levels(tail.source) if tail.source is chain.source or tail.source.dtype == bool else None
        if inner and (levels := _levels_of(tail(np.stack(inner)))):
            return levels
    return None


def _combined(op: Op) -> Levels | None:
    """Of an op such as a product or a choice, on several tensors of two values."""
    operands = variables(op)
    if len(operands) < 2 or op.kind in ("ADD", "SUB"):
        return None
    choices = []
    for x in operands:
        if not (levels := two_levels(x)):
            return None
        choices.append(np.stack(levels).astype(x.dtype))
    corners = (dict(zip(operands, corner, strict=True)) for corner in itertools.product(*choices))
    return _levels_of(np.stack([apply(op, [corner.get(x) for x in op.inputs if x]) for corner in corners]))


def _moved(op: Op, source: Tensor, output: Tensor) -> Levels | None:
    inner = two_levels(source)
    if inner is None or layout.keeps_channels(op):
        return inner
    if op.kind in layout.RESHAPES:
        low, high = (layout.regrouped(values, output.channels) for values in inner)
        return None if low is None or high is None else Levels(low, high)
    return _levels_of(np.repeat(np.unique(inner)[:, None], output.channels, axis=1))


def _joined(op: Op) -> Levels | None:
    parts: list[Array] = []
    for tensor in reversed(list(filter(None, op.inputs))):  # a DenseNet's newest part is the quickest to refuse
        if not (part := two_levels(tensor)):
            return None
        parts.insert(0, np.stack(part))
    if layout.joins_channels(op):
        return _levels_of(np.concatenate(parts, axis=1))
    return _levels_of(np.repeat(np.unique(np.concatenate(parts, axis=1))[:, None], op.output.channels, axis=1))


def _levels_of(values: Array) -> Levels | None:
    """`values` lists, down each column, what a channel can hold."""
    values = values.astype(np.float64)
    low, high = values.min(axis=0), values.max(axis=0)
    if not (np.isfinite(values) & ((values == low) | (values == high))).all():
        return None
    # A constant channel, as after a batch-norm scale of 0, borrows its second level from the others.
    constant = low == high
    lowest, highest = low.min(), high.max()
    other = np.where(low == lowest, highest, lowest) if lowest < highest else np.where(low, -low, 1)
    return Levels(np.where(constant, np.minimum(low, other), low), np.where(constant, np.maximum(high, other), high))
