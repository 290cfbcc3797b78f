"""Model inputs and outputs of type int8 or uint8, with the scale and zero point that TFLite's users expect."""

from collections.abc import Mapping

import numpy as np

from bnnconv.analysis.int8_values import Int8Value, int8_like
from bnnconv.analysis.line import Line
from bnnconv.analysis.ranges import Range
from bnnconv.errors import ConversionError
from bnnconv.graph import Graph, Op, Quantization, Tensor
from bnnconv.passes.int8.calibrated_flow import CalibratedFlow, encode
from bnnconv.passes.int8.encodings import Encoding

# How images are usually scaled. Data that nearly fills one gets all of it, so that a frame's bytes go straight in.
_PIXEL_RANGES = ((0.0, 1.0), (-1.0, 1.0), (-0.5, 0.5), (0.0, 255.0), (-128.0, 127.0))


def quantize_inputs(graph: Graph, dtype: str, ranges: Mapping[Tensor, Range], flow: CalibratedFlow) -> None:
    for position, old in enumerate(graph.inputs):
        if old.dtype == np.float32 and old.shape[-1:] == (None,):
            raise ConversionError(
                f"input {old.name!r} has an open last axis, so it cannot be {dtype}; try channels_last"
            )
        if old not in ranges:
            continue
        low, high = float(ranges[old].low.min()), float(ranges[old].high.max())
        usual = [(a, b) for a, b in _PIXEL_RANGES if a <= low and high <= b and high - low > (b - a) / 2]
        encoding = _per_tensor(old, *(usual[0] if usual else (low, high)))
        graph.inputs[position] = stored = int8_like(old, encoding.quantization)
        if dtype == "uint8":
            graph.inputs[position] = _unsigned_like(stored, encoding)
            Op("QUANTIZE", [graph.inputs[position]], [stored])
            stored.name = ""
        flow.replace(graph, old, Int8Value(stored, encoding.line))


def output_encodings(graph: Graph, ranges: Mapping[Tensor, Range]) -> list[Encoding | None]:
    def encoding(y: Tensor) -> Encoding:
        low, high = (0.0, 1.0) if y.made_by("SOFTMAX", "LOGISTIC") else ranges[y].expected()
        return _per_tensor(y, float(np.min(low)), float(np.max(high)))

    return [encoding(y) if y in ranges else None for y in graph.outputs]


def quantize_outputs(graph: Graph, dtype: str, encodings: list[Encoding | None]) -> None:
    for position, encoding in enumerate(encodings):
        old = graph.outputs[position]
        if encoding and (stored := encode(old, encoding.target)):
            if dtype == "uint8":
                stored = Op("QUANTIZE", [stored], [_unsigned_like(stored, encoding)]).output
            stored.name, graph.outputs[position] = old.name, stored
            graph.release(old)


def _per_tensor(tensor: Tensor, low: float, high: float) -> Encoding:
    low, high = min(low, 0), max(high, 0)
    scale = float(np.float32((high - low) / 255)) or 1.0
    zero_point = int(np.clip(np.floor(-low / scale + 0.501), 0, 255)) - 128
    line = Line.of(tensor.channels, scale, -zero_point * scale)
    return Encoding(line.scale, line.offset, Quantization.of(scale, zero_point))


def _unsigned_like(signed: Tensor, encoding: Encoding) -> Tensor:
    q = encoding.quantization
    return Tensor(signed.name, np.uint8, signed.shape, quantization=Quantization.of(q.scale, q.zero_point + 128))
