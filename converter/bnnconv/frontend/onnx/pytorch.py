"""Exports a torch.nn.Module to ONNX, with its layers named as `named_modules` names them."""

import contextlib
import inspect
import io
import sys
import types
import warnings
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np
import onnx
import torch

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx.files import parse
from bnnconv.frontend.onnx.ops import layers

_OPSET = 17


def export(module: Any, example_inputs: Any) -> Any:
    examples = _tensors(example_inputs, module)
    with _in_eval_mode(module), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporters' own deprecations, and the tracer's note on every size
        try:
            results = module(*examples)
        except Exception as error:  # whatever the user's code raises
            raise ConversionError(f"the module fails on example_inputs: {type(error).__name__}: {error}") from error
        names = {"input_names": _input_names(module, len(examples)), "output_names": _output_names(results)}
        failures = []
        for exporter in (_traced, _captured):  # the first is many times quicker, and the second knows more ops
            try:
                return exporter(module, examples, names)
            except Exception as error:  # whatever the user's code or PyTorch raises
                failures.append(f"{type(error).__name__}: {error}"[:1000])
    raise ConversionError(f"PyTorch cannot export the module. Its two exporters say:\n{failures[0]}\n{failures[1]}")


def _tensors(example_inputs: Any, module: Any) -> tuple[Any, ...]:
    if example_inputs is None:
        raise ConversionError("a PyTorch module needs example_inputs, such as (torch.zeros(1, 3, 224, 224),)")
    given = example_inputs if isinstance(example_inputs, list | tuple) else [example_inputs]
    if not given or not all(isinstance(x, torch.Tensor | np.ndarray) for x in given):
        raise ConversionError(
            "example_inputs must be a tuple with a tensor or an array for each of the module's inputs"
        )
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.zeros(()))
    tensors = (torch.as_tensor(x, device=like.device).detach() for x in given)
    return tuple(x.to(like.dtype) if x.is_floating_point() else x for x in tensors)


@contextlib.contextmanager
def _in_eval_mode(module: Any) -> Iterator[None]:
    modes = {inner: inner.training for inner in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for inner, mode in modes.items():
            inner.training = mode


def _input_names(module: Any, count: int) -> list[str]:
    """`forward`'s own, where it has them."""
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(module.forward).parameters.values()
        names = [x.name for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        if len(names) >= count:
            return names[:count]
    return [f"input_{index + 1}" for index in range(count)]


def _output_names(results: Any) -> list[str]:
    if isinstance(results, dict) and all(isinstance(y, torch.Tensor) for y in results.values()):
        return [str(key) for key in results]
    if type(results) in (list, tuple) and all(isinstance(y, torch.Tensor) for y in results):
        return [f"output_{index + 1}" for index in range(len(results))]
    return ["output"] if isinstance(results, torch.Tensor) else []


def _traced(module: Any, examples: Sequence[Any], names: dict[str, list[str]]) -> Any:
    """The batch is left open if a trace on another batch is the same, so that its size is baked in nowhere."""
    if len({x.shape[:1] for x in examples}) == 1 and examples[0].ndim > 1:
        open_batch = {name: {0: "batch"} for name in names["input_names"]}
        with contextlib.suppress(Exception):  # the module may not take another batch
            longer = [torch.cat([x, x[:1]]) for x in examples]
            first, second = (_trace(module, x, **names, dynamic_axes=open_batch) for x in (examples, longer))
            if first.graph.node == second.graph.node:
                return _with_module_names(first, module)
    return _with_module_names(_trace(module, examples, **names), module)


def _trace(module: Any, examples: Sequence[Any], **options: Any) -> Any:
    options |= {"opset_version": _OPSET, "do_constant_folding": False}
    if "dynamo" in inspect.signature(torch.onnx.export).parameters:
        options["dynamo"] = False
    if _has_brevitas(module):
        return _through_brevitas(module, examples, options)
    file = io.BytesIO()
    torch.onnx.export(module, tuple(examples), file, **options)
    return parse(file.getvalue())


def _captured(module: Any, examples: Sequence[Any], names: dict[str, list[str]]) -> Any:
    if _has_brevitas(module):
        raise ConversionError("Brevitas's modules are only traced")
    return torch.onnx.export(module, tuple(examples), dynamo=True, verbose=False, **names).model_proto


def _has_brevitas(module: Any) -> bool:
    kinds = {base for inner in module.modules() for base in type(inner).__mro__}
    return any(kind.__module__.startswith("brevitas.") for kind in kinds)


def _through_brevitas(module: Any, examples: Sequence[Any], options: dict[str, Any]) -> Any:
    from brevitas.export import QONNXManager

    # Brevitas insists on onnxoptimizer, which has to be compiled on most systems, only to tidy up the constants.
    idle = types.SimpleNamespace(optimize=lambda model, passes: model)
    try:
        with mock.patch.multiple(sys.modules["brevitas.export.onnx.manager"], onnx=onnx, opt=idle):
            return QONNXManager.export(module, args=tuple(examples), **options)
    finally:
        QONNXManager.set_export_mode(module, enabled=False)


def _with_module_names(model: Any, module: Any) -> Any:
    """The tracer's "/stage/stage.0/conv/Conv" is the module "stage.0.conv"."""
    modules = dict(module.named_modules())
    for node in model.graph.node:
        if node.op_type in layers.OPS:
            path = ""
            for scope in node.name.split("/")[1:-1]:
                parts = path.split(".") if path else []
                # A scope repeats the containers' names above it.
                tries = (".".join([*parts[:kept], scope]) for kept in range(len(parts), -1, -1))
                path = next((name for name in tries if name in modules), ".".join([*parts, scope]))
            node.name = path or node.name
    return model
