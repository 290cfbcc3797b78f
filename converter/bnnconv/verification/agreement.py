"""How well a calibrated model's outputs agree with those that it had in float."""

import logging
import warnings

import numpy as np

from bnnconv.analysis.probing import Batches, run_batches
from bnnconv.errors import ConversionWarning
from bnnconv.graph import Model
from bnnconv.spec.bits import Array

logger = logging.getLogger("bnnconv")

_POOR_AGREEMENT = 0.9
_POOR_ERROR = 0.25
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
        advice = "Calibrate on data like the real input, or retrain with bnnconv.training.quantize_batch_norm."
        warnings.warn(f"{message}. {advice}", ConversionWarning, stacklevel=6)
