"""Compares a converted file with its source, one block at a time.

A deep binary network amplifies a single flipped sign, so its last output cannot tell a tie from a fault. Instead the
source runs op by op, and at each layer with weights its input is compared with the file's, then replaced by it.
Every block thus starts from the same signs on both sides, and a difference stays where it arose.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bnnconv import frontend
from bnnconv.graph import Graph
from bnnconv.runtime.arrays import as_batches
from bnnconv.spec.bits import Array
from bnnconv.verification.follower import Follower
from bnnconv.verification.measures import Difference
from bnnconv.verification.taps import Taps

__all__ = ["Block", "Verification", "verify", "verify_source"]

_VALUES_PER_BATCH = 1 << 19


@dataclass(frozen=True)
class Block:
    """The layers between one point of comparison and those before it."""

    layers: tuple[str, ...]
    point: str  # where their result was compared
    difference: Difference

    def __str__(self) -> str:
        names = " and ".join(map(repr, self.layers))
        subject = f"layer{'s' * (len(self.layers) > 1)} {names}" if names else "the ops without weights"
        return f"{subject}, at {self.point}: {self.difference}"


@dataclass(frozen=True)
class Verification:
    blocks: list[Block]
    may_round: bool  # the file rounds its activations, so it need only be close

    @property
    def is_exact(self) -> bool:
        return all(block.difference.is_exact for block in self.blocks)

    def accepts(self, block: Block) -> bool:
        return block.difference.is_close if self.may_round else block.difference.is_exact

    @property
    def divergence(self) -> Block | None:
        return next((block for block in self.blocks if not self.accepts(block)), None)


def verify(model: Any, content: bytes, data: Any) -> Verification:
    """Compare the file `content` with `model`, which is anything that `convert` takes, on samples of real values."""
    return verify_source(frontend.import_model(model), content, data)


def verify_source(source: frontend.Source, content: bytes, data: Any, exactly: bool = False) -> Verification:
    taps, graph = Taps(content), source.model.main
    _check_ends(graph, taps.graph)
    follower = Follower(source.model)
    for batch in _batches(as_batches(data, taps.inputs, "the data"), graph, taps.graph):
        follower.follow(batch, *taps.run(batch))
    blocks = [Block(*finding) for finding in follower.findings()]
    return Verification(blocks, not exactly and _has_int8(taps.graph))


def _check_ends(source: Graph, file: Graph) -> None:
    if not source.inputs or not all(x.shape for x in source.inputs):
        raise ValueError("verifying needs every input to have a batch axis")
    for side, theirs, ours in (("inputs", source.inputs, file.inputs), ("outputs", source.outputs, file.outputs)):
        wanted, found = ([tensor.shape[1:] for tensor in tensors] for tensors in (theirs, ours))
        if len(wanted) != len(found) or (side == "inputs" and not all(map(_can_be_equal, wanted, found))):
            raise ValueError(f"the file was not made from this source: its {side} are {found}, and not {wanted}")


def _can_be_equal(a: Sequence[int | None], b: Sequence[int | None]) -> bool:
    return len(a) == len(b) and all(m is None or n is None or m == n for m, n in zip(a, b, strict=True))


def _batches(data: list[Array], *graphs: Graph) -> Iterator[list[Array]]:
    """A batch of fixed size is filled up from the first samples."""
    count, fixed = len(data[0]), next(filter(None, (graph.inputs[0].shape[0] for graph in graphs)), None)
    size = fixed or max(1, _VALUES_PER_BATCH // sum(x[0].size for x in data))
    for first in range(0, count, size):
        chosen = np.arange(first, first + size if fixed else min(first + size, count)) % count
        yield [x[chosen].astype(np.float32) for x in data]


def _has_int8(graph: Graph) -> bool:
    return any(y.dtype in (np.int8, np.uint8) for y in (*graph.inputs, *(y for op in graph.ops() for y in op.outputs)))
