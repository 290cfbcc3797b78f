"""What decides a training run. Kept out of `training`, which imports TensorFlow, so that `--help` is quick."""

from __future__ import annotations

import math
from dataclasses import dataclass

MODEL_NAMES = ("vgg-small", "vgg-11", "resnet-18")
ACTIVATION_NAMES = ("hard_tanh", "relu")
AUGMENTATION_NAMES = ("none", "flip", "crop-flip", "warp")


@dataclass(frozen=True)
class Settings:
    """`epochs` counts the warm-up and the clipped stage. `retrain_steps` follow each batch norm's quantisation."""

    epochs: int
    warm_up_epochs: int
    augmentation: str
    retrain_steps: int = 100
    batch_size: int = 64
    learning_rate: float = 0.005
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("epochs", 1), ("warm_up_epochs", 0), ("retrain_steps", 0), ("batch_size", 1), ("seed", 0)):
            if getattr(self, name) < least:
                raise ValueError(f"{name.replace('_', ' ')} must be at least {least}, not {getattr(self, name)}")
        if self.warm_up_epochs > self.epochs:
            raise ValueError(f"a warm-up of {self.warm_up_epochs} epochs does not fit in {self.epochs}")
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"the learning rate must be positive, not {self.learning_rate}")
        if self.augmentation not in AUGMENTATION_NAMES:
            raise ValueError(f"the augmentation must be one of {', '.join(AUGMENTATION_NAMES)}")
