"""One view of the three builtins that multiply by weights."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from bnnconv.graph import Op, Tensor, build, constant
from bnnconv.graph.evaluate import activation_of, real_values
from bnnconv.graph.schema import Activation, Padding
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Window

DENSE, CONV, DEPTHWISE = "FULLY_CONNECTED", "CONV_2D", "DEPTHWISE_CONV_2D"
LINEAR = (DENSE, CONV, DEPTHWISE)
# Weights that went through `w + (sign(w) - w)`, or had a batch norm folded in, are a few roundings apart.
WEIGHT_TOLERANCE = 4e-6


def stored_weights(tensor: Tensor) -> Tensor | None:
    """Return the constant that a weights input is, or is dequantised from."""
    op = tensor.made_by("DEQUANTIZE")
    stored = op[0] if op else tensor
    return stored if stored.data is not None and not stored.dtype.hasobject and stored.data.size else None


@dataclass(frozen=True)
class Linear:
    kind: str
    input: Tensor
    weights: Array  # [outputs, height, width, channels of a group]
    bias: Array
    window: Window
    activation: Activation
    name: str

    @staticmethod
    def of(op: Op | None, dtype: DTypeLike = np.float32) -> "Linear | None":
        """View a convolution or dense layer that has constant weights, and an input of this type."""
        view = Linear.or_reason(op, dtype) if op and op.kind in LINEAR else None
        return view if isinstance(view, Linear) else None

    @staticmethod
    def or_reason(op: Op, dtype: DTypeLike = np.float32) -> "Linear | str":
        """The same, or why the op, which must be one of LINEAR, has no such view."""
        if op[0].dtype != dtype or op.output.dtype != dtype:
            return "it is already an integer layer" if op[0].quantization else f"it computes in {op[0].dtype}"
        if not (stored := stored_weights(op[1])):
            return "its weights are computed as the model runs"
        weights, o, bias = real_values(stored), op.options, op.get(2)
        if op.kind == DENSE:
            weights, window = weights[:, None, None], Window()
        else:
            weights = weights.transpose(3, 1, 2, 0) if op.kind == DEPTHWISE else weights
            stride, dilation = (o["strideH"], o["strideW"]), (o["dilationHFactor"], o["dilationWFactor"])
            window = Window((weights.shape[1], weights.shape[2]), stride, dilation, same=o["padding"] == Padding.SAME)
        groups, spare = divmod(op[0].channels, weights.shape[-1])
        if bias and (bias.data is None or bias.dtype.hasobject):
            return "its bias is computed as the model runs"
        is_plain = op.kind != DENSE or (groups == 1 and len(op.output.shape) == len(op[0].shape))
        if spare or not groups or len(weights) % groups or o.get("weightsFormat") or not is_plain:
            return "its input's channels are not known, or are not its weights'"
        offsets = np.broadcast_to(real_values(bias).ravel() if bias else np.float32(0), len(weights))
        return Linear(op.kind, op[0], weights, offsets, window, activation_of(op), op.layer)

    @property
    def groups(self) -> int:
        return self.input.channels // int(self.weights.shape[-1])

    def per_weight(self, values: Array) -> Array:
        """Spread a vector over the input channels so that it broadcasts against the weights."""
        if (values == values[0]).all():
            return values[:1]
        by_group = values.reshape(self.groups, 1, 1, -1)
        return np.repeat(by_group, len(self.weights) // self.groups, axis=0)

    def response(self, values: Array) -> Array:
        """Return each output's sum when every input pixel holds `values`."""
        if not values.any():
            return np.zeros(len(self.weights))
        taps = self.weights.sum(axis=(1, 2), keepdims=True, dtype=np.float64)
        return np.asarray((taps * self.per_weight(values)).sum(axis=(1, 2, 3)))

    def output_shape(self) -> tuple[int | None, ...]:
        shape = self.input.shape
        if self.kind == DENSE:
            return (*shape[:-1], len(self.weights))
        sizes = (size and self.window.output_size(axis, size) for axis, size in enumerate(shape[1:3]))
        return (shape[0], *sizes, len(self.weights))

    def stored(self, weights: Array) -> tuple[Array, int]:
        """Return weights in the builtin's own layout, and the axis of the outputs there."""
        if self.kind == DEPTHWISE:
            return weights.transpose(3, 1, 2, 0), 3
        return (weights[:, 0, 0] if self.kind == DENSE else weights), 0

    def build(self, tensors: tuple[Tensor, Tensor, Tensor] | None = None) -> Tensor:
        """Build the builtin, in float or on the given weights, bias and output."""
        weights, bias, output = tensors or (
            constant(self.stored(self.weights)[0], np.float32),
            constant(self.bias, np.float32),
            Tensor(self.name, np.float32, self.output_shape()),
        )
        x, options = self.input, {"fusedActivationFunction": int(self.activation)}
        if self.kind == DENSE:
            options["keepNumDims"] = len(x.shape) != 2
        else:
            x = build.pad_image(x, self.window.padding)
            options["padding"] = int(Padding.SAME if self.window.same else Padding.VALID)
            options["strideH"], options["strideW"] = self.window.stride
            options["dilationHFactor"], options["dilationWFactor"] = self.window.dilation
        if self.kind == DEPTHWISE:
            options["depthMultiplier"] = len(self.weights) // self.groups
        return Op(self.kind, [x, weights, bias], [output], options).output.of_layer(self.name)


