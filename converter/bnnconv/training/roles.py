"""What each call of a network does to the trunk. Calls are judged by what they compute, so any spelling will do."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.bits import Array
from bnnconv.training.binary_layers import BinaryLayer, is_stock
from bnnconv.training.layers import Requantize, RoundToStep
from bnnconv.training.network import Call, Value

_layers = keras.layers
_DEPTHWISE = (_layers.DepthwiseConv1D, _layers.DepthwiseConv2D)
_SEPARABLE = (_layers.SeparableConv1D, _layers.SeparableConv2D)
_TRANSPOSED = (_layers.Conv1DTranspose, _layers.Conv2DTranspose)
_FILTERING = (_layers.Dense, _layers.Conv1D, _layers.Conv2D, *_DEPTHWISE, *_SEPARABLE)
_AVERAGING = (_layers.AveragePooling1D, _layers.AveragePooling2D)
_MAXIMISING = (_layers.MaxPool1D, _layers.MaxPool2D)
_PROBE_SIZE = 2048
_OPEN_AXIS = 16


class Role(enum.Enum):
    BINARY = enum.auto()  # as the converter finds
    REAL = enum.auto()  # a convolution or dense layer with real inputs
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
    """Finds and remembers the role of each call, given the `binary` ones."""

    def __init__(self, binary: Mapping[Call, BinaryLayer] | None = None) -> None:
        self.binary = dict(binary or {})
        self.axis = 1 if any(_is_channels_first(call.layer) for call in self.binary) else -1  # of the trunk's channels
        # The converter merges such a layer into the binary one after it, whose signs it then takes.
        self._roles = {source: Role.SIGN for source in map(_merged_depthwise, self.binary) if source}
        self.bounds: dict[Call, tuple[float, float]] = {}  # of each CLAMP
        self.sources: dict[Call, Array] = {}  # the input channel behind each output channel, of a probed SELECT

    def __getitem__(self, call: Call | None) -> Role:
        if call is None:
            return Role.OTHER
        if call in self.binary:
            return Role.BINARY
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

    def is_rectifier(self, call: Call) -> bool:
        """Whether it is a ReLU or one of its kin, such as a leaky ReLU or a swish."""
        if self[call] not in (Role.CLAMP, Role.OTHER) or len(call.inputs) != 1 or len(call.outputs) != 1:
            return False
        source, output = call.inputs[0], call.outputs[0]
        is_activation = not call.layer.weights or isinstance(call.layer, _layers.PReLU)
        is_activation = is_activation and (source.shape.as_list(), source.dtype) == (
            output.shape.as_list(),
            output.dtype,
        )
        return is_activation and rectifies(lambda x: call.apply({source: x})[0], source)

    def has_trunk_layout(self, call: Call) -> bool:
        """Whether a convolution, dense layer or pool has its channels where the trunk has."""
        return bool(call.outputs[0].shape.rank == 2 or _is_channels_first(call.layer) == (self.axis == 1))

    def _find(self, call: Call) -> Role:
        layer = call.layer
        if len(call.outputs) != 1 or not all(value.dtype.is_floating for value in call.inputs + call.outputs):
            return Role.OTHER
        if isinstance(layer, _FILTERING + _MAXIMISING + _AVERAGING) and not self.has_trunk_layout(call):
            return Role.OTHER
        if isinstance(layer, Requantize | RoundToStep):
            return Role.QUANTIZED
        if isinstance(layer, _FILTERING):
            return Role.REAL if self._is_plain(call) else Role.OTHER
        if isinstance(layer, _layers.BatchNormalization):
            rank = call.inputs[0].shape.rank
            return Role.BATCH_NORM if [axis % rank for axis in layer.axis] == [self.axis % rank] else Role.OTHER
        if isinstance(layer, _MAXIMISING):
            return Role.SELECT
        if isinstance(layer, _AVERAGING):
            return Role.AVERAGE
        return self._probed_role(call)

    def _is_plain(self, call: Call) -> bool:
        """Whether one of TFLite's int8 ops can do the work of this convolution or dense layer."""
        layer = call.layer
        reads_reals = not getattr(layer, "input_quantizer", None) and not self.holds_bits(call.inputs[0])
        is_one_op = is_stock(layer) and not isinstance(layer, _SEPARABLE + _TRANSPOSED)
        return reads_reals and is_one_op and activation_bounds(layer) is not None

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
            if (sources := _source_channels(call, inputs[0].shape, self.axis)) is None:
                return Role.OTHER
            self.sources[call] = sources
            return Role.SELECT
        rounding = 2 if call.outputs[0].dtype == tf.bfloat16 else 1e-2
        if all(x.shape == result.shape for x in inputs) and np.allclose(result, sum(inputs), rtol=0, atol=rounding):
            return Role.ADD
        others = {np.moveaxis(x, self.axis, 0).shape[1:] if x.ndim > 1 else None for x in (result, *inputs)}
        if len(others) == 1 and result.ndim > 1 and np.array_equal(result, np.concatenate(inputs, self.axis)):
            return Role.CONCATENATE
        return Role.OTHER


