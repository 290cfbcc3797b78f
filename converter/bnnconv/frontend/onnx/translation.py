"""Goes through the nodes once: folds those on constants, and turns the others into builtins."""

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import onnx

from bnnconv.errors import ConversionError
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.frontend.onnx import qonnx, reference, sizes
from bnnconv.frontend.onnx.files import array_of
from bnnconv.frontend.onnx.interface import Layouts
from bnnconv.frontend.onnx.nodes import Node, Unsupported, sorted_nodes
from bnnconv.frontend.onnx.ops import OPS, arithmetic, layers, rearranging, reductions, shapes
from bnnconv.frontend.onnx.original import OnnxRun
from bnnconv.frontend.onnx.validation import check_node, check_size
from bnnconv.frontend.onnx.values import Expanded, Value, as_value, fixed
from bnnconv.graph import Tensor

_RANDOM = ("Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_TAKE_EXPANDED = ("Concat", "Expand")
_NEED_VALUES = (*arithmetic.OPS, *layers.OPS, *qonnx.OPS, "InstanceNormalization", "LayerNormalization")


class Lost(Enum):
    """What a node that cannot be converted leaves behind, so that the later ones can still be judged."""

    TENSOR = 0
    SIZES = 1  # ops on these would have been folded


class Translation:
    def __init__(self, inputs: dict[str, Value], outputs: Iterable[str], layouts: Layouts) -> None:
        # Each name stands for a Value, an Expanded, an array (which may hold open sizes) or a Lost.
        self.known: dict[str, Any] = dict(inputs)
        self.problems: list[tuple[Node, Unsupported]] = []
        self.original = OnnxRun()
        self._variable = set(inputs)  # what depends on the inputs, if only on their shapes
        self._layouts = layouts
        self._uses = Counter(outputs)
        self._layers: set[str] = set()

    def add_graph(self, graph: Any, nodes: Sequence[Node]) -> None:
        self._uses.update(name for node in nodes for name in node.reads)
        for tensor in graph.initializer:
            if self._uses[tensor.name]:
                self.known[tensor.name] = values = array_of(tensor)
                if values.dtype.kind == "f" and np.isnan(values).any():
                    raise ConversionError(f"weight {tensor.name!r} holds NaN; did training diverge?")
        for node in nodes:
            self._add(node)
            self._uses.subtract(node.reads)
            for name in node.reads:
                if not self._uses[name]:  # frees each stage of a large quantiser as soon as it is used
                    del self.known[name]

    def result(self, name: str) -> Any:
        """Return one of the model's outputs."""
        if name not in self._variable:
            self.original.constants[name] = self.known[name]
        return self.known[name]

    def _add(self, node: Node) -> None:
        results: list[Any]
        try:
            results = self._results(node)
            if any(node.proto.output[len(results) :]):
                raise Unsupported(f"only {len(results)} of its outputs can be computed")
        except Unsupported as problem:
            self.problems.append((node, problem))
            results = [Lost.TENSOR] * len(node.proto.output)
        if node.kind != "If":
            self._record(node)
        for name, result in zip(node.proto.output, results, strict=False):
            self.known[name] = result
            if isinstance(result, Value):
                check_size(result.shape, f"{name!r}, of {node},")
                result.tensor.name = result.tensor.name or name

    def _record(self, node: Node) -> None:
        if not self._variable.isdisjoint(node.reads):
            self._variable.update(node.proto.output)
            self.original.nodes.append(node)
            self.original.constants |= {name: self.known[name] for name in node.reads if name not in self._variable}

    def _results(self, node: Node) -> list[Any]:
        operands = [self.known[name] for name in node.reads]
        inputs: list[Any] = [self.known[name] if name else None for name in node.proto.input]
        is_computed = any(isinstance(x, Value | Expanded) or x is Lost.TENSOR for x in operands)
        if node.kind in _RANDOM:
            raise Unsupported("it is random")
        if is_computed and node.kind not in (*OPS, *shapes.QUERIES, "CastLike", "If"):
            raise Unsupported("this op is not supported")
        if any(isinstance(x, Lost) for x in operands):
            return [Lost.TENSOR if is_computed and node.kind not in shapes.QUERIES else Lost.SIZES] * len(
                node.proto.output
            )
        check_node(node, self.known)
        if node.kind == "If":
            return self._branch(node, inputs)
        if node.kind in shapes.QUERIES:
            return [reference.call(shapes.QUERIES[node.kind], node, inputs)]
        if node.kind == "CastLike":
            return [inputs[0].astype(inputs[1].dtype)]
        if is_computed:
            with np.errstate(all="ignore"):
                return self._built(node, inputs)
        if any(map(sizes.has_open, operands)):
            return shapes.on_open_sizes(node, self.known)
        return reference.run(node, self.known)

    def _built(self, node: Node, inputs: list[Any]) -> list[Any]:
        function = OPS[node.kind]
        if node.kind in _NEED_VALUES and any(x is not None and 0 in x.shape for x in inputs):
            raise Unsupported("one of its inputs is empty")
        if node.kind in arithmetic.BROADCASTING and any(isinstance(x, Expanded) for x in inputs):
            return [self._without_copies(node, inputs)]
        if node.kind not in _TAKE_EXPANDED:
            inputs = [as_value(x) if isinstance(x, Expanded) else x for x in inputs]
        if node.kind == "Split":
            function = partial(function, num_outputs=len(node.proto.output))
        elif node.opset < reference.FLATTENS_BEFORE.get(node.kind, 0):
            function = partial(reductions.flattened_softmax, function)
        if node.kind not in (*arithmetic.BROADCASTING, *layers.OPS, "Concat") and isinstance(inputs[0], np.ndarray):
            inputs[0] = as_value(inputs[0])
        result = reference.call(function, node, inputs)
        if node.kind in layers.OPS:
            self._name_layer(node, inputs[0], result.tensor)
        elif node.kind == "Reshape" and inputs[0].ndim < 3:
            result = self._layouts.prepared(node.proto.output[0], result)
        return result if isinstance(result, list) else [result]

    def _without_copies(self, node: Node, inputs: list[Any]) -> Any:
        small = [getattr(x, "small", x) for x in inputs]
        if any(isinstance(x, Value) for x in small):
            result = reference.call(OPS[node.kind], node, small)
        else:
            result = reference.run(node, dict(zip(node.proto.input, small, strict=True)))[0]
        return rearranging.expand(result, sizes.as_array(sizes.broadcast(*(x.shape for x in inputs if x is not None))))

    def _name_layer(self, node: Node, x: Any, y: Tensor) -> None:
        name = node.name
        while name in self._layers:
            name += "'"
        self._layers.add(name)
        reached = [y]
        for op in filter(None, (tensor.producer for tensor in reached)):
            if op.kind in WEIGHTED:
                op.layer = op.layer or name
                break
            reached += filter(None, op.inputs[:1])
        if (held := layers.held_input(node, x)) is not None:
            self.original.layers[node] = name, held

    def _branch(self, node: Node, inputs: Sequence[Any]) -> list[Any]:
        """PyTorch writes an If where an op depends on a size, as `squeeze` does."""
        if len(inputs) != 1 or isinstance(inputs[0], Value | Expanded) or fixed(inputs[0]).size != 1:
            raise Unsupported("its condition is computed as the model runs")
        graph: Any = node.attributes.get("then_branch" if inputs[0] else "else_branch")
        if not hasattr(graph, "node") or graph.input or len(graph.output) != len(node.proto.output):
            raise ConversionError(f"{node} is not valid: its branch does not give its outputs")
        inner = [y.name for y in graph.output]
        self._uses.update(inner)
        self.add_graph(graph, sorted_nodes(graph, node.opset, node.captured))
        for name, alias in zip(inner, node.proto.output, strict=True):
            self._record(Node(onnx.helper.make_node("Identity", [name], [alias]), node.opset))
        return [self.known[name] for name in inner]
