"""Runs the source beside the file: compares at each layer's input, then goes on from the file's values."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bnnconv.analysis.chain import Chain
from bnnconv.analysis.layout import PADS, RESHAPES
from bnnconv.analysis.probing import exposing, invoke
from bnnconv.errors import ConversionError
from bnnconv.graph import Graph, Model, Op, Tensor
from bnnconv.graph.evaluate import real_values, stored_values
from bnnconv.spec import bits, ops
from bnnconv.spec.bits import Array
from bnnconv.verification import measures
from bnnconv.verification.measures import Difference, Streams
from bnnconv.verification.single_op import BracketingRun, Learner
from bnnconv.verification.taps import BINARY, Tap, data_input, has_weights, negative_inputs

_ABSORBED = (*PADS, *RESHAPES, "SPACE_TO_BATCH_ND")  # a converted layer may do these itself
_RANDOM = ("MULTINOMIAL", "RANDOM_STANDARD_NORMAL", "RANDOM_UNIFORM")
_TRUNK_ROWS = 512  # enough to measure an error

Finding = tuple[tuple[str, ...], str, Difference, bool]  # layers, the point after them, and whether that is on an edge


class Follower:
    def __init__(self, model: Model, int8_layers: set[str] | None = None) -> None:
        self._int8_layers, self._random = int8_layers or set(), random_tensors(model)
        self._on_edge: set[Op | int] = set()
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

    def follow(self, inputs: Sequence[Array], taps: Sequence[Tap], outputs: Sequence[Array]) -> None:
        """`inputs` are as the source stores them, and `outputs` are real values."""
        graph, run = self._model.main, BracketingRun(self._model, self._int8_layers)
        if any(other.effects for other in self._model.graphs):  # ops that share variables cannot be run apart
            expected: list[Streams] = [[y] for y in invoke(exposing(self._model, graph.outputs), inputs)]
        else:
            expected = run(graph, [[x] for x in inputs], self._learner(taps, run.on_edge))
        for position, (y, streams, actual) in enumerate(zip(graph.outputs, expected, outputs, strict=True)):
            if y in self._random:
                continue
            if streams[0].size != actual.size:
                shapes = f"has shape {actual.shape}, and not {streams[0].shape}"
                raise ConversionError(f"the file was not made from this source: its output {y.name!r} {shapes}")
            self._add(position, y, measures.value_difference(_real(y, streams, actual.shape), actual), run.on_edge)

    def _add(self, key: Op | int, tensor: Tensor, difference: Difference, on_edge: set[Tensor]) -> None:
        self._totals[key] += difference
        self._places[key] = tensor
        if tensor in on_edge:
            self._on_edge.add(key)

    def findings(self) -> Iterator[Finding]:
        """Yield each point of comparison, with the layers before it that no earlier point has covered."""
        seen: set[Op] = set()
        for key, tensor in self._places.items():
            layers, stack = list[str](), [tensor]
            while stack:
                if (op := stack.pop().producer) and op not in seen:
                    seen.add(op)
                    layers += reversed(self._layers_in(op))
                    stack += filter(None, op.inputs)
            point = f"the input of {key.layer!r}" if isinstance(key, Op) else f"the output {tensor.name!r}"
            if layers or not isinstance(key, Op) or not self._totals[key].is_exact:
                yield tuple(dict.fromkeys(reversed(layers))), point, self._totals[key], key in self._on_edge

    def _layers_in(self, op: Op) -> list[str]:
        inner = [name for graph in self._model.callees(op) for x in graph.ops() for name in self._layers_in(x)]
        return [op.layer] if has_weights(op) else inner

    def _learner(self, taps: Sequence[Tap], on_edge: set[Tensor]) -> Learner:
        by_layer: dict[str, list[Tap]] = defaultdict(list)
        for tap in taps:
            by_layer[tap.layer].append(tap)
        # A model that was built again has other automatic names. Its layers are matched by their values.
        strangers = [tap for tap in taps if tap.layer not in self._layers]
        waiting = {op: by_layer.get(op.layer, strangers) for op in self._ops if has_weights(op)}
        trunks: dict[Op, list[Difference]] = defaultdict(list)

        def learn(tensor: Tensor, streams: Streams) -> Streams:
            if tensor in self._random:
                return streams
            for reader in self._trunk_readers.get(tensor, []):
                trunks[reader] += filter(None, (_at_trunk(tensor, streams, tap) for tap in waiting.get(reader, [])))
            result = streams
            for reader in self._readers.get(tensor, []):
                if found := list(filter(None, (_at(reader, tensor, streams, tap) for tap in waiting.get(reader, [])))):
                    difference, forced = min(found, key=lambda pair: _distance(pair[0]))
                    difference += min(trunks[reader], key=_distance, default=Difference())
                    self._add(reader, tensor, difference, on_edge)
                    if forced is not None:
                        result = [forced]
                        on_edge.discard(tensor)
                    del waiting[reader]
            return result

        return learn


class SourceFollower(Follower):
    """Follows the source's own framework, which shows a layer's input but not what the layer first does to it.

    So a tap may be any tensor that leads up to the layer's op, or none. It is gone on from only where it is equal.
    """

    def _learner(self, taps: Sequence[Tap], on_edge: set[Tensor]) -> Learner:
        closest: dict[Op, Difference] = {}

        def learn(tensor: Tensor, streams: Streams) -> Streams:
            readers = [*self._trunk_readers.get(tensor, []), *self._readers.get(tensor, [])]
            for reader in [] if tensor in self._random else dict.fromkeys(readers):
                found = (_at(reader, tensor, streams, tap) for tap in taps if tap.layer == reader.layer)
                for difference, forced in filter(None, found):
                    closest[reader] = min(closest.get(reader, difference), difference, key=_distance)
                    if difference.is_exact and forced is not None:
                        streams = [forced]
                        on_edge.discard(tensor)
                if reader in closest and tensor is data_input(reader):
                    self._add(reader, tensor, closest[reader], on_edge)
            return streams

        return learn

    def misreadings(self, with_operand: set[str]) -> list[Finding]:
        """A tap that fits nothing proves nothing, but it tells where an output that differs went wrong.

        By the output of a large network some sign is all but sure to be on an edge. There, an operand is the proof.
        """
        differ = [key for key, total in self._totals.items() if not total.is_exact]
        proofs = (key for key in differ if isinstance(key, int) or key.layer in with_operand)
        is_wrong = any(isinstance(key, int) for key in differ) and not self._on_edge.issuperset(proofs)
        return [finding for finding in self.findings() if not finding[2].is_exact][:is_wrong]


def random_tensors(model: Model, graph: Graph | None = None) -> set[Tensor]:
    """Return the tensors that differ from run to run, and so cannot be compared."""
    found: set[Tensor] = set()
    for op in (graph or model.main).ops():
        is_random = op.kind in _RANDOM or any(random_tensors(model, callee) for callee in model.callees(op))
        if is_random or not found.isdisjoint(op.inputs):
            found.update(op.outputs)
    return found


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
    if not _fits(ours, streams[0]) or reader.kind == ops.MULTI_BIT_CONV:
        return None
    real = _real(tensor, streams, ours.shape)
    if tap.is_binary:
        if not (levels := measures.levels_of(real[0])) or not np.any(is_known := levels[0] < levels[1]):
            return None
        negative = [stream < (levels[0] + levels[1]) / 2 for stream in real]
        ours = np.where(is_known, ours, negative[0])
        difference, forced = measures.sign_difference(negative, ours), np.where(ours, *levels)
    elif tap.is_planes:
        forced = measures.decoded(ours, real[0])
        difference = measures.level_difference(real, forced)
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
