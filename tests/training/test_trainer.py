import numpy as np
import pytest

from bnnconv.spec.training_settings import Settings
from bnnconv.training.models import residual_network
from bnnconv.training.trainer import Trainer
from training_models import tiny_dataset

SETTINGS = Settings(epochs=3, warm_up_epochs=3, augmentation="crop-flip", batch_size=16)


def build():
    return residual_network("tiny", [[8]], (8, 8, 1), 2)


class Interrupted(Exception):
    pass


def test_a_stopped_run_resumes_to_the_very_same_weights(tmp_path, monkeypatch):
    whole = Trainer(tiny_dataset(), SETTINGS, tmp_path / "whole", quiet=True)
    expected = whole.fit(whole.new_model(build), "warm-up", range(3))
    assert whole.history[-1].loss < whole.history[0].loss

    stopped = Trainer(tiny_dataset(), SETTINGS, tmp_path / "parts", quiet=True)
    model, epochs = stopped.new_model(build), iter([True, False])
    evaluate = model.evaluate

    def evaluate_once(*args, **kwargs):
        if not next(epochs):
            raise Interrupted
        return evaluate(*args, **kwargs)

    monkeypatch.setattr(model, "evaluate", evaluate_once)
    with pytest.raises(Interrupted):
        stopped.fit(model, "warm-up", range(3))

    resumed = Trainer(tiny_dataset(), SETTINGS, tmp_path / "parts", quiet=True)
    model = resumed.new_model(build)
    model.set_weights([weight * 0 for weight in model.get_weights()])  # only the checkpoint can undo this
    resumed.fit(model, "warm-up", range(3))
    assert resumed.history == whole.history
    for actual, wanted in zip(model.get_weights(), expected.get_weights(), strict=True):
        np.testing.assert_array_equal(actual, wanted)

    next((tmp_path / "parts/warm-up").glob("*.data-*")).write_bytes(b"cut short")
    with pytest.raises(ValueError, match="delete it to redo"):
        resumed.fit(resumed.new_model(build), "warm-up", range(3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"warm_up_epochs": 4}, "does not fit"),
        ({"batch_size": 0}, "batch size"),
        ({"learning_rate": float("nan")}, "learning rate"),
        ({"augmentation": "mixup"}, "crop-flip"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(ValueError, match=message):
        Settings(**{**vars(SETTINGS), **change})
