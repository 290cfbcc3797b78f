"""Move the transposes of a channels-first model below elementwise ops, pads and concatenations, until they cancel.

TensorFlow puts a pair round each convolution and pool, which would otherwise part a layer from its batch norm.
"""

import numpy as np

from bnnconv.analysis.chain import variables
from bnnconv.analysis.layout import PADS
from bnnconv.graph import Graph, Op, Tensor, constant
from bnnconv.graph.evaluate import ELEMENTWISE

_TO_FIRST, _TO_LAST, _UNCHANGED = (0, 3, 1, 2), (0, 2, 3, 1), (0, 1, 2, 3)
_PASSED = (*ELEMENTWISE, *PADS, "CONCATENATION")


def sink_transposes(graph: Graph) -> None:
    for x in graph.inputs:
        if len(x.shape) == 4 and x not in graph.outputs and _leads_to_transpose(x):
            readers, restored = list(x.consumers), _transpose(_transpose(x, _TO_LAST), _TO_FIRST)
            for op in readers:
                op.set_input(op.inputs.index(x), restored)
    for op in graph.ops():
        if not op.alive or len(op.outputs) != 1 or len(op.output.shape) != 4 or op.output.quantization:
            continue
        between = _before(op.output, _TO_LAST)
        if original := _before(between, _TO_FIRST) if between else _before(op.output, _UNCHANGED):
            graph.replace(op.output, original)
        elif (inputs := _inputs_with_channels_last(op)) is not None:
            early = op.copy(inputs, op.output.like(shape=[op.output.shape[axis] for axis in _TO_LAST]))
            if op.kind == "CONCATENATION":
                early.options["axis"] = _TO_FIRST[op.options["axis"]]
            graph.replace(op.output, _transpose(early.output, _TO_FIRST))


def _transpose(x: Tensor, order: tuple[int, ...]) -> Tensor:
    return Op("TRANSPOSE", [x, constant(order, np.int32)], [x.like(shape=[x.shape[axis] for axis in order])]).output


def _leads_to_transpose(x: Tensor) -> bool:
    """Whether an input has its channels first, so that it is best transposed at once."""
    reached, seen = [x], {x}
    for tensor in reached:
        for op in (op for op in tensor.consumers if op.outputs and op.output not in seen):
            if _before(op.output, _TO_LAST):
                return True
            if op.kind in _PASSED:
                reached.append(op.output)
                seen.add(op.output)
    return False


def _before(tensor: Tensor, order: tuple[int, ...]) -> Tensor | None:
    op = tensor.made_by("TRANSPOSE")
    return op[0] if op and op[1].data is not None and np.array_equal(op[1].data, order) else None


def _inputs_with_channels_last(op: Op) -> list[Tensor] | None:
    if op.kind not in _PASSED or not variables(op):
        return None
    originals = {x: original for x in variables(op) if (original := _before(x, _TO_FIRST))}
    if len(originals) < len(variables(op)):
        return None
    if op.kind in PADS:
        return [originals[op[0]], constant(op[1].value[list(_TO_LAST)]), *filter(None, op.inputs[2:])]
    return [originals.get(x) or _transposed_constant(x) for x in filter(None, op.inputs)]


def _transposed_constant(tensor: Tensor) -> Tensor:
    if not tensor.shape:
        return tensor
    return constant(tensor.value.reshape(*[1] * (4 - len(tensor.shape)), *tensor.value.shape).transpose(_TO_LAST))
