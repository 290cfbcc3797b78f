"""Sizes that stay open until the model runs, and products of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.graph import Op, Shape, Tensor, build, constant
from bnnconv.spec.bits import Array


class NeedsSize(Unsupported):
    def __init__(self) -> None:
        super().__init__("it needs a size that the model leaves open; export it with that size fixed")


@dataclass(frozen=True)
class Open:
    """`factor` times the sizes of some tensors' axes."""

    axes: frozenset[tuple[Tensor, int]]
    factor: int = 1

    @staticmethod
    def of(tensor: Tensor, axis: int) -> "Open":
        return Open(frozenset([(tensor, axis)]))

    def __mul__(self, other: "Size") -> "Size":
        axes, factor = _parts(other)
        if self.axes & axes or factor < 0:
            raise NeedsSize
        return Open(self.axes | axes, self.factor * factor) if factor else 0

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return "any"


Size = int | Open
Sizes = tuple[Size, ...]


def _parts(size: Size) -> tuple[frozenset[tuple[Tensor, int]], int]:
    if size != (size if isinstance(size, Open) else int(size)):  # a fraction, from arithmetic in floats
        raise NeedsSize
    return (size.axes, size.factor) if isinstance(size, Open) else (frozenset(), int(size))


def product(sizes: Sequence[Size]) -> Size:
    total: Size = 1
    for size in sizes:
        total = total * size
    return total


def quotient(total: Size, part: Size) -> Size:
    (axes, factor), (part_axes, part_factor) = _parts(total), _parts(part)
    if not part_factor or ((axes or part_axes) and (factor % part_factor or not part_axes <= axes)):
        raise NeedsSize
    return Open(axes - part_axes, factor // part_factor) if axes - part_axes else int(factor / part_factor)


def known(size: Size) -> int:
    if isinstance(size, Open):
        raise NeedsSize
    return size


def stored_shape(sizes: Sequence[Size]) -> Shape:
    return tuple(None if isinstance(size, Open) else size for size in sizes)


def broadcast(*shapes: Sequence[Size]) -> Sizes:
    """Two open sizes are taken to be equal."""
    rank = max(map(len, shapes))
    result = []
    for sizes in zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in shapes), strict=True):
        fixed = {size for size in sizes if isinstance(size, int) and size != 1}
        if len(fixed) > 1:
            raise Unsupported(f"the shapes {' and '.join(str(list(shape)) for shape in shapes)} do not broadcast")
        result.append(fixed.pop() if fixed else next((size for size in sizes if size != 1), 1))
    return tuple(result)


def as_array(sizes: Any) -> Array:
    """An array of objects stands for int64 values of which some are open."""
    array = np.array(sizes, object)
    return array if has_open(array) else array.astype(np.int64)


def has_open(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object and any(isinstance(size, Open) for size in x.flat)


def is_equal(a: Size, b: Size) -> bool:
    """An open size is positive, and that is all that is known of it."""
    if a != b and any(isinstance(x, Open) for x in (a, b)) and all(isinstance(x, Open) or x > 0 for x in (a, b)):
        raise NeedsSize
    return a == b


def at_run_time(sizes: Sequence[Size]) -> Tensor:
    """Build an int32 vector of the sizes."""
    if None not in stored_shape(sizes):
        return constant([known(size) for size in sizes], np.int32)
    return build.concatenate([_one_at_run_time(size) for size in sizes], 0)


def _one_at_run_time(size: Size) -> Tensor:
    axes, factor = _parts(size)
    result = constant([factor], np.int32)
    for x, axis in sorted(axes, key=lambda entry: (entry[0].name, entry[1])):
        shape = Op("SHAPE", [x], [Tensor("", np.int32, [len(x.shape)])], {"outType": 2}).output
        bounds = [constant([value], np.int32) for value in (axis, axis + 1, 1)]
        one = Op("STRIDED_SLICE", [shape, *bounds], [shape.like(shape=[1])]).output
        result = one if result.data is not None and factor == 1 else build.elementwise("MUL", one, result)
    return result
