"""Bounds that a tensor's values never cross. A quantiser may have two values only within them."""

import numpy as np

from bnnconv.analysis import layout
from bnnconv.analysis.line import activation_line, line_of
from bnnconv.graph import Op, Tensor

Bounds = tuple[float, float]

_UNBOUNDED = (-np.inf, np.inf)
_RANGES = {"COS": (-1.0, 1.0), "L2_NORMALIZATION": (-1.0, 1.0), "SIN": (-1.0, 1.0), "SOFTMAX": (0.0, 1.0)}


def bounds_of(tensor: Tensor, depth: int = 16) -> Bounds:
    op = tensor.producer
    if tensor.data is not None and tensor.data.size and tensor.dtype.kind == "f":
        return float(tensor.data.min()), float(tensor.data.max())
    if op is None or not depth:
        return _UNBOUNDED
    line = found[1] if (found := line_of(op)) else activation_line(op)
    if line and line.is_bounded:
        return float(line.low.min()), float(line.high.max())
    if op.kind in layout.SELECTIONS:
        return bounds_of(op[layout.SELECTIONS[op.kind]], depth - 1)
    if op.kind in ("CONCATENATION", "SELECT", "SELECT_V2"):
        low, high = np.inf, -np.inf
        for x in filter(None, reversed(op.inputs[op.kind != "CONCATENATION" :])):
            if (bounds := bounds_of(x, depth - 1)) == _UNBOUNDED:
                return bounds
            low, high = min(low, bounds[0]), max(high, bounds[1])
        return low, high
    if op.kind == "DIV" and (factor := _times_own_maximum(op)):
        return -1 / factor, 1 / factor
    return _RANGES.get(op.kind, _UNBOUNDED)


def _times_own_maximum(division: Op) -> float | None:
    """Return `c`, if this is `x / (c * max(|x|))`, perhaps with something positive added below."""
    largest, factor = division[1], 1.0
    while op := largest.made_by("MUL", "ADD", "MAXIMUM"):
        constants = [x for x in (op[0], op[1]) if x.data is not None and x.data.size == 1 and x.data.item() > 0]
        if len(constants) != 1 or op.options.get("fusedActivationFunction"):
            return None
        factor *= constants[0].value.item() if op.kind == "MUL" else 1
        largest = op[1] if op[0] is constants[0] else op[0]
    reduction = largest.made_by("REDUCE_MAX")
    magnitude = reduction and reduction[0].made_by("ABS")
    if not reduction or not magnitude or magnitude[0] is not division[0] or reduction[1].data is None:
        return None
    axes = sorted(set((reduction[1].value.ravel() % max(len(division[0].shape), 1)).tolist()))
    lines_up = reduction.options.get("keepDims") or axes == list(range(len(axes)))
    return factor if lines_up and np.frexp(factor)[0] == 0.5 else None  # only a power of two multiplies exactly
