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
class Port:
    name: str
    dtype: np.dtype[Any]
    axes: Axes  # the source's axis that each of the file's is


@dataclass
class OnnxRun:
    inputs: list[Port] = field(default_factory=list)
    outputs: list[Port] = field(default_factory=list)
    nodes: list[Node] = field(default_factory=list)  # those that depend on the inputs
    constants: dict[str, Any] = field(default_factory=dict)  # what the others have given
    layers: dict[Node, tuple[str, Value]] = field(default_factory=dict)  # each one's name, and its input in the graph

    def in_source_layout(self, inputs: Sequence[Array]) -> list[Array]:
        return [
            x.astype(port.dtype).transpose(np.argsort(port.axes)) for port, x in zip(self.inputs, inputs, strict=True)
        ]

    def __call__(self, inputs: Sequence[Array]) -> Observed:
        known = self.constants | dict(zip((x.name for x in self.inputs), self.in_source_layout(inputs), strict=True))
        last_reader: dict[str, Node | None] = {name: node for node in self.nodes for name in node.reads}
        last_reader |= {port.name: None for port in self.outputs}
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
        return Observed(
            [known[port.name].transpose(port.axes) for port in self.outputs], layer_inputs, with_operand=layer_inputs
        )
