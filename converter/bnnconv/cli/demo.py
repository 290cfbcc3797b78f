"""Convert a small trained model, and run it beside plain float TFLite."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv import demo
from bnnconv.cli.console import ExitCode, progress, show, table
from bnnconv.inspection.units import format_bytes, format_seconds
from bnnconv.runtime.files import write_atomically
from bnnconv.runtime.timing import interleave, repeating
from bnnconv.spec.bits import Array

_ENGINES = ("bnnconv", "float TFLite")
_TIMING_SECONDS = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="keep the converted .tflite file")


def run(args: argparse.Namespace) -> int:
    from bnnconv import frontend
    from bnnconv.pipeline import convert
    from bnnconv.runtime import Interpreter, instruction_set

    with np.load(demo.IMAGES) as sample:
        images, labels = sample["images"].astype(np.float32) / 127.5 - 1, sample["labels"]
    with progress("Loading and converting the model"):
        model = frontend.load(demo.MODEL)
        files = [convert(model), _plain_tflite(model)]
    if args.output:
        write_atomically(args.output, files[0])

    expected = np.argmax(model.predict_on_batch(images), axis=-1)
    interpreters = [Interpreter(file, num_threads=1) for file in files]
    answers = [np.argmax(interpreter.predict(images), axis=-1) for interpreter in interpreters]
    engines = {
        name: {
            "accuracy": float(np.mean(answer == labels)),
            "agreement_with_keras": float(np.mean(answer == expected)),
            "file_bytes": len(file),
            "latency_seconds": latency,
        }
        for name, answer, file, latency in zip(_ENGINES, answers, files, _latencies(interpreters, images), strict=True)
    }
    results = {"images": len(images), "instruction_set": instruction_set(), "engines": engines, "flow": _flow(files[0])}
    show(results, _summary(results), args.json)
    return ExitCode.SUCCESS


def _plain_tflite(model: Any) -> bytes:
    """What TensorFlow's own converter makes of the model."""
    from bnnconv import frontend
    from bnnconv.graph import write

    return write(frontend.import_model(model).model)


def _latencies(interpreters: list[Any], images: Array) -> list[float]:
    """Median seconds for one image."""
    for interpreter in interpreters:
        interpreter.predict(images[:1])  # leaves it sized for one image, and holding it
    timings = interleave({x: repeating(x.invoke) for x in interpreters}, _TIMING_SECONDS)
    return [timing.median for timing in timings.values()]


def _flow(flatbuffer: bytes) -> list[dict[str, Any]]:
    from bnnconv.graph import read

    return [
        {
            "op": op.kind,
            "inputs": [str(tensor.dtype) for tensor in op.inputs if tensor and tensor.data is None],
            "output": str(op.output.dtype),
            "shape": list(op.output.shape[1:]),
        }
        for op in read(flatbuffer).main.ops()
        if any(tensor and tensor.data is None for tensor in op.inputs)
    ]


def _summary(results: dict[str, Any]) -> list[str]:
    ours, plain = engines = [results["engines"][name] for name in _ENGINES]
    flow = [
        ["", op["op"], " + ".join(op["inputs"]), "->", op["output"], "x".join(map(str, op["shape"]))]
        for op in results["flow"]
    ]
    figures = [
        [f"On {results['images']} test images", *_ENGINES],
        ["Accuracy", *(f"{engine['accuracy']:.1%}" for engine in engines)],
        ["Agreement with Keras", *(f"{engine['agreement_with_keras']:.1%}" for engine in engines)],
        ["File size", *(format_bytes(engine["file_bytes"]) for engine in engines)],
        ["Latency, one thread", *(format_seconds(engine["latency_seconds"]) for engine in engines)],
    ]
    faster, smaller = (plain[key] / ours[key] for key in ("latency_seconds", "file_bytes"))
    return [
        "A binary residual network, trained on Fashion-MNIST with an int8 trunk. Its data flow:",
        *table(flow, "<<><<<"),
        "",
        *table(figures, "<>>"),
        "",
        f"{faster:.1f}x faster and {smaller:.1f}x smaller. Instruction set: {results['instruction_set']}.",
    ]
