"""Where the window of an ONNX convolution or pool goes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.graph.limits import MAX_WINDOW
from bnnconv.spec.bits import Array
from bnnconv.spec.geometry import Pair


@dataclass(frozen=True)
class Sweep:
    """A window's way along one axis."""

    kernel: int = 1
    stride: int = 1
    dilation: int = 1
    pads: Pair = (0, 0)
    auto_pad: str = "NOTSET"
    ceil_mode: bool = False

    @property
    def span(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    def declared_padding(self, size: int) -> Pair:
        if not self.auto_pad.startswith("SAME"):
            return (0, 0) if self.auto_pad == "VALID" else self.pads
        total = max(0, (size - 1) // self.stride * self.stride + self.span - size)
        before = (total + (self.auto_pad == "SAME_LOWER")) // 2
        return before, total - before

    def count(self, size: int) -> int:
        before, after = self.declared_padding(size)
        strides, rest = divmod(before + size + after - self.span, self.stride)
        # A last window that hangs over the end must still start before the padding.
        count = strides + 1 + bool(self.ceil_mode and rest and (strides + 1) * self.stride < before + size)
        if count < 1:
            raise Unsupported(f"its window spans {self.span}, and its input only {size}")
        return count

    def padding(self, size: int) -> Pair:
        """What the windows reach beyond the input."""
        before = self.declared_padding(size)[0]
        return before, max(0, (self.count(size) - 1) * self.stride + self.span - before - size)

    def taps(self, size: int, with_padding: bool) -> Array:
        """Count what each window averages over."""
        before, after = self.declared_padding(size)
        places = np.arange(self.count(size))[:, None] * self.stride + np.arange(self.kernel) * self.dilation - before
        counted = places < size + after if with_padding else (places >= 0) & (places < size)
        return np.asarray(counted.sum(axis=1))


def sweeps(
    kernel_shape: Sequence[int],
    strides: Sequence[int] = (),
    dilations: Sequence[int] = (),
    pads: Sequence[int] = (),
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
) -> list[Sweep]:
    """Read a node's attributes."""
    rank = len(kernel_shape)
    strides, dilations, pads = strides or [1] * rank, dilations or [1] * rank, pads or [0] * 2 * rank
    numbers = [*kernel_shape, *strides, *dilations]
    if (
        (len(strides), len(dilations), len(pads)) != (rank, rank, 2 * rank)
        or min(numbers, default=0) < 1
        or min(pads) < 0
    ):
        raise Unsupported("its kernel, strides, dilations and pads are not those of a window")
    if max([*numbers, *pads]) > MAX_WINDOW:
        raise Unsupported(f"its window has a size of {max([*numbers, *pads])}; the limit is {MAX_WINDOW}")
    if auto_pad not in ("", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"):
        raise Unsupported(f"its auto_pad is {auto_pad!r}")
    return [
        Sweep(kernel_shape[i], strides[i], dilations[i], (pads[i], pads[rank + i]), auto_pad, bool(ceil_mode))
        for i in range(rank)
    ]


def transposed_margins(
    ways: Sequence[Sweep], sizes: Sequence[int], output_padding: Sequence[int], output_shape: Sequence[int]
) -> list[Pair]:
    """Return what a transposed convolution crops from each side of all that its windows reach. Negative adds."""
    margins = []
    for axis, (way, size) in enumerate(zip(ways, sizes, strict=True)):
        extra = output_padding[axis] if output_padding else 0
        before, after = way.declared_padding(size)
        if output_shape or way.auto_pad.startswith("SAME"):
            wanted = output_shape[axis - len(ways)] if output_shape else size * way.stride
            total = (size - 1) * way.stride + way.span + extra - wanted
            before = max(0, total + (way.auto_pad != "SAME_UPPER")) // 2
            after = total - before
        margins.append((before, after - extra))
    return margins
