"""What must hold of a graph after reading, and after every pass."""

import math
from collections import Counter

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.graph import builtins
from bnnconv.graph.limits import MAX_CHANNELS, MAX_ELEMENTS
from bnnconv.graph.nodes import Graph, Op, Tensor
from bnnconv.spec import ops
from bnnconv.spec.records import Violation, can_be_equal, need


def check(graph: Graph) -> None:
    """Raise if an op breaks its record, a tensor has no source, or the links between the two disagree."""
    inputs = set(graph.inputs)
    uses: dict[Tensor, Counter[Op]] = {tensor: Counter() for tensor in (*graph.inputs, *graph.outputs)}
    for op in graph.ops():
        if not op.alive or any(output.producer is not op or output in inputs for output in op.outputs):
            raise ConversionError(f"{op.kind} does not own its outputs")
        try:
            _check_op(op)
        except Violation as violation:
            name = op.layer or (op.output.name if op.outputs else "")
            raise ConversionError(f"{op.kind} {name!r}: {violation}") from None
        for tensor in filter(None, op.inputs):
            uses.setdefault(tensor, Counter())[op] += 1
    for tensor, readers in uses.items():
        if not (tensor.producer or tensor.data is not None or tensor in inputs or tensor.is_state):
            raise ConversionError(f"nothing computes tensor {tensor.name!r}")
        if Counter(tensor.consumers) != readers:
            raise ConversionError(f"tensor {tensor.name!r} has lost track of its readers")


def _check_op(op: Op) -> None:
    for tensor in filter(None, (*op.inputs, *op.outputs)):
        _check_tensor(tensor)
    if record := ops.RECORDS.get(op.kind):
        need(len(op.outputs) == 1, "it must have exactly one output")
        record.check(op.inputs, op.options, op.output)
    elif (shape := builtins.output_shape(op)) is not None and op.output.has_rank:
        need(can_be_equal(op.output.shape, shape), f"its output has shape {list(op.output.shape)}, not {list(shape)}")


def _check_tensor(x: Tensor) -> None:
    sizes = [size for size in x.shape if size is not None]
    if min(sizes, default=0) < 0 or math.prod(filter(None, sizes)) > MAX_ELEMENTS:
        raise Violation(f"{x.name!r} has shape {list(x.shape)}; the limit is {MAX_ELEMENTS} elements")
    if x.data is None and x.channels > MAX_CHANNELS:
        raise Violation(f"{x.name!r} has {x.channels} channels; the limit is {MAX_CHANNELS}")
    if x.data is not None and not x.dtype.hasobject and (x.data.shape, x.data.dtype) != (x.shape, x.dtype):
        raise Violation(f"the constant {x.name!r} is not the {x.dtype}{list(x.shape)} that it claims to be")
    if (q := x.quantization) and x.dtype.kind in "iu":
        along = x.shape[q.axis] if 0 <= q.axis < len(x.shape) else None
        fits = len(q.scale) in (1, along, *(x.shape if len(x.shape) == 1 else ()))
        need(fits and np.isfinite(q.scale).all() and (q.scale >= 0).all(), f"the scales of {x.name!r} do not fit it")
