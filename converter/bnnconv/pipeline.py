"""`convert`: every stage, in order."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from bnnconv import frontend, passes
from bnnconv.analysis.probing import Batches
from bnnconv.errors import ConversionError, ConversionWarning
from bnnconv.graph import Model, write
from bnnconv.graph.schema import BUILTIN_CODES
from bnnconv.inspection.report import LayerReport, report_layers
from bnnconv.passes import Pass
from bnnconv.passes.binarize.binarize_layers import binarize_layers
from bnnconv.passes.binarize.fuse_clip import fuse_clip
from bnnconv.passes.binarize.sink_reshapes import sink_reshapes
from bnnconv.passes.finish.fold_dequantize import fold_dequantize
from bnnconv.passes.finish.fuse_input import fuse_input
from bnnconv.passes.finish.fuse_pools import fuse_pools
from bnnconv.passes.finish.fuse_stems import fuse_light_stems, fuse_stems
from bnnconv.passes.finish.pool_first import pool_first
from bnnconv.passes.finish.shrink_weights import shrink_weights
from bnnconv.passes.finish.split_concatenations import split_concatenations
from bnnconv.passes.finish.turn_sequences import turn_sequences
from bnnconv.passes.finish.unfold_stems import unfold_stems
from bnnconv.passes.int8.calibration import Calibration
from bnnconv.passes.int8.convolve_averages import convolve_averages
from bnnconv.passes.int8.fuse_rounding import fuse_rounding
from bnnconv.passes.int8.hoist_rounding import hoist_rounding
from bnnconv.passes.int8.samples import calibration_batches
from bnnconv.passes.int8.threshold_in_int8 import threshold_in_int8
from bnnconv.passes.lce.export_lce import export_lce, lce_objection
from bnnconv.passes.lce.import_lce import import_lce
from bnnconv.passes.pack.fold_shifts import fold_shifts
from bnnconv.passes.pack.fuse_epilogue import fuse_epilogue
from bnnconv.passes.pack.hoist_thresholds import hoist_thresholds
from bnnconv.passes.pack.unpack_signs import unpack_signs
from bnnconv.passes.simplify.drop_straight_through import drop_straight_through
from bnnconv.passes.simplify.fold_constants import fold_constants
from bnnconv.passes.simplify.fuse_dilation import fuse_dilation
from bnnconv.passes.simplify.inline_constants import inline_constants
from bnnconv.passes.simplify.merge_separable import merge_separable
from bnnconv.passes.simplify.normalize_dense import normalize_dense
from bnnconv.passes.simplify.resolve_signs import resolve_signs
from bnnconv.passes.simplify.sink_transposes import sink_transposes
from bnnconv.passes.simplify.spell_out_fake_quantization import spell_out_fake_quantization
from bnnconv.passes.simplify.split_activations import split_activations
from bnnconv.passes.simplify.split_transposed import split_transposed
from bnnconv.spec import ops
from bnnconv.verification.agreement import output_rows, report_agreement, warn_of_coarse_layers
from bnnconv.verification.source_check import check_against_source

_SIMPLIFY: list[Pass] = [
    import_lce,
    spell_out_fake_quantization,
    fold_constants,
    drop_straight_through,
    sink_transposes,
    split_activations,
    normalize_dense,
    resolve_signs,
    split_transposed,
    fuse_dilation,
    fold_constants,
    merge_separable,
]
_PACK: list[Pass] = [fold_shifts, hoist_thresholds, unpack_signs, hoist_thresholds, fuse_epilogue]


class Pipeline(NamedTuple):
    """The layers are reported on after `binarize`. Calibration, if there is any, comes after `fuse`."""

    binarize: list[Pass]  # leaves each binary layer as a convolution that gives raw sums
    fuse: list[Pass]  # leaves only packed bits between binary layers
    finish: list[Pass]
    keep_float: Sequence[Pass] = ()  # before calibration, takes away the layers that int8 would slow down


def _pipeline(target: str, format_version: int) -> Pipeline:
    if target == "lce":
        return Pipeline(
            [*_SIMPLIFY, partial(binarize_layers, objection=lce_objection), sink_reshapes],
            _PACK,
            [fuse_input, export_lce, sink_reshapes, shrink_weights],
        )
    has_real_ops = format_version >= ops.RECORDS[ops.REAL_CONV].newest_version
    has_multi_bit_ops = format_version >= ops.RECORDS[ops.MULTI_BIT_CONV].newest_version
    stems, pools = (fuse_stems, [fuse_pools]) if has_real_ops else (unfold_stems, [])
    return Pipeline(
        [*_SIMPLIFY, partial(binarize_layers, multi_bit=has_multi_bit_ops), sink_reshapes, fuse_clip],
        [hoist_rounding, fuse_rounding, *_PACK, threshold_in_int8],
        [fold_dequantize, turn_sequences, stems, pool_first, split_concatenations, *pools, fuse_input, shrink_weights],
        [turn_sequences, fuse_light_stems] if has_real_ops else [],
    )


PIPELINES = {target: _pipeline(target, ops.FORMAT_VERSION) for target in ("bnnconv", "lce")}
TARGETS = tuple(PIPELINES)
TYPES = ("float32", "int8", "uint8")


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
    format_version: int | None = None,
    example_inputs: Any = None,
    channels_last: bool = False,
    check: bool = True,
) -> bytes:
    """Convert a binary neural network to a .tflite file.

    Args:
        model: A Keras model, a `torch.nn.Module` or an `onnx.ModelProto`; the path of a .keras, .h5, .onnx or .tflite
            file or of a SavedModel; or the bytes of a .onnx or .tflite file.
        calibration_data: Typical inputs, as an array, a list of arrays, a `tf.data.Dataset` or a generator.
            With them the data between layers is int8, which is faster and loses a little.
            Without them the file computes what the model computes.
        input_type: "float32", or with `calibration_data` "int8" or "uint8".
        output_type: The same, for the outputs.
        target: "bnnconv", or "lce" for a file that Larq Compute Engine's interpreter runs.
        custom_objects: Your own layers and functions, by name, for loading a file.
        safe_mode: Whether to refuse a file that holds Python code, such as a Lambda layer's.
        format_version: Write only what a runtime of this format version runs. The default is the newest.
        example_inputs: For a PyTorch module, a tuple of the tensors that it is called with.
        channels_last: Whether the file takes and gives a channels-first model's images with their channels last.
        check: Whether to compare the file with the model, on a few inputs, before returning it.

    Raises:
        ConversionError: The model, the data or an argument is unusable. The message says why.

    Warns:
        ConversionWarning: A quantised layer stays in float, or int8 agrees poorly with the model.
    """
    source = frontend.import_model(
        model, custom_objects, safe_mode, example_inputs=example_inputs, channels_last=channels_last
    )
    return convert_source(source, calibration_data, input_type, output_type, target, format_version, check).flatbuffer


def convert_source(
    source: frontend.Source,
    calibration_data: Any = None,
    input_type: Any = "float32",
    output_type: Any = "float32",
    target: str = "bnnconv",
    format_version: int | None = None,
    check: bool = True,
) -> Conversion:
    input_type, output_type = _type_name("input_type", input_type), _type_name("output_type", output_type)
    if target not in TARGETS:
        raise ConversionError(f"target must be one of {TARGETS}, not {target!r}")
    if calibration_data is None and (input_type, output_type) != ("float32", "float32"):
        raise ConversionError("an int8 or uint8 input_type or output_type needs calibration_data, to find its scale")
    if calibration_data is not None and target == "lce":
        raise ConversionError('target="lce" takes no calibration_data: the int8 flow needs bnnconv\'s own ops')
    version = ops.FORMAT_VERSION if format_version is None else format_version
    if isinstance(version, bool) or version not in range(1, ops.FORMAT_VERSION + 1):
        raise ConversionError(f"format_version must be from 1 to {ops.FORMAT_VERSION}, not {version!r}")
    pipeline = PIPELINES[target] if version == ops.FORMAT_VERSION else _pipeline(target, version)
    untouched = replace(source, model=source.model.copy()) if check else None
    _binarize(source.model, pipeline)
    _run(source.model, pipeline.fuse)
    layers = report_layers(source)
    for layer in layers:
        if layer.surprising:
            warnings.warn(f"layer {layer.name!r} stays in float: {layer.reason}", ConversionWarning, stacklevel=3)
    batches = None
    if calibration_data is not None:
        passes.run(source.model.main, pipeline.keep_float if input_type == "float32" else [])
        batches = _calibrate(source.model, calibration_data, input_type, output_type)
    _run(source.model, pipeline.finish)
    _check_version(source.model, version)
    content = write(source.model)
    if foreign := sorted({op.kind for op in source.model.ops()} - {*BUILTIN_CODES, *ops.RECORDS}):
        message = f"the file keeps the custom op {', '.join(map(repr, foreign))}, which bnnconv does not run"
        warnings.warn(f"{message}; it was not compared with its source", ConversionWarning, stacklevel=3)
    elif untouched and batches:
        warn_of_coarse_layers(untouched, content, batches)
    elif untouched:
        check_against_source(untouched, source.model, content)
    return Conversion(content, layers)


def recognize(source: frontend.Source) -> list[LayerReport]:
    """Say which layers `convert` makes binary. This uses the source up."""
    _binarize(source.model, PIPELINES["bnnconv"])
    return report_layers(source)


def _binarize(model: Model, pipeline: Pipeline) -> None:
    """A graph goes before those that it runs, which may be handed constants that it folds."""
    for graph in model.callers_first():
        passes.run(graph, [*pipeline.binarize, partial(inline_constants, model)])


def _run(model: Model, stage: list[Pass]) -> None:
    for graph in model.graphs:
        passes.run(graph, stage)


def _calibrate(model: Model, data: Any, input_type: str, output_type: str) -> Batches:
    inputs = model.named_inputs()
    if not inputs or not all(shape for _, shape in inputs):
        raise ConversionError("calibration needs every input to have a batch axis")
    batches = calibration_batches(data, dict(inputs))
    before = output_rows(model, batches)
    passes.run(model.main, [convolve_averages])
    int8 = Calibration(model, batches, input_type, output_type)
    passes.run(model.main, [int8.quantize_inputs, int8.quantize_layers, hoist_thresholds, int8.quantize_outputs])
    report_agreement(model, batches, before)
    return batches


def _check_version(model: Model, version: int) -> None:
    """A file of ours, given as the source, may hold newer ops than were asked for."""
    for op in (op for op in model.ops() if op.kind in ops.INPUTS):
        if (needed := ops.RECORDS[op.kind].lowest_version(op.inputs, op.options)) > version:
            raise ConversionError(f"the source's {op.kind} needs format version {needed}; convert the original model")


def _type_name(argument: str, value: Any) -> str:
    """Accept NumPy's and TensorFlow's types as well as their names."""
    name = getattr(value, "name", None) or getattr(value, "__name__", value)
    if not isinstance(name, str) or name not in TYPES:
        raise ConversionError(f"{argument} must be one of {TYPES}, not {value!r}")
    return name
