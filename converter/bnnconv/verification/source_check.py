"""What `convert` checks before it returns a file: that on a few inputs it computes what the source does."""

import itertools
import logging
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from bnnconv.analysis.probing import exposing, invoke
from bnnconv.errors import ConversionError, ConversionWarning
from bnnconv.frontend.source import Observed, Source
from bnnconv.graph import Graph, Model, Tensor
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.runtime import Interpreter, library_path
from bnnconv.runtime.arrays import noise
from bnnconv.spec import bits
from bnnconv.spec.bits import Array
from bnnconv.spec.records import can_be_equal
from bnnconv.verification import measures
from bnnconv.verification.comparison import SourceFailure, compare, observe
from bnnconv.verification.follower import random_tensors
from bnnconv.verification.taps import BINARY, negative_inputs

logger = logging.getLogger("bnnconv")

_VALUES = 1 << 13  # in all the samples; a model with more than this in one shows a fault on one
_MAX_SAMPLES = 4
_MAX_VALUES = 1 << 26
_OPEN_SIZES = (37, 96, 224)  # tried in turn, until the source takes one


def check_against_source(source: Source, converted: Model, content: bytes) -> None:
    """`source` is as the front end gave it, and `converted` is the file `content`."""
    for key, view in source.by_signature():
        try:
            library_path()
            inputs, observed = _run_source(view)
        except (SourceFailure, FileNotFoundError) as failure:
            message = f"the file was not compared with its source, since {failure}"
            warnings.warn(message, ConversionWarning, stacklevel=4)
            return
        _check(view, converted.only(key) if key else converted, content, key, inputs, observed)


def _run_source(source: Source) -> tuple[list[Array], Observed]:
    failure = SourceFailure("it gives NaN or infinity on random inputs")
    for inputs in _candidates(source.model.main):
        try:
            observed = observe(source, inputs)
        except SourceFailure as error:
            failure = error
            continue
        seen = [*observed.outputs, *(x for given in observed.layer_inputs.values() for x in given)]
        if all(x.size and (x.dtype.kind != "f" or not np.isnan(x).any()) for x in seen):
            return inputs, observed
    raise failure


def _candidates(graph: Graph) -> Iterator[list[Array]]:
    """Noise of both signs, and then from 0 to 1, for a model that takes logarithms or looks up words."""
    if any(x.dtype.kind not in "biuf" or not x.has_rank for x in graph.inputs):
        raise SourceFailure("an input has no rank, or holds no numbers")
    rng = np.random.default_rng(0)
    sizes = _OPEN_SIZES if any(None in x.shape[1:] for x in graph.inputs) else _OPEN_SIZES[:1]
    for most, size in itertools.product((_MAX_SAMPLES, 1), sizes):  # a batch may only seem to be open
        samples = [[length or size for length in x.shape[1:]] for x in graph.inputs]
        count = min(max(_VALUES // max(sum(map(math.prod, samples)), 1), 1), most)
        count = next((x.shape[0] for x in graph.inputs if x.shape and x.shape[0]), count) or 1
        shapes = [[*(n or count for n in x.shape[:1]), *rest] for x, rest in zip(graph.inputs, samples, strict=True)]
        if sum(map(math.prod, shapes)) > _MAX_VALUES:
            raise SourceFailure(f"its inputs hold more than {_MAX_VALUES} values")
        yield [noise(rng, shape, x.dtype) for x, shape in zip(graph.inputs, shapes, strict=True)]
        yield [rng.random(shape).astype(x.dtype) for x, shape in zip(graph.inputs, shapes, strict=True)]


def _check(
    source: Source, converted: Model, content: bytes, key: str | None, inputs: list[Array], observed: Observed
) -> None:
    """Most files agree at once, or as soon as a few ties are settled. Only the others are followed op by op."""
    try:
        outputs = invoke(Interpreter(content, signature=key), inputs)
    except (RuntimeError, ValueError) as error:
        raise ConversionError(f"the source runs, but the converted file does not: {error}") from error
    if _agree(source, observed, outputs) or _agree(source, observed, _with_ties_settled(converted, inputs, observed)):
        return
    found = compare(source, content, [inputs], signature=key, forgives_a_step=True)
    block = next((block for block in found.blocks if not found.accepts(block) and not block.is_on_edge), None)
    if block:
        raise ConversionError(
            f"the converted file does not compute what its source does. The first to differ: {block}. "
            "Please report this; check=False (--no-check) returns the file regardless."
        )
    if found.divergence:
        logger.info("rounding decides a sign that cannot be looked at, so this proves nothing: %s", found.divergence)


def _agree(source: Source, observed: Observed, outputs: Sequence[Array] | None) -> bool:
    def agrees(y: Tensor, theirs: Array, ours: Array) -> bool:
        fits = ours.shape == theirs.shape
        return fits and measures.value_difference([real_values(y, theirs)], real_values(y, ours)).is_exact

    if outputs is None:
        return False
    random, results = (
        random_tensors(source.model),
        zip(source.model.main.outputs, observed.outputs, outputs, strict=True),
    )
    return all(agrees(y, theirs, ours) for y, theirs, ours in results if y not in random)


def _with_ties_settled(converted: Model, inputs: list[Array], observed: Observed) -> list[Array] | None:
    """Run the file with the source's signs fed to its binary layers. Give up if any but a tie's differ from its own."""
    model = converted.copy()
    graph, fed = model.main, []
    for op in graph.ops():
        given = [x for x in observed.layer_inputs.get(op.layer, []) if measures.levels_of(x) is None]
        if op.kind in BINARY and len(given) == 1 and _can_be(op[0], given[0]):
            own, signs = op[0], np.where(given[0] < 0, -1, 1)
            stored = bits.pack(signs < 0) if own.dtype == np.int32 else stored_values(own.like(dtype=own.dtype), signs)
            graph.inputs.append(own.like())
            op.set_input(0, graph.inputs[-1])
            fed.append((op, own, given[0], stored))
    if not fed:
        return None
    try:
        interpreter = exposing(model, [*graph.outputs, *(own for _, own, _, _ in fed)])
        results = invoke(interpreter, [*inputs, *(stored for *_, stored in fed)])
    except (RuntimeError, ValueError):  # a layer has been padded or reshaped since the source saw its input
        return None
    for (op, _, x, stored), ours in zip(fed, results[len(graph.outputs) :], strict=True):
        if ours.shape != stored.shape:
            return None
        flipped = x[negative_inputs(op, ours) != (x < 0)]
        if flipped.size and np.abs(flipped).max() > measures.ROUNDING * np.sqrt(np.square(x).mean()):
            return None
    return results[: len(graph.outputs)]


def _can_be(tensor: Tensor, values: Array) -> bool:
    channels = bits.words(values.shape[-1]) if tensor.dtype == np.int32 else values.shape[-1]
    return can_be_equal(tensor.shape, (*values.shape[:-1], channels))
