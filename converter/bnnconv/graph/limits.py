"""Sizes past which a model is refused before any pass works on it. The runtime's are the same."""

from bnnconv.errors import ConversionError
from bnnconv.graph.nodes import Op
from bnnconv.spec import ops

MAX_FILE_BYTES = (1 << 31) - (1 << 24)  # a flatbuffer's offsets have 31 bits
MAX_ELEMENTS = 1 << 31  # in one tensor
MAX_CHANNELS = 1 << 24
MAX_WINDOW = 1 << 16  # of a window's side, a stride, a dilation or a padding

_WINDOW_OPTIONS = ("stride", "dilation", "filter", "kernel", "pad_")
_CHANNEL_OPTIONS = ("channels", "output_channels", "groups")


def check_limits(op: Op) -> None:
    sizes: list[tuple[str, float, int]] = [
        (f"{y.name!r}'s channel count", y.channels, MAX_CHANNELS) for y in op.outputs
    ]
    for key, value in op.options.items():
        if key.startswith(_WINDOW_OPTIONS + _CHANNEL_OPTIONS) and isinstance(value, int | float):
            sizes.append((key, abs(value), MAX_CHANNELS if key.startswith(_CHANNEL_OPTIONS) else MAX_WINDOW))
    if op.kind in ops.CONVOLUTIONS:
        _check_filter(op)
    for name, size, limit in sizes:
        if not size <= limit:
            raise ConversionError(f"in {op.kind}, {name} is {size}; the limit is {limit}")


def _check_filter(conv: Op) -> None:
    """The passes size their arrays by the options, so the weights in the file must bear those out."""
    o, stored = conv.options, conv["filter"].value
    weights = o.get("kernel_height", 1) * o.get("kernel_width", 1) * o.get("channels", 0) // o.get("groups", 1)
    if stored.ndim != 2 or stored.shape[1] != -(-weights // 32):
        raise ConversionError(f"{conv.kind} has a filter of shape {stored.shape} for {weights} weights an output")
