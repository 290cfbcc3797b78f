"""Runs the source beside the file: compares at each layer's input, then goes on from the file's values."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bnnconv.analysis.chain import Chain
from bnnconv.analysis.layout import PADS, RESHAPES
from bnnconv.analysis.probing import exposing, invoke
from bnnconv.graph import Model, Op, Tensor
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.spec import bits
from bnnconv.spec.bits import Array
from bnnconv.verification import measures
from bnnconv.verification.measures import Difference, Streams
from bnnconv.verification.single_op import run_alone
from bnnconv.verification.taps import BINARY, Tap, data_input, has_weights, negative_inputs

_ABSORBED = (*PADS, *RESHAPES, "SPACE_TO_BATCH_ND")  # a converted layer may do these itself
_TRUNK_ROWS = 512  # enough to measure an error


class Follower:
    def __init__(self, model: Model) -> None:
        self._model, self._ops = model, model.main.ops()
        self._layers = {op.layer for op in self._ops if has_weights(op)}
        self._readers: dict[Tensor, list[Op]] = defaultdict(list)  # the layers whose input a tensor may be
        self._trunk_readers: dict[Tensor, list[Op]] = defaultdict(list)  # those that may take its sign
        for op in filter(has_weights, self._ops):
            *_, first = forms = list(_forms_of(data_input(op)))
            chain = Chain.ending_at(first)
            for tensor in forms:
                self._readers[tensor].append(op)
            for tensor in (chain.source, *(link.output for link in chain.ops)):
                self._trunk_readers[tensor].append(op)
        self._totals: dict[Op | int, Difference] = defaultdict(Difference)  # by reading op, or by output's position
        self._places: dict[Op | int, Tensor] = {}

    def follow(self, batch: Sequence[Array], taps: Sequence[Tap], outputs: Sequence[Array]) -> None:
        graph = self._model.main
        inputs = [stored_values(x, values) for x, values in zip(graph.inputs, batch, strict=True)]
        if graph.effects:  # ops that share variables cannot be run apart
            expected: list[Streams] = [[y] for y in invoke(exposing(self._model, graph.outputs), inputs)]
        else:
            expected = self._run(inputs, taps)
        for position, (y, streams, actual) in enumerate(zip(graph.outputs, expected, outputs, strict=True)):
            if streams[0].size != actual.size:
                shapes = f"has shape {actual.shape}, and not {streams[0].shape}"
                raise ValueError(f"the file was not made from this source: its output {y.name!r} {shapes}")
            self._totals[position] += measures.value_difference(_real(y, streams, actual.shape), actual)
            self._places[position] = y

    def findings(self) -> Iterator[tuple[tuple[str, ...], str, Difference]]:
        """Yield each point of comparison, with the layers before it that no earlier point has covered."""
        seen: set[Op] = set()
        for key, tensor in self._places.items():
            layers, stack = [], [tensor]
            while stack:
                if (op := stack.pop().producer) and op not in seen:
                    seen.add(op)
                    layers += [op.layer] * has_weights(op)
                    stack += filter(None, op.inputs)
            point = f"the input of {key.layer!r}" if isinstance(key, Op) else f"the output {tensor.name!r}"
            if layers or not isinstance(key, Op) or not self._totals[key].is_exact:
                yield tuple(dict.fromkeys(reversed(layers))), point, self._totals[key]

    def _run(self, inputs: Sequence[Array], taps: Sequence[Tap]) -> list[Streams]:
        graph = self._model.main
        by_layer: dict[str, list[Tap]] = defaultdict(list)
        for tap in taps:
            by_layer[tap.layer].append(tap)
        # A model that was built again has other automatic names. Its layers are matched by their values.
        strangers = [tap for tap in taps if tap.layer not in self._layers]
        waiting = {op: by_layer.get(op.layer, strangers) for op in self._ops if has_weights(op)}
        trunks: dict[Op, list[Difference]] = defaultdict(list)
        known: dict[Tensor, Streams] = {}
        uses = Counter([*graph.outputs, *(x for op in self._ops for x in op.inputs)])

        def learn(tensor: Tensor, streams: Streams) -> None:
            for reader in self._trunk_readers.get(tensor, []):
                trunks[reader] += filter(None, (_at_trunk(tensor, streams, tap) for tap in waiting.get(reader, [])))
            known[tensor] = streams
            for reader in self._readers.get(tensor, []):
                if found := list(filter(None, (_at(reader, tensor, streams, tap) for tap in waiting.get(reader, [])))):
                    difference, forced = min(found, key=lambda pair: _distance(pair[0]))
                    self._totals[reader] += difference + min(trunks[reader], key=_distance, default=Difference())
                    self._places[reader] = tensor
                    known[tensor] = known[tensor] if forced is None else [forced]
                    del waiting[reader]

        for x, values in zip(graph.inputs, inputs, strict=True):
            learn(x, [values])
        for op in self._ops:
            for y, streams in zip(op.outputs, run_alone(self._model, op, known), strict=True):
                learn(y, streams)
            uses.subtract(op.inputs)
            for spent in (x for x in op.inputs if x and not uses[x]):
                known.pop(spent, None)
        return [known.get(y) or [y.value] for y in graph.outputs]


def _forms_of(tensor: Tensor) -> Iterator[Tensor]:
    yield tensor
    while op := tensor.made_by(*_ABSORBED):
        yield (tensor := op[0])


def _distance(difference: Difference) -> float:
    return (difference.flipped or 0) + (difference.error or 0)


def _fits(ours: Array, theirs: Array) -> bool:
    return ours.shape == theirs.shape if ours.ndim == theirs.ndim == 4 else ours.size == theirs.size > 0


def _at(reader: Op, tensor: Tensor, streams: Streams, tap: Tap) -> tuple[Difference, Array | None] | None:
    """Return the difference and the value to go on from, or None if the tap cannot be this tensor."""
    shape, ours = streams[0].shape, tap.values
    if reader.kind in BINARY:
        negative = [negative_inputs(reader, stream) for stream in streams] if tensor is reader[0] else []
        if not negative or not tap.is_binary or not _fits(ours, negative[0]):
            return None
        ours = ours.reshape(negative[0].shape)
        return measures.sign_difference(negative, ours), bits.pack(ours) if tensor.dtype == np.int32 else None
    if not _fits(ours, streams[0]):
        return None
    real = _real(tensor, streams, ours.shape)
    if tap.is_binary:
        if not (levels := measures.levels_of(real[0])) or not np.any(is_known := levels[0] < levels[1]):
            return None
        negative = [stream < (levels[0] + levels[1]) / 2 for stream in real]
        ours = np.where(is_known, ours, negative[0])
        difference, forced = measures.sign_difference(negative, ours), np.where(ours, *levels)
    elif tap.is_int8 and ours.size < measures.MIN_ROWS * ours.shape[-1]:
        return None
    else:
        forced = measures.rescaled(ours, real[0]) if tap.is_int8 else ours
        difference = measures.value_difference(real, forced)
    return difference, stored_values(tensor, forced).reshape(shape)


def _at_trunk(tensor: Tensor, streams: Streams, tap: Tap) -> Difference | None:
    ours = tap.trunk
    if ours is None or not _fits(ours, streams[0]) or (count := ours.size // ours.shape[-1]) < measures.MIN_ROWS:
        return None
    rows = np.random.default_rng(0).permutation(count)[:_TRUNK_ROWS]
    real = [stream[rows] for stream in _real(tensor, streams, (count, -1))]
    return measures.value_difference(real, measures.rescaled(ours.reshape(count, -1)[rows], real[0]))


def _real(tensor: Tensor, streams: Streams, shape: Sequence[int]) -> Streams:
    return [real_values(tensor, stream).reshape(shape) for stream in streams]
