"""The ways to run a file on this machine."""

import importlib.util
import itertools
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

from bnnconv.runtime import Interpreter
from bnnconv.runtime.profiling import BUILTINS, profile
from bnnconv.runtime.timing import Turn, repeating
from bnnconv.spec.bits import Array


def forcing(isa: str) -> Any:
    """A context in which new interpreters get this instruction set."""
    return mock.patch.dict(os.environ, BNNCONV_ISA=isa)


def _repeating(run: Callable[[], object], threads: int) -> Turn:
    """One thread is timed by its own clock: other programs interrupt a long run more often, which would flatter us."""
    return repeating(run, time.thread_time if threads == 1 else time.perf_counter)


def stock_turn(file: Path, x: Array, threads: int) -> Turn:
    interpreter = Interpreter(file, threads)
    interpreter.predict(x)
    return _repeating(interpreter.invoke, threads)


def builtin_share(file: Path, x: Array) -> float:
    """The share of one thread's time that is outside our ops."""
    interpreter = Interpreter(file, 1)
    interpreter.predict(x)
    spans = profile(interpreter, runs=5)
    return sum(span.seconds for span in spans if span.op == BUILTINS) / sum(span.seconds for span in spans)


@dataclass(frozen=True)
class LceSetting:
    use_indirect_bgemm: bool
    use_xnnpack: bool


class LceLibrary:
    """The interpreter in LCE's Python package."""

    def turn(self, file: Path, x: Array, threads: int, setting: LceSetting) -> Turn:
        """It can only copy in, invoke and copy out, so the time of the same copies is taken off."""
        predict, ours = self.load(file, threads, setting), Interpreter(file)
        ours.predict(x)
        source, result = ours.get_input_details()[0]["index"], ours.get_output_details()[0]["index"]
        copying = min(_repeating(lambda: (ours.set_tensor(source, x), ours.get_tensor(result)), 1)(0.003))
        whole = _repeating(lambda: predict([x]), threads)
        return lambda seconds: [duration - copying for duration in whole(seconds)]

    @staticmethod
    def load(file: Path, threads: int, setting: LceSetting) -> Any:
        """Return its `predict`, which takes a list of inputs."""
        options = False, setting.use_indirect_bgemm, setting.use_xnnpack  # the first is its slow reference kernel
        return lce_module().LiteInterpreter(file.read_bytes(), threads, *options).predict


def lce_module() -> Any:
    """Load LCE's native interpreter without its package, which imports TensorFlow. None if LCE is not installed."""
    package = importlib.util.find_spec("larq_compute_engine")
    if not package or not package.origin:
        return None
    name = "larq_compute_engine.tflite.python.interpreter_wrapper_lite"
    if name not in sys.modules:  # it can be loaded only once, by the package or by us
        path = next(Path(package.origin).parent.glob("tflite/python/interpreter_wrapper_lite*.so"))
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return sys.modules[name]


@dataclass(frozen=True)
class LceProgram:
    """`lce_benchmark_model`, the only form in which LCE comes for a Pi. It makes its own input."""

    path: Path

    def turn(self, file: Path, x: Array, threads: int, setting: LceSetting) -> Turn:
        """It reports only the mean of its runs, so each turn gives one figure."""
        return lambda seconds: [self.figures(file, threads, setting, seconds, r"Inference \(avg\): ")[0] / 1e6]

    def figures(self, file: Path, threads: int, setting: LceSetting, seconds: float, *labels: str) -> list[float]:
        """Run it, and return the number after each label."""
        flags = {"graph": file, "num_threads": threads, "num_runs": 3, "min_secs": f"{seconds:f}"}
        flags |= {"warmup_runs": 1, "warmup_min_secs": 0} | {k: str(on).lower() for k, on in vars(setting).items()}
        # It tells its memory by a peak that Linux carries across exec, from this process. A shell's fork drops that.
        forked = ["sh", "-c", '"$@"; exit $?', "sh", str(self.path.absolute())]
        command = [*forked, *(f"--{name}={value}" for name, value in flags.items())]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
        found = [re.search(label + r"(\d[\d.e+]*)", done.stdout) for label in labels]
        if done.returncode or not all(found):
            raise ChildProcessError(f"{self.path} gave no result for {file.name}: {done.stdout[-500:].strip()}")
        return [float(match[1]) for match in found if match]


Lce = LceLibrary | LceProgram


def fastest_lce(lce: Lce, file: Path, x: Array, threads: int) -> tuple[LceSetting, Turn]:
    """Try every setting briefly. One that LCE refuses for this file is passed over."""
    turns, times, refusal = {}, {}, None
    for setting in itertools.starmap(LceSetting, itertools.product((True, False), repeat=2)):
        try:
            turns[setting] = lce.turn(file, x, threads, setting)
            times[setting] = min(turns[setting](0.02))
        except (RuntimeError, ChildProcessError) as error:
            refusal = error
    if not times:
        raise ChildProcessError(f"LCE cannot run {file.name}: {refusal}")
    for _ in range(3):  # the close ones get more tries, since a single one may have been disturbed
        for setting in [setting for setting, least in times.items() if least < 2 * min(times.values())]:
            times[setting] = min(times[setting], *turns[setting](0.02))
    best = min(times, key=times.__getitem__)
    return best, turns[best]
