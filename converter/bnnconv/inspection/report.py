"""Which layers run binary, and why the others do not."""

from dataclasses import dataclass

from bnnconv.frontend import Source
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.graph import Refusal
from bnnconv.spec import ops

_UNJUDGED = Refusal("it is real-valued, and already converted")


@dataclass(frozen=True)
class LayerReport:
    name: str
    reason: str | None = None  # why it is not binary
    surprising: bool = False  # it is quantised, so its author would expect it to be binary

    @property
    def is_binary(self) -> bool:
        return self.reason is None


def report_layers(source: Source) -> list[LayerReport]:
    """Describe each layer of a binarised model, once however many ops it has become."""
    reports: dict[str, LayerReport] = {}
    for op in source.model.ops():
        if op.kind in ops.RECORDS and ops.RECORDS[op.kind].is_binary:
            reports.setdefault(op.layer, LayerReport(op.layer))
        elif op.kind in WEIGHTED and not (op.layer in reports and reports[op.layer].surprising):
            refusal = op.refusal or _UNJUDGED
            is_declared = (refusal.blames_input and op.layer in source.quantized_inputs) or (
                refusal.blames_weights and op.layer in source.quantized_weights
            )
            reports[op.layer] = LayerReport(op.layer, refusal.reason, refusal.is_quantized or is_declared)
    return list(reports.values())
