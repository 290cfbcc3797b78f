"""The values that a tensor takes by design: those on which it lands, as a real number does on none.

A binary sum lands on integers, a ReLU on 0, a clip on its bounds, a layer that sees black pixels on its bias, and a
model's input on round numbers. Where 0 is not among a tensor's landings, it can be 0 only by an accident of rounding.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.chain import Chain, per_channel, variables
from bnnconv.analysis.line import Line, line_before, line_of, lines_after
from bnnconv.analysis.linear import WEIGHT_TOLERANCE, Linear, as_int8
from bnnconv.graph import Graph, Op, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE, activation_of, evaluate
from bnnconv.spec.bits import Array

_INTEGERS = np.arange(-256, 257)
# What data holds: bytes, scaled in the usual ways, and short decimals.
_DATA = np.unique(np.concatenate([_INTEGERS / divisor for divisor in (1, 2, 100, 255, 256)]).astype(np.float32))
_ROUND_UNIT, _ROUND_COUNT = 1 / 64, 257  # a round number is a multiple of the first; so many of them are followed
_ROUND_SHARE = 0.1  # of a channel's landings, below which its round ones are so by chance
_ARBITRARY = np.array([-0.7310586, 0.6224593], np.float32)  # stand for any values that are not round
_FLAT_PROBES = np.concatenate([_INTEGERS + 0.25, *(sign * 1.7 ** np.arange(-12, 24) for sign in (-1, 1))])
_MAX_LEVELS = 256  # of a quantised weight's magnitude
_MAX_VALUES = 1 << 23  # in one list
_AVERAGES = ("AVERAGE_POOL_2D", "MEAN", "RESIZE_BILINEAR")
_CANCELS = "the values before it can cancel exactly"
_DEAD = "a channel's scale and offset are both 0"
_FLAT = "a ReLU, a clip or a rounding gives exact zeros"


@dataclass(frozen=True)
class Landings:
    values: Array  # [count, channels or 1], with NaN for none
    black: Array  # [channels or 1]: the value inside an all-zero image, or one that the tensor could have there
    is_complete: bool  # it takes no other values
    origin: str  # what made the values, for a message

    @property
    def every(self) -> Array:
        return _stacked(self.values, self.black[None])

    @property
    def reaches_zero(self) -> Array:
        return np.asarray((self.values == 0).any(axis=0) | (self.black == 0))


def of_data(origin: str) -> Landings:
    """Also stands for a tensor of which nothing is known."""
    return Landings(_DATA[:, None], np.zeros(1, np.float32), False, origin)


def landings_of(op: Op, known: Mapping[Tensor, Landings]) -> Landings:
    """Return those of the op's output. `known` has them for the sources of chains and the inputs of other ops."""
    with np.errstate(all="ignore"):
        found = _landings(op, known) if op.output.dtype in (np.float32, bool) else None
        if found and (activation := activation_of(op)) and op.kind not in ELEMENTWISE:
            function = ELEMENTWISE[activation.name]
            ends = function(np.array([[-1e30], [1e30]], np.float32))[: 0 if found.is_complete else None]
            values = _stacked(function(found.values), ends)
            origin = found.origin if found.reaches_zero.any() else _FLAT
            found = Landings(values, function(found.black), found.is_complete, origin)
    return found or of_data(f"the result of {op.kind} can be exactly 0")


def after_chain(chain: Chain, before: Landings) -> Landings:
    if not chain.ops:
        return before
    with np.errstate(all="ignore"):
        values = np.where(np.isnan(before.values), np.nan, _run(chain, before.values))
        found = Landings(values, _run(chain, before.black[None])[0], before.is_complete, before.origin)
        # Where the chain is flat, a whole stretch of real values lands on one.
        for tail in chain.tails() if not before.is_complete else ():
            if (line := line_of(tail.ops[0])) and not line[1].is_bounded and len(tail.source.consumers) == 1:
                continue
            probes = _FLAT_PROBES[:, None].astype(np.float32)
            at, beside = (_run(tail, x) for x in (probes, probes + np.minimum(np.abs(probes), 1) / 8))
            flat = _distinct(np.where(at == beside, at, np.nan))
            origin = _FLAT if (flat == 0).any() else found.origin
            found = replace(found, values=_stacked(found.values, flat), origin=origin)
        if _is_discrete(chain):
            return Landings(_distinct(found.values), found.black, True, _CANCELS)
    lines = line_before(chain.output)[1]
    return replace(found, origin=_DEAD) if ((lines.scale == 0) & (lines(0) == 0)).any() else found


def _is_discrete(chain: Chain) -> bool:
    """Whether all that leaves the chain has been through a comparison or a sign."""
    discrete: set[Tensor] = set()
    for op in chain.ops:
        if op.kind == "SIGN" or op.output.dtype == bool or all(x in discrete for x in variables(op)):
            discrete.add(op.output)
    return chain.output in discrete


def _run(chain: Chain, x: Array) -> Array:
    return np.asarray(chain(x), np.float32)


