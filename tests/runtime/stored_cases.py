"""Writes cases for run_cases.py, and checks what it prints."""

import json
import platform
from pathlib import Path

import numpy as np

from runtime.op_cases import batch_of_cases, model_of

RUN_CASES = Path(__file__).with_name("run_cases.py")


def store(seed, path):
    cases = batch_of_cases(seed)
    expected = [case.expected() for case in cases]
    model = model_of(*(case.op(expected[i].shape, f"y{i}") for i, case in enumerate(cases)))
    arrays = {f"feed{i}": feed for i, feed in enumerate(feed for case in cases for feed in case.feeds)}
    arrays |= {f"expected{i}": output for i, output in enumerate(expected)}
    np.savez(path, model=np.frombuffer(model, np.uint8), names=[f"seed {seed}, {case}" for case in cases], **arrays)
    return path


def check_report(printed, files, instruction_sets):
    report = json.loads(printed)
    assert not report["mismatches"], "\n".join(report["mismatches"])
    assert {isa for isa, _ in report["kernels"]} == instruction_sets
    assert report["compared"] == sum(len(np.load(file)["names"]) for file in files) * len(report["kernels"])


def host_instruction_sets():
    features = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx2": {"avx2"}, "avx512": {"avx512_vpopcntdq", "avx512bw", "avx512vl"}}
    vector = {isa for isa in needs if needs[isa] <= features} if platform.machine() == "x86_64" else {"neon"}
    return {"portable", *vector}
