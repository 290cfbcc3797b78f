"""Writes cases for run_cases.py, and checks what it prints."""

import json
import platform
from pathlib import Path

import numpy as np

from runtime.op_cases import model_of

RUN_CASES = Path(__file__).with_name("run_cases.py")
# Written once by `store`, and never again: users keep their files, so these must run on every later release.
STORED_FILES = sorted(Path(__file__).parent.glob("format_*/*.tflite"))


def store(cases, path):
    """Write a model that runs the cases side by side, and beside it an .npz with its inputs and outputs.

    Where an op may round, its output is to lie between `expected` and `upper`.
    """
    expected, upper = zip(*(case.limits() for case in cases), strict=True)
    path.write_bytes(model_of(*(case.op(expected[i].shape, f"y{i}") for i, case in enumerate(cases))))
    arrays = {f"feed{i}": feed for i, feed in enumerate(feed for case in cases for feed in case.feeds)}
    arrays |= {f"expected{i}": output for i, output in enumerate(expected)}
    arrays |= {f"upper{i}": output for i, output in enumerate(upper) if output is not expected[i]}
    np.savez_compressed(path.with_suffix(".npz"), names=list(map(str, cases)), **arrays)
    return path


def check_report(printed, files, instruction_sets):
    report = json.loads(printed)
    assert not report["mismatches"], "\n".join(report["mismatches"])
    assert {isa for isa, _ in report["kernels"]} == instruction_sets
    cases = sum(len(np.load(file.with_suffix(".npz"))["names"]) for file in files)
    assert report["compared"] == cases * len(report["kernels"]) > 0


def host_instruction_sets():
    features = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx2": {"avx2", "fma"}, "avx512": {"avx512_vpopcntdq", "avx512bw", "avx512vl"}}
    vector = {isa for isa in needs if needs[isa] <= features} if platform.machine() == "x86_64" else {"neon"}
    return {"portable", *vector}
