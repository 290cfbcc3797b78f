"""Has TensorFlow's converter make a float flatbuffer of a Keras model, with its names and order kept."""

import contextlib
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.frontend.keras import keras, tf
from bnnconv.frontend.keras.eager import run_eagerly, states_of
from bnnconv.frontend.keras.files import LARQ_NEEDS_KERAS_2, SavedModel, SavedSignature
from bnnconv.frontend.keras.overrides import for_inference
from bnnconv.frontend.keras.protection import Protector, barrier, is_edited, remove_barriers
from bnnconv.frontend.layer_names import name_layers
from bnnconv.frontend.source import Source
from bnnconv.graph import Model, Signature, read
from bnnconv.spec.ops import DEFAULT_SIGNATURE


def trace(model: Any) -> Source:
    if isinstance(model, SavedModel):
        first, *others = (_trace_signature(key, signature) for key, signature in model.signatures.items())
        for other in others:
            assert other.original
            first.other_signatures[other.model.signatures[0].key] = other.original
            first.model.extend(other.model)
        return first
    if not hasattr(model, "_flatten_layers") or not hasattr(model, "layers"):
        raise ConversionError(f"expected a Keras model, a path or .tflite bytes, not {type(model).__name__}")
    layers, is_keras_2 = list(model._flatten_layers()), isinstance(model, keras.Model)
    if not is_keras_2:
        _check_keras_3(layers)
    structure, specs = _input_specs(model)
    for layer in layers:
        _check_finite(layer)

    def call(inputs: list[Any]) -> dict[str, Any]:
        return _named_outputs(model, model(tf.nest.pack_sequence_as(structure, inputs), training=False))

    source = Source(_convert(call, specs, layers))
    wanted = {op.layer for op in source.model.ops()}
    source.original = functools.partial(run_eagerly, call, layers, wanted)
    for layer in layers:
        declared = {name for name, value in vars(layer).items() if name.endswith("_quantizer") and value is not None}
        if "input_quantizer" in declared:
            source.quantized_inputs.add(layer.name)
        if declared - {"input_quantizer"}:
            source.quantized_weights.add(layer.name)
    return source


def _trace_signature(key: str, signature: SavedSignature) -> Source:
    specs = {name: signature.function.structured_input_signature[1][name] for name in signature.input_names}

    def serve(inputs: list[Any]) -> dict[str, Any]:
        outputs = signature.function(**dict(zip(specs, inputs, strict=True)))
        return {name: outputs[name] for name in signature.output_names}

    model = _convert(serve, specs, [])
    model.signatures[0].key = key
    return Source(model, original=functools.partial(run_eagerly, serve, [], set()))


def _check_keras_3(layers: list[Any]) -> None:
    import keras as keras_3

    if any(base.__module__.startswith("larq.") for layer in layers for base in type(layer).__mro__):
        raise ConversionError(LARQ_NEEDS_KERAS_2)
    if (backend := keras_3.backend.backend()) != "tensorflow":
        raise ConversionError(f"Keras runs on {backend}: save the model, and convert it with KERAS_BACKEND=tensorflow")


def _check_finite(layer: Any) -> None:
    """A diverged model would otherwise convert to a file of constant bits."""
    for weight in [] if hasattr(layer, "layers") else layer.weights:
        if not np.isfinite(values := np.asarray(weight.numpy(), np.float32)).all():
            cause = "NaN" if np.isnan(values).any() else "infinity"
            raise ConversionError(
                f"weight {weight.name!r} of layer {layer.name!r} holds {cause}; did training diverge?"
            )


def _input_specs(model: Any) -> tuple[Any, dict[str, Any]]:
    """Return how the model nests its inputs, and each one's specification by name."""
    if inputs := getattr(model, "inputs", None):
        nested = getattr(model, "_nested_inputs", getattr(model, "_inputs_struct", None))
        structure = nested if nested is not None else inputs[0] if len(inputs) == 1 else inputs
        names = getattr(model, "input_names", None) or [x.name for x in inputs]
    elif saved := getattr(model, "save_spec", lambda: None)():
        structure = saved[0][0]
        names = [f"input_{i + 1}" for i in range(len(tf.nest.flatten(structure)))]
    else:
        raise ConversionError("the model's input shape is unknown: give it a keras.Input, or call it once on data")
    specs = {}
    for name, x in zip(_keys(structure) or names, tf.nest.flatten(structure), strict=True):
        dtype = tf.as_dtype(x.dtype)
        specs[name] = tf.TensorSpec(x.shape, tf.float32 if dtype.is_floating else dtype)
    return structure, specs


