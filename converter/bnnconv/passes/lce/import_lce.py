"""LCE's ops  ->  ours, in the unfused form from which the other passes start."""

from functools import partial

import numpy as np

from bnnconv.analysis import bconv
from bnnconv.analysis.line import Line
from bnnconv.errors import ConversionError
from bnnconv.graph import Graph, Op, Tensor, build, constant
from bnnconv.graph.evaluate import BOUNDS
from bnnconv.graph.schema import Activation
from bnnconv.spec import bits, ops
from bnnconv.spec.geometry import Window


def import_lce(graph: Graph) -> None:
    for op in graph.ops():
        if op.kind in _IMPORTS:
            graph.replace(op.output, _IMPORTS[op.kind](op))


def _quantize(op: Op) -> Tensor:
    x = op[0]
    if x.dtype == bool:  # false is -1
        return build.threshold(Op("CAST", [x], [x.like(dtype=np.float32)]).output, 0.5)
    return build.threshold(x, x.quantization.zero_point[0] if x.quantization else 0)


def _dequantize(op: Op) -> Tensor:
    options = {"channels": op.output.channels}
    if op[0].data is not None and op.output.dtype == np.float32:
        return constant(ops.run(ops.UNPACK, [op[0].data], options, np.float32))
    if op.output.dtype == bool:
        return Op(
            "GREATER", [build.unpack(op[0], op.output.channels), constant(0, np.float32)], [op.output.like()]
        ).output
    return build.custom(ops.UNPACK, op.output.like(), options, input=op[0])


def _max_pool(op: Op) -> Tensor:
    window = Window.from_lce_options(op.options, (op.options["filter_height"], op.options["filter_width"]))
    # LCE does not say how many channels there are. Its spare bits are 0, and pool to 0.
    return build.custom(
        ops.MAX_POOL, op.output.like(), {"channels": 32 * op[0].channels, **window.to_options()}, input=op[0]
    )


def _convolution(op: Op) -> Tensor:
    stored, channels, y = op[1].value, op.options["channels_in"], op.output
    outputs, height, width, words = stored.shape
    depth = min(channels, 32 * words)
    weights = bits.unpack(stored, depth).reshape(outputs, -1)
    window, shape = Window.from_lce_options(op.options, (height, width)), (*y.shape[:-1], outputs)
    convolve = partial(bconv.convolution, op[0], channels, weights, window, op.options.get("pad_values", 0), op.layer)
    if y.dtype == np.int32:  # a bit is set where more products than the threshold are -1
        sums = convolve(y.like(dtype=np.float32, shape=shape))
        return build.threshold(sums, weights.shape[1] - 2 * op[4].value.astype(np.int64))
    activation = Activation(op.options["fused_activation_function"])
    multiplier, bias = op[2].value.astype(np.float64), op[3].value.astype(np.float64)
    if y.dtype == np.float32:
        sums = convolve(y.like())
        return build.affine(build.elementwise(activation.name, sums) if activation else sums, multiplier, bias)
    if not (q := y.quantization):
        raise ConversionError(f"LceBconv2d {op.layer!r} has an int8 output with no scale")
    to_stored = Line.of(outputs, multiplier / q.scale[0], bias / q.scale[0] + q.zero_point[0])
    return convolve(y.like(), Line.of(outputs, 1, 0, *BOUNDS.get(activation.name, (-np.inf, np.inf))).then(to_stored))


_IMPORTS = {
    ops.LCE_QUANTIZE: _quantize,
    ops.LCE_DEQUANTIZE: _dequantize,
    ops.LCE_MAX_POOL: _max_pool,
    ops.LCE_BCONV: _convolution,
}
