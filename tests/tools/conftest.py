"""One small model in several forms, and a way to call the command line."""

import json
from dataclasses import dataclass

import larq as lq
import numpy as np
import pytest

import bnnconv
from bnnconv import frontend
from bnnconv.cli import main
from bnnconv.graph import write
from networks import clip, conv, dense, layers, network, norm, residual, samples


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    def call(*arguments):
        capfd.readouterr()
        return Outcome(main(list(map(str, arguments))), *capfd.readouterr())

    return call


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A folder with a Keras model, its float and converted .tflite files, and samples."""
    folder = tmp_path_factory.mktemp("modèle à moi")
    model = network(
        (12, 12, 3),
        *(layers.Conv2D(40, 3, padding="same", name="stem"), norm()),
        residual(conv(40, padding="same", name="block"), clip, norm()),
        *(conv(24, groups=2, strides=2, name="grouped"), norm(), layers.Flatten()),
        *(
            dense(16, name="dense"),
            norm(),
            dense(10, kernel_quantizer=lq.quantizers.DoReFa(3, "weights"), name="three_bits"),
        ),
    )
    model.save(folder / "model.h5")
    source, data = write(frontend.import_model(model).model), samples(model, 32)
    (folder / "float.tflite").write_bytes(source)
    np.save(folder / "data.npy", data)
    with pytest.warns(bnnconv.ConversionWarning):
        (folder / "exact.tflite").write_bytes(bnnconv.convert(source))
        (folder / "int8.tflite").write_bytes(bnnconv.convert(source, calibration_data=data))
    return folder
