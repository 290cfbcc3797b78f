"""A file's graphs, and the signatures that name some of them."""

from __future__ import annotations

import copy
import graphlib
from dataclasses import dataclass, field, replace

from bnnconv.graph.nodes import Graph, Op, Shape, Tensor
from bnnconv.spec.ops import DEFAULT_SIGNATURE


@dataclass
class Signature:
    """Names for a graph's inputs and outputs, which are given by position."""

    key: str
    inputs: dict[str, int]
    outputs: dict[str, int]
    graph: int = 0


@dataclass
class Model:
    """A graph is the model, another of its signatures, or the body of a loop or a branch."""

    graphs: list[Graph]
    signatures: list[Signature] = field(default_factory=list)
    metadata: dict[str, bytes] = field(default_factory=dict)

    @property
    def signature(self) -> Signature | None:
        """The one that runs unless another is asked for."""
        return min(self.signatures, key=lambda signature: signature.key != DEFAULT_SIGNATURE, default=None)

    @property
    def main(self) -> Graph:
        return self.graphs[self.signature.graph if self.signature else 0]

    def named_inputs(self) -> list[tuple[str, Shape]]:
        """The signature keeps Keras's names, which other converters decorate on the tensors."""
        names = {position: name for name, position in (self.signature.inputs if self.signature else {}).items()}
        return [(names.get(position, x.name), x.shape) for position, x in enumerate(self.main.inputs)]

    def only(self, key: str) -> Model:
        """Return a view in which this signature is the main one."""
        return replace(self, signatures=[signature for signature in self.signatures if signature.key == key])

    def ops(self) -> list[Op]:
        """Return the ops of every graph, the main one's first."""
        return [op for graph in dict.fromkeys([self.main, *self.graphs]) for op in graph.ops()]

    def callees(self, op: Op) -> list[Graph]:
        return [self.graphs[op.options[name]] for name in graph_options(op)]

    def callers(self, graph: Graph) -> list[Op]:
        return [op for op in self.ops() if graph in self.callees(op)]

    def callers_first(self) -> list[Graph]:
        """Return the graphs, each before those that it runs. Raise a ValueError if one runs itself."""
        called = {graph: [callee for op in graph.ops() for callee in self.callees(op)] for graph in self.graphs}
        return list(graphlib.TopologicalSorter(called).static_order())[::-1]

    def extend(self, other: Model) -> None:
        """Take over another model's graphs and signatures."""
        for op in other.ops():
            op.options |= {name: op.options[name] + len(self.graphs) for name in graph_options(op)}
        self.signatures += [replace(x, graph=x.graph + len(self.graphs)) for x in other.signatures]
        self.graphs += other.graphs

    def copy(self) -> Model:
        """Return a twin that no pass on this one will change. The two share their constants' data."""
        return Model([_copied(graph) for graph in self.graphs], list(self.signatures), dict(self.metadata))


def graph_options(op: Op) -> list[str]:
    """Return the options that hold the index of a graph."""
    return [name for name in op.options if name.endswith("SubgraphIndex")]


def _copied(graph: Graph) -> Graph:
    every_op = graph.ops()
    tensors: list[Tensor] = [
        *graph.inputs,
        *graph.outputs,
        *(x for op in every_op for x in op.inputs + op.outputs if x),
    ]
    twins = {x: x.unlinked() for x in tensors}
    twin_ops = {op: op.on(twins) for op in every_op}
    twin = copy.copy(graph)
    twin.inputs, twin.outputs = [twins[x] for x in graph.inputs], [twins[y] for y in graph.outputs]
    twin.effects = [twin_ops[op] for op in graph.effects]
    return twin
