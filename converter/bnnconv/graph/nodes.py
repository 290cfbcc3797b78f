"""Tensors, ops and graphs, linked by reference rather than by index."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bnnconv.errors import ConversionError
from bnnconv.spec import ops
from bnnconv.spec.bits import Array
from bnnconv.spec.records import Shape

__all__ = ["Graph", "Op", "Quantization", "Refusal", "Shape", "Tensor", "constant"]


@dataclass(frozen=True, eq=False)
class Quantization:
    """`real = scale * (stored - zero_point)`, with one entry in all or one for each index of `axis`."""

    scale: Array
    zero_point: Array
    axis: int = 0

    @staticmethod
    def of(scale: ArrayLike, zero_point: ArrayLike = 0, axis: int = 0) -> Quantization:
        scales = np.atleast_1d(np.asarray(scale, np.float32))
        return Quantization(scales, np.broadcast_to(zero_point, scales.shape).astype(np.int64), axis)


class Tensor:
    def __init__(
        self,
        name: str,
        dtype: DTypeLike,
        shape: Iterable[int | None],
        data: Array | None = None,
        quantization: Quantization | None = None,
    ) -> None:
        self.name = name
        self.dtype = np.dtype(dtype)
        self.shape: Shape = tuple(None if size is None else int(size) for size in shape)
        self.data = data
        self.quantization = quantization
        self.producer: Op | None = None
        self.consumers: list[Op] = []  # once for each use
        self.stored: Any = None  # the schema's TensorT, for what no pass looks at

    @property
    def channels(self) -> int:
        """The size of the last axis, or 0 if that is unknown."""
        return (self.shape[-1] or 0) if self.shape else 0

    @property
    def has_rank(self) -> bool:
        """A file gives a tensor of unknown rank a scalar's shape."""
        return bool(self.shape) or self.data is not None or bool(self.stored and self.stored.hasRank)

    @property
    def is_state(self) -> bool:
        """Whether a recurrent builtin keeps its state here."""
        return bool(self.stored and self.stored.isVariable)

    @property
    def value(self) -> Array:
        """The data of a tensor that must be constant."""
        if self.data is None:
            raise ConversionError(f"tensor {self.name!r} should be a constant")
        return self.data

    def made_by(self, *kinds: str) -> Op | None:
        return self.producer if self.producer and self.producer.kind in kinds else None

    def of_layer(self, name: str) -> Tensor:
        """Mark this tensor as the work of a layer, and return it."""
        if self.producer:
            self.producer.layer = name
        self.name = name
        return self

    def like(self, *, dtype: DTypeLike | None = None, shape: Iterable[int | None] | None = None) -> Tensor:
        """Return a new, unconnected tensor that differs from this one as given."""
        new_shape = self.shape if shape is None else shape
        if dtype is None:
            return Tensor(self.name, self.dtype, new_shape, quantization=self.quantization)
        return Tensor(self.name, dtype, new_shape)

    def unlinked(self) -> Tensor:
        twin = copy.copy(self)
        twin.producer, twin.consumers = None, []
        return twin

    def __repr__(self) -> str:
        return f"{'const ' if self.data is not None else ''}{self.dtype}{list(self.shape)}"


def constant(value: ArrayLike, dtype: DTypeLike | None = None, quantization: Quantization | None = None) -> Tensor:
    data = np.asarray(value, dtype)
    return Tensor("", data.dtype, data.shape, data, quantization)


@dataclass(frozen=True)
class Refusal:
    """Why a layer is not binary. The pass that decides so leaves this on the op, for the report."""

    reason: str
    is_quantized: bool = False  # by its values, so that its author would expect it to be binary
    # Whether a quantiser that the layer declares on its input, or on its weights, would mean the same.
    blames_input: bool = True
    blames_weights: bool = True


