"""Compare a converted file with its source, and name the first layer that diverges."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bnnconv.cli.console import ExitCode, progress, show, table
from bnnconv.cli.data import add_data_arguments, add_size_argument, load_samples, positive, random_samples
from bnnconv.cli.sources import add_source_arguments, load_source

if TYPE_CHECKING:
    from bnnconv.verification import Block

_VERDICTS = {
    "exact": "Exact: the file computes what its source computes, to float rounding.",
    "close": "Close, and not exact: the file is int8, and every block is within 5% RMS error and 2% of signs.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("file", type=Path, help="the .tflite file that was made from it")
    add_data_arguments(parser, "--data", purpose="inputs, instead of noise")
    parser.add_argument("--samples", type=positive, default=16, metavar="N", help="at most (default: %(default)s)")
    parser.add_argument("--exact", action="store_true", help="fail an int8 file that is only close")
    add_size_argument(parser)


def run(args: argparse.Namespace) -> int:
    from bnnconv.runtime import Interpreter
    from bnnconv.verification import verify_source

    if args.key and not args.data:
        raise ValueError("--key describes --data, which is missing")
    file = Interpreter(args.file)
    inputs = list(zip(file.input_names, file.input_shapes, strict=True))
    if args.data:
        data = load_samples(args.data, inputs, args.samples, args.key, args.scaling)
    else:
        types = [np.float32 if x["quantization"][0] else x["dtype"] for x in file.get_input_details()]
        data = random_samples(inputs, types, args.samples, args.size, args.scaling)
    source = load_source(args, args.file)
    with progress("Comparing"):
        found = verify_source(source, args.file.read_bytes(), data, exactly=args.exact)
    verdict = "diverges" if found.divergence else "exact" if found.is_exact else "close"
    result = {
        "verdict": verdict,
        "samples": len(data[0]),
        "first_divergence": found.divergence and _as_json(found.divergence),
        "source_not_run": found.unchecked,
        "blocks": list(map(_as_json, found.blocks)),
    }
    rows = [("Layers", "Compared at", "Signs flipped", "RMS error", "")]
    for block in found.blocks:
        flipped, error = ("" if x is None else f"{x:.3%}" for x in (block.difference.flipped, block.difference.error))
        rows.append((", ".join(block.layers), block.point, flipped, error, "" if found.accepts(block) else "diverges"))
    lines = [*table(rows, "<<>><"), "", _VERDICTS.get(verdict) or f"First to diverge: {found.divergence}."]
    if found.divergence and found.may_round and not args.data:
        lines.append("An int8 file holds only the range that it was calibrated on; give such inputs with --data.")
    if found.divergence and found.divergence.is_on_edge:
        lines.append("Rounding in the source may decide a sign before that point; try other data.")
    if found.unchecked:
        lines.append(f"The source itself was not run, only our reading of it, since {found.unchecked}.")
    show(result, lines, args.json)
    return ExitCode.DIFFERENCE if found.divergence else ExitCode.SUCCESS


def _as_json(block: "Block") -> dict[str, Any]:
    figures = {"signs_flipped": block.difference.flipped, "relative_error": block.difference.error}
    return {"layers": list(block.layers), "compared_at": block.point, **figures}
