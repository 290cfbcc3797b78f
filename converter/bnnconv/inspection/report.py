"""Which layers run binary, and why the others do not."""

import math
from dataclasses import dataclass

from bnnconv.frontend import Source
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.graph import Refusal
from bnnconv.spec import ops

_UNJUDGED = Refusal("it is not binary in the source, which is already converted")


@dataclass(frozen=True)
class LayerReport:
    name: str
    reason: str | None = None  # why it is not binary
    surprising: bool = False  # it is quantised, so its author would expect it to be binary
    # How many values its input and its weights have, if it runs packed.
    input_levels: int | None = None
    weight_levels: int | None = None

    @property
    def is_binary(self) -> bool:
        return self.reason is None


def report_layers(source: Source) -> list[LayerReport]:
    """Describe each layer of a binarised model, once however many ops it has become."""
    reports: dict[str, LayerReport] = {}
    for op in source.model.ops():
        if op.kind in (*ops.PACKED_CONVOLUTIONS, ops.LCE_BCONV):
            levels = op.options.get("planes", 1) + 1, op.options.get("weight_levels", 2)
            report = LayerReport(
                op.layer, None if levels == (2, 2) else (op.refusal or _UNJUDGED).reason, False, *levels
            )
            # One of a layer's ops may only sum its windows.
            reports[op.layer] = max(reports.get(op.layer, report), report, key=lambda x: x.weight_levels or math.inf)
        elif op.kind in WEIGHTED and not (op.layer in reports and reports[op.layer].surprising):
            refusal = op.refusal or _UNJUDGED
            is_declared = (refusal.blames_input and op.layer in source.quantized_inputs) or (
                refusal.blames_weights and op.layer in source.quantized_weights
            )
            reports[op.layer] = LayerReport(op.layer, refusal.reason, refusal.is_quantized or is_declared)
    return list(reports.values())
