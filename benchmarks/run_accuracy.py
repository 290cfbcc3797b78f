"""Measures what each stage of the paper's scheme costs in accuracy, against an unclipped control.

Every figure is that of a converted file on the whole test set, or on a tenth held out of the training images.
Make every choice on the latter. A stopped run resumes from its folder.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import functools
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bnnconv
from bnnconv.frontend.keras import keras
from bnnconv.runtime.files import write_atomically
from bnnconv.spec.bits import Array
from bnnconv.spec.training_settings import ACTIVATION_NAMES, AUGMENTATION_NAMES, MODEL_NAMES, Settings
from bnnconv.training import add_clipping, clipped_share, datasets, models
from bnnconv.training.network import Network
from bnnconv.training.scheme import correct_answers
from bnnconv.training.trainer import CALIBRATION_IMAGES, Trainer

COLUMNS = {
    "control": "Control",
    "clipped": "Clipped, no retraining",
    "all-clipped": "Before a ReLU too, no retraining",
    "two-stage": "Two-stage",
    "single-stage": "Single-stage",
    "quantised": "Quantised batch norm",
    "calibrated": "Calibration only",
}
POLICIES = ("float32", "mixed_bfloat16")
LEAST_CONTROL_ACCURACY = 0.70
LEAST_CLIPPED_SHARE = 0.01


_clip = functools.partial(add_clipping, before_relu=False)


class Experiment:
    """The arms for one network. All but `single_stage` share a warm-up, and all see the same batches."""

    def __init__(self, trainer: Trainer, build: Callable[[], keras.Model], policy: str) -> None:
        self._trainer, self._build, self._policy = trainer, build, policy
        self._first = range(trainer.settings.warm_up_epochs)
        self._second = range(trainer.settings.warm_up_epochs, trainer.settings.epochs)

    @functools.cached_property
    def warm(self) -> keras.Model:
        return self._trainer.fit(self._new_model(), "warm-up", self._first)

    @functools.cached_property
    def control(self) -> keras.Model:
        """Never clipped, and trained for as many batches as the full scheme, its retraining included."""
        trained = self._trainer.fit(Network(self.warm).build(), "control", self._second)
        model = _with_weights(self._build(), trained)
        batch_norms = sum(isinstance(layer, keras.layers.BatchNormalization) for layer in model.layers)
        batches = range(batch_norms * self._trainer.settings.retrain_steps)
        return self._trainer.fine_tune(model, "control", "control-fine-tuning", batches)

    @functools.cached_property
    def two_stage(self) -> keras.Model:
        trained = self._trainer.fit(_clip(self.warm), "clipped", self._second)
        return _with_weights(_clip(self._build()), trained)

    @functools.cached_property
    def single_stage(self) -> keras.Model:
        """In two parts, so that Adam starts afresh where it does in the other arms."""
        model = self._trainer.fit(_clip(self._new_model()), "single-stage-1", self._first)
        return _with_weights(_clip(self._build()), self._trainer.fit(model, "single-stage-2", self._second))

    def _new_model(self) -> keras.Model:
        keras.mixed_precision.set_global_policy(self._policy)
        model = self._trainer.new_model(self._build)
        keras.mixed_precision.set_global_policy("float32")
        return model

    def converted(self, arm: str) -> bytes:
        if arm == "calibrated":
            return bnnconv.convert(self.two_stage, calibration_data=self._trainer.data.train.sample(CALIBRATION_IMAGES))
        model = {
            "control": lambda: self.control,
            "clipped": lambda: _clip(self.control),
            "all-clipped": lambda: add_clipping(self.control, before_relu=True),
            "two-stage": lambda: self.two_stage,
            "single-stage": lambda: self.single_stage,
            "quantised": lambda: self._trainer.quantize(self.two_stage, "quantised"),
        }[arm]()
        return bnnconv.convert(model)


def _with_weights(model: keras.Model, trained: keras.Model) -> keras.Model:
    """Fine-tuning and conversion need a float32 model, whatever precision its weights were trained in."""
    for layer, source in zip(model.layers, trained.layers, strict=True):
        layer.set_weights(source.get_weights())
    return model


def paired_difference(first: Array, second: Array) -> tuple[float, float]:
    """The gain in accuracy of `first` over `second` on the same images, and half of its 95% interval."""
    gains = first.astype(float) - second
    return float(gains.mean()), 1.96 * float(gains.std(ddof=1)) / math.sqrt(len(gains))


def measure(experiment: Experiment, test: datasets.Split, arms: list[str]) -> dict[str, Any]:
    correct = {arm: correct_answers(bnnconv.Interpreter(experiment.converted(arm)).predict, test) for arm in arms}
    result: dict[str, Any] = {"accuracy": {arm: float(answers.mean()) for arm, answers in correct.items()}}
    if "control" in correct:
        result["clipped_share"] = clipped_share(experiment.control, test.sample(1000))
        others = [arm for arm in arms if arm != "control"]
        result["against_control"] = {arm: paired_difference(correct[arm], correct["control"]) for arm in others}
    return result


def table(results: dict[str, dict[str, Any]]) -> str:
    """Markdown, followed by a warning for each network on which the experiment shows nothing."""
    header = ["Top-1 %", *COLUMNS.values(), "Sums clipped, worst layer", "Quantised − control, 95% interval"]
    rows, warnings = [header, ["---"] * len(header)], []
    for name, result in results.items():
        accuracy, share = result["accuracy"], max(result.get("clipped_share", {}).values(), default=None)
        cells = [f"{100 * accuracy[arm]:.2f}" if arm in accuracy else "not run" for arm in COLUMNS]
        cells.append("not run" if share is None else f"{share:.1%}")
        difference = result.get("against_control", {}).get("quantised")
        cells.append(f"{100 * difference[0]:+.2f} ± {100 * difference[1]:.2f}" if difference else "not run")
        rows.append([name, *cells])
        if share is not None and (accuracy["control"] < LEAST_CONTROL_ACCURACY or share < LEAST_CLIPPED_SHARE):
            warnings.append(
                f"\n{name} proves little: its control must reach 70%, and the clip cut 1% of a layer's sums."
            )
    return "\n".join([f"| {' | '.join(row)} |" for row in rows] + warnings)


def parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("data", help="as for bnnconv train")
    add("-o", "--output", type=Path, default=Path("build/accuracy"), help="folder for checkpoints and results")
    add("--models", nargs="+", choices=MODEL_NAMES, default=["vgg-small", "resnet-18"], help="networks to train")
    add("--arms", nargs="+", choices=COLUMNS, default=list(COLUMNS), help="columns to measure")
    add("--hold-out", choices=("validation", "test"), help="keep a tenth out of training; score it, or the test set")
    add("--activation", choices=ACTIVATION_NAMES, help="before a VGG network's classifier")
    add("--width", type=float, default=0.25, help="scales every layer's channels")
    add("--epochs", type=int, default=40, help="of warm-up and clipping together")
    add("--warm-up-epochs", type=int, default=32, help="unclipped, and shared between the arms")
    add("--retrain-steps", type=int, default=Settings.retrain_steps, help="after quantising each batch norm")
    add("--augmentation", choices=AUGMENTATION_NAMES, default="crop-flip", help="of the training images")
    add("--learning-rate", type=float, default=Settings.learning_rate, help="at the start")
    add("--policy", choices=POLICIES, default="float32", help="Keras's precision in the warm-up and the clipped stage")
    add("--seed", type=int, default=Settings.seed, help="of the weights and the batches")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    args = parse_arguments(arguments)
    data = datasets.load(args.data)
    scored = data.test
    if args.hold_out:
        train, validation = data.train.hold_out()
        scored = validation if args.hold_out == "validation" else data.test
        data = dataclasses.replace(data, train=train, test=validation)
    settings = Settings(
        args.epochs,
        args.warm_up_epochs,
        args.augmentation,
        args.retrain_steps,
        learning_rate=args.learning_rate,
        seed=args.seed,
    )
    results = {}
    for name in args.models:
        trainer = Trainer(data, settings, args.output / name)
        trainer.claim_folder(model=name, width=args.width, policy=args.policy, activation=args.activation)
        build = models.builder(name, data.image_shape, len(data.class_names), args.width, args.activation)
        with contextlib.redirect_stdout(sys.stderr):
            results[name] = measure(Experiment(trainer, build, args.policy), scored, args.arms)
        file_name = "validation.json" if args.hold_out == "validation" else "results.json"
        write_atomically(trainer.folder / file_name, json.dumps(results[name], indent=2).encode())
    print(table(results))


if __name__ == "__main__":
    main()
