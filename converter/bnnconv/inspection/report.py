"""Which layers run binary, and why the others do not."""

from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.binary_layer import Refusal, as_binary
from bnnconv.analysis.chain import variables
from bnnconv.analysis.layout import PADS, RESHAPES
from bnnconv.analysis.linear import Linear, as_int8
from bnnconv.frontend import Source
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.graph import Op, Tensor
from bnnconv.graph.evaluate import ELEMENTWISE
from bnnconv.spec import ops

_ROUNDINGS = ("SIGN", "ROUND", "SELECT", "SELECT_V2", "GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL")
_FEW_LEVELS = 16


@dataclass(frozen=True)
class LayerReport:
    name: str
    reason: str | None = None  # why it is not binary
    surprising: bool = False  # it is quantised, so its author would expect it to be binary

    @property
    def is_binary(self) -> bool:
        return self.reason is None


def report_layers(source: Source) -> list[LayerReport]:
    """Describe each layer of a binarised graph, once however many ops it has become."""
    reports: dict[str, LayerReport] = {}
    for op in source.model.main.ops():
        if op.kind in ops.CONVOLUTIONS:
            reports.setdefault(op.layer, LayerReport(op.layer))
        elif op.kind in WEIGHTED and not (op.layer in reports and reports[op.layer].surprising):
            reports[op.layer] = _float_layer(op, source)
    return list(reports.values())


def _float_layer(op: Op, source: Source) -> LayerReport:
    quantized_input, quantized_weights = op.layer in source.quantized_inputs, op.layer in source.quantized_weights
    if op.refusal:
        return LayerReport(op.layer, op.refusal, surprising=True)
    layer = Linear.of(op)
    if layer is None:
        return LayerReport(op.layer, _unsupported(op), quantized_input or quantized_weights)
    if not isinstance(refusal := as_binary(layer), Refusal):
        return LayerReport(op.layer, "Larq Compute Engine has no op for its groups or its shape", surprising=True)
    if refusal is Refusal.INPUT:
        if quantized_input or _is_rounded(layer.input):
            return LayerReport(op.layer, refusal.value, surprising=True)
        return LayerReport(op.layer, "its weights are binary, but its input is real-valued")
    few_levels = quantized_weights or _has_few_levels(layer)
    if refusal is Refusal.REAL and not (few_levels or quantized_input):
        return LayerReport(op.layer, "it is real-valued")
    return LayerReport(op.layer, refusal.value, few_levels or quantized_input or refusal is not Refusal.WEIGHTS)


def _unsupported(op: Op) -> str:
    if op.kind == "TRANSPOSE_CONV":
        return "its input or its weights have more than two values"
    if op.kind.startswith("CONV_3D"):
        return "there is no binary 3-D convolution"
    if op.kind == "BATCH_MATMUL" and op[1].data is not None:
        return "each position has weights of its own"
    return "it is already an integer layer" if op[0].quantization else "its weights are computed as the model runs"


def _is_rounded(tensor: Tensor, depth: int = 8) -> bool:
    op = tensor.producer
    if op is None or not depth or op.kind not in (*ELEMENTWISE, *RESHAPES, *PADS):
        return False
    return op.kind in _ROUNDINGS or any(_is_rounded(x, depth - 1) for x in variables(op))


def _has_few_levels(layer: Linear) -> bool:
    """Whether the weights are ternary or of a few bits, and too many for that to be chance."""
    count = layer.weights[0].size
    if count > 4 * _FEW_LEVELS:
        return all(len(np.unique(row)) <= _FEW_LEVELS for row in layer.weights[:8])
    return count > 4 and as_int8(layer.weights, steps=1)[2]
