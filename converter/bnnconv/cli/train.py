"""Train one of the paper's networks by its scheme, and convert it."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from bnnconv.cli.console import ExitCode, show, table
from bnnconv.inspection.units import format_bytes
from bnnconv.spec.training_settings import ACTIVATION_NAMES, AUGMENTATION_NAMES, MODEL_NAMES, Settings

_WARM_UP_SHARE = 0.8
_NEEDED = ("tensorflow", "matplotlib", "scipy")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        help="cifar10, fashion-mnist, or the path of either, of SVHN, of an .npz or of a folder of images by class",
    )
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="for the results; a run resumes from it")
    add("--model", choices=MODEL_NAMES, default="resnet-18", help="default: %(default)s")
    add("--width", type=float, default=1.0, help="scales every layer's channels (default: %(default)s)")
    add("--activation", choices=ACTIVATION_NAMES, help="before a VGG network's classifier (default: hard_tanh)")
    add("--epochs", type=int, metavar="N", help="of warm-up and clipping together (default: 140, or 70 for SVHN)")
    add("--warm-up-epochs", type=int, metavar="N", help="0 clips from the start (default: 80%% of the epochs)")
    add(
        "--retrain-steps",
        type=int,
        default=Settings.retrain_steps,
        metavar="N",
        help="after quantising each batch norm (default: %(default)s)",
    )
    add("--augmentation", choices=AUGMENTATION_NAMES, help="default: crop-flip, or warp for SVHN")
    add(
        "--batch-size",
        type=int,
        default=Settings.batch_size,
        metavar="N",
        help="over all workers (default: %(default)s)",
    )
    add("--learning-rate", type=float, default=Settings.learning_rate, metavar="RATE", help="default: %(default)s")
    add("--image-size", type=int, default=32, metavar="PIXELS", help="for a folder of images (default: %(default)s)")
    add("--seed", type=int, default=Settings.seed, help="default: %(default)s")
    add("--strategy", choices=("mirrored", "multi-worker"), help="use all GPUs here, or all workers in TF_CONFIG")


def run(args: argparse.Namespace) -> int:
    with contextlib.redirect_stdout(sys.stderr):  # Keras draws its progress bars on stdout
        report = _train(args)
    if report:
        show(report, _summary(report, args.output), args.json)
    return ExitCode.SUCCESS


def _train(args: argparse.Namespace) -> dict[str, Any] | None:
    if missing := [name for name in _NEEDED if not importlib.util.find_spec(name)]:
        raise ModuleNotFoundError(f'training needs {missing[0]}: pip install ".[train]" in the bnnconv source folder')

    from bnnconv.frontend.keras import tf

    # A multi-worker strategy must be made before any other use of TensorFlow.
    strategies = {"mirrored": tf.distribute.MirroredStrategy, "multi-worker": tf.distribute.MultiWorkerMirroredStrategy}
    strategy = strategies[args.strategy]() if args.strategy else None

    from bnnconv.training import datasets, models, scheme
    from bnnconv.training.trainer import Trainer

    data = datasets.load(args.data, args.image_size)
    epochs = data.epochs if args.epochs is None else args.epochs
    settings = Settings(
        epochs=epochs,
        warm_up_epochs=int(epochs * _WARM_UP_SHARE) if args.warm_up_epochs is None else args.warm_up_epochs,
        augmentation=args.augmentation or data.augmentation,
        retrain_steps=args.retrain_steps,
        batch_size=args.batch_size,
        learning_rate=args.learning_rate,
        seed=args.seed,
    )
    trainer = Trainer(data, settings, args.output / "checkpoints", strategy)
    build = models.builder(args.model, data.image_shape, len(data.class_names), args.width, args.activation)
    trainer.claim_folder(model=args.model, width=args.width, activation=args.activation)
    return scheme.train(trainer, build, args.output)


def _summary(report: dict[str, Any], folder: Path) -> list[str]:
    layer, share = max(report["clipped_share"].items(), key=lambda item: item[1])
    size = format_bytes(report["file_bytes"])
    return [
        f"Accuracy on {report['test_images']:,} test images",
        *table([["", stage, f"{accuracy:.2%}"] for stage, accuracy in report["test_accuracy"].items()], "<<>"),
        f"At most {share:.2%} of a layer's sums lie beyond ±127 ({layer}).",
        f"Wrote model.tflite ({size}), model.keras, curves.png and report.json in {folder}",
    ]
