"""Convert a model to a .tflite file."""

import argparse
import contextlib
import logging
import warnings
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from bnnconv.cli.console import ExitCode, check_output, progress, show, table
from bnnconv.cli.data import add_data_arguments, load_samples, positive
from bnnconv.cli.sources import add_source_arguments, load_source
from bnnconv.inspection.units import format_bytes, format_levels
from bnnconv.runtime.files import write_atomically

_TYPES = ("float32", "int8", "uint8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_source_arguments(parser)
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="replaced only if all goes well")
    add_data_arguments(
        parser, "--calibration-data", purpose="typical inputs, for an int8 flow that is faster but lossy"
    )
    add("--input-type", choices=_TYPES, default="float32", help="an integer type needs calibration data")
    add("--output-type", choices=_TYPES, default="float32", help="likewise")
    add("--target", choices=("bnnconv", "lce"), default="bnnconv", help="lce writes a file for Larq Compute Engine")
    add("--format-version", type=positive, metavar="N", help="write only what a runtime of that version runs")
    add("--no-check", dest="check", action="store_false", help="skip the comparison with the source")


def run(args: argparse.Namespace) -> int:
    from bnnconv.passes.int8.samples import MAX_SAMPLES
    from bnnconv.pipeline import convert_source

    check_output(args.output, args.source)
    if not args.data and (args.key or args.scaling):
        raise ValueError("--key and --scaling describe --calibration-data, which is missing")
    source = load_source(args)
    data = None
    if args.data:
        with progress(f"Reading {args.data}"):
            data = load_samples(args.data, source.model.named_inputs(), MAX_SAMPLES, args.key, args.scaling)
    with progress("Converting" if data is None else "Converting and calibrating"), _logged() as log:
        warnings.filterwarnings("ignore", "layer .* stays in float")  # the summary says so
        conversion = convert_source(
            source, data, args.input_type, args.output_type, args.target, args.format_version, args.check
        )
    result = {
        "source": str(args.source),
        "output": str(args.output),
        "source_bytes": _size(args.source),
        "output_bytes": len(conversion.flatbuffer),
        "binary_layers": [layer.name for layer in conversion.layers if layer.is_binary],
        "multi_bit_layers": [
            {"name": x.name, "input_levels": x.input_levels, "weight_levels": x.weight_levels, "reason": x.reason}
            for x in conversion.layers
            if x.input_levels and not x.is_binary
        ],
        "float_layers": [
            {"name": layer.name, "reason": layer.reason, "quantized": layer.surprising}
            for layer in conversion.layers
            if not layer.input_levels
        ],
        "calibration": data and {"samples": len(data[0]), "agreement": [record.getMessage() for record in log]},
    }
    write_atomically(args.output, conversion.flatbuffer)
    show(result, _summary(result), args.json)
    return ExitCode.SUCCESS


@contextlib.contextmanager
def _logged() -> Iterator[list[logging.LogRecord]]:
    logger, handler = logging.getLogger("bnnconv"), BufferingHandler(capacity=1 << 20)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]) if file.is_file())


def _summary(result: dict[str, Any]) -> list[str]:
    before, after, calibration = result["source_bytes"], result["output_bytes"], result["calibration"]
    binary, others = result["binary_layers"], result["float_layers"]
    change = f"{before / after:.1f}x smaller" if after <= before else f"{after / before:.1f}x larger"
    lines = [f"Layers made binary: {len(binary)}", *(f"  {name}" for name in binary)]
    if packed := result["multi_bit_layers"]:
        lines.append(f"Layers packed with more bits: {len(packed)}")
        bits = (
            f"{format_levels(x['input_levels'])} inputs, {format_levels(x['weight_levels'])} weights" for x in packed
        )
        lines += table([(f"  {x['name']}", text, x["reason"]) for x, text in zip(packed, bits, strict=True)], "<<<")
    lines.append(f"Layers {'not binary' if calibration else 'left in float'}: {len(others)}")
    if others:
        lines += table([(f"{'!' if x['quantized'] else ' '} {x['name']}", x["reason"]) for x in others], "<<")
    if any(layer["quantized"] for layer in others):
        lines.append("! marks a layer that is quantised, and yet gains nothing.")
    if calibration:
        lines += [f"Calibrated on {calibration['samples']} samples", *(f"  {x}" for x in calibration["agreement"])]
    return [*lines, f"Wrote {result['output']}: {format_bytes(before)} -> {format_bytes(after)}, {change}"]
