"""The Keras layers of the 8-bit data flow. Their tensors are float32 and hold whole numbers of a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.ops import SUM_LIMIT

INT8_MIN, INT8_MAX = -128, 127


@keras.utils.register_keras_serializable("bnnconv")
class Clip(keras.layers.Layer):
    """Clips a binary layer's sums to [-127, 127], so that they fit in 8 bits."""

    def call(self, sums: tf.Tensor) -> tf.Tensor:
        return tf.clip_by_value(sums, -SUM_LIMIT, SUM_LIMIT)

    def get_config(self) -> dict[str, Any]:
        return dict(super().get_config())  # without an override, Keras would replay the constructor's arguments


class _SteppedLayer(keras.layers.Layer):
    """A layer whose output is an int8 times `step`, a power of two."""

    def __init__(self, step: float, **kwargs: Any) -> None:
        kwargs["dtype"] = "float32"  # half precision could not match the kernels
        super().__init__(**kwargs)
        self.step = float(step)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "step": self.step}


@keras.utils.register_keras_serializable("bnnconv")
class Requantize(_SteppedLayer):
    """A frozen batch norm to int8, with an optional int8 shortcut: the kernels' epilogue.

    Gives `clip(floor(x * slope + intercept) + shortcut / step, -128, 127) * step`. The weights are per channel.
    A `bounded` layer has two more, `low` and `high`, which hold the floor between them: an activation moved by a bias.
    The channels are on `axis`, which is -1 or 1.
    """

    def __init__(self, step: float, bounded: bool = False, axis: int = -1, **kwargs: Any) -> None:
        super().__init__(step, **kwargs)
        if axis not in (-1, 1):
            raise ValueError(f"the channels must be on axis -1 or 1, not {axis}")
        self.bounded, self.axis = bounded, axis

    def build(self, input_shape: tf.TensorShape | Sequence[tf.TensorShape]) -> None:
        channels = (input_shape if isinstance(input_shape, tf.TensorShape) else input_shape[0])[self.axis]
        self.slope = self.add_weight("slope", [channels], initializer="ones", trainable=False)
        self.intercept = self.add_weight("intercept", [channels], initializer="zeros", trainable=False)
        if self.bounded:
            self.low = self.add_weight("low", [channels], initializer="zeros", trainable=False)
            self.high = self.add_weight("high", [channels], initializer="zeros", trainable=False)
        self.built = True

    def call(self, inputs: tf.Tensor | Sequence[tf.Tensor]) -> tf.Tensor:
        x, *shortcut = tf.nest.flatten(inputs)

        def spread(weight: tf.Tensor) -> tf.Tensor:
            return weight if self.axis == -1 else tf.reshape(weight, [-1] + [1] * (len(x.shape) - 2))

        levels = _straight_through(tf.floor, x * spread(self.slope) + spread(self.intercept))
        if self.bounded:
            levels = tf.clip_by_value(levels, spread(self.low), spread(self.high))
        if shortcut:
            levels += shortcut[0] * (1 / self.step)
        return tf.clip_by_value(levels, INT8_MIN, INT8_MAX) * self.step

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "bounded": self.bounded, "axis": self.axis}


@keras.utils.register_keras_serializable("bnnconv")
class RoundToStep(_SteppedLayer):
    """Rounds half away from zero, as TFLite's int8 average pooling does."""

    def call(self, averages: tf.Tensor) -> tf.Tensor:
        return _straight_through(self._round, averages)

    def _round(self, x: tf.Tensor) -> tf.Tensor:
        return tf.sign(x) * tf.floor(tf.abs(x) * (1 / self.step) + 0.5) * self.step


def _straight_through(rounding: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    """`rounding(x)` with the gradient of `x`. The usual `x + stop_gradient(...)` is not exact in float32."""
    return tf.custom_gradient(lambda x: (rounding(x), lambda upstream: upstream))(x)
