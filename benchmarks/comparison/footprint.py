"""How long an engine takes to be ready for a file, and how much memory it needs to run it."""

import multiprocessing
import re
import statistics
import time
from pathlib import Path

from bnnconv.runtime import Interpreter
from bnnconv.spec.bits import Array
from comparison.engines import Lce, LceLibrary, LceProgram, LceSetting, lce_module

_TRIES = 3


def footprint(file: Path, x: Array, lce: Lce | None = None, setting: LceSetting | None = None) -> tuple[float, float]:
    """Return the median seconds from the file's path to allocated tensors, and the peak bytes, in new processes."""
    tries = []
    for _ in range(_TRIES):
        if isinstance(lce, LceProgram) and setting:
            microseconds, megabytes = lce.figures(file, 1, setting, 0, "Init: ", "overall=")
            tries.append((microseconds / 1e6, megabytes * 2**20))
        else:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                tries.append(pool.apply(_measure, (file, x, setting)))
    seconds, size = map(statistics.median, zip(*tries, strict=True))
    return seconds, size


def _measure(file: Path, x: Array, setting: LceSetting | None) -> tuple[float, float]:
    """The count starts once the runtime is imported, and so takes in the file, and the loading of our library."""
    x = x.view(x.dtype.type)  # LCE knows a type by its identity, which pickling loses
    if setting:
        lce_module()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = _resident_bytes("VmRSS"), time.perf_counter()
    predict = LceLibrary.load(file, 1, setting) if setting else Interpreter(file).predict
    seconds = time.perf_counter() - start
    for _ in range(2):
        predict([x])
    return seconds, _resident_bytes("VmHWM") - before


def _resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0])
