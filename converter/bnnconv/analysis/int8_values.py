"""An int8 tensor together with what its values stand for."""

from dataclasses import dataclass

import numpy as np

from bnnconv.analysis.line import Line, line_before
from bnnconv.graph import Quantization, Tensor, build
from bnnconv.spec import ops

RAW = Quantization.of(1.0)


def int8_like(tensor: Tensor, quantization: Quantization = RAW) -> Tensor:
    return Tensor(tensor.name, np.int8, tensor.shape, quantization=quantization)


@dataclass(frozen=True)
class Int8Value:
    tensor: Tensor
    line: Line  # from the stored integer to the real value

    @staticmethod
    def behind(real: Tensor) -> "Int8Value | None":
        source, line = line_before(real)
        if not (op := source.made_by(ops.DEQUANTIZE)):
            return None
        stored = Line.of(real.channels, op["multiplier"].value, op["offset"].value)
        return Int8Value(op[0], stored.then(line).on_inputs(-128, 127))

    @property
    def zero_point(self) -> int:
        """The stored value that builtins pad with."""
        return int((self.tensor.quantization or RAW).zero_point[0])

    def pads_with_zero(self) -> bool:
        """Whether the zero point is as near to a real 0 as a stored value can be."""
        return bool((np.abs(self.line(self.zero_point)) <= 0.5001 * np.abs(self.line.scale)).all())

    def to_float(self) -> Tensor:
        scale, offset = self.line.scale.astype(np.float32), self.line.offset.astype(np.float32)
        real = self.tensor.like(dtype=np.float32)
        build.custom(ops.DEQUANTIZE, real, input=self.tensor, multiplier=scale, offset=offset)
        return self.line.bounds_on(real)