@dataclass(frozen=True)
class BinaryWeights:
    """Each output's weights are `scale * (sign + shift)`. The shift is 0 for ±1 weights, and 1 for 0/1 ones."""

    negative: Array  # [outputs, weights of an output]
    scale: Array
    shift: Array
    levels: int = 2

    @staticmethod
    def of(weights: Array) -> "BinaryWeights | None":
        rows = weights.reshape(len(weights), -1)
        low, high = rows.min(axis=1).astype(np.float64), rows.max(axis=1).astype(np.float64)
        largest = np.maximum(high, -low)
        slack = WEIGHT_TOLERANCE * largest
        if not np.isfinite(largest).all():
            return None
        symmetric = (np.abs(low + high) <= slack) | (high - low <= slack)
        middle = np.where(symmetric, 0, (low + high) / 2)
        scale = np.where(symmetric, largest, (high - low) / 2)
        centred = rows - middle[:, None].astype(np.float32) if middle.any() else rows
        if (np.abs(centred).min(axis=1) < scale - 2 * slack).any():
            return None
        scale = np.where(np.abs(scale - 1) <= WEIGHT_TOLERANCE, 1, scale)
        return BinaryWeights(centred < 0, scale, middle / np.where(scale, scale, 1))


def as_int8(weights: Array, steps: int = 127, smallest_scale: float = 0) -> tuple[Array, Array, bool]:
    """Round each output's weights to at most `steps` a side. Return them, their scales, and whether nothing was lost.

    Weights that were trained on a grid keep it, though an output's largest may fall short of the grid's end.
    """
    largest = np.abs(weights).max(axis=(1, 2, 3), keepdims=True)
    counts = _grid_steps((weights / np.where(largest > 0, largest, 1)).reshape(len(weights), -1), steps)
    counts = np.reshape(steps if counts is None else counts, (-1, 1, 1, 1))
    scale = np.where(largest > 0, np.maximum(largest / counts, smallest_scale), 1).astype(np.float32)
    scaled = weights / scale
    rounded = np.rint(scaled)
    return rounded.astype(np.int8), scale.ravel(), bool(np.abs(scaled - rounded).max() <= WEIGHT_TOLERANCE * steps)


def _grid_steps(rows: Array, most: int) -> Array | None:
    """Return, for rows that reach 1, the largest number of steps that makes each whole."""
    found = np.zeros(len(rows), int)
    for count in range(most, most // 2, -1):  # any coarser grid is part of one of these
        candidates = np.flatnonzero(found == 0)
        for columns in (slice(16), slice(None)):
            scaled = rows[candidates, columns] * count
            candidates = candidates[(np.abs(scaled - np.rint(scaled)) <= WEIGHT_TOLERANCE * most).all(axis=1)]
        found[candidates] = count
    return found if found.all() else None
