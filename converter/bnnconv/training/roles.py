"""What each call of a network does. Calls are judged by what they compute, so any spelling will do."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.bits import Array
from bnnconv.training.layers import Requantize, RoundToStep
from bnnconv.training.network import Call, Value

_layers = keras.layers
_FILTERING = (_layers.Dense, _layers.Conv1D, _layers.Conv2D, _layers.DepthwiseConv2D)
_AVERAGING = (_layers.AveragePooling1D, _layers.AveragePooling2D)
_PROBE_SIZE = 2048
_OPEN_AXIS = 16


class Role(enum.Enum):
    BINARY = enum.auto()  # a convolution or dense layer with two-valued inputs and weights
    REAL = enum.auto()  # one with real inputs
    BATCH_NORM = enum.auto()
    SIGN = enum.auto()
    CLAMP = enum.auto()  # to whole numbers, as a ReLU, a hard tanh or the clip does; or no change at inference
    SELECT = enum.auto()  # fills each channel from one channel of its input, or with zeros: a max-pool, slice or pad
    RESHAPE = enum.auto()
    AVERAGE = enum.auto()
    ADD = enum.auto()
    CONCATENATE = enum.auto()  # along the channels
    QUANTIZED = enum.auto()  # one of our layers with an int8 output
    OTHER = enum.auto()


class Roles:
    """Finds and remembers the role of each call."""

    def __init__(self) -> None:
        self._roles: dict[Call, Role] = {}
        self.bounds: dict[Call, tuple[float, float]] = {}  # of each CLAMP
        self.sources: dict[Call, Array] = {}  # the input channel behind each output channel, of a probed SELECT

    def __getitem__(self, call: Call | None) -> Role:
        if call is None:
            return Role.OTHER
        if call not in self._roles:
            self._roles[call] = self._find(call)
        return self._roles[call]

    def holds_bits(self, value: Value) -> bool:
        """Whether `value` is a sign, perhaps moved about since."""
        if value.call is None:
            return False
        role, layer = self[value.call], value.call.layer
        moves = role in (Role.CLAMP, Role.SELECT, Role.RESHAPE, Role.CONCATENATE)
        if moves or isinstance(layer, _layers.Permute):
            return all(self.holds_bits(source) for source in value.call.inputs)
        return role is Role.SIGN or (isinstance(layer, _FILTERING) and _binarises(layer.activation, value))

    def _find(self, call: Call) -> Role:
        layer = call.layer
        if len(call.outputs) != 1 or not all(value.dtype.is_floating for value in call.inputs + call.outputs):
            return Role.OTHER
        if getattr(layer, "data_format", None) == "channels_first":
            return Role.OTHER
        if isinstance(layer, Requantize | RoundToStep):
            return Role.QUANTIZED
        if isinstance(layer, _FILTERING):
            return self._filtering_role(call)
        if isinstance(layer, _layers.BatchNormalization):
            rank = call.inputs[0].shape.rank
            return Role.BATCH_NORM if [axis % rank for axis in layer.axis] == [rank - 1] else Role.OTHER
        if isinstance(layer, _layers.MaxPool1D | _layers.MaxPool2D):
            return Role.SELECT
        if isinstance(layer, _AVERAGING):
            return Role.AVERAGE
        return self._probed_role(call)

    def _filtering_role(self, call: Call) -> Role:
        layer, source = call.layer, call.inputs[0]
        quantizer = getattr(layer, "input_quantizer", None)
        reads_bits = _binarises(quantizer, source) if quantizer else self.holds_bits(source)
        if reads_bits and weight_quantizer(layer):
            magnitudes = np.abs(filters(layer))
            return Role.BINARY if np.allclose(magnitudes, magnitudes[0], rtol=1e-5, atol=0) else Role.OTHER
        is_plain = not quantizer and not reads_bits and not isinstance(layer, _layers.Conv2DTranspose)
        is_plain = is_plain and not isinstance(layer, _layers.Conv1DTranspose)
        return Role.REAL if is_plain and activation_bounds(layer) else Role.OTHER

    def _probed_role(self, call: Call) -> Role:
        probes = _probes(call.inputs)
        try:
            result = np.asarray(call.apply(probes)[0], np.float64)
        except (tf.errors.OpError, ValueError):  # the sizes chosen for open axes do not suit it
            return Role.OTHER
        inputs = [np.asarray(probes[value], np.float64) for value in call.inputs]
        if len(inputs) == 1 and result.shape == inputs[0].shape and len(np.unique(result)) == 2:
            return Role.SIGN
        if call.layer.weights or not inputs:
            return Role.OTHER
        if len(inputs) == 1:
            if bounds := _clamp_bounds(inputs[0], result):
                self.bounds[call] = bounds
                return Role.CLAMP
            if np.array_equal(result.ravel(), inputs[0].ravel()):
                return Role.RESHAPE
            if (sources := _source_channels(call, inputs[0].shape)) is None:
                return Role.OTHER
            self.sources[call] = sources
            return Role.SELECT
        rounding = 2 if call.outputs[0].dtype == tf.bfloat16 else 1e-2
        if all(x.shape == result.shape for x in inputs) and np.allclose(result, sum(inputs), rtol=0, atol=rounding):
            return Role.ADD
        if all(x.shape[:-1] == result.shape[:-1] for x in inputs) and np.array_equal(
            result, np.concatenate(inputs, -1)
        ):
            return Role.CONCATENATE
        return Role.OTHER


def weight_quantizer(layer: keras.layers.Layer) -> Any:
    return getattr(layer, f"{kernel_name(layer)}_quantizer", None)


def kernel_name(layer: keras.layers.Layer) -> str:
    """What Larq and Keras call this layer's weights, in the names of their options."""
    return "depthwise" if isinstance(layer, _layers.DepthwiseConv2D) else "kernel"


