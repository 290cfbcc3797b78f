"""Show each layer of a .tflite file: its op, data widths, weights and share of the work."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from bnnconv.cli.console import ExitCode, check_output, note, printable, show, table
from bnnconv.cli.data import add_size_argument, fill_with_noise
from bnnconv.inspection.units import format_bytes, format_count, format_levels, format_shape
from bnnconv.runtime.files import write_atomically

if TYPE_CHECKING:
    from bnnconv.inspection import Description


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a .tflite file: ours, Larq Compute Engine's or a plain one")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also draw the data flow, as one self-contained page")
    add_size_argument(parser)


def run(args: argparse.Namespace) -> int:
    from bnnconv.inspection import describe, page
    from bnnconv.runtime import Interpreter, stock

    if args.html:
        check_output(args.html, args.file)
    # XNNPACK keeps the shapes of the tensors between its ops to itself.
    plain = stock.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    interpreter = Interpreter(args.file, experimental_op_resolver_type=plain)
    if any(None in shape[1:] for shape in interpreter.input_shapes):
        fill_with_noise(interpreter, args.size)
    content = args.file.read_bytes()
    description = describe(interpreter, content)
    summary = _summary(description, len(content))
    if args.html:
        write_atomically(args.html, page.render(description, printable(args.file.name), summary).encode())
        note(f"Wrote {args.html}")
    result = {"file": str(args.file), "file_bytes": len(content), **asdict(description)}
    for entry, layer, share in zip(result["layers"], description.layers, description.shares_of_work, strict=True):
        entry.update(binary=layer.is_binary, share_of_work=share)
    show(result, [*_table(description), "", summary], args.json)
    return ExitCode.SUCCESS


def _table(description: "Description") -> list[str]:
    rows = [("Layer", "Op", "In", "Out", "Shape", "Weights", "MACs", "Work")]
    rows += [(name, "input", "", x.type, format_shape(x.shape), "", "", "") for name, x in description.inputs.items()]
    for layer, share in zip(description.layers, description.shares_of_work, strict=True):
        types_in, types_out = (" + ".join(_few([x.type for x in side])) for side in (layer.inputs, layer.outputs))
        shapes = ", ".join(_few([format_shape(y.shape) for y in layer.outputs]))
        weights = format_bytes(layer.weight_bytes) if layer.weight_bytes else ""
        if layer.weight_levels and layer.weight_levels > 2:
            weights = f"{format_levels(layer.weight_levels)}, {weights}"
        macs, work = (format_count(layer.macs), f"{share:.1%}") if layer.macs else ("", "")
        rows.append((layer.name, layer.op, types_in, types_out, shapes, weights, macs, work))
    rows += [(name, "output", y.type, "", "", "", "", "") for name, y in description.outputs.items()]
    return table(rows, "<<<<<>>>")


def _few(texts: list[str]) -> list[str]:
    return texts if len(texts) <= 2 else list(dict.fromkeys(texts))


def _summary(description: "Description", file_bytes: int) -> str:
    weighted = [layer for layer in description.layers if layer.macs]
    macs = sum(layer.macs for layer in weighted)
    return (
        f"{format_bytes(file_bytes)}. Binary: {sum(layer.is_binary for layer in weighted)} of {len(weighted)} ops "
        f"with weights, and {description.binary_macs / max(macs, 1):.1%} of {format_count(macs)} multiply-accumulates."
    )
