"""Exports a torch.nn.Module to ONNX, with its layers named as `named_modules` names them."""

import contextlib
import copy
import inspect
import io
import sys
import types
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import onnx
import torch

from bnnconv.errors import ConversionError
from bnnconv.frontend.onnx import reader
from bnnconv.frontend.onnx.files import parse
from bnnconv.frontend.onnx.ops import layers
from bnnconv.frontend.onnx.original import OnnxRun
from bnnconv.frontend.onnx.pytorch_original import evaluating, flattened, observe
from bnnconv.frontend.source import Source


def read(module: Any, example_inputs: Any, channels_last: bool) -> Source:
    if any(x.device.type != "cpu" or (x.is_floating_point() and x.dtype != torch.float32) for x in module.parameters()):
        module = copy.deepcopy(module).cpu().float()
    examples = _tensors(example_inputs)
    with evaluating(module), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporters' own deprecations, and the tracer's note on every size
        try:
            results = module(*(x.clone() for x in examples))
        except Exception as error:  # whatever the user's code raises
            raise ConversionError(f"the module fails on example_inputs: {type(error).__name__}: {error}") from error
        names = {"input_names": _input_names(module, len(examples)), "output_names": _output_names(results)}
        model = _exported(module, examples, names)
    source = reader.read(model, channels_last)
    exported = source.original
    if isinstance(exported, OnnxRun) and len(exported.outputs) == len(flattened(results)):
        used = [x.name for x in exported.inputs]  # the exporter drops an input that the module does not read
        if used == names["input_names"]:
            source.original = partial(observe, module, exported)
    return source


def _exported(module: Any, examples: Sequence[Any], names: dict[str, list[str]]) -> Any:
    failures = []
    for exporter in (_traced, _captured):  # the first is many times quicker, and the second knows more ops
        try:
            return exporter(module, examples, names)
        except Exception as error:  # whatever the user's code or PyTorch raises
            failures.append(f"{type(error).__name__}: {error}"[:1000])
    raise ConversionError(f"PyTorch cannot export the module. Its two exporters say:\n{failures[0]}\n{failures[1]}")


def _tensors(example_inputs: Any) -> list[Any]:
    if example_inputs is None:
        raise ConversionError("a PyTorch module needs example_inputs, such as (torch.zeros(1, 3, 224, 224),)")
    given = example_inputs if isinstance(example_inputs, list | tuple) else [example_inputs]
    if not given or not all(isinstance(x, torch.Tensor | np.ndarray) for x in given):
        raise ConversionError("example_inputs must be a tuple with a tensor or an array for each input of the module")
    tensors = (torch.as_tensor(x).detach().cpu() for x in given)
    return [x.float() if x.is_floating_point() else x for x in tensors]


class _TracingData(torch.overrides.TorchFunctionMode):
    """The tracer misses `x.data = x.data.sign()`, which BinaryNet's layers and their many copies binarise with."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_data = getattr(getattr(function, "__self__", None), "__name__", None) == "data"
        if is_data and torch.jit.is_tracing() and not isinstance(args[0], torch.nn.Parameter):
            if function.__name__ == "__get__":
                return args[0].detach()
            if args[0].shape == args[1].shape:
                return args[0].copy_(args[1])
        return function(*args, **(kwargs or {}))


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
    options["do_constant_folding"] = False
    if "dynamo" in inspect.signature(torch.onnx.export).parameters:
        options["dynamo"] = False
    file, copies = io.BytesIO(), tuple(x.clone() for x in examples)
    # The tracer prints its whole graph on an error, though the next attempt may well succeed.
    with mock.patch.object(torch._C, "_jit_onnx_log", create=True):
        if _has_brevitas(module):
            return _through_brevitas(module, copies, options)
        with _TracingData():
            torch.onnx.export(module, copies, file, **options)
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
