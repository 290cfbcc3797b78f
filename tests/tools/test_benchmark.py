"""The benchmark runs from end to end, times nothing that is wrong, and does its arithmetic right."""

import functools
import json
import shutil
import sys

import numpy as np
import pytest

import bnnconv
import run_lce_vs_ours
from bnnconv.graph import Graph, Tensor, build, read, write
from bnnconv.runtime import instruction_set, library_path
from comparison import export, modelled, tables
from comparison.against_keras import check_against_keras
from comparison.against_reference import check_against_reference
from comparison.engines import LceLibrary, LceProgram, LceSetting
from comparison.folder import OURS, Entry, Folder
from comparison.footprint import footprint
from comparison.recording import record
from comparison.results import Results, Time
from shapes import SHAPES

NAME, MACS = "narrow_32x24", 4 * 32 * 32 * 9 * 24 * 24
# Prints what TFLite's benchmark tool prints. It is fastest with the indirect kernel and without XNNPACK.
LCE_PROGRAM = """#!/bin/sh
case "$*" in *--use_indirect_bgemm=true*--use_xnnpack=false*) mean=1.25e+06;; *) mean=4000000;; esac
echo "INFO: count=3 first=9 curr=9 min=9 max=9 avg=9 std=0"
echo "INFO: Inference timings in us: Init: 2500, First inference: 9, Warmup (avg): 9, Inference (avg): $mean" >&2
echo "INFO: Memory footprint delta from the start of the tool (MB): init=1.5 overall=12.5"
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("benchmark"))
    export.export(folder, [NAME], [*OURS, "lce"], None)
    return folder


@pytest.fixture
def benchmark(exported, tmp_path, monkeypatch):
    def call(*flags, folder=exported):
        options = ["--folder", folder.path, "--seconds", 0.01, "--json", tmp_path / "results.json", *flags]
        monkeypatch.setattr(sys, "argv", ["run_lce_vs_ours.py", NAME, *map(str, options)])
        return run_lce_vs_ours.main(), json.loads((tmp_path / "results.json").read_text())

    return call


@pytest.fixture
def lce_program(tmp_path):
    (path := tmp_path / "lce_benchmark_model").write_text(LCE_PROGRAM)
    path.chmod(0o755)
    return path


def test_on_this_machine(benchmark, exported, tmp_path, capfd):
    isas = list(dict.fromkeys([instruction_set(), "portable"]))
    code, results = benchmark("--isa", *isas, "--chart", tmp_path / "chart.svg")
    assert (code, results["faults"], exported.entries()[0].binary_macs) == (0, [], MACS)
    assert {(x["platform"], x["variant"]) for x in results["times"]} == {(i, v) for i in isas for v in (*OURS, "lce")}
    out, err = capfd.readouterr()
    assert f"| {NAME} " in out
    assert "Converting" not in err
    assert "In builtins, exact" in out
    assert all(0 < x["details"]["builtin_share"] < 1 for x in results["times"] if x["variant"] in OURS)
    assert "clipped and calibrated" in (tmp_path / "chart.svg").read_text()


def test_a_new_converter_redoes_only_our_files_and_a_wrong_one_is_not_timed(benchmark, exported, tmp_path, monkeypatch):
    def faulty(model, convert=bnnconv.convert, **options):
        graph = read(convert(model, **options)).main
        graph.ops()[1]["filter"].data = ~graph.ops()[1]["filter"].data
        return write(graph)

    folder = Folder(shutil.copytree(exported.path, tmp_path / "copy"))
    monkeypatch.setattr(export, "_converter", lambda: "changed")
    monkeypatch.setattr(bnnconv, "convert", faulty)
    monkeypatch.delattr(export.peers, "lce_file")
    code, results = benchmark("--variants", "exact", "lce", folder=folder)
    assert (code, [x["variant"] for x in results["times"]]) == (1, ["lce"])
    assert "layer 'quant_conv2d_1'" in results["faults"][0]


def test_the_check_against_keras_can_fail(exported):
    export.keras.backend.clear_session()
    model, x = SHAPES[NAME].build(), exported.input(NAME)
    exact, calibrated = (exported.file(NAME, variant).read_bytes() for variant in ("exact", "calibrated"))
    assert check_against_keras(model, exact, x, exactly=True) is None
    assert "differs from Keras" in check_against_keras(model, calibrated, x, exactly=True)
    kernel = model.get_layer("quant_conv2d_1").kernel
    kernel[0, 0, 0, 0].assign(-kernel[0, 0, 0, 0])
    assert "the input of 'quant_conv2d_2'" in check_against_keras(model, exact, x, exactly=True)


def test_the_check_against_the_reference_can_fail(exported):
    file = exported.file(NAME, "calibrated")
    recorder = functools.partial(record, library_path(), str(file), exported.input(NAME))

    def one_bit_wrong(indices):
        tensors = recorder(indices)
        tensors[str(indices[-1])].view(np.uint8).flat[0] ^= 1
        return tensors

    assert check_against_reference(file, recorder) is None
    assert "differs from the NumPy reference" in check_against_reference(file, one_bit_wrong)


def test_on_a_pi_with_no_tensorflow(exported, pi_python, root, lce_program, tmp_path):
    options = "--folder", exported.path, "--seconds", "0.01", "--json", tmp_path / "results.json"
    pi_python("pi-32bit", root / "benchmarks/run_lce_vs_ours.py", "all", *options, "--lce-benchmark-model", lce_program)
    times = {x["variant"]: x for x in json.loads((tmp_path / "results.json").read_text())["times"]}
    assert (list(times), times["exact"]["platform"]) == ([*OURS, "lce"], "neon")
    assert times["lce"]["seconds"] == 1.25
    assert times["lce"]["details"] == {"runs": 7, "use_indirect_bgemm": True, "use_xnnpack": False}


def test_a_modelled_board_is_emulated_once(benchmark, library_for, require_tool, monkeypatch):
    require_tool("llvm-mca-19")
    require_tool("qemu-aarch64")
    flags = "--board", "pi4", "--library", library_for("aarch64"), "--variants", "calibrated", "--windows", 20
    code, results = benchmark(*flags)
    (time,) = results["times"]
    assert (code, time["seconds"]) == (0, time["details"]["cycles"] / 1.5e9)
    assert time["macs_per_cycle"] == MACS / time["details"]["cycles"]
    assert time["details"]["builtin_share"] < 0.5  # a block is our own ops, bar the interpreter between them
    monkeypatch.delattr(modelled, "_run")
    assert benchmark(*flags) == (0, results)


def test_a_peer_with_no_stored_figure_is_modelled_too(library_for, require_tool, tmp_path):
    require_tool("llvm-mca-19")
    require_tool("qemu-aarch64")
    x, folder, results = Tensor("x", np.float32, (1, 64, 64, 64)), Folder(tmp_path), Results()
    folder.file("peer", "int8").write_bytes(write(Graph([x], [build.affine(x, 2)])))
    entry = Entry("peer", "bits", 0, recipes={"int8": ""})
    modelled.model(folder, [entry], ["int8"], modelled.Board("pi4", library_for("aarch64"), 20), results)
    assert not results.faults
    assert results.times[0].details["builtin_share"] == 1


def test_footprints(exported, lce_program):
    x, file, setting = exported.input(NAME), exported.file(NAME, "lce"), LceSetting(True, True)
    assert footprint(file, x, LceProgram(lce_program), setting) == (0.0025, 12.5 * 2**20)
    for engine in ((None, None), (LceLibrary(), setting)):
        assert x.nbytes < footprint(file, x, *engine)[1] < 50e6  # importing TensorFlow would take far more


def test_lces_program_does_not_inherit_our_peak_memory(tmp_path):
    (program := tmp_path / "program").write_text(f"""#!{sys.executable} -S
