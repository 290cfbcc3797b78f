"""One worker of test_two_workers.py: `bnnconv train` on a one-block network, which also saves this worker's weights."""

import json
import os
import sys

import numpy as np

from bnnconv.cli import main
from bnnconv.training import models
from bnnconv.training.trainer import Trainer

quantize = Trainer.quantize


def quantize_and_save(trainer, model, stage):
    result = quantize(trainer, model, stage)
    index = json.loads(os.environ["TF_CONFIG"])["task"]["index"]
    weights = np.concatenate([weight.ravel() for weight in result.get_weights()])
    np.save(trainer.folder.parent / f"weights-{index}.npy", weights)
    return result


Trainer.quantize = quantize_and_save
models.MODELS["resnet-18"] = lambda shape, classes, _: models.residual_network("tiny", [[8]], shape, classes)
sys.exit(main())
