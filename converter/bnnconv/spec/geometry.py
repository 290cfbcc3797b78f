"""How a convolution's or a pool's window moves over an image."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Pair = tuple[int, int]
NO_PADDING = ((0, 0), (0, 0))


@dataclass(frozen=True)
class Window:
    """Each pair is (height, width), but those of `padding`, which are (before, after)."""

    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    dilation: Pair = (1, 1)
    padding: tuple[Pair, Pair] = NO_PADDING
    same: bool = False

    @staticmethod
    def from_options(options: Mapping[str, Any], prefix: str = "") -> "Window":
        options = {name.removeprefix(prefix): value for name, value in options.items() if name.startswith(prefix)}

        def pair(first: str, second: str, default: int) -> Pair:
            return options.get(first, default), options.get(second, default)

        kernel, stride, dilation = (pair(f"{x}_height", f"{x}_width", 1) for x in ("kernel", "stride", "dilation"))
        padding = pair("pad_top", "pad_bottom", 0), pair("pad_left", "pad_right", 0)
        return Window(kernel, stride, dilation, padding, bool(options.get("same_padding")))

    @staticmethod
    def from_lce_options(options: Mapping[str, Any], kernel: Pair) -> "Window":
        stride = options["stride_height"], options["stride_width"]
        dilation = options.get("dilation_height_factor", 1), options.get("dilation_width_factor", 1)
        return Window(kernel, stride, dilation, same=options["padding"] == 0)

    def to_options(self, prefix: str = "") -> dict[str, int]:
        options = {}
        for name, pair in (("kernel", self.kernel), ("stride", self.stride), ("dilation", self.dilation)):
            if name == "kernel" or pair != (1, 1):
                options[f"{name}_height"], options[f"{name}_width"] = pair
        if self.same:
            options["same_padding"] = 1
        elif self.padding != NO_PADDING:
            (options["pad_top"], options["pad_bottom"]), (options["pad_left"], options["pad_right"]) = self.padding
        return {prefix + name: int(value) for name, value in options.items()}

    @property
    def pads(self) -> bool:
        """Whether a window can reach outside the image."""
        return self.kernel != (1, 1) if self.same else self.padding != NO_PADDING

    @property
    def touches_image(self) -> bool:
        """Whether no window is all padding."""
        return all(max(self.padding[axis]) < self.span(axis) for axis in (0, 1))

    def span(self, axis: int) -> int:
        return (self.kernel[axis] - 1) * self.dilation[axis] + 1

    def padding_for(self, axis: int, size: int) -> Pair:
        if not self.same:
            return self.padding[axis]
        total = max(0, (size - 1) // self.stride[axis] * self.stride[axis] + self.span(axis) - size)
        return total // 2, total - total // 2

    def output_size(self, axis: int, size: int) -> int:
        return (size + sum(self.padding_for(axis, size)) - self.span(axis)) // self.stride[axis] + 1
