"""Runs our files on emulated boards, and sets their modelled cycles beside the peers' stored ones."""

import functools
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv.cli.console import progress
from bnnconv.spec.bits import Array
from comparison import recording
from comparison.against_reference import check_against_reference
from comparison.folder import OURS, Entry, Folder, digest, is_modelled
from comparison.results import InstructionCount, Results, Time

_ROOT = Path(__file__).resolve().parents[2]
_TOOLS = _ROOT / "tools"
_CYCLE_MODEL = [_TOOLS / name for name in ("pi-cycles", "pi-trace.c", "cortex_a53.py")]
_PEER_CYCLES = {peer: _ROOT / f"benchmarks/{peer}-cycles.json" for peer in ("lce", "dabnn")}
BOARDS = {"pi3": "Pi 3 (Cortex-A53)", "pi4": "Pi 4 (Cortex-A72)", "pi5": "Pi 5 (Cortex-A76)", "pi-32bit": "32-bit Pi"}


@dataclass(frozen=True)
class Board:
    name: str
    library: Path
    windows: int


def build_library(board: str, folder: Folder) -> Path:
    """Cross-compile the checkout's kernels, unless the folder has that build already."""
    compiler = "arm-linux-gnueabihf-g++" if board == "pi-32bit" else "aarch64-linux-gnu-g++"
    sources = sorted(path for path in (_ROOT / "kernels").rglob("*") if path.is_file())
    library = folder.path / "memo" / f"{digest(compiler, *sources)}.so"
    if not library.exists():
        if not shutil.which(compiler):
            raise FileNotFoundError(f"--board {board} needs {compiler}, or a library that is built already: --library")
        with progress(f"Building the kernels with {compiler}"):
            _run("env", f"CXX={compiler}", sys.executable, _TOOLS / "build_library.py", library)
    return library


def model(folder: Folder, entries: Sequence[Entry], variants: Sequence[str], board: Board, results: Results) -> None:
    peers = {peer: json.loads(path.read_text()) for peer, path in _PEER_CYCLES.items()}
    for entry in entries:
        rows = {}
        for variant in (variant for variant in folder.variants(entry, variants) if is_modelled(entry.suite, variant)):
            fault = entry.faults.get(variant)
            row: dict[str, Any] = {"fault": fault} if fault else _remembered(folder, entry, variant, board)
            if row["fault"]:
                results.faults.append(f"{folder.file(entry.name, variant).name} on {board.name}: {row['fault']}")
            elif "cycles" in row:
                rows[variant] = row
            else:
                count = row["instructions"]
                results.instruction_counts.append(
                    InstructionCount(entry.name, variant, count, entry.binary_macs / count)
                )
        if not rows:
            continue
        hertz = round(next(1e3 * row["cycles"] / row["modelled_ms"] for row in rows.values()), -8)
        results.platforms[board.name] = f"modelled for a {BOARDS[board.name]} at {hertz / 1e9:.2g} GHz"
        for peer, stored in peers.items():
            if cycles := stored["cycles"].get(board.name, {}).get(entry.name):
                rows[peer] = {"cycles": cycles, "standard_error": 0}
        if "dabnn" in rows:
            results.caveats = [" ".join(peers["dabnn"][key] for key in ("what", "method", "check"))]
        for variant, row in rows.items():
            cycles = row["cycles"]
            details: dict[str, Any] = {key: row[key] for key in ("cycles", "instructions") if key in row}
            if "profile" in row:  # of the core's cycles, all that is outside our library
                details["builtin_share"] = row["profile"].get("(elsewhere)", 0)
            figures = cycles / hertz, row["standard_error"] / cycles, entry.binary_macs / cycles
            results.times.append(Time(board.name, entry.suite, entry.name, variant, 1, *figures, details))


def _remembered(folder: Folder, entry: Entry, variant: str, board: Board) -> dict[str, Any]:
    """Emulation is slow, and gives the same for the same file, library and model of the board."""
    file = folder.file(entry.name, variant)
    key = digest(board.name, str(board.windows), file, board.library, *_CYCLE_MODEL)
    if (row := folder.recall(key)) is None:
        with progress(f"Checking and modelling {file.name} on {board.name}"):
            recorder = functools.partial(_record, board, file, folder.input_file(entry.name))
            fault = check_against_reference(file, recorder) if variant in OURS else None
            options = "--board", board.name, "--delegate", str(board.library), "--windows", str(board.windows)
            profile = ["--profile"] * (board.name != "pi-32bit")
            row = {} if fault else json.loads(_run(sys.executable, _TOOLS / "pi-cycles", *options, *profile, file))
        folder.remember(key, row := row | {"fault": fault})
    return dict(row)


def _record(board: Board, file: Path, input_file: Path, tensors: list[int]) -> dict[str, Array]:
    with tempfile.TemporaryDirectory() as scratch:
        saved = Path(scratch, "tensors.npz")
        arguments = map(str, (board.library.absolute(), file, input_file, saved, *tensors))
        _run(_TOOLS / "pi-python", board.name, recording.__file__, *arguments)
        with np.load(saved) as arrays:
            return dict(arrays)


def _run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ChildProcessError(f"{' '.join(map(str, command[:4]))} failed: {done.stderr[-2000:].strip()}")
    return done.stdout