def is_filtering(layer: keras.layers.Layer) -> bool:
    """Whether it is a convolution or dense layer of Keras or Larq, whose weights and options are known."""
    return isinstance(layer, _FILTERING) and is_stock(layer)


def weight_quantizers(layer: keras.layers.Layer) -> dict[str, Any]:
    """The quantiser, or None, of each of the layer's kernels, by the name of Larq's option."""
    names = ["depthwise"] if isinstance(layer, _DEPTHWISE) else ["kernel"]
    names = ["depthwise", "pointwise"] if isinstance(layer, _SEPARABLE) else names
    return {f"{name}_quantizer": getattr(layer, f"{name}_quantizer", None) for name in names}


def kernels(layer: keras.layers.Layer) -> list[Array]:
    """The layer's kernels, as it applies them."""
    pairs = zip(weight_quantizers(layer).values(), layer.get_weights(), strict=False)
    return [
        np.asarray(quantizer(tf.constant(kernel)), np.float32) if quantizer else kernel for quantizer, kernel in pairs
    ]


def filters(layer: keras.layers.Layer) -> Array:
    """The weights as the layer applies them, as `[inputs of one sum, output channels]`."""
    kernel, *pointwise = kernels(layer)
    if pointwise:
        mixing = pointwise[0].reshape(-1, pointwise[0].shape[-1])
        kernel = kernel.reshape(-1, len(mixing), 1) * mixing
    elif isinstance(layer, _TRANSPOSED):
        kernel = kernel.swapaxes(-1, -2)
    outputs = math.prod(kernel.shape[-2:]) if isinstance(layer, _DEPTHWISE) else kernel.shape[-1]
    return np.reshape(kernel, (-1, outputs))


def rectifies(function: Callable[[tf.Tensor], tf.Tensor], value: Value) -> bool:
    """Whether an activation of `value` goes on growing above zero, and gives little below it."""
    shape = _probes([value])[value].shape
    try:
        below, near, far = (
            np.asarray(function(tf.cast(tf.fill(shape, x), value.dtype)), np.float64) for x in (-4, 2, 4)
        )
    except (tf.errors.OpError, ValueError):  # the sizes chosen for open axes do not suit it
        return False
    return bool(np.mean(far) > 1.5 * np.mean(near) > 0 and np.mean(np.abs(below)) < np.mean(far) / 2)


def activation_bounds(layer: keras.layers.Layer) -> tuple[float, float] | None:
    """The bounds of a layer's own activation, if that is no more than a CLAMP."""
    ramp = np.linspace(-300, 300, _PROBE_SIZE, dtype=np.float32)[np.newaxis]
    return _clamp_bounds(ramp, np.asarray(layer.activation(tf.constant(ramp))))


def _is_channels_first(layer: keras.layers.Layer) -> bool:
    return getattr(layer, "data_format", None) == "channels_first"


def _merged_depthwise(call: Call) -> Call | None:
    """The depthwise layer whose sums a binary layer reads as they are, if it does."""
    source = call.inputs[0].call
    takes_no_signs = is_filtering(call.layer) and not getattr(call.layer, "input_quantizer", None)
    is_depthwise = source and isinstance(source.layer, _DEPTHWISE) and activation_bounds(source.layer)
    return source if takes_no_signs and is_depthwise else None


def _clamp_bounds(given: Array, result: Array) -> tuple[float, float] | None:
    low = float(result.min()) if result.min() > given.min() else -math.inf
    high = float(result.max()) if result.max() < given.max() else math.inf
    is_clamp = low < high and np.array_equal(result, np.clip(given, *np.floor([low, high])))
    return (low, high) if is_clamp else None


def _source_channels(call: Call, shape: tuple[int, ...], axis: int) -> Array | None:
    """Give every input element a value of its own, and see where they go. A channel of zeros counts as the first."""
    count = math.prod(shape)
    places = np.random.default_rng(0).permutation(count)
    labels = np.empty(count)
    labels[places] = np.arange(count) - count // 2 + 0.5  # no whole numbers, which a clamp's bounds could imitate
    value = call.inputs[0]
    result = np.asarray(call.apply({value: tf.constant(labels.reshape(shape), value.dtype)})[0], np.float64)
    if result.ndim != len(shape) or result.ndim <= axis or not np.isin(result, np.append(labels, 0)).all():
        return None
    rows = np.moveaxis(result, axis, -1).reshape(-1, result.shape[axis])
    channels, filled = np.unravel_index(places[(np.floor(rows) + count // 2).astype(int)], shape)[axis], rows != 0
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
