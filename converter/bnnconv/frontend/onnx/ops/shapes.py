"""The arithmetic that exporters do on shapes, where a size is open."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bnnconv.frontend.onnx import reference, sizes
from bnnconv.frontend.onnx.files import array_of
from bnnconv.frontend.onnx.nodes import Node
from bnnconv.frontend.onnx.ops.rearranging import expand
from bnnconv.frontend.onnx.sizes import NeedsSize
from bnnconv.spec.bits import Array

# The inputs whose entries an op picks from.
_PICKS = dict.fromkeys(("Gather", "Reshape", "Slice", "Split", "Squeeze", "Unsqueeze"), slice(1))
_PICKS |= {"Concat": slice(None), "Where": slice(1, 3)}


def _shape(x: Any, start: int = 0, end: int | None = None) -> Array:
    return sizes.as_array(x.shape[start:end])


# These need only their input's shape.
QUERIES: dict[str, Callable[..., Array]] = {
    "Shape": _shape,
    "Size": lambda x: sizes.as_array(sizes.product(x.shape)),
}


def on_open_sizes(node: Node, known: Mapping[str, Any]) -> list[Any]:
    """Run a node that reads only constants and sizes."""
    if node.kind in _OTHERS:
        return [reference.call(_OTHERS[node.kind], node, [known.get(name) for name in node.proto.input])]
    data = node.proto.input[_PICKS.get(node.kind, slice(0))]
    if any(sizes.has_open(known[name]) for name in node.reads if name not in data):
        raise NeedsSize
    # The op runs on the entries' places in one list.
    entries: list[Any] = []
    places = {name: known[name] for name in node.reads}
    for name in data:
        places[name] = len(entries) + np.arange(known[name].size).reshape(known[name].shape)
        entries += known[name].ravel().tolist()
    return [sizes.as_array(np.array(entries, object)[chosen]) for chosen in reference.run(node, places)]


def _entrywise(function: Callable[[Any, Any], Any]) -> Callable[[Array, Array], Array]:
    return lambda a, b: sizes.as_array(np.frompyfunc(function, 2, 1)(a, b))


def _cast(x: Array, to: int) -> Array:
    if to not in (6, 7):  # int32 and int64
        raise NeedsSize
    return x


def _product(x: Array, axes: Any = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Array:
    if x.ndim != 1 or noop_with_empty_axes:
        raise NeedsSize
    return sizes.as_array(sizes.product(x.tolist())).reshape([1] * keepdims)


def _filled(shape: Array, value: Any = None) -> Any:
    return expand(np.zeros((), np.float32) if value is None else array_of(value).reshape(()), shape)


_OTHERS: dict[str, Callable[..., Any]] = {
    "Cast": _cast,
    "ConstantOfShape": _filled,
    "Div": _entrywise(sizes.quotient),
    "Equal": lambda a, b: _entrywise(sizes.is_equal)(a, b).astype(bool),
    "Expand": expand,
    "Identity": lambda x: x,
    "Mul": _entrywise(lambda a, b: a * b),
    "ReduceProd": _product,
}
