"""An ONNX tensor as the graph holds it, in whichever layout costs nothing.

A transpose only relabels the axes, and a flatten only notes the order in which it leaves the features. Data moves when
an op needs a layout that the tensor does not have, which between the layers of a convolutional network is never.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from bnnconv.analysis.layout import RESHAPES
from bnnconv.frontend.onnx import sizes
from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.sizes import NeedsSize, Open, Size, Sizes, stored_shape
from bnnconv.graph import Op, Tensor, build, constant
from bnnconv.spec.bits import Array

Axes = tuple[int, ...]

_UFUNCS = {
    "absolute": "ABS",
    "add": "ADD",
    "ceil": "CEIL",
    "cos": "COS",
    "divide": "DIV",
    "exp": "EXP",
    "floor": "FLOOR",
    "log": "LOG",
    "maximum": "MAXIMUM",
    "minimum": "MINIMUM",
    "multiply": "MUL",
    "negative": "NEG",
    "power": "POW",
    "rint": "ROUND",
    "sign": "SIGN",
    "sin": "SIN",
    "sqrt": "SQRT",
    "square": "SQUARE",
    "subtract": "SUB",
    "tanh": "TANH",
}
_PREDICATES = ("equal", "not_equal", "greater", "greater_equal", "less", "less_equal")
_LOGICAL = ("logical_and", "logical_not", "logical_or")
_IDENTITIES = {"ADD": 0, "SUB": 0, "MUL": 1, "DIV": 1}
_TAKE_INTEGERS = ("ADD", "SUB", "MUL", "NEG", "MAXIMUM", "MINIMUM", "SELECT_V2", "FLOOR_DIV", "FLOOR_MOD")


def channels_last(rank: int) -> Axes:
    return (0, *range(2, rank), 1)[:rank]


def held_as(dtype: DTypeLike) -> np.dtype[Any]:
    """Narrow integers are held as floats: builtins would take them for quantised, and passes reason in float."""
    dtype = np.dtype(dtype)
    if dtype.name in ("float32", "int32", "int64", "bool"):
        return dtype
    if dtype.name in ("int4", "uint4", "int8", "uint8", "int16", "uint16"):
        return np.dtype(np.float32)
    raise Unsupported(f"it works on {dtype.name}")


@dataclass(frozen=True, eq=False)
class Value(NDArrayOperatorsMixin):
    """A tensor that depends on the input. NumPy's operators, ufuncs and `where` build ops on it."""

    tensor: Tensor
    shape: Sizes  # the source's
    dtype: np.dtype[Any]  # the source's
    axes: Axes  # the source's axis that each of the tensor's holds
    order: Array | None = None  # the source's index of each entry on the tensor's last axis, if they are shuffled

    @staticmethod
    def plain(tensor: Tensor, shape: Sequence[Size]) -> "Value":
        return Value(tensor, tuple(shape), tensor.dtype, tuple(range(len(shape))))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def then(
        self,
        kind: str,
        *operands: Any,
        shape: Sequence[Size | None] | None = None,
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> "Value":
        """Apply a builtin that keeps the layout. `shape` is in the source's order, with None for a new open size."""
        shape = self.shape if shape is None else shape
        stored = [size if isinstance(size := shape[axis], int) else None for axis in self.axes]
        y = emit(kind, [self.tensor, *operands], self.tensor.like(dtype=dtype, shape=stored), options)
        return replace(self.holding(y, shape), dtype=self.dtype if dtype is None else y.dtype)

    def holding(self, tensor: Tensor, shape: Sequence[Size | None]) -> "Value":
        """Return another tensor of the same layout."""
        filled = (Open.of(tensor, self.axes.index(axis)) if size is None else size for axis, size in enumerate(shape))
        return replace(self, tensor=tensor, shape=tuple(filled))

    def laid_out(self, axes: Sequence[int], order: Array | None = None) -> "Value":
        """Return the same value, held in the given way."""
        axes, x = tuple(axes), self
        if axes[-1:] != x.axes[-1:] or not _same(order, x.order):
            x = x._reordered(None)
        if axes != x.axes:
            moved = _transposed(x.tensor, [x.axes.index(axis) for axis in axes], [x.shape[axis] for axis in axes])
            x = replace(x, tensor=moved, axes=axes)
        return x._reordered(order)

    def with_last(self, axis: int) -> "Value":
        """Hold one axis last, and leave the rest as it is."""
        axis %= self.ndim
        return self if self.axes[-1] == axis else self.laid_out([*(x for x in self.axes if x != axis), axis])

    def with_channels_last(self) -> "Value":
        axes = channels_last(self.ndim)
        return self.laid_out(axes, self.order if self.axes[-1:] == axes[-1:] else None)

    def beside_channels(self, axis: int) -> "Value":
        """Hold an axis of size 1 next to the last, if it is there in the source: a reshape may join the two."""
        if self.shape[axis] != 1 or abs(axis - self.axes[-1]) != 1 or axis == 0:
            return self
        return self.laid_out([*(x for x in self.axes[:-1] if x != axis), axis, self.axes[-1]], self.order)

    def in_source_layout(self) -> "Value":
        return self.laid_out(range(self.ndim))

    def unshuffled(self, axes: Sequence[int]) -> "Value":
        """Put the entries of these axes in the source's order."""
        return self._reordered(None) if self.axes and self.axes[-1] in axes else self

    def arranged(self, source: Array) -> Array:
        """Lay out an array of the same rank as this value is."""
        array = source.transpose(self.axes)
        return array if self.order is None or array.shape[-1] == 1 else array[..., self.order]

    def transpose(self, perm: Sequence[int]) -> "Value":
        shape = tuple(self.shape[axis] for axis in perm)
        return replace(self, shape=shape, axes=tuple(list(perm).index(axis) for axis in self.axes))

    def reshape(self, shape: Sequence[Size]) -> "Value":
        shape = tuple(shape)
        if shape == self.shape:
            return self
        if sizes.product(shape) != sizes.product(self.shape):
            if None in stored_shape([*shape, *self.shape]):
                raise NeedsSize
            raise Unsupported(f"it reshapes {list(self.shape)} to {list(shape)}")
        held = self if _layout_after_reshape(self, shape) else self._reordered(None)
        if not (layout := _layout_after_reshape(held, shape)):
            held, layout = self.in_source_layout(), (tuple(range(len(shape))), None)
        return Value(_reshaped(held.tensor, [shape[axis] for axis in layout[0]]), shape, self.dtype, *layout)

    def astype(self, dtype: DTypeLike) -> "Value":
        dtype, x = np.dtype(dtype), self
        held = held_as(dtype)
        if held != dtype and not np.can_cast(x.dtype, dtype):  # truncate or wrap as the narrow type does
            if dtype.name not in ("int8", "uint8", "int16"):
                raise Unsupported(f"it casts to {dtype.name}")
            x = x.then("CAST", dtype=np.int32).then("CAST", dtype=dtype)
        return replace(x if x.tensor.dtype == held else x.then("CAST", dtype=held), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc.__name__ in (*_PREDICATES, *_LOGICAL):
            return elementwise(ufunc.__name__.upper(), *operands, dtype=bool)
        return elementwise(_UFUNCS[ufunc.__name__], *operands)

    def __array_function__(self, function: Callable[..., Any], types: Any, operands: Any, options: Any) -> Any:
        return elementwise("SELECT_V2", *operands) if function is np.where else NotImplemented

    def _reordered(self, order: Array | None) -> "Value":
        if _same(order, self.order):
            return self
        places = np.arange(self.tensor.channels) if self.order is None else np.argsort(self.order)
        chosen = (places if order is None else places[order]).astype(np.int32)
        return replace(self.then("GATHER", chosen, axis=self.ndim - 1), order=order)


@dataclass(frozen=True)
class Expanded:
    """A constant or a value that stands for its broadcast. Arithmetic has no need of the copies."""

    small: Any
    shape: Sizes

    @property
    def dtype(self) -> Any:
        return self.small.dtype

    def written_out(self, axes: Axes | None = None) -> Value:
        x: Value = with_rank(as_value(self.small), len(self.shape))
        for axis in (axis for axis, size in enumerate(self.shape) if size != 1 and x.ndim > 4):
            x = x.beside_channels(axis)
        x = x.laid_out(axes) if axes else x.unshuffled(x.axes)
        return x.then("BROADCAST_TO", sizes.at_run_time([self.shape[axis] for axis in x.axes]), shape=self.shape)


def as_value(x: Any) -> Value:
    if isinstance(x, Value | Expanded):
        return x if isinstance(x, Value) else x.written_out()
    return replace(Value.plain(constant(fixed(x), held_as(x.dtype)), x.shape), dtype=x.dtype)


def fixed(x: Any) -> Array:
    """Return an operand that must be constant."""
    if isinstance(x, Value | Expanded):
        raise Unsupported("an operand that must be constant is computed as the model runs")
    if (array := np.asarray(x)).dtype == object:
        raise NeedsSize
    return array


def integers(x: Any) -> list[int]:
    return [int(value) for value in fixed(x).ravel()]


def axes_of(x: Value, axes: Any) -> list[int]:
    chosen = integers(axes)
    if not all(-x.ndim <= axis < x.ndim for axis in chosen) or len({axis % x.ndim for axis in chosen}) < len(chosen):
        raise Unsupported(f"it names the axes {chosen} of a tensor of rank {x.ndim}")
    return [axis % x.ndim for axis in chosen]


def with_rank(x: Any, rank: int) -> Any:
    return x.reshape((1,) * (rank - x.ndim) + tuple(x.shape))


def leader(values: Sequence[Value]) -> Value:
    """Choose the operand whose layout the others take: the largest, and among those one that a layer has set."""
    return max(values, key=lambda x: (sum(size != 1 for size in x.shape), x.axes != tuple(range(x.ndim))))


def elementwise(kind: str, *operands: Any, dtype: DTypeLike | None = None, **options: Any) -> Value:
    """Apply a builtin that broadcasts, to values, arrays and Python's numbers."""
    data = operands[kind == "SELECT_V2" :]
    source_type = np.dtype(next((x.dtype for x in sorted(data, key=_is_constant) if hasattr(x, "dtype")), np.float32))
    if dtype is None and source_type.kind != "f" and kind not in _TAKE_INTEGERS:
        raise Unsupported(f"it works on {source_type.name}")
    if source_type != held_as(source_type) and kind in _IDENTITIES:
        raise Unsupported(f"it does arithmetic in {source_type.name}, which wraps around")
    operands = tuple(fixed(x) if _is_constant(x) else x for x in operands)
    shape = sizes.broadcast(*(x.shape for x in operands))
    operands = tuple(with_rank(x, len(shape)) for x in operands)
    values = [x for x in operands if isinstance(x, Value)]
    lead, spanned = leader(values), sizes.broadcast(*(x.shape for x in values))
    has_constant = kind in _IDENTITIES and _is_constant(operands[1])
    if has_constant and shape == spanned and (operands[1] == _IDENTITIES[kind]).all():
        return lead

    def held(position: int, x: Any) -> Tensor:
        if isinstance(x, Value):
            return x.laid_out(lead.axes, None if x.ndim and x.shape[lead.axes[-1]] == 1 else lead.order).tensor
        array = lead.arranged(_without_copies(x, spanned))
        is_condition = kind == "SELECT_V2" and position == 0
        array = array.astype(bool if is_condition else held_as(source_type))
        return constant(array.reshape(array.shape[next((i for i, n in enumerate(array.shape) if n > 1), len(shape)) :]))

    inputs = [held(*entry) for entry in enumerate(operands)]
    if kind in ("ADD", "MUL", "MAXIMUM", "MINIMUM"):
        inputs.sort(key=lambda x: x.data is not None)
    output = Tensor("", dtype or held_as(source_type), stored_shape([shape[axis] for axis in lead.axes]))
    return Value(emit(kind, inputs, output, options), shape, np.dtype(dtype or source_type), lead.axes, lead.order)


def emit(kind: str, operands: Sequence[Any], output: Tensor, options: dict[str, Any] | None = None) -> Tensor:
    """Add a builtin, unless the graph has the same one: the terms of a straight-through estimator must be to cancel."""
    inputs = [x if isinstance(x, Tensor) else constant(x) for x in operands]
    for op in next((x.consumers for x in inputs if x.data is None), []):
        is_alike = (op.kind, op.options, op.output.dtype, len(op.inputs)) == (
            kind,
            options or {},
            output.dtype,
            len(inputs),
        )
        if is_alike and all(_same_tensor(op[index], x) for index, x in enumerate(inputs)):
            return op.output
    return Op(kind, inputs, [output], options).output


def _is_constant(x: Any) -> bool:
    return not isinstance(x, Value)


def _same(a: Array | None, b: Array | None) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def _same_tensor(a: Tensor, b: Tensor) -> bool:
    return a is b or (a.data is not None and _same(a.data, b.data))


def _without_copies(array: Array, spanned: Sizes) -> Array:
    """Undo a constant's broadcast along the axes that the other operands span."""
    for axis, size in enumerate(array.shape):
        if size > 1 and size == spanned[axis] and (array == (first := array.take([0], axis))).all():
            array = first
    return array


def _transposed(x: Tensor, perm: Sequence[int], shape: Sequence[Size]) -> Tensor:
    if x.data is not None:
        return constant(x.data.transpose(perm))
    if op := x.made_by("TRANSPOSE"):
        x, perm = op[0], op[1].value[list(perm)].tolist()
    if (moved := [axis for axis in perm if x.shape[axis] != 1]) == sorted(moved):
        return _reshaped(x, shape)
    return emit("TRANSPOSE", [x, np.array(perm, np.int32)], x.like(shape=stored_shape(shape)))


def _reshaped(x: Tensor, shape: Sequence[Size]) -> Tensor:
    stored = stored_shape(shape)
    if x.data is not None:
        return constant(x.data.reshape([sizes.known(size) for size in shape]))
    if stored.count(None) <= 1:
        while x.shape != stored and (op := x.made_by(*RESHAPES)):
            x = op[0]
        target = np.array([size or -1 for size in stored], np.int32)
        return x if x.shape == stored else emit("RESHAPE", [x, target], x.like(shape=stored))
    # Equal patterns of open and known sizes could still hide a reshape, unless each open size is one axis's own.
    if build.differ_by_unit_axes(x.shape, stored) and all(
        isinstance(n, int) or len(n.axes) == n.factor == 1 for n in shape
    ):
        return build.reshape(x, stored)
    return emit("RESHAPE", [x, sizes.at_run_time(shape)], x.like(shape=stored))


def _layout_after_reshape(x: Value, shape: Sizes) -> tuple[Axes, Array | None] | None:
    """Return the axes and the order in which a plain reshape of the held tensor would leave the result, if any."""
    held = [axis for axis in x.axes if x.shape[axis] != 1]
    placed: dict[int, list[int]] = {}
    order = None
    for before, after in _matching_runs(x.shape, shape):
        places = [held.index(axis) for axis in before]
        first, is_last = min(places), max(places) == len(held) - 1
        if places != list(range(first, first + len(places))) or (is_last and x.order is not None):
            run = [size or 0 for size in stored_shape([x.shape[axis] for axis in before])]
            if not is_last or first + len(places) != len(held) or len(after) > 1 or 0 in run:
                return None
            indices = np.arange(np.prod(run)).reshape(run).transpose(np.argsort(places))
            order = (indices if x.order is None else indices[..., x.order]).ravel()
        placed[first] = after
    axes = [axis for first in sorted(placed) for axis in placed[first]]
    # Axes of size 1 go next to the batch, so that the channels stay last.
    at = int(axes[:1] == [0] and (len(axes) > 1 or order is None))
    return (*axes[:at], *(axis for axis, size in enumerate(shape) if size == 1), *axes[at:]), order


def _matching_runs(a: Sizes, b: Sizes) -> list[tuple[list[int], list[int]]]:
    """Pair the shortest runs of axes that hold the same elements. Axes of size 1 are left out."""
    axes = [[axis for axis, size in enumerate(shape) if size != 1] for shape in (a, b)]
    totals = [
        list(accumulate((shape[axis] for axis in chosen), lambda m, n: m * n, initial=sizes.product([])))
        for shape, chosen in zip((a, b), axes, strict=True)
    ]
    cuts = [(i, totals[1].index(total)) for i, total in enumerate(totals[0]) if total in totals[1]]
    return [(axes[0][i:k], axes[1][j:m]) for (i, j), (k, m) in pairwise(cuts)]
