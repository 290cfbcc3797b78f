"""Turns a channels-first Keras or .tflite model's inputs and outputs. The new transposes cancel the model's own."""

from collections.abc import Sequence
from dataclasses import replace

from bnnconv.analysis.layout import PADS
from bnnconv.frontend.source import Observed, Source
from bnnconv.graph import Op, Tensor, constant
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.spec.bits import Array

_TO_FIRST, _TO_LAST = (0, 3, 1, 2), (0, 2, 3, 1)
_KEEP_AXES = (*ELEMENTWISE, *PADS, "CONCATENATION", "STRIDED_SLICE")


def turn_images(source: Source) -> None:
    graph, original = source.model.main, source.original
    inputs = [at for at, x in enumerate(graph.inputs) if _has_channels_first(x, is_input=True)]
    outputs = [at for at, y in enumerate(graph.outputs) if _has_channels_first(y, is_input=False)]
    for at in inputs:
        old = graph.inputs[at]
        graph.inputs[at] = new = old.like(shape=[old.shape[axis] for axis in _TO_LAST])
        graph.replace(old, _transposed(new, _TO_FIRST))
    for at in outputs:
        graph.outputs[at] = _transposed(graph.outputs[at], _TO_LAST)
    if original:

        def turned(arrays: Sequence[Array]) -> Observed:
            seen = original(_turned(arrays, inputs, _TO_FIRST))
            return replace(seen, outputs=_turned(seen.outputs, outputs, _TO_LAST))

        source.original = turned


def _has_channels_first(image: Tensor, is_input: bool) -> bool:
    """TensorFlow puts a pair of transposes round each layer of such a model."""
    reached = [image] * (len(image.shape) == 4)
    for tensor in reached:
        for op in tensor.consumers if is_input else filter(None, [tensor.producer]):
            if op.kind == "TRANSPOSE" and op[1].data is not None:
                return tuple(op[1].data) == (_TO_LAST if is_input else _TO_FIRST)
            if op.kind in _KEEP_AXES:
                reached += [x for x in (op.outputs if is_input else op.inputs) if x and x not in reached]
    return False


def _transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    return Op("TRANSPOSE", [x, constant(order, "int32")], [x.like(shape=[x.shape[axis] for axis in order])]).output


def _turned(arrays: Sequence[Array], positions: Sequence[int], order: Sequence[int]) -> list[Array]:
    return [x.transpose(order) if at in positions else x for at, x in enumerate(arrays)]
