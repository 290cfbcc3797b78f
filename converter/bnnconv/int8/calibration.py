"""Calibration from end to end: observe, rewrite, and say what it cost."""

import logging
import warnings
from typing import Any

import numpy as np

from bnnconv import passes
from bnnconv.bits import Array
from bnnconv.errors import ConversionError, ConversionWarning
from bnnconv.graph import Model
from bnnconv.int8 import ends
from bnnconv.int8.calibrated import CalibratedFlow
from bnnconv.int8.observe import observe, run
from bnnconv.int8.samples import calibration_batches
from bnnconv.passes.hoist_thresholds import hoist_thresholds

logger = logging.getLogger("bnnconv")

_POOR_AGREEMENT = 0.9
_POOR_ERROR = 0.25
_COMPARED_ELEMENTS = 1 << 24


def calibrate(model: Model, data: Any, input_type: str, output_type: str) -> None:
    graph = model.main
    if not all(x.shape for x in graph.inputs) or not graph.inputs:
        raise ConversionError("calibration needs every input to have a batch axis")
    names = [x.name for x in graph.inputs]
    for name, position in (model.signatures[0].inputs if model.signatures else {}).items():
        names[position] = name
    batches = calibration_batches(data, {name: x.shape for name, x in zip(names, graph.inputs, strict=True)})
    before = _outputs(model, batches)
    ranges = observe(model, batches)
    flow, output_encodings = CalibratedFlow(graph, ranges), ends.output_encodings(graph, ranges)
    if input_type != "float32":
        ends.quantize_inputs(graph, input_type, ranges, flow)
    passes.run(graph, [flow, hoist_thresholds])
    if output_type != "float32":
        ends.quantize_outputs(graph, output_type, output_encodings)
    for y, exact, lossy in zip(graph.outputs, before, _outputs(model, batches), strict=True):
        _report(y.name, exact, lossy, is_classifier=len(y.shape) == 2 and y.channels > 1)


def _outputs(model: Model, batches: list[list[Array]]) -> list[Array]:
    """Return each output as rows of channels, for as many samples as are worth keeping in memory."""
    results, size = [], 0
    for outputs in run(model, batches, model.main.outputs):
        results.append(outputs)
        if (size := size + sum(y.size for y in outputs)) > _COMPARED_ELEMENTS:
            break
    return [
        np.concatenate([y.ravel() for y in parts]).reshape(-1, tensor.channels or 1)
        for parts, tensor in zip(zip(*results, strict=True), model.main.outputs, strict=True)
    ]


def _report(name: str, exact: Array, lossy: Array, is_classifier: bool) -> None:
    error = float(np.linalg.norm(lossy - exact) / max(float(np.linalg.norm(exact)), 1e-30))
    if is_classifier:
        agreement = float(np.mean(exact.argmax(axis=1) == lossy.argmax(axis=1)))
        found, is_poor = f"the top class on {agreement:.1%} of {len(exact)} samples", agreement < _POOR_AGREEMENT
    else:
        found, is_poor = f"{np.mean((exact < 0) == (lossy < 0)):.1%} of the signs", error > _POOR_ERROR
    message = f"int8 output {name!r} agrees with the float model on {found}, with a relative error of {error:.1%}"
    logger.info("%s", message)
    if is_poor:
        advice = "Calibrate on data like the real input, or retrain with bnnconv.training.quantize_batch_norm."
        warnings.warn(f"{message}. {advice}", ConversionWarning, stacklevel=5)
