"""Runs a PyTorch module itself for the comparison, since a trace can differ from it without a word."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from bnnconv.frontend.onnx.original import OnnxRun
from bnnconv.frontend.onnx.sizes import stored_shape
from bnnconv.frontend.source import Observed
from bnnconv.spec.bits import Array
from bnnconv.spec.records import can_be_equal

_WEIGHTED = ("conv1d", "conv2d", "conv_transpose1d", "conv_transpose2d", "linear", "matmul", "__matmul__", "mm", "bmm")


class _LayerInputs(torch.overrides.TorchFunctionMode):
    """A module's hook would miss the sign that its `forward` takes before it weighs."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Array] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", None) in _WEIGHTED:
            self.seen += [x.detach().numpy().copy() for x in flattened(args[:1])]
        return function(*args, **(kwargs or {}))


def observe(module: Any, exported: OnnxRun, inputs: Sequence[Array]) -> Observed:
    given = exported.in_source_layout(inputs)
    with evaluating(module), _LayerInputs() as recorder:
        results = flattened(module(*(torch.from_numpy(x.copy()) for x in given)))
    outputs = [y.detach().numpy() for y in results]
    outputs = [y.astype(port.dtype).transpose(port.axes) for y, port in zip(outputs, exported.outputs, strict=True)]
    # Layers run in the order of their calls. Calls that the export has dropped leave a choice among neighbours.
    alike = defaultdict(list)
    for name, held in exported.layers.values():
        alike[stored_shape(held.shape)].append((name, held))
    layer_inputs = {}
    for shape, layers in alike.items():
        calls = [x for x in recorder.seen if can_be_equal(x.shape, shape)]
        spare = len(calls) - len(layers)
        for at, (name, held) in enumerate(layers):
            layer_inputs[name] = [held.arranged(x) for x in calls[at : at + 1 + spare] if spare >= 0]
    return Observed(outputs, layer_inputs, with_operand=layer_inputs)


def flattened(results: Any) -> list[Any]:
    """Return the tensors in a nest. Brevitas's quantised ones stand for their values."""
    if isinstance(results, torch.Tensor) or hasattr(results, "value"):
        return [getattr(results, "value", results)]
    parts = results.values() if isinstance(results, dict) else results if isinstance(results, list | tuple) else ()
    return [tensor for part in parts for tensor in flattened(part)]


@contextlib.contextmanager
def evaluating(module: Any) -> Iterator[None]:
    modes = {inner: inner.training for inner in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for inner, mode in modes.items():
            inner.training = mode
