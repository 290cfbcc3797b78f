"""Has TensorFlow's converter make a float flatbuffer of a Keras model, with its names and order kept."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bnnconv.errors import ConversionError
from bnnconv.frontend.keras import keras, tf
from bnnconv.frontend.keras.files import LARQ_NEEDS_KERAS_2, SavedModel
from bnnconv.frontend.layer_names import name_layers
from bnnconv.frontend.source import Source
from bnnconv.graph import Graph, Signature, read


def trace(model: Any) -> Source:
    if isinstance(model, SavedModel):
        specs = {name: model.signature.structured_input_signature[1][name] for name in model.input_names}

        def serve(inputs: list[Any]) -> dict[str, Any]:
            outputs = model.signature(**dict(zip(specs, inputs, strict=True)))
            return {name: outputs[name] for name in model.output_names}

        return _convert(serve, specs, {})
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

    with contextlib.ExitStack() as changes:
        for layer in layers:
            _make_convertible(layer, changes)
        source = _convert(call, specs, {x.name if is_keras_2 else f"{x.name}_1": x.name for x in layers})
    for layer in layers:
        declared = {name for name, value in vars(layer).items() if name.endswith("_quantizer") and value is not None}
        if "input_quantizer" in declared:
            source.quantized_inputs.add(layer.name)
        if declared - {"input_quantizer"}:
            source.quantized_weights.add(layer.name)
    return source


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


def _make_convertible(layer: Any, changes: contextlib.ExitStack) -> None:
    """Change a layer, until `changes` closes, where TensorFlow's converter would fail on it or lose its name."""

    def override(name: str, value: Any) -> None:
        attributes = vars(layer)  # not setattr, which would have Keras track the value
        if name in attributes:
            changes.callback(attributes.__setitem__, name, attributes[name])
        else:
            changes.callback(attributes.pop, name)
        attributes[name] = value

    policy = layer.dtype_policy
    if policy.compute_dtype in ("float16", "bfloat16") and policy.variable_dtype == "float32":
        override("_dtype_policy", type(policy)("float32"))
        if isinstance(layer, keras.layers.Layer):
            override("_compute_dtype_object", tf.float32)
    if getattr(layer, "groups", 1) > 1 and hasattr(layer, "_jit_compiled_convolution_op"):
        override("_jit_compiled_convolution_op", layer.convolution_op)


@contextlib.contextmanager
def _pads_keep_channels() -> Iterator[None]:
    """Larq pads an image of open size by computed amounts, after which TensorFlow forgets the channel count.

    A reshape that changes nothing is the one reminder that its converter keeps. `fold_constants` removes it.
    """
    original = tf.pad

    def pad(tensor: Any, paddings: Any, *args: Any, **kwargs: Any) -> Any:
        padded = original(tensor, paddings, *args, **kwargs)
        if not isinstance(paddings, list) or not isinstance(paddings[-1], list) or tensor.shape[-1] is None:
            return padded
        if any(map(tf.is_tensor, paddings[-1])) or not any(map(tf.is_tensor, tf.nest.flatten(paddings))):
            return padded
        sizes = [tf.shape(padded)[axis] for axis in range(len(paddings) - 1)]
        return tf.reshape(padded, [*sizes, tensor.shape[-1] + sum(paddings[-1])])

    tf.pad = pad
    try:
        yield
    finally:
        tf.pad = original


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


def _convert(call: Callable[[list[Any]], dict[str, Any]], specs: dict[str, Any], scopes: dict[str, str]) -> Source:
    output_names: list[str] = []

    def traced(*inputs: Any) -> list[Any]:
        outputs = call(list(inputs))
        output_names[:] = outputs
        # The op that makes an output loses its layer's name, so that op is one that we remove again.
        return [tf.cos(tf.cast(y, tf.float32)) if y.dtype.is_floating else y for y in outputs.values()]

    try:
        with _quiet(), _pads_keep_channels():
            arguments = [tf.TensorSpec(x.shape, x.dtype, f"input_{i}") for i, x in enumerate(specs.values())]
            function = tf.function(traced, autograph=False).get_concrete_function(*arguments)
            flatbuffer = tf.lite.TFLiteConverter.from_concrete_functions([function]).convert()
    except Exception as error:  # whatever the user's layers or TensorFlow's converter raise
        causes = dict.fromkeys(re.findall(r"error: (.+)", str(error)))
        raise ConversionError(f"TensorFlow cannot convert the model: {'; '.join(causes) or error}"[:2000]) from error
    model = read(flatbuffer)
    name_layers(model.main, scopes)
    _name_ends(model.main, list(specs), output_names)
    inputs, outputs = ({name: i for i, name in enumerate(names)} for names in (specs, output_names))
    model.signatures, model.metadata = [Signature("serving_default", inputs, outputs)], {}
    return Source(model)


def _name_ends(graph: Graph, input_names: list[str], output_names: list[str]) -> None:
    for tensors, names in ((graph.inputs, input_names), (graph.outputs, output_names)):
        for tensor, name in zip(tensors, names, strict=True):
            tensor.name = name
    for output in list(graph.outputs):
        if marker := output.made_by("COS"):
            graph.replace(output, marker[0])
