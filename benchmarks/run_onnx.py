"""Time ONNX models in bnnconv and in onnxruntime, in turns, on one thread and one sample. Prints the ratio too."""

import argparse
import functools
import time
from pathlib import Path

import numpy as np
import onnxruntime

import bnnconv
from bnnconv.cli.console import table
from bnnconv.cli.data import duration
from bnnconv.runtime import instruction_set
from bnnconv.runtime.timing import interleave, repeating


def measure(path: Path, seconds: float) -> tuple[str, ...]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    rng = np.random.default_rng(0)
    feeds = {
        x.name: rng.random([size if isinstance(size, int) else 1 for size in x.shape], np.float32)
        for x in session.get_inputs()
    }
    # Both take the source's layout, and both copy in and out.
    runs = {
        "ours": functools.partial(bnnconv.Interpreter(bnnconv.convert(path)).predict, feeds),
        "theirs": functools.partial(session.run, None, feeds),
    }
    timings = interleave({key: repeating(run, time.thread_time) for key, run in runs.items()}, seconds)
    ours, theirs = (timing.median for timing in timings.values())
    return path.name, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{theirs / ours:.1f}x"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path, help="with only standard ops, which onnxruntime runs")
    parser.add_argument("--seconds", type=duration, default=2.0, help="for each figure (default: %(default)s)")
    args = parser.parse_args()
    rows = [measure(path, args.seconds) for path in args.models]
    print(f"{instruction_set()}, onnxruntime {onnxruntime.__version__}")
    print("\n".join(table([("Model", "bnnconv, ms", "onnxruntime, ms", "Speed-up"), *rows], "<>>>")))


if __name__ == "__main__":
    main()
