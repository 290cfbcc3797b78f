"""Runs of elementwise ops that make each channel of one tensor a function of the same channel of another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bnnconv.graph import Graph, Op, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE, evaluate
from bnnconv.spec.bits import Array

_MAX_LENGTH = 32  # bounds the walk up a residual trunk, which is elementwise from end to end


def per_channel(tensor: Tensor) -> Array | None:
    """Return a constant as a vector, if it varies along the last axis at most."""
    if tensor.data is None or tensor.dtype.hasobject or not tensor.data.size:
        return None
    rows = tensor.data.reshape(-1, tensor.data.shape[-1] if tensor.data.ndim else 1)
    return rows[0] if len(rows) == 1 or (rows == rows[0]).all() else None


def variables(op: Op) -> list[Tensor]:
    """Return an op's distinct inputs that are not constants."""
    return list(dict.fromkeys(tensor for tensor in op.inputs if tensor and tensor.data is None))


def is_channelwise(op: Op | None) -> bool:
    """Whether `op` is elementwise, on real numbers, and treats every pixel alike."""
    if op is None or op.kind not in ELEMENTWISE or not op.output.channels or not variables(op):
        return False
    if op.kind == "DIV" and (op[1].data is None or op.output.dtype.kind != "f"):
        return False
    return not op.output.quantization and all(
        not x.quantization and (x.shape == op.output.shape if x.data is None else per_channel(x) is not None)
        for x in filter(None, op.inputs)
    )


@dataclass(frozen=True)
class Chain:
    source: Tensor
    output: Tensor
    ops: tuple[Op, ...]  # in running order

    @staticmethod
    def between(source: Tensor, output: Tensor) -> "Chain | None":
        """Return the ops from `source` to `output`, if they are channelwise and read nothing else."""
        found: dict[Op, None] = {}

        def visit(tensor: Tensor) -> bool:
            op = tensor.producer
            if tensor is source or op in found:
                return True
            if not (op and is_channelwise(op) and all(map(visit, variables(op)))):
                return False
            found[op] = None
            return True

        return Chain(source, output, tuple(found)) if visit(output) else None

    @staticmethod
    def ending_at(output: Tensor) -> "Chain":
        """Return the longest chain, which may be empty."""
        sources: dict[Tensor, Tensor] = {}

        def source_of(tensor: Tensor, depth: int) -> Tensor:
            op = tensor.producer
            if tensor not in sources and op and depth < _MAX_LENGTH and is_channelwise(op):
                found = {source_of(x, depth + 1) for x in variables(op)}
                sources[tensor] = found.pop() if len(found) == 1 else tensor
            return sources.setdefault(tensor, tensor)

        return Chain.between(source_of(output, 0), output) or Chain(output, output, ())

    def tails(self) -> Iterator["Chain"]:
        """Yield this chain and each shorter one with the same output, longest first."""
        for source in (self.source, *(op.output for op in self.ops))[:-1]:
            if tail := Chain.between(source, self.output):
                yield tail

    def is_private(self, graph: Graph) -> bool:
        """Whether nothing outside the chain reads the tensors inside it."""
        inner = (op.output for op in self.ops[:-1])
        return all(t not in graph.outputs and set(t.consumers) <= set(self.ops) for t in inner)

    def __call__(self, x: Array) -> Array:
        """Evaluate in the ops' own types. The last axis of `x` is the channel."""
        values = {self.source: x.astype(self.source.dtype)}
        for op in self.ops:
            values[op.output] = apply(op, [values.get(tensor) for tensor in filter(None, op.inputs)])
        return values[self.output]


def apply(op: Op, operands: list[Array | None]) -> Array:
    """Evaluate a channelwise op. An operand that is None is the op's own constant."""
    inputs = [per_channel(op[index]) if value is None else value for index, value in enumerate(operands)]
    return np.asarray(evaluate(op, [np.asarray(value) for value in inputs]))
