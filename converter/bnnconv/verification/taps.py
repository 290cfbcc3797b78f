"""Runs a converted file, and looks at what goes into each layer with weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.probing import exposing, invoke
from bnnconv.frontend.layer_names import WEIGHTED, name_layers
from bnnconv.graph import Op, Tensor, read
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.runtime import Interpreter
from bnnconv.spec import bits, ops
from bnnconv.spec.bits import Array

BINARY = tuple(name for name, record in ops.RECORDS.items() if record.is_binary)


@dataclass(frozen=True)
class Tap:
    """The input of one op."""

    layer: str
    values: Array  # for a binary op, true where the value is -1
    is_int8: bool = False  # so each channel has a scale and an offset that the file does not state
    is_planes: bool = False  # so each value counts signs, and stands for one of the source's levels
    trunk: Array | None = None  # the int8 values whose signs a binary op takes

    @property
    def is_binary(self) -> bool:
        return bool(self.values.dtype == bool)


def has_weights(op: Op) -> bool:
    return op.kind in WEIGHTED


def data_input(op: Op) -> Tensor:
    x = op[2 if op.kind in ("TRANSPOSE_CONV", "CONV_3D_TRANSPOSE") else 0]
    return unfold[0] if (unfold := x.made_by(ops.UNFOLD)) else x


def negative_inputs(binary_op: Op, values: Array) -> Array:
    if binary_op[0].dtype != np.int32:
        return np.asarray(values < 0)
    return bits.unpack(values, binary_op.options.get("channels") or binary_op.options["channels_in"])


class Taps:
    def __init__(self, content: bytes, signature: str | None = None) -> None:
        self._untouched = Interpreter(content, signature=signature)
        self.inputs = list(zip(self._untouched.input_names, self._untouched.input_shapes, strict=True))
        model = read(content)
        model = model.only(signature) if signature else model
        self.graph = model.main
        name_layers(model, {})
        self._ops = [op for op in self.graph.ops() if has_weights(op) and data_input(op).data is None]
        self._has_variables = any(graph.effects for graph in model.graphs)
        self.int8_layers = {
            op.layer for op in model.ops() if has_weights(op) and 1 in (op[0].dtype.itemsize, op.output.dtype.itemsize)
        }
        wanted = (tensor for op in self._ops for tensor in (data_input(op), _trunk(op)))
        self._tensors = list(dict.fromkeys(filter(None, wanted)))
        self._tapped = exposing(model, list(dict.fromkeys([*self._tensors, *self.graph.outputs])))

    def run(self, batch: Sequence[Array], like: Sequence[Tensor] = ()) -> tuple[list[Tap], list[Array]]:
        """Return the taps, and the file's own real outputs. `batch` is stored as `like`, or as the file's inputs."""
        inputs = [
            values if x.dtype == theirs.dtype else stored_values(x, real_values(theirs, values))
            for x, theirs, values in zip(self.graph.inputs, like or self.graph.inputs, batch, strict=True)
        ]
        for interpreter in (self._untouched, self._tapped) if self._has_variables else ():
            interpreter.reset_state()
        outputs, tapped = (invoke(interpreter, inputs) for interpreter in (self._untouched, self._tapped))
        values = dict(zip(self._tensors, tapped, strict=False))
        return [_tap(op, values) for op in self._ops], list(map(real_values, self.graph.outputs, outputs))


def _trunk(op: Op) -> Tensor | None:
    if op.kind not in BINARY:
        return None
    threshold = op[0].made_by(ops.THRESHOLD, ops.LCE_QUANTIZE)
    wide = threshold[0] if threshold else op[0]
    # Of a tensor that only a sign reads, the values may saturate at will.
    is_shared = len(wide.consumers) > 1 or wide.made_by("CONCATENATION")
    return wide if wide.dtype == np.int8 and is_shared else None


def _tap(op: Op, values: dict[Tensor, Array]) -> Tap:
    x = data_input(op)
    if op.kind == ops.MULTI_BIT_CONV:
        negative = bits.unpack_planes(values[x], op.options["channels"])
        is_binary = negative.shape[-2] == 1
        return Tap(op.layer, negative[..., 0, :] if is_binary else -negative.sum(axis=-2), is_planes=not is_binary)
    if op.kind not in BINARY:
        return Tap(op.layer, real_values(x, values[x]), is_int8=x.dtype in (np.int8, np.uint8))
    trunk = _trunk(op)
    return Tap(op.layer, negative_inputs(op, values[x]), trunk=values[trunk] if trunk else None)
