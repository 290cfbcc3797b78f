"""What a BThreshold computes, apart from the tensor that it reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bnnconv.graph import Op, Tensor, build
from bnnconv.spec import bits
from bnnconv.spec.bits import Array


@dataclass(frozen=True)
class Comparison:
    """Gives true, the bit of -1, for `(x < thresholds) ^ flip`. A BMultiThreshold has a row of both for each plane."""

    thresholds: Array
    flip: Array

    @staticmethod
    def of(op: Op) -> "Comparison":
        thresholds, flip = op["thresholds"].value, op.get("flip")
        return Comparison(
            thresholds, bits.unpack(flip.value, op[0].channels) if flip else np.zeros(thresholds.shape, bool)
        )

    @staticmethod
    def of_planes(planes: Sequence["Comparison"]) -> "Comparison":
        stacked = Comparison(np.stack([x.thresholds for x in planes]), np.stack([x.flip for x in planes]))
        return stacked if len(planes) > 1 else planes[0]

    @property
    def planes(self) -> list["Comparison"]:
        return [Comparison(*row) for row in zip(np.atleast_2d(self.thresholds), np.atleast_2d(self.flip), strict=True)]

    def packed_like(self, tensor: Tensor) -> Tensor:
        return build.packed_like(tensor, len(self.planes))

    def __call__(self, x: Array) -> Array:
        return np.asarray((x < self.thresholds) ^ self.flip)

    def on(self, x: Tensor) -> Tensor:
        return build.threshold(x, self.thresholds, self.flip)

    def on_parts(self, parts: Sequence[Tensor]) -> Tensor:
        """The bits of the concatenated channels of `parts`, which must `fill_words`."""
        cuts = np.cumsum([part.channels for part in parts[:-1]], dtype=int)
        pieces = zip(parts, np.split(self.thresholds, cuts, -1), np.split(self.flip, cuts, -1), strict=True)
        packed = [build.split_channels(build.threshold(*piece), len(self.planes)) for piece in pieces]
        return build.concatenate([words for plane in zip(*packed, strict=True) for words in plane], axis=-1)


def fill_words(parts: Sequence[Tensor]) -> bool:
    """Whether they can be packed before their channels are joined: only the last may end within a word."""
    return all(part.channels for part in parts) and not any(part.channels % 32 for part in parts[:-1])
