"""Move the learnt shifts on either side of a shortcut's addition into the binary branch, whose epilogue adds them free.

    (branch + shortcut) + b         ->  (branch + b) + shortcut
    branch + pool(shortcut + b)     ->  (branch + b) + pool(shortcut)

Of ReActNet's shift, PReLU, shift, and the next sign's shift, which goes into a threshold, only the PReLU is left.
"""

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.layout import joins_channels
from bnnconv.analysis.line import line_before, line_of
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.graph.evaluate import activation_of
from bnnconv.spec import ops
from bnnconv.spec.bits import Array

_POOLS = ("AVERAGE_POOL_2D", "MAX_POOL_2D")


def fold_shifts(graph: Graph) -> None:
    for op in graph.ops():
        if not op.alive:
            continue
        if (shifted := _as_shift(op)) and _absorbs(graph, shifted[0]):
            _add_within(graph, *shifted)
            graph.replace(op.output, shifted[0])
        elif (at := _branch(graph, op)) is not None and _sheds(graph, op[1 - at]):
            shortcut, shift = _without_shift(op[1 - at])
            graph.rewire(op, 1 - at, shortcut)
            graph.rewire(op, at, build.affine(op[at], 1, shift))


def _as_shift(op: Op | None) -> tuple[Tensor, Array] | None:
    """An int8 tensor's offset is left alone, since the ops that read it take it as it is."""
    found = line_of(op)
    if (
        not found
        or found[1].is_bounded
        or (found[1].scale != 1).any()
        or line_before(found[0])[0].made_by(ops.DEQUANTIZE)
    ):
        return None
    return found[0], found[1].offset


def _branch(graph: Graph, add: Op) -> int | None:
    """Return which operand of a shortcut's addition is a line of a binary layer's sums."""
    if add.kind != "ADD" or not add[0].shape == add[1].shape == add.output.shape or add[0] is add[1]:
        return None
    sums = (line_before(add[at], graph)[0] for at in (0, 1))
    return next((at for at, x in enumerate(sums) if bconv.gives_raw_sums(x.producer) and graph.only_consumer(x)), None)


def _parts(op: Op) -> list[Tensor]:
    return list(filter(None, op.inputs))


def _absorbs(graph: Graph, x: Tensor) -> bool:
    op = x.producer
    if not op or not graph.only_consumer(x) or activation_of(op):
        return False
    if joins_channels(op):
        return len(set(_parts(op))) == len(op.inputs) and all(_absorbs(graph, part) for part in _parts(op))
    return _branch(graph, op) is not None


def _add_within(graph: Graph, x: Tensor, shift: Array) -> None:
    op = x.producer
    if op and (at := _branch(graph, op)) is not None:
        graph.rewire(op, at, build.affine(op[at], 1, shift))
    elif op:
        cuts = np.cumsum([part.channels for part in _parts(op)])
        for part, own in zip(_parts(op), np.split(shift, cuts), strict=False):
            _add_within(graph, part, own)


def _sheds(graph: Graph, x: Tensor) -> bool:
    """Whether a shortcut is a shift of something, perhaps pooled or repeated on its way."""
    op = x.producer
    if op and (op.kind in _POOLS or joins_channels(op)):
        return bool(graph.only_consumer(x)) and not activation_of(op) and all(_sheds(graph, y) for y in _parts(op))
    source, line = line_before(x)
    is_norm = (line.scale != 1).any()  # whose offset the op before it takes along with its scale
    return _as_shift(op) is not None and not is_norm and not bconv.gives_raw_sums(source.producer)


def _without_shift(x: Tensor) -> tuple[Tensor, Array]:
    op = x.producer
    if not op or (found := _as_shift(op)):
        return found if op and found else (x, np.zeros(x.channels))
    plain = {part: _without_shift(part) for part in dict.fromkeys(_parts(op))}
    inputs, shifts = zip(*(plain[part] for part in _parts(op)), strict=True)
    return op.copy(inputs, x.like()).output, np.concatenate(shifts)