def _stacked(*parts: Array) -> Array:
    channels = max(part.shape[1] for part in parts)
    return np.asarray(np.concatenate([np.broadcast_to(x, (len(x), channels)) for x in parts]), np.float32)


def _distinct(values: Array) -> Array:
    ordered: Array = np.sort(values, axis=0)
    ordered[1:][ordered[1:] == ordered[:-1]] = np.nan
    ordered = np.sort(ordered, axis=0)
    return ordered[: (~np.isnan(ordered)).sum(axis=0).max()]


def _landings(op: Op, known: Mapping[Tensor, Landings]) -> Landings | None:
    def of(x: Tensor) -> Landings:
        if x.data is None:
            return known[x]
        row = per_channel(x)
        values = (np.unique(x.data)[:, None] if row is None else row[None]).astype(np.float32)
        return Landings(values, values[0], True, "a constant holds zeros")

    if layer := Linear.of(op):
        return _of_layer(layer, known[layer.input])
    if op.kind in ELEMENTWISE and not any(x.quantization for x in filter(None, op.inputs)):
        return _combined(op, [of(x) for x in filter(None, op.inputs)])
    if op.kind in layout.SELECTIONS:
        return _moved(op, of(op[layout.SELECTIONS[op.kind]]))
    if op.kind in _AVERAGES and not op[0].quantization:
        x = _moved(op, of(op[0])) if op.kind == "MEAN" and op[0].channels != op.output.channels else of(op[0])
        between = np.where(_round_values(x)[1], _DATA[:, None], np.nan)
        return Landings(_stacked(x.values, _distinct(between)), x.black, False, x.origin)
    if op.kind in layout.PADS and (value := layout.pad_value(op)) is not None:
        keeps_channels = op[1].data is not None and not op[1].data[-1].any()
        x = of(op[0]) if keeps_channels else _mixed(of(op[0]))
        origin = x.origin if value else "padding is 0"
        return replace(x, values=_stacked(x.values, np.full((1, 1), value)), origin=origin)
    if op.kind == "CONCATENATION":
        return _joined(op, [of(x) for x in filter(None, op.inputs)])
    return None


def _of_layer(layer: Linear, x: Landings) -> Landings:
    response = layer.response(np.broadcast_to(x.black, layer.input.channels).astype(np.float64))
    black = np.where(np.abs(response + layer.bias) <= 1e-6 * np.abs(layer.bias), 0, response + layer.bias)
    values = layer.bias[None] if x.reaches_zero.any() else np.zeros((0, 1))
    origin = _CANCELS
    if not (is_offset := layer.bias != 0).all():
        origin = f"layer {layer.name!r} has no offset, so it gives 0 for black pixels and other zeros"
        origin = origin if (is_offset | layer.weights.any(axis=(1, 2, 3))).all() else _DEAD
    magnitudes = np.unique(np.abs(x.values[np.isfinite(x.values) & (x.values != 0)]))
    multiples = magnitudes / magnitudes[:1]
    is_complete = x.is_complete and np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-4)
    if not (whole := magnitudes.size and (is_complete or _round_values(x)[1].any()) and whole_weights(layer.weights)):
        return Landings(values.astype(np.float32), black.astype(np.float32), False, origin)
    # The sums are whole multiples of the weights' unit times the inputs'.
    integers, scale = whole
    unit, multiples = magnitudes[0] if is_complete else np.float32(1), np.rint(multiples)
    counts = np.abs(integers).sum(axis=3, dtype=np.int64).reshape(len(scale), -1)
    largest = counts.sum(axis=1) * (multiples[-1] if is_complete else _INTEGERS[-1])
    reach = min(
        int(largest.max()), _MAX_VALUES // 2 // max(len(scale), len(_INTEGERS))
    )  # thresholds lie far nearer to 0
    sums = np.arange(-reach, reach + 1, dtype=np.float32)[:, None]
    is_possible = np.abs(sums) <= largest
    if is_complete and (multiples % 2 == 1).all() and not x.reaches_zero.any():
        loses_odd_taps = layer.window.pads & (counts % 2 == 1).any(axis=1)
        is_possible &= (sums % 2 == counts.sum(axis=1) % 2) | loses_odd_taps
    kept = is_possible.any(axis=1)
    lattice = np.where(is_possible[kept], sums[kept] * (unit * scale) + layer.bias, np.nan)
    if is_complete:  # the sums that a black image gives are among them, and rounding must not add another
        return Landings(lattice, np.nanmax(lattice, axis=0), True, f"the sums of layer {layer.name!r} can land there")
    return Landings(_stacked(values, lattice), black.astype(np.float32), False, origin)


def feeds_a_sign(x: Tensor) -> bool:
    """Whether a sign that has kept its zero depends on `x`, whose zeros and whole sums must then stay exact."""
    reached = [x]
    for op in (op for tensor in reached for op in tensor.consumers):
        if op.kind == "SIGN":
            return True
        reached += [y for y in op.outputs if y.dtype == np.float32 and y not in reached]
    return False


