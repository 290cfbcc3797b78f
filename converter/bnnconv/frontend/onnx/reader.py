"""From an ONNX model to the graph that the Keras front end would give."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import onnx

from bnnconv.errors import ConversionError, ConversionWarning
from bnnconv.frontend.onnx import interface
from bnnconv.frontend.onnx.files import check_tensors
from bnnconv.frontend.onnx.folding import fold_lines, fold_transposes
from bnnconv.frontend.onnx.nodes import Node, Unsupported, opset_of, sorted_nodes
from bnnconv.frontend.onnx.original import Port
from bnnconv.frontend.onnx.sizes import NeedsSize, Open
from bnnconv.frontend.onnx.translation import Translation
from bnnconv.frontend.onnx.values import Axes, channels_last
from bnnconv.frontend.source import Source
from bnnconv.graph import Graph, Model, Signature, Tensor, check


class _Refused(ConversionError):
    def __init__(self, problems: Sequence[tuple[Node, Unsupported]]) -> None:
        self.needing_sizes = [node for node, problem in problems if isinstance(problem, NeedsSize)]
        names = defaultdict(list)
        for node, problem in problems:
            names[node.kind, str(problem)].append(repr(node.name))
        lines = ["the ONNX model has ops that cannot be converted:"]
        for (kind, reason), nodes in names.items():
            lines.append(f"  {kind} (node {', '.join(nodes)}): {reason}")
        super().__init__("\n".join(lines))


def read(model: Any, to_channels_last: bool = False) -> Source:
    check_tensors(model)
    opset = opset_of(model)
    graph = _without_functions(model).graph
    if not graph.output or not all(isinstance(x.name, str) for x in (*graph.input, *graph.output)):
        raise ConversionError("the ONNX model is corrupt: it has no outputs, or a name that is not text")
    if graph.sparse_initializer:
        raise ConversionError("the ONNX model has sparse weights, which cannot be read")
    nodes = sorted_nodes(graph, opset)
    try:
        return _translate(graph, nodes, to_channels_last, batch=None)
    except _Refused as refusal:
        if not refusal.needing_sizes:
            raise ConversionError(str(refusal)) from None
        cause = refusal.needing_sizes[0]
    try:
        source = _translate(graph, nodes, to_channels_last, batch=1)
    except _Refused as refusal:
        raise ConversionError(str(refusal)) from None
    warnings.warn(f"the file takes one sample at a time, since {cause} needs the batch's size", ConversionWarning, 4)
    return source


def _without_functions(model: Any) -> Any:
    if not model.functions:
        return model
    from onnx import inliner

    try:
        return inliner.inline_local_functions(model)
    except (RuntimeError, ValueError, onnx.checker.ValidationError) as error:
        raise ConversionError(f"the ONNX model's functions are corrupt: {error}") from error


def _translate(graph: Any, nodes: Sequence[Node], to_channels_last: bool, batch: int | None) -> Source:
    layouts = interface.Layouts(nodes)

    def axes_in_file(name: str, shape: Sequence[Any], is_input: bool) -> Axes:
        is_first = layouts.has_channels_first(name, len(shape), is_input)
        is_turned = to_channels_last and (interface.looks_channels_first(shape) if is_first is None else is_first)
        return channels_last(len(shape)) if is_turned else tuple(range(len(shape)))

    weights = {tensor.name for tensor in graph.initializer}  # which old files list among the inputs
    inputs, input_ports, values, open_batch = [], [], {}, None
    for info in (x for x in graph.input if x.name not in weights):
        dtype, shape = interface.declared(info)
        shape[:1] = [size or batch for size in shape[:1]]
        axes = axes_in_file(info.name, shape, is_input=True)
        inputs.append(x := Tensor(info.name, dtype, [shape[axis] for axis in axes]))
        input_ports.append(Port(info.name, dtype, axes))
        open_batch = open_batch or (Open.of(x, 0) if shape[:1] == [None] else None)
        values[info.name] = layouts.prepared(info.name, interface.input_value(x, axes, open_batch or Open.of(x, 0)))
    if len(values) < len(inputs):
        raise ConversionError("the ONNX model is corrupt: two of its inputs have one name")

    translation = Translation(values, [y.name for y in graph.output], layouts)
    translation.add_graph(graph, nodes)
    if translation.problems:
        raise _Refused(translation.problems)

    original, outputs = translation.original, list[Tensor]()
    original.inputs = input_ports
    for name in (y.name for y in graph.output):
        y = translation.result(name)
        axes = axes_in_file(name, getattr(y, "shape", ()), is_input=False)
        try:
            outputs.append(interface.output_tensor(y, axes, outputs))
        except Unsupported as problem:
            raise ConversionError(f"output {name!r} cannot be converted: {problem}") from None
        outputs[-1].name = name
        original.outputs.append(Port(name, outputs[-1].dtype, axes))
    return Source(_finished(Graph(inputs, outputs)), original=original)


def _finished(graph: Graph) -> Model:
    # Layouts that nothing took in the end have left ops behind.
    reached = dict.fromkeys(graph.inputs)
    pending = list(reached)
    for tensor in pending:
        fresh = [y for op in tensor.consumers for y in op.outputs if y not in reached]
        pending += dict.fromkeys(fresh)
        reached |= dict.fromkeys(fresh)
    for tensor in pending:
        graph.release(tensor)
    check(graph)
    fold_transposes(graph)
    fold_lines(graph)
    inputs, outputs = ({x.name: at for at, x in enumerate(tensors)} for tensors in (graph.inputs, graph.outputs))
    return Model([graph], [Signature("serving_default", inputs, outputs)])
