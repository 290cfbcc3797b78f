"""The paper's whole scheme: warm-up, clipping, batch-norm quantisation and conversion."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras
from bnnconv.pipeline import convert
from bnnconv.runtime import Interpreter
from bnnconv.runtime.files import write_atomically
from bnnconv.spec.bits import Array
from bnnconv.training.clipping import add_clipping, clipped_share
from bnnconv.training.curves import plot
from bnnconv.training.datasets import Split
from bnnconv.training.network import Network
from bnnconv.training.trainer import CALIBRATION_IMAGES, Trainer

_SCORING_BATCH = 100


def train(trainer: Trainer, build: Callable[[], keras.Model], output: Path) -> dict[str, Any] | None:
    """Run or resume every stage on `build()`. The chief writes the results to `output`, and returns its report."""
    settings, data = trainer.settings, trainer.data
    model = trainer.fit(trainer.new_model(build), "warm-up", range(settings.warm_up_epochs))
    model = add_clipping(model, before_relu=False)
    model = trainer.fit(model, "clipped", range(settings.warm_up_epochs, settings.epochs))
    # Built outside the strategy's scope, this copy can be used by one worker alone.
    model = Network(trainer.quantize(model, "quantised")).build()
    if not trainer.is_chief:
        return None

    write_atomically(output / "model.keras", _keras_file(model))
    flatbuffer = convert(model)
    write_atomically(output / "model.tflite", flatbuffer)
    accuracy = {point.stage: point.test_accuracy for point in trainer.history if point.test_accuracy is not None}
    accuracy["quantised"] = float(correct_answers(model.predict_on_batch, data.test).mean())
    converted = float(correct_answers(Interpreter(flatbuffer).predict, data.test).mean())
    write_atomically(output / "curves.png", plot(trainer.history, converted))
    report = {
        "test_accuracy": {**accuracy, "converted": converted},
        "test_images": len(data.test),
        "clipped_share": clipped_share(model, data.test.sample(CALIBRATION_IMAGES)),
        "classes": data.class_names,
        "file_bytes": len(flatbuffer),
        "settings": asdict(settings),
        "history": [asdict(point) for point in trainer.history],
    }
    write_atomically(output / "report.json", json.dumps(report, indent=2).encode())
    return report


def correct_answers(predict: Callable[[Array], Any], split: Split) -> Array:
    """Whether `predict` ranks the right class first, for each image."""
    batches = (split.batch(slice(start, start + _SCORING_BATCH)) for start in range(0, len(split), _SCORING_BATCH))
    return np.concatenate([np.argmax(predict(images), axis=-1) == labels for images, labels in batches])


def _keras_file(model: keras.Model) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.keras"
        model.save(path)
        return path.read_bytes()
