"""The pools of a 1-D network, which Keras lays along the height  ->  along the width, where its convolutions lie.

The reshapes between the layers then meet, and cancel.
"""

from bnnconv.analysis import layout
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.spec import ops

_POOLS = ("MAX_POOL_2D", "AVERAGE_POOL_2D", ops.MAX_POOL)
_MAPS = (*ops.THRESHOLDS, ops.QUANTIZE)
_SIDES = {"filterHeight": "filterWidth", "strideH": "strideW"}
_SIDES |= {"kernel_height": "kernel_width", "stride_height": "stride_width"}
_OTHER_SIDE = _SIDES | {width: height for height, width in _SIDES.items()}


def turn_sequences(graph: Graph) -> None:
    for op in graph.ops():
        if not op.alive or not op.inputs or not op.outputs or not op.get(0):
            continue
        x, y = _unreshaped(op[0]), op.output
        if _moves_unit_axes(op):
            if (x := _unreshaped(y)) not in (op[0], y) or op.kind == ops.RESHAPE:
                graph.replace(y, build.reshape(x, y.shape))
        elif x is op[0]:
            continue
        elif op.kind == ops.RESHAPE:
            graph.rewire(op, 0, x)
        elif op.kind in _MAPS:
            early = op.copy([x, *op.inputs[1:]], y.like(shape=(*x.shape[:-1], y.channels)))
            graph.replace(y, build.reshape(early.output, y.shape))
        elif op.kind in _POOLS and op[0].shape[2] == 1 != op[0].shape[1]:
            turned = op.copy([build.reshape(x, _turned(op[0])), *op.inputs[1:]], y.like(shape=_turned(y)))
            turned.options = {_OTHER_SIDE.get(name, name): value for name, value in op.options.items()}
            graph.replace(y, build.reshape(turned.output, y.shape))


def _turned(image: Tensor) -> tuple[int | None, ...]:
    batch, height, width, channels = image.shape
    return batch, width, height, channels


def _moves_unit_axes(op: Op) -> bool:
    if op.kind == ops.RESHAPE:
        return op["shape"].value[-1] == op.options["channels"] and build.differ_by_unit_axes(
            op[0].shape, op.output.shape
        )
    return op.kind in layout.RESHAPES and layout.only_adds_or_drops_unit_axes(op)


def _unreshaped(x: Tensor) -> Tensor:
    """Return the earliest form of `x` that has the same channels."""
    earliest = form = x
    while (op := form.producer) and _moves_unit_axes(op):
        form = op[0]
        earliest = form if form.channels == x.channels != 0 else earliest
    return earliest
