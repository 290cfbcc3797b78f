"""Trains in stages. Each keeps a checkpoint of its last epoch, and a finished one is only loaded."""

from __future__ import annotations

import functools
import itertools
import json
import math
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.runtime.files import write_atomically
from bnnconv.spec.bits import Array
from bnnconv.spec.training_settings import Settings
from bnnconv.training.augmentation import AUGMENTATIONS
from bnnconv.training.datasets import Dataset
from bnnconv.training.quantization import quantize_batch_norm

CALIBRATION_IMAGES = 256
_FINE_TUNING_RATE = 0.01  # of the first learning rate


@dataclass(frozen=True)
class Point:
    """Where a stage stood after `epoch` epochs of the whole run."""

    stage: str
    epoch: float
    loss: float
    accuracy: float
    test_accuracy: float | None


class Trainer:
    """Runs stages on one data set, with checkpoints under `folder`. All workers of a strategy make the same calls."""

    def __init__(self, data: Dataset, settings: Settings, folder: Path, strategy: Any = None, quiet: bool = False):
        self.data, self.settings, self.folder = data, settings, folder
        self.strategy = strategy or tf.distribute.get_strategy()
        self.is_chief: bool = self.strategy.extended.should_checkpoint is not False
        self.history: list[Point] = []
        self._stored_logs = tf.Variable("")  # made outside the strategy, which cannot mirror text
        self._verbose = self.is_chief and not quiet
        self._batch_size = min(settings.batch_size, len(data.train))
        self._epoch_batches = len(data.train) // self._batch_size

    def claim_folder(self, **model: object) -> None:
        """Refuse to resume from the checkpoints of a run with other data, settings or `model` options."""
        wanted = {**model, **asdict(self.settings), "data": self.data.checksum()}
        path = self.folder / "settings.json"
        if path.exists() and any(self.folder.glob("*/checkpoint")):
            found = json.loads(path.read_text())
            if changed := [f"{key} was {found.get(key)}" for key in wanted if found.get(key) != wanted[key]]:
                raise ValueError(f"{self.folder} is from another run ({', '.join(changed)}): use another, or delete it")
        elif self.is_chief:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps(wanted, indent=2).encode())

    def new_model(self, build: Callable[[], keras.Model]) -> keras.Model:
        keras.utils.set_random_seed(self.settings.seed)
        with self.strategy.scope():
            return build()

    def fit(self, model: keras.Model, stage: str, epochs: range) -> keras.Model:
        """Train `model` in place for these epochs of the run, over all of which the learning rate falls to zero."""
        first, last = (
            self.settings.learning_rate * (1 - e / self.settings.epochs) for e in (epochs.start, epochs.stop)
        )
        if epochs:
            batches = range(epochs.start * self._epoch_batches, epochs.stop * self._epoch_batches)
            self._fit(model, stage, stage, batches, self._epoch_batches, (first, last), test=True)
        return model

    def fine_tune(self, model: keras.Model, stage: str, name: str, batches: range) -> keras.Model:
        """Train `model` in place, gently, on these batches after the last epoch. `name` is the checkpoint's."""
        end = self.settings.epochs * self._epoch_batches
        if batches:
            rates = (self.settings.learning_rate * _FINE_TUNING_RATE, 0.0)
            self._fit(
                model, stage, name, range(end + batches.start, end + batches.stop), len(batches), rates, test=False
            )
        return model

    def quantize(self, model: keras.Model, stage: str) -> keras.Model:
        """`quantize_batch_norm`, with fine-tuning after each layer."""
        count, rounds = self.settings.retrain_steps, itertools.count()

        def retrain(partial: keras.Model) -> None:
            done = next(rounds)
            self.fine_tune(partial, stage, f"{stage}-{done + 1}", range(done * count, (done + 1) * count))

        return quantize_batch_norm(model, self.data.train.sample(CALIBRATION_IMAGES), retrain if count else None)

    def _fit(
        self,
        model: keras.Model,
        stage: str,
        name: str,
        batches: range,
        period: int,
        rates: tuple[float, float],
        test: bool,
    ) -> None:
        """Train on `batches`, which are numbered through the whole run, with a checkpoint every `period` of them."""
        periods = len(batches) // period
        with self.strategy.scope(), tempfile.TemporaryDirectory() as scratch:
            schedule = keras.optimizers.schedules.PolynomialDecay(rates[0], len(batches), rates[1])
            optimizer = keras.optimizers.legacy.Adam(schedule)
            model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True), ["accuracy"])
            # A stage of one period is never resumed midway, and Adam's state would treble its checkpoint.
            state = tf.train.Checkpoint(model=model, **({"optimizer": optimizer} if periods > 1 else {}))
            state.history = self._stored_logs
            logs = _restore(state, self.folder / name)
            # Saving gathers batch-norm statistics from every worker, so all must save. Only the chief's is kept.
            saver = tf.train.CheckpointManager(state, self.folder / name if self.is_chief else scratch, max_to_keep=1)

            def save(_: int, latest: dict[str, float]) -> None:
                if not math.isfinite(latest["loss"]):
                    raise ValueError(f"the loss became {latest['loss']} in the {name} stage: lower the learning rate")
                logs.append({key: float(value) for key, value in latest.items()})
                state.history.assign(json.dumps(logs))
                saver.save()

            if self._verbose:
                print(f"Stage {name}" + (f": {len(logs)} of {periods} done before" if logs else ""))
            if len(logs) < periods:
                model.fit(
                    self._training_batches(batches[len(logs) * period :]),
                    initial_epoch=len(logs),
                    epochs=periods,
                    steps_per_epoch=period,
                    validation_data=self._test_batches() if test else None,
                    callbacks=[keras.callbacks.LambdaCallback(on_epoch_end=save)],
                    verbose=int(self._verbose),
                )
        for done, log in enumerate(logs, start=1):
            epoch = (batches.start + done * period) / self._epoch_batches
            self.history.append(Point(stage, epoch, log["loss"], log["accuracy"], log.get("val_accuracy")))

    def _training_batches(self, batches: range) -> tf.data.Dataset:
        """A batch depends only on the seed and its number, so a resumed run sees what an unbroken one would."""
        seed, size, augment = self.settings.seed, self._batch_size, AUGMENTATIONS[self.settings.augmentation]

        @functools.lru_cache(maxsize=1)
        def order(epoch: int) -> Array:
            return np.random.default_rng([seed, epoch]).permutation(len(self.data.train))

        def read(number: int) -> tuple[Array, Array]:
            epoch, position = divmod(int(number), self._epoch_batches)
            return self.data.train.batch(order(epoch)[position * size : (position + 1) * size])

        def augmented(number: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            images, labels = self._read(read, number)
            return augment(images, tf.stack([tf.constant(seed, tf.int64), number])), labels

        return _shared_out(tf.data.Dataset.range(batches.start, batches.stop).map(augmented))

    def _test_batches(self) -> tf.data.Dataset:
        def read(start: int) -> tuple[Array, Array]:
            return self.data.test.batch(slice(start, start + self._batch_size))

        starts = tf.data.Dataset.range(0, len(self.data.test), self._batch_size)
        return _shared_out(starts.map(lambda start: self._read(read, start)))

    def _read(self, read: Callable[[int], tuple[Array, Array]], index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The images stay in NumPy: a strategy would copy them into a graph, which holds at most 2 GB."""
        images, labels = tf.numpy_function(read, [index], [tf.float32, tf.int32])
        return tf.ensure_shape(images, (None, *self.data.image_shape)), tf.ensure_shape(labels, [None])


def _restore(state: tf.train.Checkpoint, folder: Path) -> list[dict[str, float]]:
    """Load the checkpoint in `folder`, if there is one, and return Keras's logs of the periods that it covers."""
    state.history.assign("[]")
    try:
        if path := tf.train.latest_checkpoint(folder):
            state.restore(path).expect_partial().assert_existing_objects_matched()
    except (tf.errors.OpError, AssertionError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"the checkpoint in {folder} cannot be loaded; delete it to redo that stage") from error
    return list(json.loads(state.history.numpy()))


def _shared_out(batches: tf.data.Dataset) -> tf.data.Dataset:
    """Every worker makes the same batches, and takes its share of each."""
    options = tf.data.Options()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return batches.with_options(options).prefetch(2)
