"""Runs the ONNX model itself, node by node, for a converted file to be compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx import reference
from bnnconv.frontend.onnx.nodes import Node, Unsupported
from bnnconv.frontend.onnx.values import Axes, Value
from bnnconv.frontend.source import Observed
from bnnconv.spec.bits import Array


@dataclass(frozen=True)
class End:
    name: str
    dtype: np.dtype[Any]
    axes: Axes  # the source's axis that each of the file's is


@dataclass
class Original:
    inputs: list[End] = field(default_factory=list)
    outputs: list[End] = field(default_factory=list)
    nodes: list[Node] = field(default_factory=list)  # those that depend on the inputs
    constants: dict[str, Any] = field(default_factory=dict)  # what the others have given
    layers: dict[Node, tuple[str, Value]] = field(default_factory=dict)  # each one's name, and its input in the graph

    def __call__(self, inputs: Sequence[Array]) -> Observed:
        known = dict(self.constants)
        for end, x in zip(self.inputs, inputs, strict=True):
            known[end.name] = x.astype(end.dtype).transpose(np.argsort(end.axes))
        last_reader: dict[str, Node | None] = {name: node for node in self.nodes for name in node.reads}
        last_reader |= {end.name: None for end in self.outputs}
        layer_inputs = {}
        for node in self.nodes:
            if node in self.layers:
                name, held = self.layers[node]
                layer_inputs[name] = [held.arranged(known[node.proto.input[0]])]
            try:
                known.update(zip(node.proto.output, reference.run(node, known), strict=False))
            except Unsupported as problem:
                raise ConversionError(f"{node}: {problem}") from problem
            for name in node.reads:
                if last_reader[name] is node:
                    del known[name]
        return Observed([known[end.name].transpose(end.axes) for end in self.outputs], layer_inputs)
