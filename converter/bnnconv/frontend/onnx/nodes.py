"""The nodes that an ONNX graph's outputs need, in an order in which they can run."""

import graphlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import onnx

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx.files import numpy_type

OLDEST_OPSET = 7  # before it, broadcasting had other rules
QONNX_DOMAINS = ("onnx.brevitas", "qonnx.custom_op.general", "finn.custom_op.general")
_WITH_EXTRAS = ("Dropout", "LayerNormalization", "MaxPool")  # whose later outputs serve training
# Attributes that change nothing in inference.
_IDLE = ("momentum", "out_dtype", "saturate", "seed", "sorted", "stash_type", "storage_order")


class Unsupported(Exception):
    """A node cannot be converted. The message completes "Op (node): "."""


@dataclass(eq=False)
class Node:
    proto: Any
    opset: int
    position: int = 0  # in the file
    evaluator: Any = field(default=None, repr=False)  # onnx.reference's, once it has run the node

    @cached_property
    def kind(self) -> str:
        """A standard op's name, "qonnx." and the name of one of QONNX's, or else the domain and the name."""
        domain = "qonnx" if self.proto.domain in QONNX_DOMAINS else self.proto.domain
        return f"{domain}.{self.proto.op_type}" if domain else str(self.proto.op_type)

    @property
    def name(self) -> str:
        return str(self.proto.name or next(iter(self.proto.output), ""))

    @cached_property
    def attributes(self) -> dict[str, Any]:
        try:
            found = {x.name: onnx.helper.get_attribute_value(x) for x in self.proto.attribute if x.name not in _IDLE}
        except ValueError as error:
            raise ConversionError(f"{self} is corrupt: {error}") from error
        return {name: x.decode(errors="replace") if isinstance(x, bytes) else x for name, x in found.items()}

    @cached_property
    def captured(self) -> list[str]:
        """What its branches or its body read from outside."""
        return list(dict.fromkeys(name for x in self.proto.attribute if x.HasField("g") for name in _captured(x.g)))

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys([*filter(None, self.proto.input), *self.captured]))

    def __str__(self) -> str:
        return f"{self.kind} (node {self.name!r})"


def opset_of(model: Any) -> int:
    newest = onnx.defs.onnx_opset_version()
    opset = next((int(x.version) for x in model.opset_import if x.domain in ("", "ai.onnx")), newest)
    if opset < OLDEST_OPSET:
        raise ConversionError(f"the model has opset {opset}, and the oldest that can be read is {OLDEST_OPSET}")
    if opset > newest:
        raise ConversionError(f"the model has opset {opset}, and the onnx package knows {newest}: upgrade it")
    return opset


def sorted_nodes(graph: Any, opset: int, outside: Iterable[str] = ()) -> list[Node]:
    """`outside` names what a branch may read from the graph around it."""
    given = {*outside, *(x.name for x in (*graph.input, *graph.initializer))}
    producers: dict[str, Node] = {}
    read = {y.name for y in graph.output} | {name for proto in graph.node for name in Node(proto, opset).reads}
    for position, proto in enumerate(graph.node):
        node = _modernized(proto, opset, position)
        if node.kind in _WITH_EXTRAS and read.isdisjoint(proto.output[1:]):
            del node.proto.output[1:]
        for name in filter(None, node.proto.output):
            if producers.setdefault(name, node) is not node or name in given:
                raise ConversionError(f"the ONNX model is corrupt: {node} writes {name!r}, which has another source")

    def sources(names: Sequence[str]) -> list[Node]:
        if missing := [name for name in names if name not in producers and name not in given]:
            raise ConversionError(f"the ONNX model is corrupt: nothing computes {missing[0]!r}")
        return [producers[name] for name in names if name in producers]

    needs: dict[Node, list[Node]] = {}
    pending = sources([y.name for y in graph.output])
    while pending:
        if (node := pending.pop()) not in needs:
            needs[node] = sources(node.reads)
            pending += needs[node]
    in_file_order = sorted(needs, key=lambda node: node.position)
    if all(source.position < node.position for node in needs for source in needs[node]):
        return in_file_order
    try:
        return list(graphlib.TopologicalSorter({node: needs[node] for node in in_file_order}).static_order())
    except graphlib.CycleError as error:
        raise ConversionError(f"the graph has a cycle through {error.args[1][0]}") from None


def _captured(graph: Any) -> Iterator[str]:
    own = {x.name for x in (*graph.input, *graph.initializer)} | {name for x in graph.node for name in x.output}
    read = [*(name for proto in graph.node for name in Node(proto, 0).reads), *(y.name for y in graph.output)]
    return (name for name in read if name not in own)


def _modernized(original: Any, opset: int, position: int) -> Node:
    """Return a copy that computes in float32, with the early ways to resize spelt as today's."""
    proto = onnx.NodeProto()
    proto.CopyFrom(original)
    texts = [proto.name, proto.op_type, proto.domain, *proto.input, *proto.output, *(x.name for x in proto.attribute)]
    if not all(isinstance(text, str) for text in texts):
        raise ConversionError(f"the ONNX model is corrupt: node {position} has a name that is not text")
    if proto.domain == "ai.onnx":
        proto.domain = ""
    node = Node(proto, opset, position)
    for attribute in proto.attribute:
        if (node.kind, attribute.name) == ("Cast", "to") and numpy_type(attribute.i) == "float32":
            attribute.i = onnx.TensorProto.FLOAT
    if node.kind in ("Resize", "Upsample") and opset < 11 and len(proto.input) == 2:
        proto.op_type = "Resize"
        proto.input.insert(1, "")
        older = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "simple"}
        proto.attribute.extend(onnx.helper.make_attribute(*entry) for entry in older.items())
        return Node(proto, 13, position)
    return node
