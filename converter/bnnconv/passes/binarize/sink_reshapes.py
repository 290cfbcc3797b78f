"""Move reshapes that keep the channels below elementwise ops, and cancel those that then meet.

A 1-D layer is a 2-D one between two reshapes, which would otherwise part it from its batch norm and shortcut.
"""

from bnnconv.analysis import layout
from bnnconv.analysis.chain import is_channelwise, variables
from bnnconv.graph import Graph, Op, Tensor, build


def sink_reshapes(graph: Graph) -> None:
    for op in graph.ops():
        if op.alive and op.kind in layout.RESHAPES:
            _merge(graph, op)
        elif op.alive and is_channelwise(op):
            _swap(graph, op)


def _merge(graph: Graph, op: Op) -> None:
    x = op[0]
    if not layout.only_adds_or_drops_unit_axes(op) and op.output.shape.count(None) > 1:
        return
    while (inner := x.made_by(*layout.RESHAPES)) and (
        op.output.shape.count(None) <= 1 or layout.only_adds_or_drops_unit_axes(inner)
    ):
        x = inner[0]
    # An unknown rank reads as a scalar's, so it proves nothing.
    if x.shape and op.output.shape and not x.quantization and (x is not op[0] or x.shape == op.output.shape):
        graph.replace(op.output, build.reshape(x, op.output.shape))


def _swap(graph: Graph, op: Op) -> None:
    if any(len(tensor.shape) > 1 for tensor in op.inputs if tensor and tensor.data is not None):
        return
    for tensor in variables(op):
        reshape = tensor.made_by(*layout.RESHAPES)
        if not reshape or not layout.keeps_channels(reshape) or graph.only_consumer(tensor) is not op:
            continue
        if len(variables(op)) > 1 and not (op.kind == "ADD" and layout.only_adds_or_drops_unit_axes(reshape)):
            continue
        shape = reshape[0].shape
        inputs = [reshape[0] if x is tensor else _reshaped(x, reshape[0]) for x in filter(None, op.inputs)]
        early = op.copy(inputs, op.output.like(shape=shape)).output
        graph.replace(op.output, reshape.copy([early, *reshape.inputs[1:]], op.output.like()).output)
        return


def _reshaped(x: Tensor, like: Tensor) -> Tensor:
    """Bring an addition's other operand to the same shape, undoing its own reshape if that is all it takes."""
    if x.data is not None:
        return x
    op = x.made_by(*layout.RESHAPES)
    undone = op and op[0].shape == like.shape and layout.only_adds_or_drops_unit_axes(op)
    return op[0] if op and undone else build.reshape(x, like.shape)
