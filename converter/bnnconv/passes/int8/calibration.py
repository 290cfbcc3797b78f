"""What calibration data shows of a model, and the rewrites that need it."""

from bnnconv.analysis.probing import Batches
from bnnconv.analysis.ranges import observe
from bnnconv.graph import Graph, Model
from bnnconv.passes.int8 import inputs_and_outputs
from bnnconv.passes.int8.calibrated_flow import CalibratedFlow


class Calibration:
    """Each method is a pass. All steps are chosen here, from the model as it is in float."""

    def __init__(self, model: Model, batches: Batches, input_type: str, output_type: str) -> None:
        self._input_type, self._output_type = input_type, output_type
        self._ranges = observe(model, batches)
        self._flow = CalibratedFlow(model.main, self._ranges)
        self._output_encodings = inputs_and_outputs.output_encodings(model.main, self._ranges)

    def quantize_inputs(self, graph: Graph) -> None:
        if self._input_type != "float32":
            inputs_and_outputs.quantize_inputs(graph, self._input_type, self._ranges, self._flow)

    def quantize_layers(self, graph: Graph) -> None:
        self._flow(graph)

    def quantize_outputs(self, graph: Graph) -> None:
        if self._output_type != "float32":
            inputs_and_outputs.quantize_outputs(graph, self._output_type, self._output_encodings)
