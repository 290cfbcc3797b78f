"""Compare bnnconv with Larq Compute Engine and with XNNPACK. docs/benchmarks.md gives the method.

  run_lce_vs_ours.py                                     the eight blocks, on this machine
  run_lce_vs_ours.py all --json r.json --chart r.svg     every suite
  run_lce_vs_ours.py blocks --board pi4                  modelled cycles, under emulation
  run_lce_vs_ours.py all --export-only                   on a workstation; then copy the folder, and on a Pi:
  run_lce_vs_ours.py all --lce-benchmark-model PROGRAM

The exit code is 1 if a file failed its checks. Such a file is not timed.
"""

import argparse
import importlib.util
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

from bnnconv.cli.console import ExitCode, note, quiet_libraries
from bnnconv.cli.data import duration, positive
from bnnconv.runtime import instruction_set
from bnnconv.runtime.files import write_atomically
from comparison import measured, modelled, tables
from comparison.engines import LceLibrary, LceProgram, lce_module
from comparison.folder import SUITES, VARIANTS, Folder, select
from comparison.results import Results


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("networks", nargs="*", default=["blocks"], help=f"all, suites ({', '.join(SUITES)}) or single networks")
    add("--variants", nargs="+", choices=VARIANTS, default=VARIANTS, help="default: all")
    add("--real-models", type=Path, metavar="FOLDER", help="trained .h5, .keras and LCE files, for the suite real")
    add("--folder", type=Path, default=Path("build/benchmark"), help="keeps the files (default: %(default)s)")
    add("--export-only", action="store_true", help="convert and check, and time nothing")
    add("--no-export", action="store_true", help="take the folder as it is, as happens without TensorFlow")
    add("--json", type=Path, metavar="FILE", help="write every figure")
    add("--chart", type=Path, metavar="FILE", help="draw the speed-ups, as .svg or .png")
    add("-v", "--verbose", action="store_true", help="show TensorFlow's log")

    add = parser.add_argument_group("on this machine").add_argument
    add("--isa", nargs="+", choices=("portable", "neon", "avx2", "avx512"), help="default: the best, without --board")
    add("--threads", nargs="+", type=positive, metavar="N", help="besides 1 (default: 2 and 4, given the cores)")
    add("--seconds", type=duration, default=0.3, metavar="S", help="for each figure (default: %(default)s)")
    add("--lce-benchmark-model", type=Path, metavar="PROGRAM", help="time LCE with this, not its Python package")

    add = parser.add_argument_group("on an emulated board").add_argument
    add("--board", nargs="+", action="extend", choices=modelled.BOARDS, default=[], help="pi-32bit counts instructions")
    add("--library", type=Path, metavar="FILE", help="the boards' libbnnconv.so (default: cross-compile the checkout)")
    add("--windows", type=positive, default=400, metavar="N", help="samples of each trace (default: %(default)s)")

    args = parser.parse_args()
    if args.chart and args.chart.suffix.lower() not in (".svg", ".png"):
        parser.error("--chart must end in .svg or .png")
    if args.chart and not importlib.util.find_spec("matplotlib"):
        parser.error("--chart needs matplotlib")
    if args.library and not args.board:
        parser.error("--library is for --board; this machine runs the installed library")
    if args.export_only and args.no_export:
        parser.error("--export-only and --no-export leave nothing to do")
    for path in (
        args.real_models,
        args.lce_benchmark_model,
        args.library,
        *(x and x.parent for x in (args.json, args.chart)),
    ):
        if path and not path.exists():
            parser.error(f"{path} does not exist")
    return args


def run(args: argparse.Namespace) -> Results:
    folder, results = Folder(args.folder), Results()
    can_export = all(map(importlib.util.find_spec, ("tensorflow", "larq", "larq_compute_engine")))
    if args.export_only or (can_export and not args.no_export):
        from comparison.export import export

        export(folder, args.networks, args.variants, args.real_models, only_modelled=args.board and not args.isa)
    if not (entries := folder.entries()):
        raise ValueError(f'{folder.path} has no files: export them on an x86 machine, after pip install ".[bench]"')
    chosen = select({entry.name: entry.suite for entry in entries}, args.networks)
    entries = [entry for entry in entries if entry.name in chosen]
    if args.export_only:
        results.faults = [f"{x.name}.{variant}.tflite: {fault}" for x in entries for variant, fault in x.faults.items()]
        return results

    for name in dict.fromkeys(args.board):
        board = modelled.Board(name, args.library or modelled.build_library(name, folder), args.windows)
        modelled.model(folder, entries, args.variants, board, results)
    if args.isa or not args.board:
        threads = args.threads or [count for count in (2, 4) if count <= len(os.sched_getaffinity(0))]
        lce = LceProgram(args.lce_benchmark_model) if args.lce_benchmark_model else lce_module() and LceLibrary()
        plan = measured.Plan(args.isa or [instruction_set()], sorted({1, *threads}), args.variants, args.seconds, lce)
        measured.measure(folder, entries, plan, results)
    return results


def main() -> int:
    args = parse_arguments()
    try:
        with quiet_libraries(not args.verbose):
            results = run(args)
        print(tables.markdown(results))
        for fault in results.faults:
            note(f"failed its checks: {fault}")
        if args.json:
            write_atomically(args.json, json.dumps(asdict(results), indent=1).encode())
        if args.chart:
            from comparison.chart import draw

            draw(results, args.chart)
    except (ValueError, OSError, ImportError) as error:
        if args.verbose:
            raise
        note(f"error: {error}")
        return ExitCode.UNUSABLE_INPUT
    return ExitCode.DIFFERENCE if results.faults else ExitCode.SUCCESS


if __name__ == "__main__":
    sys.exit(main())