def _keys(structure: Any) -> list[str]:
    """Return a flat dictionary's keys, in the order in which TensorFlow flattens it."""
    is_flat = isinstance(structure, dict) and len(structure) == len(tf.nest.flatten(structure))
    return [str(key) for key in sorted(structure)] if is_flat else []


def _named_outputs(model: Any, outputs: Any) -> dict[str, Any]:
    flat = tf.nest.flatten(outputs)
    names = _keys(outputs) or getattr(model, "output_names", None) or []
    if not names and type(model).__name__ == "Sequential":
        names = [model.layers[-1].name]
    if len(set(names)) != len(flat):
        names = [f"output_{i + 1}" for i in range(len(flat))]
    return dict(zip(names, flat, strict=True))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """TensorFlow warns of the very call that keeps the order of inputs and outputs."""
    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _convert(call: Callable[[list[Any]], dict[str, Any]], specs: dict[str, Any], layers: list[Any]) -> Model:
    output_names: list[str] = []
    protect = Protector()

    def after_call(layer: Any, argument: Any, result: Any) -> Any:
        if tf.executing_eagerly() or not all(map(tf.is_tensor, tf.nest.flatten(result))):
            return result
        # An edit redirects an op's readers, and the layer's result has none yet.
        result = tf.nest.map_structure(lambda y: tf.identity(y) if is_edited(y) else y, result)
        protect(None if getattr(layer, "time_major", False) else next(iter(tf.nest.flatten(argument)), None))
        return result

    def traced(*inputs: Any) -> list[Any]:
        outputs = call(list(inputs))
        output_names[:] = outputs
        # The op that makes an output loses its layer's name, so that op is one that we remove again.
        results = [barrier(tf.cast(y, tf.float32)) if y.dtype.is_floating else tf.identity(y) for y in outputs.values()]
        protect()
        return results

    owner = tf.Module()
    owner.states = [getattr(state, "_value", state) for layer in layers for state in states_of(layer)]
    try:
        with _quiet(), for_inference(layers, after_call):
            arguments = [tf.TensorSpec(x.shape, x.dtype, f"input_{i}") for i, x in enumerate(specs.values())]
            function = tf.function(traced, autograph=False).get_concrete_function(*arguments)
            if owner.states:  # variables that change must not be frozen, which only a SavedModel's way avoids
                owner.variables_used = list(function.variables)
            converter = tf.lite.TFLiteConverter.from_concrete_functions([function], owner if owner.states else None)
            flatbuffer = converter.convert()
    except Exception as error:  # whatever the user's layers or TensorFlow's converter raise
        causes = dict.fromkeys(re.findall(r"error: (.+)", str(error)))
        raise ConversionError(f"TensorFlow cannot convert the model: {'; '.join(causes) or error}"[:2000]) from error
    model = read(flatbuffer)
    weighted = [x for x in layers if not hasattr(x, "layers") and any(len(w.shape) > 1 for w in x.weights)]
    name_layers(model, {x.name if isinstance(x, keras.layers.Layer) else f"{x.name}_1": x.name for x in weighted})
    _name_inputs_and_outputs(model, list(specs), output_names)
    remove_barriers(model)
    return model


def _name_inputs_and_outputs(model: Model, input_names: list[str], output_names: list[str]) -> None:
    graph = model.main
    if model.signature:  # a SavedModel's way scrambles their order, and numbers them in the signature
        graph.inputs = [graph.inputs[model.signature.inputs[f"input_{i}"]] for i in range(len(input_names))]
        graph.outputs = [graph.outputs[model.signature.outputs[f"output_{i}"]] for i in range(len(output_names))]
    for tensors, names in ((graph.inputs, input_names), (graph.outputs, output_names)):
        for tensor, name in zip(tensors, names, strict=True):
            tensor.name = name
    inputs, outputs = ({name: i for i, name in enumerate(names)} for names in (input_names, output_names))
    model.signatures, model.metadata = [Signature(DEFAULT_SIGNATURE, inputs, outputs)], {}