from resource import RUSAGE_SELF, getrusage
before, taken = getrusage(RUSAGE_SELF).ru_maxrss, b"x" * (30 << 20)
print(f"Init: 1 overall={{(getrusage(RUSAGE_SELF).ru_maxrss - before) / 1024}}")
""")
    program.chmod(0o755)
    _, peak = footprint(tmp_path / "any.tflite", np.zeros(1), LceProgram(program), LceSetting(True, True))
    assert 25 << 20 < peak < 35 << 20


def test_dabnn_is_shown_on_the_blocks_with_its_caveats(tmp_path, monkeypatch):
    folder, entry, results = Folder(tmp_path), Entry("vgg_7x512", "blocks", 0, 1, {"calibrated": ""}), Results()
    folder.file(entry.name, "calibrated").touch()
    row = {"fault": None, "cycles": 6_000_000, "modelled_ms": 4, "standard_error": 0}
    monkeypatch.setattr(modelled, "_remembered", lambda *_: row)
    modelled.model(folder, [entry], OURS, modelled.Board("pi4", tmp_path, 1), results)
    assert results.speedups("pi4", "blocks", "calibrated", "dabnn") == {entry.name: pytest.approx(12316999 / 6e6)}
    assert all(text in tables.markdown(results) for text in ("daBNN / calibrated", "outputs were not checked"))


def test_tables():
    seconds = {("a|<b>", "exact"): 1, ("a|<b>", "lce"): 2, ("b", "exact"): 1, ("b", "lce"): 8, ("c", "exact"): 5}
    times = [
        Time("pi4", "blocks", name, variant, 1, value, 0.02, None, {}) for (name, variant), value in seconds.items()
    ]
    text = tables.markdown(Results({"pi4": "modelled"}, times))
    rows = [[cell.strip() for cell in line[2:-2].split(" | ")] for line in text.splitlines() if line.startswith("| ")]
    assert [r"a\|\<b\>", "1 s ±2%", "2 s ±2%", "2.00x"] in rows
    assert rows[-2:] == [["", "pi4, modelled"], ["Blocks (2), exact", "4.00x (2.00x)"]]
