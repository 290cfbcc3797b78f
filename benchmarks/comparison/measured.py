"""Times the files on this machine."""

import functools
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bnnconv.cli.console import note, progress
from bnnconv.runtime import instruction_set, library_path
from bnnconv.runtime.timing import Turn, interleave
from comparison.against_reference import check_against_reference
from comparison.engines import Lce, LceSetting, builtin_share, fastest_lce, forcing, stock_turn
from comparison.folder import OURS, Entry, Folder
from comparison.footprint import footprint
from comparison.recording import record
from comparison.results import Footprint, Results, Time

_THREADED_SUITES, _THREADED_VARIANTS = ("blocks", "models"), (*OURS, "lce")
Key = tuple[str | None, str, int]  # our instruction set, or None for a peer; the variant; the threads


@dataclass(frozen=True)
class Plan:
    isas: Sequence[str]
    threads: Sequence[int]
    variants: Sequence[str]
    seconds: float
    lce: Lce | None


def measure(folder: Folder, entries: Sequence[Entry], plan: Plan, results: Results) -> None:
    for isa in plan.isas:
        with forcing(isa):
            results.platforms[instruction_set()] = f"measured on {_machine()}"
    if not plan.lce:
        note("LCE is not installed, so it is left out; --lce-benchmark-model names its program.")
    for entry in entries:
        with progress(f"Checking and timing {entry.name}"):
            _measure(folder, entry, plan, results)


def _measure(folder: Folder, entry: Entry, plan: Plan, results: Results) -> None:
    x, variants = folder.input(entry.name), folder.variants(entry, plan.variants)
    turns: dict[Key, Turn] = {}
    settings: dict[int, LceSetting] = {}
    shares: dict[Key, float] = {}
    for variant in variants:
        file = folder.file(entry.name, variant)
        is_threaded = entry.suite in _THREADED_SUITES and variant in _THREADED_VARIANTS
        counts = plan.threads if is_threaded else [1]
        for isa in plan.isas if variant in OURS else []:
            with forcing(isa):
                recorder = functools.partial(record, library_path(), str(file), x)
                if fault := entry.faults.get(variant) or check_against_reference(file, recorder):
                    results.faults.append(f"{file.name} on {isa}: {fault}")
                else:
                    turns |= {(isa, variant, count): stock_turn(file, x, count) for count in counts}
                    shares[isa, variant, 1] = builtin_share(file, x)
        for count in counts if variant == "lce" else []:
            if plan.lce:
                settings[count], turns[None, variant, count] = fastest_lce(plan.lce, file, x, count)
        if variant not in _THREADED_VARIANTS:
            turns[None, variant, 1] = stock_turn(file, x, 1)

    for (our_isa, variant, count), timing in interleave(turns, plan.seconds).items():
        details: dict[str, Any] = {"runs": timing.runs} | (asdict(settings[count]) if variant == "lce" else {})
        if (key := (our_isa, variant, count)) in shares:
            details["builtin_share"] = shares[key]
        rate = entry.binary_macs / (timing.median * _hertz()) if _hertz() else None
        results.times += [
            Time(isa, entry.suite, entry.name, variant, count, timing.median, timing.spread, rate, details)
            for isa in ([our_isa] if our_isa else plan.isas)
        ]

    for our_isa, variant, count in turns if entry.suite == "models" else []:
        if count == 1 and (our_isa == plan.isas[0] or variant == "lce"):
            with forcing(plan.isas[0]):
                lce = (plan.lce, settings[1]) if variant == "lce" else (None, None)
                figures = footprint(folder.file(entry.name, variant), x, *lce)
            results.footprints.append(Footprint(entry.name, variant, *figures))


def _cpu_info(field: str) -> str:
    return next(iter(re.findall(rf"^{field}\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M)), "")


@functools.cache
def _hertz() -> float:
    """The clock that the system states, or 0. A core that boosts past it seems to do more in a cycle."""
    stated = Path("/sys/devices/system/cpu/cpu0/cpufreq/cpuinfo_max_freq")
    return 1e3 * int(stated.read_text()) if stated.exists() else 1e6 * float(_cpu_info("cpu MHz") or 0)


def _machine() -> str:
    name = _cpu_info("Model") or _cpu_info("model name") or platform.machine()
    return f"{name}, {len(os.sched_getaffinity(0))} cores" + (f", {_hertz() / 1e9:.2g} GHz" if _hertz() else "")
