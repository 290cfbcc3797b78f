"""What calibration has cost: at the model's outputs, and layer by layer."""

import logging
import warnings

import numpy as np

from bnnconv.analysis.probing import Batches, run_batches
from bnnconv.errors import ConversionWarning
from bnnconv.frontend import Source
from bnnconv.graph import Model
from bnnconv.runtime.arrays import spread
from bnnconv.spec.bits import Array
from bnnconv.verification.comparison import compare, stored_batches

logger = logging.getLogger("bnnconv")

_POOR_AGREEMENT = 0.9
_POOR_ERROR = 0.25
_VERIFIED_SAMPLES, _VERIFIED_VALUES = 16, 1 << 18
_ADVICE = "Calibrate on data like the real input, or retrain with bnnconv.training.quantize_batch_norm."
_COMPARED_ELEMENTS = 1 << 24


def report_agreement(model: Model, batches: Batches, before: list[Array]) -> None:
    """`before` is what `output_rows` gave in float."""
    for y, exact, lossy in zip(model.main.outputs, before, output_rows(model, batches), strict=True):
        _report(y.name, exact, lossy, is_classifier=len(y.shape) == 2 and y.channels > 1)


def output_rows(model: Model, batches: Batches) -> list[Array]:
    """Return each output as rows of channels, for as many samples as are worth keeping in memory."""
    results, size = [], 0
    for outputs in run_batches(model, batches, model.main.outputs):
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
        warnings.warn(f"{message}. {_ADVICE}", ConversionWarning, stacklevel=6)


def warn_of_coarse_layers(source: Source, content: bytes, batches: Batches) -> None:
    """Warn if `verify` would reject a calibrated file. `source` is as the front end gave it."""
    graph = source.model.main
    alike = [batch for batch in batches if [x.shape[1:] for x in batch] == [x.shape[1:] for x in batches[0]]]
    rows = [(batch, row) for batch in alike for row in range(len(batch[0]))]
    count = min(_VERIFIED_SAMPLES, max(1, _VERIFIED_VALUES // sum(x[0].size for x in batches[0])))
    chosen = [[x[rows[index][1]] for x in rows[index][0]] for index in spread(len(rows), count)]
    samples = [np.stack(parts) for parts in zip(*chosen, strict=True)]
    found = compare(Source(source.model), content, stored_batches(graph, samples, graph.inputs[0].shape[0]))
    if found.divergence:
        message = f"int8 is too coarse for {found.divergence}, so `bnnconv verify` would reject the file. {_ADVICE}"
        warnings.warn(message, ConversionWarning, stacklevel=4)
