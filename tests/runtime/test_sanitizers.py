"""The library under AddressSanitizer, UndefinedBehaviorSanitizer, libFuzzer and ThreadSanitizer.

To fuzz for longer, set BNNCONV_FUZZ_SECONDS, which also lets each run take a new seed.
"""

import os
import platform
import re
import struct
import sys

import numpy as np
import pytest
from flatbuffers import flexbuffers

from bnnconv.graph.schema import TYPE_CODES
from bnnconv.spec import ops
from build_library import build
from runtime import lce_cases
from runtime.op_cases import Case, batch_of_cases
from runtime.stored_cases import RUN_CASES, check_report, host_instruction_sets

CHECKED = ["-O1", "-gline-tables-only", "-Werror", "-fno-sanitize-recover=all"]
# With ccache, one set of objects serves the fuzzers and the library.
ASAN = [*CHECKED, "-fsanitize=address,undefined,fuzzer-no-link"]
TSAN = [*CHECKED, "-fsanitize=thread"]
KINDS = [*ops.INPUTS, *ops.LCE_OPS]  # in the order of kLayerKinds


def test_every_kernel_equals_the_reference(run, root, clang, case_files, tmp_path):
    library = build(tmp_path / "libbnnconv.so", [clang], ASAN, link_flags=["-shared-libasan"])
    runtime = run(clang, f"-print-file-name=libclang_rt.asan-{platform.machine()}.so").strip()
    environment = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONPATH": root / "converter"}
    files = case_files[:8]
    check_report(
        run(sys.executable, RUN_CASES, "--library", library, *files, **environment), files, host_instruction_sets()
    )


def options_seed(case):
    """A float widens every value, so that a mutation can make any of them large."""
    version = ops.RECORDS[case.kind].since
    return bytes(flexbuffers.Dumps(case.options | ({"version": float(version)} if version else {})))


def node_seed(case, output_shape, number):
    """The form that prepare_fuzzer.cc reads."""
    op = case.op(output_shape)
    seed = bytes([KINDS.index(case.kind), 0, number % 256, number % 3, 5, len(op.inputs)])
    for tensor in [*op.inputs, op.output]:
        if tensor is None:
            seed += b"\0"
            continue
        pattern = b"\x5a\xc3\x80" if tensor.data is None else tensor.data.tobytes()[:16]
        fields = [TYPE_CODES[tensor.dtype], tensor.data is not None, len(tensor.shape), *tensor.shape]
        seed += struct.pack(f"<3B{len(tensor.shape)}ifiB", *fields, 0.05, 3, len(pattern)) + pattern
    return seed + options_seed(case)


# The second has a tighter limit of its own, which grows with the input.
@pytest.mark.parametrize(("fuzzer", "runs", "megabytes"), [("options", 200_000, 512), ("prepare", 15_000, 2048)])
def test_fuzzing_finds_nothing(run, clang, tmp_path, fuzzer, runs, megabytes):
    rng = np.random.default_rng(0)
    cases = [(case, case.expected().shape) for seed in range(6) for case in batch_of_cases(seed)]
    cases += [make(rng) for make in lce_cases.MAKERS for _ in range(8)]
    empty = np.zeros((40_000, 50_000, 0, 1), np.int8)  # walking its rows would time out
    options = {"channels": 1, "output_channels": 1, "same_padding": 1}
    cases.append((Case(ops.UNFOLD, {"input": empty}, options, np.int8), empty.shape))
    (corpus := tmp_path / "corpus").mkdir()
    for number, (case, shape) in enumerate(cases):
        (corpus / str(number)).write_bytes(
            node_seed(case, shape, number) if fuzzer == "prepare" else options_seed(case)
        )

    program = build(tmp_path / fuzzer, [clang], ASAN, f"kernels/tflite/{fuzzer}_fuzzer.cc", ["-fsanitize=fuzzer"])
    seconds = os.environ.get("BNNCONV_FUZZ_SECONDS")
    length = [f"-max_total_time={seconds}"] if seconds else ["-seed=1", f"-runs={runs}"]
    limits = ["-timeout=30", f"-malloc_limit_mb={megabytes}", f"-artifact_prefix={tmp_path}/", "-verbosity=0"]
    # libFuzzer's memory limit goes by a peak that Linux carries across exec, from pytest. A shell's fork drops it.
    forked = ["sh", "-c", '"$@"; exit $?', "sh", program]
    printed = run(*forked, corpus, *length, *limits, "-print_final_stats=1", with_stderr=True, timeout=None)
    print(printed)
    assert int(re.search(r"new_units_added: +(\d+)", printed)[1]) > 0


# The second runs every op on every kernel, several interpreters at once, and the child of a fork.
@pytest.mark.parametrize("source", ["kernels/ops/thread_pool_test.cc", "kernels/tflite/registrations_test.cc"])
def test_threads_have_no_races(run, clang, tmp_path, source):
    run(build(tmp_path / "test", [clang], TSAN, source), "--fork", TSAN_OPTIONS="die_after_fork=0 halt_on_error=1")
