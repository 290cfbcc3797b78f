"""Edits a TensorFlow graph as it is traced, where TensorFlow's converter would fail on it or change its meaning."""

from typing import Any

import numpy as np

from bnnconv.analysis.line import ROUNDING_OFFSET
from bnnconv.frontend.keras import fake_quantization, tf
from bnnconv.graph import Model

_LARGEST = np.finfo(np.float32).max  # which the converter would make of infinity


def barrier(x: Any) -> Any:
    """An identity that TensorFlow's converter neither drops nor fuses with anything."""
    return tf.minimum(x, _LARGEST)


def remove_barriers(model: Model) -> None:
    for graph in model.graphs:
        for op in graph.ops():
            for x, limit in (op.inputs, op.inputs[::-1]) if op.kind == "MINIMUM" else ():
                if op.alive and x and limit and limit.data is not None and not limit.shape and limit.data == _LARGEST:
                    graph.replace(op.output, x)


class Protector:
    """Call it after each layer, since a loop's or a branch's graph is closed by the time that tracing ends."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = {}  # how many of each graph's ops
        self._replacements: dict[Any, Any] = {}  # by op, for its output, which may gain readers later

    def __call__(self, layer_input: Any = None) -> None:
        graph = tf.compat.v1.get_default_graph()
        for op in graph.get_operations()[self._seen.get(graph, 0) :]:
            for index, x in enumerate(list(op.inputs)):
                if x.op in self._replacements:
                    op._update_input(index, self._replacements[x.op])
            if op.type == "TensorListReserve":
                _size_elements(op, layer_input)
            elif op.type in _EDITS and (replacement := _EDITS[op.type](op)) is not None:
                self._replacements[op] = replacement
        self._seen[graph] = graph.num_operations()


def is_edited(tensor: Any) -> bool:
    """Whether a Protector may put something else in this tensor's place."""
    return tf.is_symbolic_tensor(tensor) and tensor.op.type in _EDITS


def _restate_channels(op: Any) -> Any:
    """The converter forgets sizes that only Python knew. It keeps a reshape, which `fold_constants` then removes."""
    shape, y = op.outputs[0].shape, op.outputs[0]
    if op.type == "EnsureShape":
        y = op.inputs[0]  # TFLite has no such op
    elif tf.get_static_value(op.inputs[1]) is not None or (op.type == "Reshape" and not _has_minus_one(op.inputs[1])):
        return None
    if not shape.rank or shape.is_fully_defined() or shape[-1] is None:
        return None
    sizes = shape.as_list()
    if sizes.count(None) > 1:
        return tf.reshape(y, [*(tf.shape(y)[axis] for axis in range(len(sizes) - 1)), sizes[-1]])
    return tf.reshape(y, [-1 if size is None else size for size in sizes])


def _has_minus_one(target: Any) -> bool:
    return target.op.type == "Pack" and any(tf.get_static_value(size) == -1 for size in target.op.inputs)


def _keep_rounding(op: Any) -> Any:
    """Adding a large constant rounds, which it would not if it were merged with its neighbours."""
    values = [tf.get_static_value(x) if x.op.type == "Const" else None for x in op.inputs]
    is_large = [value is not None and value.size and np.abs(value).min() > ROUNDING_OFFSET for value in values]
    if op.outputs[0].dtype != tf.float32 or sum(is_large) != 1:
        return None
    other = is_large.index(False)
    op._update_input(other, barrier(op.inputs[other]))
    return barrier(op.outputs[0])


def _spell_out_fake_quantization(op: Any) -> Any:
    return barrier(fake_quantization.spelled_out(op, barrier(op.inputs[0])))


def _size_elements(reserve: Any, layer_input: Any) -> None:
    """The converter refuses a recurrent layer's list of results if the batch is open, unless it is computed."""
    sizes = tf.get_static_value(reserve.inputs[0])
    if tf.is_tensor(layer_input) and np.ndim(sizes) == 1 and len(sizes) and sizes[0] < 0 <= min(sizes[1:], default=0):
        reserve._update_input(0, tf.stack([tf.shape(layer_input)[0], *sizes[1:].tolist()]))


# Each returns what should be read in place of the op's output, if anything.
_EDITS = {
    **dict.fromkeys(("EnsureShape", "MirrorPad", "Pad", "PadV2", "Reshape"), _restate_channels),
    **dict.fromkeys(("Add", "AddV2", "Sub"), _keep_rounding),
    **dict.fromkeys(fake_quantization.OPS, _spell_out_fake_quantization),
}
