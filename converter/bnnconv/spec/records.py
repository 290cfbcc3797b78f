"""The form of an op's record, and how a use of the op is held to it."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bnnconv.spec.bits import Array

Shape = tuple[int | None, ...]  # None is an open axis

MAX_CHANNELS = 1 << 24
MAX_PLANES = 3  # of bits, whose signs add up to a ternary or 2-bit value
MAX_WINDOW = 1 << 16  # of a window's side, a stride, a dilation or a padding


class Violation(Exception):
    """An op breaks its record. Whoever asked for the check knows whose fault that is."""


def need(condition: object, otherwise: str) -> None:
    if not condition:
        raise Violation(otherwise)


def can_be_equal(a: Sequence[int | None], b: Sequence[int | None]) -> bool:
    return len(a) == len(b) and all(m is None or n is None or m == n for m, n in zip(a, b, strict=True))


class Operand(Protocol):
    dtype: np.dtype[Any]
    shape: Shape
    data: Array | None  # of a constant


@dataclass(frozen=True)
class Use:
    """One op in a graph, as a record's rules see it."""

    inputs: Mapping[str, Operand]  # those that are present
    options: Mapping[str, Any]  # with the defaults filled in
    output: Operand

    @property
    def x(self) -> Operand:
        return self.inputs["input"]


@dataclass(frozen=True)
class Input:
    name: str
    types: str  # NumPy's names, between spaces
    shape: Callable[[Use], Shape] | None = None
    optional: bool = False
    constant: bool = True
    since: int = 1  # the format version that added it


@dataclass(frozen=True)
class Option:
    default: float | None  # None if it is required
    low: float = -math.inf
    high: float = math.inf  # an option with bounds is a whole number
    since: int = 1


@dataclass(frozen=True)
class Record:
    name: str
    inputs: tuple[Input, ...]
    output_types: str
    output_shape: Callable[[Use], Shape]  # also checks what the other fields cannot say
    options: Mapping[str, Option] = field(default_factory=dict)
    # Takes the inputs by name, the options, and the output's type, scale and zero point.
    reference: Callable[..., Array] | None = None
    # For an op that sums floats: the same, but gives the outputs with all rounding pushed down, and up.
    limits: Callable[..., tuple[Array, Array]] | None = None
    since: int | None = 1  # the format version that added it; None for another engine's op
    macs: Callable[[Use], int] | None = None  # multiply-accumulates, if it applies a layer's weights
    is_binary: bool = False  # those are products of bits

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(x.name for x in self.inputs)

    def use(self, inputs: Sequence[Operand | None], options: Mapping[str, Any], output: Operand) -> Use:
        defaults = {name: option.default for name, option in self.options.items() if option.default is not None}
        present = {name: x for name, x in zip(self.input_names, inputs, strict=False) if x is not None}
        return Use(present, defaults | dict(options), output)

    def lowest_version(self, inputs: Sequence[object], options: Mapping[str, Any]) -> int:
        """Return the first format version that can express such an op."""
        given = (record.since for record, x in zip(self.inputs, inputs, strict=False) if x is not None)
        chosen = (option.since for name, option in self.options.items() if name in options)
        return max(self.since or 1, *given, *chosen, 1)

    @property
    def newest_version(self) -> int:
        return self.lowest_version(self.inputs, self.options)

    def check(self, inputs: Sequence[Operand | None], options: Mapping[str, Any], output: Operand) -> None:
        """Raise a Violation that names what is wrong."""
        need(len(inputs) <= len(self.inputs), f"it has {len(inputs)} inputs, and takes at most {len(self.inputs)}")
        use = self.use(inputs, options, output)
        self._check_options(use.options)
        _check_type("output", output, self.output_types)
        for record in self.inputs:
            if x := use.inputs.get(record.name):
                _check_type(record.name, x, record.types)
                need(x.data is not None or not record.constant, f"{record.name!r} must be a constant")
                need(x.shape, f"{record.name!r} must have an axis")
            need(x or record.optional, f"input {record.name!r} is missing")
        shapes = [("output", output, self.output_shape(use))]
        shapes += [(x.name, use.inputs[x.name], x.shape(use)) for x in self.inputs if x.shape and x.name in use.inputs]
        for name, x, shape in shapes:
            need(can_be_equal(x.shape, shape), f"{name!r} has shape {list(x.shape)}, but must have {list(shape)}")

    def _check_options(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            need(name in self.options, f"option {name!r} is unknown")
            is_number = isinstance(value, int | float | np.number | np.bool_) and not math.isnan(value)
            need(is_number, f"option {name!r} is not a number")
            low, high = self.options[name].low, self.options[name].high
            need(value <= high, f"option {name} is {value}; the limit is {high}")
            need(value >= low, f"option {name} is {value}, but must be at least {low}")
            need(math.isinf(high) or value == int(value), f"option {name} is {value}, but must be a whole number")
        for name in self.options:
            need(name in options, f"option {name!r} is missing")


def _check_type(name: str, x: Operand, types: str) -> None:
    if x.dtype not in _dtypes(types):
        raise Violation(f"{name!r} must be {' or '.join(types.split())}, not {x.dtype}")


@functools.cache
def _dtypes(names: str) -> list[np.dtype[Any]]:
    return [np.dtype(name) for name in names.split()]
