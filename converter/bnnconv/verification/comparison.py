"""Compares a converted file with its source, one block at a time.

A deep binary network amplifies a single flipped sign, so its last output cannot tell a tie from a fault. Instead the
front end's graph runs op by op, and at each layer with weights its input is compared with the file's, then replaced by
it. Every block thus starts from the same signs on both sides, and a difference stays where it arose.

That graph is only our reading of the source. So it follows the source itself in the same way, and must equal it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bnnconv import frontend
from bnnconv.frontend.source import Observed
from bnnconv.graph import Graph
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.runtime import Interpreter
from bnnconv.runtime.arrays import as_batches
from bnnconv.spec.bits import Array
from bnnconv.spec.records import can_be_equal
from bnnconv.verification.follower import Follower, SourceFollower
from bnnconv.verification.measures import Difference
from bnnconv.verification.taps import Tap, Taps

_VALUES_PER_BATCH = 1 << 19


class SourceFailure(Exception):
    """The source itself cannot be run. The message completes "since..."."""


@dataclass(frozen=True)
class Block:
    """The layers between one point of comparison and those before it."""

    layers: tuple[str, ...]
    point: str  # where their result was compared
    difference: Difference
    is_on_edge: bool = False  # rounding in the source may decide a sign before it, where nothing could be compared
    is_misread: bool = False  # the front end's graph differs from the source

    def __str__(self) -> str:
        names = " and ".join(map(repr, self.layers))
        subject = f"layer{'s' * (len(self.layers) > 1)} {names}" if names else "the ops without weights"
        return f"{subject}, at {self.point}: {self.difference}"


@dataclass(frozen=True)
class Verification:
    blocks: list[Block]
    may_round: bool  # the file rounds its activations, so it need only be close
    unchecked: str | None = None  # why the source itself could not be run

    @property
    def is_exact(self) -> bool:
        return all(block.difference.is_exact for block in self.blocks)

    def accepts(self, block: Block) -> bool:
        return block.difference.is_close if self.may_round and not block.is_misread else block.difference.is_exact

    @property
    def divergence(self) -> Block | None:
        return next((block for block in self.blocks if not self.accepts(block)), None)


def verify(model: Any, content: bytes, data: Any, example_inputs: Any = None) -> Verification:
    """Compare the file `content` with `model`, which is anything that `convert` takes, on samples of real values."""
    source = frontend.import_model(model, example_inputs=example_inputs, channels_last=frontend.was_turned(content))
    return verify_source(source, content, data)


def verify_source(source: frontend.Source, content: bytes, data: Any, exactly: bool = False) -> Verification:
    file, graph = Interpreter(content), source.model.main
    _check_inputs_and_outputs(graph, file)
    samples = as_batches(data, list(zip(file.input_names, file.input_shapes, strict=True)), "the data")
    fixed = next(filter(None, (graph.inputs[0].shape[0], file.input_shapes[0][0])), None)
    found = compare(source, content, stored_batches(graph, samples, fixed))
    return replace(found, may_round=False) if exactly else found


def compare(
    source: frontend.Source,
    content: bytes,
    batches: Iterable[list[Array]],
    signature: str | None = None,
    forgives_a_step: bool = False,
) -> Verification:
    """`batches` hold the source's inputs as it stores them.

    With `forgives_a_step`, a layer that runs in int8 may round its output one step the other way.
    """
    taps, graph, unchecked = Taps(content, signature), source.model.main, None
    file = Follower(source.model, taps.int8_layers if forgives_a_step else set())
    reading, with_operand = SourceFollower(source.model), set[str]()
    for batch in batches:
        file.follow(batch, *taps.run(batch, graph.inputs))
        try:
            observed = observe(source, batch) if source.original and not unchecked else None
        except SourceFailure as failure:
            observed, unchecked = None, str(failure)
        if observed:
            with_operand.update(observed.with_operand)
            seen = [Tap(layer, x) for layer, given in observed.layer_inputs.items() for x in given]
            reading.follow(batch, seen, list(map(real_values, graph.outputs, observed.outputs)))
    misread = [Block(*finding[:3], is_misread=True) for finding in reading.misreadings(with_operand)]
    blocks = [Block(*finding) for finding in file.findings()]
    return Verification([*misread, *blocks], _has_int8(taps.graph), unchecked)


def observe(source: frontend.Source, inputs: Sequence[Array]) -> Observed:
    if not source.original:
        raise SourceFailure("its front end cannot run it")
    try:
        return source.original(inputs)
    except Exception as error:  # whatever the user's layers or their framework raise
        raise SourceFailure(f"it cannot be run: {' '.join(str(error).split())[:300]}") from error


def _check_inputs_and_outputs(source: Graph, file: Interpreter) -> None:
    if not source.inputs or not all(x.shape for x in source.inputs):
        raise ValueError("verifying needs every input to have a batch axis")
    outputs = [tuple(details["shape"].tolist()) for details in file.get_output_details()]
    for side, theirs, ours in (("inputs", source.inputs, file.input_shapes), ("outputs", source.outputs, outputs)):
        wanted, found = [tensor.shape[1:] for tensor in theirs], [shape[1:] for shape in ours]
        if len(wanted) != len(found) or (side == "inputs" and not all(map(can_be_equal, wanted, found))):
            raise ValueError(f"the file was not made from this source: its {side} are {found}, and not {wanted}")


def stored_batches(graph: Graph, data: Sequence[Array], fixed: int | None) -> Iterator[list[Array]]:
    """Cut real values into batches. One of fixed size is filled up from the first samples."""
    count = len(data[0])
    size = fixed or max(1, _VALUES_PER_BATCH // sum(x[0].size for x in data))
    for first in range(0, count, size):
        chosen = np.arange(first, first + size if fixed else min(first + size, count)) % count
        yield [stored_values(x, values[chosen]) for x, values in zip(graph.inputs, data, strict=True)]


def _has_int8(graph: Graph) -> bool:
    tensors = [*graph.inputs, *(y for op in graph.ops() for y in op.outputs)]
    return any(x.dtype in (np.int8, np.uint8) and x.quantization for x in tensors)
