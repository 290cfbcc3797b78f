"""What convolutions and pools share: builtins take only channels-last images, with SAME padding or none."""

from collections.abc import Sequence

from bnnconv.frontend.onnx.nodes import Unsupported
from bnnconv.frontend.onnx.sizes import NeedsSize, Size
from bnnconv.frontend.onnx.values import Value
from bnnconv.frontend.onnx.windows import Sweep
from bnnconv.spec.geometry import NO_PADDING, Window


def as_image(x: Value, ways: Sequence[Sweep]) -> tuple[Value, list[Sweep]]:
    """A sequence becomes an image of one row."""
    if x.ndim not in (3, 4) or len(ways) != x.ndim - 2:
        raise Unsupported(f"it is {len(ways)}-D, on an input of rank {x.ndim}; only 1-D and 2-D are read")
    x = x.with_channels_last()
    if x.ndim == 4:
        return x, list(ways)
    return x.reshape((*x.shape[:2], 1, x.shape[2])).with_channels_last(), [Sweep(), *ways]


def like_input(image: Value, x: Value) -> Value:
    """Undo `as_image`."""
    return image if x.ndim == 4 else image.reshape((*image.shape[:2], image.shape[3])).with_channels_last()


def cases(way: Sweep, size: Size) -> Sequence[int]:
    """Return the sizes that decide how an axis is padded. For an open one, that repeats with the stride."""
    return [size] if isinstance(size, int) else range(2 * way.span, 2 * way.span + way.stride)


def window_for(image: Value, ways: Sequence[Sweep]) -> Window:
    rows, columns = ways
    sizes = (rows.kernel, columns.kernel), (rows.stride, columns.stride), (rows.dilation, columns.dilation)
    same = Window(*sizes, same=True)
    found = [(axis, way, size) for axis, way in enumerate(ways) for size in cases(way, image.shape[2 + axis])]
    if all(way.padding(size) == (0, 0) for _, way, size in found):
        return Window(*sizes, NO_PADDING)
    if all(
        (way.padding(size), way.count(size)) == (same.padding_for(axis, size), same.output_size(axis, size))
        for axis, way, size in found
    ):
        return same
    # The most that any size needs must give the same windows at the others.
    padding = [max(way.padding(size) for at, way, size in found if at == axis) for axis in (0, 1)]
    window = Window(*sizes, (padding[0], padding[1]))
    if any(
        (way.padding(size)[0], way.count(size)) != (padding[axis][0], window.output_size(axis, size))
        for axis, way, size in found
    ):
        raise NeedsSize
    return window


def swept_shape(image: Value, ways: Sequence[Sweep], channels: Size) -> list[Size | None]:
    def swept(way: Sweep, size: Size) -> Size | None:
        if isinstance(size, int):
            return way.count(size)
        return size if all(way.count(case) == case for case in cases(way, size)) and way.stride == 1 else None

    return [image.shape[0], channels, *map(swept, ways, image.shape[2:])]
