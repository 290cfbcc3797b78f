"""Evaluates a graph's arithmetic on shapes for every input size at once.

An open axis is a polynomial in unknowns, each any whole number from 0 up. What holds of the polynomial therefore holds
of every input, where trying some sizes would prove nothing. A value that no polynomial gives is NaN.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bnnconv.graph import Op, Tensor
from bnnconv.graph.evaluate import activation_of, evaluate, evaluate_untyped
from bnnconv.spec.bits import Array

_MAX_CASES = 1024
_MAX_VALUES = 64  # a longer tensor holds no shape
_MAX_DEPTH = 100
_unknowns = itertools.count()


class Size:
    """A polynomial that is not constant. Arithmetic that cancels the unknowns gives a plain int."""

    def __init__(self, terms: Mapping[tuple[int, ...], int]) -> None:
        self.terms = dict(terms)  # each product of unknowns, with its factor

    @staticmethod
    def open(period: int = 1, first: int = 1) -> Size:
        """Any of `first`, `first + period`, and so on."""
        return Size({(next(_unknowns),): period, (): first})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Size) and self.terms == other.terms

    def __add__(self, other: Any) -> Any:
        return other if _is_nan(other) else _sum([*self.terms.items(), *_terms(other).items()])

    def __mul__(self, other: Any) -> Any:
        if _is_nan(other):
            return other
        return _sum([(tuple(sorted(a + b)), m * n) for a, m in self.terms.items() for b, n in _terms(other).items()])

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return other + -1 * self

    def __floordiv__(self, divisor: Any) -> Any:
        if isinstance(divisor, Size):  # known only for a whole multiple
            leading = max(divisor.terms)
            factor = self.terms.get(leading, 0) // divisor.terms[leading]
            return factor if divisor * factor == self else math.nan
        if _is_nan(divisor) or divisor < 1 or any(factor % divisor for term, factor in self.terms.items() if term):
            return math.nan
        return _sum([(term, factor // divisor) for term, factor in self.terms.items()])

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor


def _is_nan(value: Any) -> bool:
    return isinstance(value, float)


def _terms(value: Any) -> dict[tuple[int, ...], int]:
    return value.terms if isinstance(value, Size) else {(): int(value)}


def _sum(terms: Sequence[tuple[tuple[int, ...], int]]) -> Any:
    total: Counter[tuple[int, ...]] = Counter()
    for term, factor in terms:
        total[term] += factor
    left = {term: factor for term, factor in total.items() if factor}
    return Size(left) if any(left) else total[()]


def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    """Return the smaller and the larger, if they are the same ones for every input."""
    for low, high in ((a, b), (b, a)):
        if not _is_nan(gap := high - low) and min(_terms(gap).values()) >= 0:
            return low, high
    return math.nan, math.nan


def _divided(a: Any, b: Any) -> Any:
    return a // b if isinstance(a, Size) or (not isinstance(b, Size) and b) else math.nan


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "ADD": lambda a, b: a + b,
    "SUB": lambda a, b: a - b,
    "MUL": lambda a, b: a * b,
    "NEG": lambda a: -1 * a,
    "FLOOR_DIV": _divided,
    "FLOOR_MOD": lambda a, b: a - _divided(a, b) * b,
    "MINIMUM": lambda a, b: _ordered(a, b)[0],
    "MAXIMUM": lambda a, b: _ordered(a, b)[1],
}
# These need only their first input's values moved, added or multiplied.
_ON_FIRST_INPUT = ("EXPAND_DIMS", "GATHER", "REDUCE_PROD", "RESHAPE", "STRIDED_SLICE", "SUM", "TRANSPOSE")


def open_shape(tensor: Tensor) -> list[Any]:
    return [Size.open() if size is None else size for size in tensor.shape]


def every_shape(tensor: Tensor, period: int) -> list[list[Any]]:
    """Return shapes that together stand for all of a tensor's, and can each be divided by `period`.

    There is one for each remainder of each open axis between the batch and the channels, or none if those are too many.
    """
    choices = [[size] for size in open_shape(tensor)]
    inner = [axis for axis in range(1, len(choices) - 1) if tensor.shape[axis] is None]
    if period ** len(inner) > _MAX_CASES:
        return []
    for axis in inner:
        choices[axis] = [Size.open(period, first) for first in range(1, period + 1)]
    return [list(shape) for shape in itertools.product(*choices)]


def known(values: Any) -> Array | None:
    """Return sizes as integers, if they are the same for every input."""
    array = np.asarray(values, object)
    return array.astype(np.int64) if all(isinstance(x, int | np.integer) for x in array.flat) else None


def evaluate_sizes(tensor: Tensor, shapes: Mapping[Tensor, Sequence[Any]] | None = None) -> Array | None:
    """Return an integer tensor as an array of ints, Sizes and NaNs. `shapes` gives some tensors theirs."""
    given, values = dict(shapes or {}), dict[Tensor, Array | None]()

    def visit(tensor: Tensor, depth: int) -> Array | None:
        op = tensor.producer
        if tensor.dtype not in (np.int32, np.int64) or tensor.quantization or depth > _MAX_DEPTH:
            return None
        if None in tensor.shape or math.prod(filter(None, tensor.shape)) > _MAX_VALUES:
            return None
        if op is None:
            return None if tensor.data is None else tensor.data.astype(object)
        if op.kind == "SHAPE":
            shape = given.setdefault(op[0], open_shape(op[0]))
            return np.array(shape, object) if op[0].has_rank and tensor.shape == (len(shape),) else None
        inputs = []
        for x in filter(None, op.inputs):
            if x not in values:
                values[x] = visit(x, depth + 1)
            if (value := values[x]) is None:
                return None
            inputs.append(value)
        return _apply(op, inputs)

    return visit(tensor, 0)


def _apply(op: Op, inputs: list[Array]) -> Array | None:
    if activation_of(op) or op.kind == "DIV":  # which rounds towards zero
        return None
    if op.kind in _ARITHMETIC:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.frompyfunc(_ARITHMETIC[op.kind], len(inputs), 1)(*inputs), object)
    numbers = [value for x in inputs if (value := known(x)) is not None]
    if op.kind in ("CAST", "CONCATENATION", "PACK"):
        result = evaluate_untyped(op, inputs)
    elif op.kind in _ON_FIRST_INPUT and all(x.data is not None for x in op.inputs[1:] if x):
        result = evaluate_untyped(op, [inputs[0], *(x.value for x in op.inputs[1:] if x)])
    else:
        is_plain = len(numbers) == len(inputs) and op.kind not in _ON_FIRST_INPUT
        result = evaluate(op, numbers) if is_plain else None
    return None if result is None else result.astype(object)