def mergeable_line(graph: Graph, x: Tensor) -> tuple[Tensor, Line]:
    """Return the last tensor that is a line of `x`, and that line; or `x`, if its zeros must stay exact."""
    found = list(lines_after(graph, x))
    return found[0 if feeds_a_sign(x) else -1]


def whole_weights(weights: Array) -> tuple[Array, Array] | None:
    """Return quantised weights as integers, and each output's unit."""
    signs, scale, is_ternary = as_int8(weights, steps=1)
    if is_ternary:
        return signs, scale
    magnitudes = np.sort(np.abs(weights.reshape(len(weights), -1)), axis=1)
    largest, gaps = magnitudes[:, -1:], np.diff(magnitudes, axis=1, prepend=0)
    finest = np.where(gaps > largest / _MAX_LEVELS, gaps, np.inf).min(axis=1, keepdims=True)
    scale = np.where(largest > 0, largest / np.maximum(np.rint(largest / finest), 1), 1).astype(np.float32)
    scaled = weights / scale[:, :, None, None]
    integers = np.rint(scaled)
    return (integers, scale.ravel()) if np.abs(scaled - integers).max() <= WEIGHT_TOLERANCE * _MAX_LEVELS else None


def _round_values(x: Landings) -> tuple[Array, Array]:
    """Return the landings that another tensor's could cancel by design, and the channels that have some."""
    every = x.every
    is_round = np.isfinite(every) & (every / _ROUND_UNIT == np.rint(every / _ROUND_UNIT))
    is_round &= is_round.sum(axis=0) >= _ROUND_SHARE * np.isfinite(every).sum(axis=0)
    # Odd sums times a scale are not round, but they lie evenly about 0, so that two of them can cancel.
    above, below = (np.where(side > 0, side, np.inf).min(axis=0) for side in (every, -every))
    is_centred = x.reaches_zero | ((above == below) & np.isfinite(above) & ~is_round.any(axis=0))
    values = np.unique(np.append(every[is_round], np.zeros(int(is_centred.any()), np.float32)))
    return values[np.argsort(np.abs(values))[:_ROUND_COUNT]], is_round.any(axis=0) | is_centred


def _combined(op: Op, operands: list[Landings]) -> Landings:
    """Only round values are followed: two others cancel by accident, and there are too many pairs to rule that out."""
    rounds = [_round_values(x) for x in operands]
    parts = [np.zeros((0, 1))]
    for is_taken in itertools.product((True, False), repeat=len(operands)):
        choices = [
            values if taken else _ARBITRARY * (1 + at) ** 0.5
            for at, ((values, _), taken) in enumerate(zip(rounds, is_taken, strict=True))
        ]
        results = np.unique(np.asarray(evaluate(op, np.ix_(*(x.astype(np.float32) for x in choices))), np.float32))
        if any(is_taken):
            results = results[results / _ROUND_UNIT == np.rint(results / _ROUND_UNIT)]
        else:  # only a ReLU or a comparison makes a round value of these
            results = results[np.isin(results, (0, 1))]
        has_them = np.ones(1, bool)
        for (_, channels), taken in zip(rounds, is_taken, strict=True):
            has_them = has_them & (channels | (not taken))
        parts.append(np.where(has_them, results[:, None], np.nan))
    black = np.asarray(evaluate(op, [x.black for x in operands]), np.float32)
    origin = next((x.origin for x in operands if x.reaches_zero.any()), _CANCELS)
    return Landings(_distinct(_stacked(*parts)), black, False, origin)


def _mixed(x: Landings) -> Landings:
    """Any value may now be in any channel."""
    values = np.unique(x.every[~np.isnan(x.every)])
    is_few = len(values) <= _ROUND_COUNT
    return Landings(
        (values if is_few else _round_values(x)[0])[:, None], x.black[:1], x.is_complete and is_few, x.origin
    )


def _moved(op: Op, x: Landings) -> Landings:
    if op.kind != "SPLIT" and layout.keeps_channels(op):
        return x
    channels, kept = op.output.channels, layout.sliced_channels(op)
    if op.kind in layout.RESHAPES and op[0].channels and not channels % op[0].channels:
        kept = np.arange(channels) % op[0].channels
    if kept is None or not kept.size or len(x.values) * channels > _MAX_VALUES:
        return _mixed(x)
    return replace(x, values=x.values[:, kept % x.values.shape[1]], black=x.black[kept % len(x.black)])


def _joined(op: Op, parts: list[Landings]) -> Landings:
    is_complete = all(x.is_complete for x in parts)
    origin = next((x.origin for x in parts if x.reaches_zero.any()), parts[0].origin)
    if not layout.joins_channels(op):
        return Landings(_stacked(*(x.every for x in parts)), parts[0].black, is_complete, origin)
    if not op.output.channels:
        return of_data(origin)
    values = np.full((max(len(x.values) for x in parts), op.output.channels), np.nan, np.float32)
    black, start = np.zeros(op.output.channels, np.float32), 0
    for tensor, x in zip(filter(None, op.inputs), parts, strict=True):
        place = slice(start, start := start + tensor.channels)
        values[: len(x.values), place], black[place] = x.values, x.black
    return Landings(values, black, is_complete, origin)
