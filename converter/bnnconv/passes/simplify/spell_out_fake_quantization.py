"""QUANTIZE then DEQUANTIZE, or FAKE_QUANT  ->  (clip(floor(x / scale + 0.5) + zero, low, high) - zero) * scale.

In that form weights fold to constants, two levels are found as any others are, and `fuse_rounding` makes the layers
between two roundings int8.
"""

import numpy as np

from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.spec.bits import Array


def spell_out_fake_quantization(graph: Graph) -> None:
    for op in graph.ops():
        grid = _grid_of_pair(op) if op.kind == "DEQUANTIZE" else _grid_of_range(op) if op.kind == "FAKE_QUANT" else None
        if grid:
            graph.replace(op.output, _rounded(*grid))


def _grid_of_pair(dequantize: Op) -> tuple[Tensor, Array, Array, int, int] | None:
    stored = dequantize[0]
    quantize, q = stored.made_by("QUANTIZE"), stored.quantization
    if not quantize or not q or not q.scale.all() or stored.dtype not in (np.int8, np.uint8):
        return None
    if not quantize[0].dtype == dequantize.output.dtype == np.float32:
        return None
    shape = [-1, *[1] * (len(stored.shape) - q.axis - 1)] if len(q.scale) > 1 else []
    zero = q.zero_point - (128 if stored.dtype == np.uint8 else 0)
    return quantize[0], q.scale.reshape(shape), zero.reshape(shape), -128, 127


def _grid_of_range(op: Op) -> tuple[Tensor, Array, Array, int, int] | None:
    """TFLite moves the range so that 0 is one of its values."""
    low, high, bits = np.float32(op.options["min"]), np.float32(op.options["max"]), op.options["numBits"]
    if op[0].dtype != np.float32 or not 1 < bits <= 16 or not -1e30 < low < high < 1e30:
        return None
    first, last = int(op.options["narrowRange"]), (1 << bits) - 1
    scale = (high - low) / np.float32(last - first)
    zero, middle = np.clip(np.floor(first - low / scale + 0.5), first, last), 1 << (bits - 1)
    return op[0], np.asarray(scale), np.asarray(zero - middle), first - middle, last - middle


def _rounded(x: Tensor, scale: Array, zero: Array, low: int, high: int) -> Tensor:
    steps = build.elementwise("FLOOR", build.affine(x, 1 / scale, zero + 0.5))
    steps = build.elementwise("MINIMUM", build.elementwise("MAXIMUM", steps, low), high)
    return build.affine(build.affine(steps, 1, -zero), scale)
