"""Files that the first release wrote, which every later one must open whole. Add to `stored`; never rewrite it."""

import shutil
from pathlib import Path

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv.frontend.keras import keras
from bnnconv.spec.training_settings import Settings
from bnnconv.training import Clip, Requantize, RoundToStep
from bnnconv.training.datasets import Dataset, Split
from bnnconv.training.models import residual_network
from bnnconv.training.trainer import Trainer
from training_models import layers_of

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def arrays():
    return dict(np.load(STORED / "arrays.npz"))


@pytest.mark.parametrize("name", ["quantised.keras", "quantised.h5"])
def test_a_model_with_our_layers(arrays, name):
    model = keras.models.load_model(STORED / name)
    assert all(layers_of(model, kind) for kind in (Clip, Requantize, RoundToStep))
    assert any(layer.bounded for layer in layers_of(model, Requantize))
    np.testing.assert_array_equal(model(arrays["input"]), arrays["output"])


def test_such_a_file_converts(arrays):
    actual = bnnconv.Interpreter(bnnconv.convert(STORED / "quantised.h5")).predict(arrays["input"])
    np.testing.assert_array_equal(actual, arrays["output"])


def test_a_run_stopped_after_one_epoch_of_two(arrays, tmp_path):
    split = Split(arrays["pixels"], arrays["labels"])
    settings = Settings(epochs=2, warm_up_epochs=2, augmentation="none", batch_size=16)
    folder = shutil.copytree(STORED / "checkpoints", tmp_path / "checkpoints")
    trainer = Trainer(Dataset(split, split, ["dark", "bright"]), settings, folder, quiet=True)
    trainer.claim_folder(model="tiny")
    model = trainer.new_model(lambda: residual_network("tiny", [[8]], (8, 8, 1), 2))
    model.set_weights([weight * 0 for weight in model.get_weights()])
    trainer.fit(model, "warm-up", range(2))
    assert trainer.history[0].loss == arrays["losses"][0]
    # With one batch an epoch, the last step shows whether Adam's state came back too.
    with lq.context.quantized_scope(False):  # any Larq layer that has raised in this process has left it on
        weights = np.concatenate([weight.ravel() for weight in model.get_weights()])
    assert np.mean(np.isclose(weights, arrays["weights"], atol=1e-4)) > 0.98
