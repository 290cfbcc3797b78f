"""Time a .tflite file by thread count, and show where the time goes."""

import argparse
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bnnconv.cli.console import ExitCode, progress, show, table
from bnnconv.cli.data import add_size_argument, duration, fill_with_noise, positive
from bnnconv.inspection.units import format_seconds
from bnnconv.runtime.timing import Timing, interleave, repeating

if TYPE_CHECKING:
    from bnnconv.inspection import Description, Layer
    from bnnconv.runtime.profiling import Span

_MAX_THREADS = 256
_MAX_PROFILED_RUNS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="a .tflite file: ours, Larq Compute Engine's or a plain one")
    add("--threads", type=_counts, metavar="N,N", help="the first is profiled (default: 1, 2, 4... up to the cores)")
    add("--seconds", type=duration, default=1.0, metavar="S", help="for each thread count (default: %(default)s)")
    add("--batch-size", type=positive, default=1, metavar="N", help="for a model whose batch is open (default: 1)")
    add_size_argument(parser)


def _counts(text: str) -> list[int]:
    counts = list(dict.fromkeys(positive(part.strip()) for part in text.split(",")))
    if max(counts) > _MAX_THREADS:
        raise argparse.ArgumentTypeError(f"the limit is {_MAX_THREADS} threads")
    return counts


def run(args: argparse.Namespace) -> int:
    from bnnconv.inspection import describe
    from bnnconv.runtime import Interpreter, instruction_set
    from bnnconv.runtime.profiling import profile

    cores = len(os.sched_getaffinity(0))
    counts = args.threads or [1 << power for power in range(min(cores, 8).bit_length())]
    isa, start = instruction_set(), time.perf_counter()
    first = Interpreter(args.file, counts[0])
    ready = time.perf_counter() - start
    interpreters = {counts[0]: first} | {count: Interpreter(args.file, count) for count in counts[1:]}
    with progress("Timing"):
        for interpreter in interpreters.values():
            fill_with_noise(interpreter, args.size, args.batch_size)
        timings = interleave({count: repeating(x.invoke) for count, x in interpreters.items()}, args.seconds)
        spans = profile(first, min(timings[counts[0]].runs, _MAX_PROFILED_RUNS))
    description = describe(first, args.file.read_bytes())
    description = replace(description, layers=[x for x in description.layers if x.graph == first.graph_index])
    result = {
        "file": str(args.file),
        "instruction_set": isa,
        "input_shapes": [list(flow.shape) for flow in description.inputs.values()],
        "ready_seconds": ready,
        "timings": [{"threads": count, **asdict(timing)} for count, timing in timings.items()],
        "profile": list(_by_layer(spans, description)),
    }
    show(result, _summary(result, timings), args.json)
    return ExitCode.SUCCESS


def _by_layer(spans: Sequence["Span"], description: "Description") -> Iterator[dict[str, Any]]:
    """Name each span. The interpreter runs a builtin as soon as its inputs exist, ahead of our next op."""
    ours = {span.tensor for span in spans}
    producers = {y.tensor: layer for layer in description.layers for y in layer.outputs}
    waiting = [layer for layer in description.layers if not any(y.tensor in ours for y in layer.outputs)]
    pending, total = set(producers), sum(span.seconds for span in spans)
    for span in spans:
        done: list[Layer] = [] if span.tensor is None else [producers[span.tensor]]
        pending.discard(span.tensor)
        for layer in list(waiting) if span.tensor is None else []:
            if not any(x.tensor in pending for x in layer.inputs):
                pending.difference_update(y.tensor for y in layer.outputs)
                waiting.remove(layer)
                done.append(layer)
        if done:
            names = [layer.name for layer in done if layer.macs] or [done[-1].name]
            ops = [layer.op for layer in done]
            yield {"layers": names, "ops": ops, "seconds": span.seconds, "share": span.seconds / total}


def _listed(texts: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    return ", ".join(distinct if len(distinct) <= 3 else [*distinct[:2], f"{len(distinct) - 2} more"])


def _summary(result: dict[str, Any], timings: dict[int, Timing]) -> list[str]:
    threads, base = next(iter(timings.items()))
    spans = [
        (_listed(span["layers"]), _listed(span["ops"]), format_seconds(span["seconds"]), f"{span['share']:.1%}")
        for span in result["profile"]
    ]
    rows = [
        (str(count), format_seconds(x.median), f"{x.spread:.1%}", f"{base.median / x.median:.2f}x", str(x.runs))
        for count, x in timings.items()
    ]
    return [
        *table([(f"Layer, on {threads} thread{'s' * (threads > 1)}", "Op", "Time", "Share"), *spans], "<<>>"),
        "",
        *table([("Threads", "Median", "Spread", "Speed-up", "Runs"), *rows], ">>>>>"),
        "",
        f"Instruction set: {result['instruction_set']}. Ready in {format_seconds(result['ready_seconds'])}.",
    ]
