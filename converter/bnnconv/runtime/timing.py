"""Times several things in turns, so that a busy spell or a throttled clock slows them all alike."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")
Turn = Callable[[float], list[float]]  # works for about this many seconds, and returns the time of each run

_FEWEST_ROUNDS = 7
_LONGEST_TURN = 0.04  # seconds; a shared machine changes speed several times a second
_PAUSE = 0.02  # seconds, for the last one's idle workers to stop spinning


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    median: float
    lower_quartile: float
    upper_quartile: float
    runs: int

    @property
    def spread(self) -> float:
        """Half the distance between the quartiles, as a share of the median."""
        return (self.upper_quartile - self.lower_quartile) / 2 / self.median


def repeating(run: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> Turn:
    def turn(seconds: float) -> list[float]:
        run()  # wins the caches back
        marks = [clock()]
        while len(marks) < 2 or marks[-1] - marks[0] < seconds:
            run()
            marks.append(clock())
        return [float(duration) for duration in np.diff(marks)]

    return turn


def interleave(turns: Mapping[Key, Turn], seconds: float) -> dict[Key, Timing]:
    """Give each about `seconds` in all."""
    samples: dict[Key, list[float]] = {key: [] for key in turns}
    rounds = max(_FEWEST_ROUNDS, int(seconds / _LONGEST_TURN))
    for _ in range(rounds):
        for key, turn in turns.items():
            time.sleep(_PAUSE)
            samples[key] += turn(seconds / rounds)
    return {key: _summary(times) for key, times in samples.items()}


def _summary(times: list[float]) -> Timing:
    median, lower, upper = np.quantile(times, (0.5, 0.25, 0.75)).tolist()
    return Timing(median, lower, upper, len(times))
