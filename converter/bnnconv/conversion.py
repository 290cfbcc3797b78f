"""`convert`: front end, passes, flatbuffer."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bnnconv import frontend, passes
from bnnconv.errors import ConversionError, ConversionWarning
from bnnconv.graph import write
from bnnconv.report import LayerReport, report_layers

TARGETS = tuple(passes.PIPELINES)
TYPES = ("float32", "int8", "uint8")
# What a pass raises when a file's ops, options and tensors contradict each other.
_INCONSISTENCIES = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Conversion:
    flatbuffer: bytes
    layers: list[LayerReport]


def convert(
    model: Any,
    *,
    calibration_data: Any = None,
    input_type: Any = "float32",
    output_type: Any = "float32",
    target: str = "bnnconv",
    custom_objects: Mapping[str, Any] | None = None,
    safe_mode: bool = True,
) -> bytes:
    """Convert a binary neural network to a .tflite file.

    Args:
        model: A Keras model; the path of a .keras, .h5 or .tflite file or of a SavedModel; or .tflite bytes.
        calibration_data: Typical inputs, as an array, a list of arrays, a `tf.data.Dataset` or a generator.
            With them the data between layers is int8, which is faster and loses a little.
            Without them the file computes what the model computes.
        input_type: "float32", or with `calibration_data` "int8" or "uint8".
        output_type: The same, for the outputs.
        target: "bnnconv", or "lce" for a file that Larq Compute Engine's interpreter runs.
        custom_objects: Your own layers and functions, by name, for loading a file.
        safe_mode: Whether to refuse a file that holds Python code, such as a Lambda layer's.

    Raises:
        ConversionError: The model, the data or an argument is unusable. The message says why.

    Warns:
        ConversionWarning: A quantised layer stays in float, or int8 agrees poorly with the model.
    """
    source = frontend.import_model(model, custom_objects, safe_mode)
    return convert_source(source, calibration_data, input_type, output_type, target).flatbuffer


def convert_source(
    source: frontend.Source,
    calibration_data: Any = None,
    input_type: Any = "float32",
    output_type: Any = "float32",
    target: str = "bnnconv",
) -> Conversion:
    input_type, output_type = _type_name("input_type", input_type), _type_name("output_type", output_type)
    if target not in TARGETS:
        raise ConversionError(f"target must be one of {TARGETS}, not {target!r}")
    if calibration_data is None and (input_type, output_type) != ("float32", "float32"):
        raise ConversionError("an int8 or uint8 input_type or output_type needs calibration_data, to find its scale")
    if calibration_data is not None and target == "lce":
        raise ConversionError('target="lce" takes no calibration_data: the int8 flow needs bnnconv\'s own ops')
    graph, pipeline = source.model.main, passes.PIPELINES[target]
    try:
        passes.run(graph, pipeline.binarize)
        layers = report_layers(source)
        passes.run(graph, pipeline.fuse)
    except ConversionError:
        raise
    except _INCONSISTENCIES as error:
        raise ConversionError(f"the model's ops and tensors are inconsistent; is it corrupt? ({error!r})") from error
    for layer in layers:
        if layer.surprising:
            warnings.warn(f"layer {layer.name!r} stays in float: {layer.reason}", ConversionWarning, stacklevel=3)
    if calibration_data is not None:
        from bnnconv.int8.calibration import calibrate

        calibrate(source.model, calibration_data, input_type, output_type)
    passes.run(graph, pipeline.finish)
    return Conversion(write(source.model), layers)


def _type_name(argument: str, value: Any) -> str:
    """Accept NumPy's and TensorFlow's types as well as their names."""
    name = getattr(value, "name", None) or getattr(value, "__name__", value)
    if not isinstance(name, str) or name not in TYPES:
        raise ConversionError(f"{argument} must be one of {TYPES}, not {value!r}")
    return name