def filters(layer: keras.layers.Layer) -> Array:
    """The weights as the layer applies them, as `[inputs of one sum, output channels]`."""
    kernel = layer.get_weights()[0]
    if quantizer := weight_quantizer(layer):
        kernel = np.asarray(quantizer(tf.constant(kernel)), np.float32)
    if isinstance(layer, _layers.Conv1DTranspose | _layers.Conv2DTranspose):
        kernel = kernel.swapaxes(-1, -2)
    outputs = math.prod(kernel.shape[-2:]) if kernel_name(layer) == "depthwise" else kernel.shape[-1]
    return np.reshape(kernel, (-1, outputs))


def activation_bounds(layer: keras.layers.Layer) -> tuple[float, float] | None:
    """The bounds of a layer's own activation, if that is no more than a CLAMP."""
    ramp = np.linspace(-300, 300, _PROBE_SIZE, dtype=np.float32)[np.newaxis]
    return _clamp_bounds(ramp, np.asarray(layer.activation(tf.constant(ramp))))


def _clamp_bounds(given: Array, result: Array) -> tuple[float, float] | None:
    low = float(result.min()) if result.min() > given.min() else -math.inf
    high = float(result.max()) if result.max() < given.max() else math.inf
    is_clamp = low < high and np.array_equal(result, np.clip(given, *np.floor([low, high])))
    return (low, high) if is_clamp else None


def _source_channels(call: Call, shape: tuple[int, ...]) -> Array | None:
    """Give every input element a value of its own, and see where they go. A channel of zeros counts as the first."""
    count = math.prod(shape)
    places = np.random.default_rng(0).permutation(count)
    labels = np.empty(count)
    labels[places] = np.arange(count) - count // 2 + 0.5  # no whole numbers, which a clamp's bounds could imitate
    value = call.inputs[0]
    result = np.asarray(call.apply({value: tf.constant(labels.reshape(shape), value.dtype)})[0], np.float64)
    if result.ndim != len(shape) or not np.isin(result, np.append(labels, 0)).all():
        return None
    rows = result.reshape(-1, result.shape[-1])
    channels, filled = places[(np.floor(rows) + count // 2).astype(int)] % shape[-1], rows != 0
    sources = channels.max(axis=0, where=filled, initial=0)
    return np.asarray(sources) if (channels == sources)[filled].all() else None


def _binarises(function: Callable[[tf.Tensor], tf.Tensor], value: Value) -> bool:
    return len(np.unique(np.asarray(function(_probes([value])[value]), np.float64))) == 2


def _probes(values: list[Value]) -> dict[Value, tf.Tensor]:
    """Small and large numbers of both signs in the shape of each value, whose sums even half precision holds."""
    random = np.random.default_rng(0)
    shapes = [value.shape.as_list() or [1] for value in values]
    samples = [[size or _OPEN_AXIS for size in shape[1:]] for shape in shapes]
    batch = -(-_PROBE_SIZE // max(map(math.prod, samples), default=1))  # one for all, or they could not be joined
    probes = {}
    for value, shape, sample in zip(values, shapes, samples, strict=True):
        size = [shape[0] or batch, *sample]
        probes[value] = tf.constant(random.integers(-4, 5, size) * random.choice([0.25, 1, 40], size), value.dtype)
    return probes