class Op:
    """`kind` is a builtin's name, such as "ADD", or a custom op's. Creating an op links it to its tensors.

    A builtin's `options` use the schema's field names, and a custom op's its FlexBuffers keys.
    """

    def __init__(
        self,
        kind: str,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor],
        options: dict[str, Any] | None = None,
    ) -> None:
        self.kind = kind
        self.inputs: list[Tensor | None] = []
        self.outputs = list(outputs)
        self.options = dict(options or {})
        self.layer = ""  # the name of the layer whose weights this op applies
        self.refusal: Refusal | None = None
        self.version = 1  # that the source asked of a builtin
        self.intermediates: list[Tensor] = []
        self.stored: Any = None  # the schema's OperatorT, for what no pass looks at
        self.alive = True
        for index, tensor in enumerate(inputs):
            self.set_input(index, tensor)
        for output in outputs:
            output.producer = self

    @property
    def output(self) -> Tensor:
        """The first. An op on variables may have none, and then gives a tensor of no type, which no pass wants."""
        return self.outputs[0] if self.outputs else Tensor("", object, ())

    def get(self, key: int | str) -> Tensor | None:
        """Return an optional input, by position or, for our ops, by name."""
        index = self._position(key)
        return self.inputs[index] if index < len(self.inputs) else None

    def __getitem__(self, key: int | str) -> Tensor:
        """Return a required input."""
        if (tensor := self.get(key)) is None:
            raise ConversionError(f"{self.kind} {self.output.name!r} lacks its input {key}")
        return tensor

    def set_input(self, key: int | str, tensor: Tensor | None) -> None:
        index = self._position(key)
        self.inputs += [None] * (index + 1 - len(self.inputs))
        if old := self.inputs[index]:
            old.consumers.remove(self)
        self.inputs[index] = tensor
        if tensor:
            tensor.consumers.append(self)

    def copy(self, inputs: Sequence[Tensor | None], output: Tensor) -> Op:
        """Return the same operation on other tensors."""
        twin = Op(self.kind, inputs, [output], self.options)
        twin.layer, twin.refusal, twin.version, twin.stored = self.layer, self.refusal, self.version, self.stored
        return twin

    def on(self, tensors: Mapping[Tensor, Tensor]) -> Op:
        """Return the same operation on a stand-in for each of its tensors."""
        twin = copy.copy(self)
        twin.inputs, twin.outputs, twin.options = [], [tensors[y] for y in self.outputs], dict(self.options)
        for index, x in enumerate(self.inputs):
            twin.set_input(index, x and tensors[x])
        for y in twin.outputs:
            y.producer = twin
        return twin

    def _position(self, key: int | str) -> int:
        return key if isinstance(key, int) else ops.RECORDS[self.kind].input_names.index(key)

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.inputs))}) -> {', '.join(map(repr, self.outputs))}"


class Graph:
    """The ops that the outputs depend on. Nothing else lists them, so a rewrite only relinks tensors."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], name: str = "main") -> None:
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.name = name
        self.effects: list[Op] = []  # ops on variables, which run in this order, used or not

    def ops(self) -> list[Op]:
        """Return the ops in an order in which they can run."""
        ordered: list[Op] = []
        done: dict[Op, bool] = {}
        stack = [op for op in reversed([*self.effects, *(t.producer for t in self.outputs)]) if op]
        while stack:
            op = stack[-1]
            if op in done:
                stack.pop()
                if not done[op]:
                    done[op] = True
                    ordered.append(op)
                continue
            done[op] = False
            for tensor in reversed(op.inputs):
                if tensor and tensor.producer:
                    if done.get(tensor.producer) is False:
                        raise ConversionError(f"the graph has a cycle through {tensor.name!r}")
                    stack.append(tensor.producer)
        return ordered

    def only_consumer(self, tensor: Tensor) -> Op | None:
        """Return the op that reads `tensor`, if nothing else does and it is no output."""
        readers = set(tensor.consumers)
        return readers.pop() if len(readers) == 1 and tensor not in self.outputs else None

    def replace(self, old: Tensor, new: Tensor) -> None:
        """Let everything that reads `old` read `new`, which must not itself depend on `old`."""
        for op in list(old.consumers):
            op.set_input(op.inputs.index(old), new)
        if old in self.outputs:
            if new in self.inputs or new in self.outputs:  # each has a name of its own to keep
                shape = constant([size or -1 for size in new.shape], np.int32)
                if new.shape.count(None) > 1:
                    shape = Op("SHAPE", [new], [Tensor("", np.int32, shape.shape)], {"outType": 2}).output
                new = Op("RESHAPE", [new, shape], [new.like()]).output
            new.name = old.name
            self.outputs = [new if tensor is old else tensor for tensor in self.outputs]
        self.release(old)

    def rewire(self, op: Op, key: int | str, tensor: Tensor | None) -> None:
        """Change one input of an op."""
        old = op.get(key)
        op.set_input(key, tensor)
        if old:
            self.release(old)

    def release(self, tensor: Tensor) -> None:
        """Unlink the ops that only `tensor` kept in use, so that `consumers` stays true."""
        stack = [tensor]
        while stack:
            op = stack.pop().producer
            if not op or not op.alive or op in self.effects:
                continue
            if any(output.consumers or output in self.outputs for output in op.outputs):
                continue
            op.alive = False
            for source in filter(None, op.inputs):
                source.consumers.remove(op)
                stack.append(source)
