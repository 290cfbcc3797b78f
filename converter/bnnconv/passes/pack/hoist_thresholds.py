"""Move each BThreshold towards the input, until it is a convolution's epilogue or can go no further.

Whatever it passes then works on packed bits, or disappears. A threshold passes a tensor only as its
only reader, so nothing is computed twice.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bnnconv.analysis import bconv, layout
from bnnconv.analysis.chain import Chain, is_channelwise
from bnnconv.analysis.comparison import Comparison, fill_words
from bnnconv.analysis.int8_values import Int8Value
from bnnconv.analysis.jumps import find_jump
from bnnconv.analysis.linear import LINEAR
from bnnconv.analysis.padding import unpadded_pool
from bnnconv.graph import Graph, Op, Tensor, build, constant
from bnnconv.graph.evaluate import activation_of
from bnnconv.graph.limits import MAX_WINDOW
from bnnconv.spec import bits, ops
from bnnconv.spec.geometry import NO_PADDING, Window

_SYMMETRIC = 1  # the mode of MIRROR_PAD that repeats the edge


def hoist_thresholds(graph: Graph) -> None:
    pending = [op for op in graph.ops() if op.kind in ops.THRESHOLDS]
    while pending:
        op = pending.pop()
        if not op.alive:
            continue
        _drop_twins(graph, op)
        source = op[0].producer
        if source is None or op[0].dtype != np.float32:
            continue
        rule = _through_chain if is_channelwise(source) else _RULES.get(source.kind)
        is_free = source.kind in (ops.UNPACK, ops.DEQUANTIZE)  # leaves nothing to compute twice
        if rule and (is_free or graph.only_consumer(op[0])) and (packed := rule(graph, source, Comparison.of(op))):
            graph.replace(op.output, packed)
            pending += _new_thresholds(packed)


def _drop_twins(graph: Graph, op: Op) -> None:
    """Let the layers that share a sign share its bits."""
    ours = Comparison.of(op)
    for other in list(op[0].consumers):
        if other is not op and other.alive and other.kind == op.kind and other.output not in graph.outputs:
            theirs = Comparison.of(other)
            if np.array_equal(ours.thresholds, theirs.thresholds) and np.array_equal(ours.flip, theirs.flip):
                graph.replace(other.output, op.output)


def _new_thresholds(packed: Tensor) -> list[Op]:
    op = packed.producer
    if op is None or op.kind in ops.PACKED_CONVOLUTIONS or packed.dtype != np.int32:
        return []
    return [op] if op.kind in ops.THRESHOLDS else [t for x in filter(None, op.inputs) for t in _new_thresholds(x)]


def _through_chain(graph: Graph, op: Op, compare: Comparison) -> Tensor | None:
    for chain in Chain.ending_at(op.output).tails():
        jumps = [find_jump(chain, then=plane) for plane in compare.planes] if chain.is_private(graph) else [None]
        if all(jumps):
            return Comparison.of_planes([Comparison(x.threshold, x.above) for x in jumps if x]).on(chain.source)
    return None


def _into_convolution(graph: Graph, conv: Op, compare: Comparison) -> Tensor | None:
    if not bconv.gives_raw_sums(conv):
        return None
    beyond, planes = bconv.largest_sum(conv) + 1, len(compare.planes)
    thresholds, flip = np.atleast_2d(np.ceil(np.clip(compare.thresholds, -beyond, beyond)), compare.flip)
    # An output's weights are negated for all its planes, so a plane that is constant goes the way of the others.
    is_constant = (thresholds <= 1 - beyond) | (thresholds >= beyond)
    negated = flip[np.argmin(is_constant, axis=0), np.arange(flip.shape[1])]
    if ((flip != negated) & ~is_constant).any():
        return None
    # sum >= t is -sum < 1 - t.
    thresholds = np.clip(np.where(flip, 1 - thresholds, thresholds), 1 - beyond, beyond).astype(np.int32).ravel()
    if planes > 1 and conv.kind == ops.BCONV_SAT:  # the op for several planes has no clip, so the thresholds take it
        thresholds[thresholds == beyond], thresholds[thresholds == 1 - beyond] = 2**31 - 1, -(2**31)
    options: dict[str, float] = {"output_planes": planes} if planes > 1 else {}
    weights = bconv.negated_filter(conv, negated)
    return bconv.with_epilogue(conv, compare.packed_like(conv.output), options, filter=weights, thresholds=thresholds)


def _cancel_unpack(graph: Graph, unpack: Op, compare: Comparison) -> Tensor | None:
    minus, plus = compare.planes[0](np.array([[-1], [1]]))
    return unpack[0] if len(compare.planes) == 1 and minus.all() and not plus.any() else None


def _onto_int8(graph: Graph, dequantize: Op, compare: Comparison) -> Tensor:
    every_value = np.arange(-128, 128, dtype=np.float32).reshape(-1, *[1] * compare.flip.ndim)
    negative = compare(every_value * dequantize["multiplier"].value + dequantize["offset"].value)
    flip = negative[-1]
    return build.threshold(dequantize[0], (negative != flip).sum(axis=0) - 128, flip)


def _gains(graph: Graph, x: Tensor) -> bool:
    """Whether something further up would fold into a threshold. If not, the smaller tensor is the one to compare."""
    while (op := x.producer) and graph.only_consumer(x):
        if op.kind == "CONCATENATION":
            return any(_gains(graph, part) for part in filter(None, op.inputs))
        if op.kind not in _MOVES:
            reads_int8 = op.kind in LINEAR and Int8Value.behind(op[0]) is not None
            return is_channelwise(op) or op.kind in (*ops.PACKED_CONVOLUTIONS, ops.UNPACK) or reads_int8
        x = op[0]
    # A shared sign is worth reaching too: its other readers may be thresholds on their way up.
    return bool(op) and (is_channelwise(op) or x.made_by(ops.UNPACK) is not None)


def _through_pool(graph: Graph, pool: Op, compare: Comparison) -> Tensor | None:
    return _pooled(compare, *unpadded_pool(pool), pool.output)


def _through_global_pool(graph: Graph, pool: Op, compare: Comparison) -> Tensor | None:
    x, axes = pool[0], pool[1].data
    if axes is None or len(x.shape) not in (3, 4) or set(np.ravel(axes) % len(x.shape)) != {1, len(x.shape) - 2}:
        return None
    height, width = (1, *x.shape[1:-1])[-2:]
    if not height or not width or max(height, width) > MAX_WINDOW:
        return None
    pixel = x.like(shape=(x.shape[0], 1, 1, x.channels))
    packed = _pooled(compare, layout.as_image(x), Window((height, width)), pixel)
    return build.reshape(packed, compare.packed_like(pool.output).shape)


def _pooled(compare: Comparison, x: Tensor, window: Window, y: Tensor) -> Tensor:
    channels = 32 * bits.words(y.channels) * (len(compare.planes) - 1) + y.channels  # planes pool as one row of bits
    options = {"channels": channels, **replace(window, padding=NO_PADDING).to_options()}
    packed, padding = compare.on(x), np.array([(0, 0), *window.padding, (0, 0)], np.int32)
    while compare.flip.any() and padding.any():  # no one bit suits both kinds of channel, but the edge's own does
        edge = np.minimum(padding, 1)
        shape = [size and size + int(sum(pair)) for size, pair in zip(packed.shape, edge, strict=True)]
        packed = Op("MIRROR_PAD", [packed, constant(edge)], [packed.like(shape=shape)], {"mode": _SYMMETRIC}).output
        padding = padding - edge
    packed = build.pad(packed, padding.tolist(), -1)
    # A flipped comparison falls as its input rises, so the largest input gives the smallest bit.
    minimum = bits.pack(compare.flip).ravel() if compare.flip.any() else None
    return build.custom(ops.MAX_POOL, compare.packed_like(y), options, input=packed, minimum=minimum)


def _through_reshape(graph: Graph, reshape: Op, compare: Comparison) -> Tensor | None:
    x, y = reshape[0], reshape.output
    thresholds, flip = (layout.regrouped(values, x.channels) for values in (compare.thresholds, compare.flip))
    if thresholds is None or flip is None:
        return None
    if y.shape.count(None) > 1:
        if not (layout.keeps_channels(reshape) and layout.only_adds_or_drops_unit_axes(reshape)):
            return None
        return build.reshape(compare.on(x), compare.packed_like(y).shape)
    packed, shape = Comparison(thresholds, flip).on(x), constant([size or -1 for size in y.shape], np.int32)
    options = {"channels": x.channels} | ({"planes": len(compare.planes)} if len(compare.planes) > 1 else {})
    return build.custom(ops.RESHAPE, compare.packed_like(y), options, input=packed, shape=shape)


def _through_selection(graph: Graph, op: Op, compare: Comparison) -> Tensor | None:
    if not layout.keeps_channels(op):
        return None
    twin = op.copy([compare.on(op[0]), *op.inputs[1:]], compare.packed_like(op.output))
    if op.kind == "STRIDED_SLICE":  # its bounds count channels, not words
        for mask in ("beginMask", "endMask"):
            twin.options[mask] = op.options.get(mask, 0) | 1 << (len(op[0].shape) - 1)
    return twin.output


def _through_pad(graph: Graph, pad: Op, compare: Comparison) -> Tensor | None:
    value = layout.pad_value(pad)
    if value is None or pad[1].data is None or pad[1].value[-1].any():
        return None
    negative = compare(np.array(value))
    if negative.any() != negative.all():
        return None
    return build.pad(compare.on(pad[0]), pad[1].value.tolist(), -1 if negative.all() else 0)


def _through_concatenation(graph: Graph, op: Op, compare: Comparison) -> Tensor | None:
    parts, axis = list(filter(None, op.inputs)), op.options["axis"]
    if not layout.joins_channels(op):
        return build.concatenate([compare.on(part) for part in parts], axis)
    return compare.on_parts(parts) if fill_words(parts) else None


_Rule = Callable[[Graph, Op, Comparison], Tensor | None]
_MOVES: dict[str, _Rule] = {
    "MAX_POOL_2D": _through_pool,
    "REDUCE_MAX": _through_global_pool,
    **dict.fromkeys(("TRANSPOSE", "STRIDED_SLICE", "MIRROR_PAD"), _through_selection),
    "CONCATENATION": _through_concatenation,
    **dict.fromkeys(layout.RESHAPES, _through_reshape),
    **dict.fromkeys(layout.PADS, _through_pad),
}


def _through_move(graph: Graph, op: Op, compare: Comparison) -> Tensor | None:
    return _MOVES[op.kind](graph, op, compare) if not activation_of(op) and _gains(graph, op.output) else None


_RULES: dict[str, _Rule] = {
    ops.UNPACK: _cancel_unpack,
    ops.DEQUANTIZE: _onto_int8,
    **dict.fromkeys(ops.PACKED_CONVOLUTIONS, _into_convolution),
    **dict.fromkeys(_MOVES, _through_move),
}
