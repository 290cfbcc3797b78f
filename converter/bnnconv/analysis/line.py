"""Per-channel lines between bounds: what any run of batch norms, biases, clips and ReLUs comes to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bnnconv.analysis.chain import is_channelwise, per_channel
from bnnconv.graph import Graph, Op, Tensor, build
from bnnconv.graph.evaluate import BOUNDS, activation_of
from bnnconv.spec.bits import Array

# Adding more than this to every channel, and taking it off again, is a way to round. So that is not taken for a line.
ROUNDING_OFFSET = 2.0**14


@dataclass(frozen=True)
class Line:
    """`clamp(x * scale + offset, low, high)`, with float64 vectors of one entry a channel."""

    scale: Array
    offset: Array
    low: Array
    high: Array

    @staticmethod
    def of(
        channels: int,
        scale: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
    ) -> "Line":
        return Line(*(np.broadcast_to(np.asarray(x, np.float64), channels) for x in (scale, offset, low, high)))

    @staticmethod
    def joined(lines: Sequence["Line"]) -> "Line":
        """Return the line of the concatenated channels."""
        return Line(*map(np.concatenate, zip(*(vars(line).values() for line in lines), strict=True)))

    def __getitem__(self, channels: Array) -> "Line":
        return Line(*(values[channels] for values in vars(self).values()))

    def __call__(self, x: ArrayLike) -> Array:
        return np.asarray(np.clip(np.asarray(x) * self.scale + self.offset, self.low, self.high))

    def then(self, outer: "Line") -> "Line":
        ends = [outer(np.where(outer.scale == 0, 0, bound)) for bound in (self.low, self.high)]
        offset = self.offset * outer.scale + outer.offset
        flat = (outer.scale == 0) & (offset == ends[0])  # needs no bounds
        low, high = np.where(flat, -np.inf, np.minimum(*ends)), np.where(flat, np.inf, np.maximum(*ends))
        return Line(self.scale * outer.scale, offset, low, high)

    def on_inputs(self, first: float, last: float) -> "Line":
        """Drop the bounds that no input from `first` to `last` crosses."""
        bottom, top = np.sort(self.unbounded()([[first], [last]]), axis=0)
        slack = 1e-9 * (np.abs(bottom) + np.abs(top))
        low, high = (
            np.where(self.low <= bottom + slack, -np.inf, self.low),
            np.where(self.high >= top - slack, np.inf, self.high),
        )
        return Line(self.scale, self.offset, low, high)

    def unbounded(self) -> "Line":
        return Line.of(len(self.scale), self.scale, self.offset)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def is_pure_clamp(self) -> bool:
        return bool((self.scale == 1).all() and not self.offset.any())

    def on(self, x: Tensor) -> Tensor:
        return self.bounds_on(build.affine(x, self.scale, self.offset))

    def bounds_on(self, x: Tensor) -> Tensor:
        """Build the ops that apply the bounds alone."""
        if np.isfinite(self.low).any():
            x = build.elementwise("MAXIMUM", x, self.low) if self.low.any() else build.elementwise("RELU", x)
        return build.elementwise("MINIMUM", x, self.high) if np.isfinite(self.high).any() else x


def activation_line(op: Op) -> Line | None:
    """Return an op's fused activation, unless that is no line."""
    activation = activation_of(op)
    if activation and activation.name not in BOUNDS:
        return None
    return Line.of(op.output.channels, 1, 0, *BOUNDS.get(activation.name, (-np.inf, np.inf)))


def line_of(op: Op | None) -> tuple[Tensor, Line] | None:
    """Return the variable input of a float op that is a line, and that line."""
    if not op or op.output.dtype != np.float32 or not is_channelwise(op) or not (activation := activation_line(op)):
        return None
    channels = op.output.channels
    if op.kind in BOUNDS:
        return op[0], Line.of(channels, 1, 0, *BOUNDS[op.kind])
    if op.kind == "NEG":
        return op[0], Line.of(channels, -1)
    if len(op.inputs) != 2:
        return None
    swapped = op[0].data is not None
    x, value = op[int(swapped)], per_channel(op[int(not swapped)])
    if value is None or np.isnan(value).any():
        return None
    if op.kind in ("ADD", "SUB") and np.abs(value).min() > ROUNDING_OFFSET:
        return None
    match op.kind:
        case "MINIMUM":
            line = Line.of(channels, high=value)
        case "MAXIMUM":
            line = Line.of(channels, low=value)
        case "ADD":
            line = Line.of(channels, 1, value)
        case "SUB":
            line = Line.of(channels, -1, value) if swapped else Line.of(channels, 1, -value)
        case "MUL":
            line = Line.of(channels, value)
        case "DIV" if value.all():
            line = Line.of(channels, 1 / value.astype(np.float64))
        case _:
            return None
    return (x, line.then(activation)) if np.isfinite([line.scale, line.offset]).all() else None


def lines_after(graph: Graph, tensor: Tensor) -> Iterator[tuple[Tensor, Line]]:
    """Yield `tensor`, then each later tensor that is a line of it and its only use, with that line."""
    line = Line.of(tensor.channels)
    yield tensor, line
    while (op := graph.only_consumer(tensor)) and (found := line_of(op)):
        tensor, line = op.output, line.then(found[1])
        yield tensor, line


def line_before(tensor: Tensor, graph: Graph | None = None) -> tuple[Tensor, Line]:
    """Return the earliest tensor of which `tensor` is a line. With `graph`, stop where a tensor has another use."""
    line = Line.of(tensor.channels)
    while (found := line_of(tensor.producer)) and (graph is None or graph.only_consumer(tensor)):
        tensor, line = found[0], found[1].then(line)
    return tensor, line
