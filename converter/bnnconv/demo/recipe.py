"""Trains the demo's model, in about twenty minutes on one core: `python -m bnnconv.demo.recipe FOLDER`."""

import argparse
import io
from pathlib import Path

import numpy as np

from bnnconv import demo
from bnnconv.frontend.keras import keras
from bnnconv.runtime.files import write_atomically
from bnnconv.spec.training_settings import Settings
from bnnconv.training import datasets, models, scheme
from bnnconv.training.trainer import Trainer

SETTINGS = Settings(epochs=10, warm_up_epochs=8, augmentation="none", learning_rate=0.008)
SAMPLE_SIZE = 500


def build() -> keras.Model:
    return models.residual_network("fashion", [[32, 32], [64, 64], [128, 128]], (28, 28, 1), 10, stem_stride=2)


def shorten_binary_weights(model: keras.Model) -> None:
    """Zero the low half of each weight of which only the sign counts, so that the wheel compresses to under 2 MB."""
    for layer in model.layers:
        if getattr(layer, "kernel_quantizer", None):
            layer.kernel.assign((layer.kernel.numpy().view(np.uint32) & np.uint32(0xFFFF0000)).view(np.float32))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="gets the demo's two files, the checkpoints and a report")
    folder = parser.parse_args().folder

    data = datasets.load("fashion-mnist")
    trainer = Trainer(data, SETTINGS, folder / "checkpoints")
    trainer.claim_folder(model="demo")
    scheme.train(trainer, build, folder)
    model = keras.models.load_model(folder / "model.keras", compile=False)
    shorten_binary_weights(model)
    model.save(folder / demo.MODEL.name)
    sample = io.BytesIO()
    np.savez_compressed(sample, images=data.test.images[:SAMPLE_SIZE], labels=data.test.labels[:SAMPLE_SIZE])
    write_atomically(folder / demo.IMAGES.name, sample.getvalue())


if __name__ == "__main__":
    main()
