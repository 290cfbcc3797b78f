"""What a run found. As JSON, it is these fields."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Time:
    """One invoke of one file."""

    platform: str  # an instruction set of this machine, or a modelled board
    suite: str
    network: str
    variant: str
    threads: int
    seconds: float  # the median
    spread: float  # as a share: half the distance between the quartiles, or a model's standard error
    macs_per_cycle: float | None  # binary ones
    details: dict[str, Any]


@dataclass(frozen=True)
class Footprint:
    network: str
    variant: str
    ready_seconds: float
    peak_bytes: float


@dataclass(frozen=True)
class InstructionCount:
    """Of one invoke on the 32-bit Pi, for which there is no model of cycles."""

    network: str
    variant: str
    instructions: int
    macs_per_instruction: float


@dataclass
class Results:
    platforms: dict[str, str] = field(default_factory=dict)  # each one's description
    times: list[Time] = field(default_factory=list)
    footprints: list[Footprint] = field(default_factory=list)
    instruction_counts: list[InstructionCount] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)  # on the stored figures of peers
    faults: list[str] = field(default_factory=list)  # why a file was not timed

    def find(self, platform: str, suite: str, variant: str, threads: int = 1) -> dict[str, Time]:
        """Return the times by network."""
        wanted = platform, suite, variant, threads
        return {x.network: x for x in self.times if (x.platform, x.suite, x.variant, x.threads) == wanted}

    def speedups(self, platform: str, suite: str, variant: str, peer: str = "lce") -> dict[str, float]:
        ours, theirs = self.find(platform, suite, variant), self.find(platform, suite, peer)
        return {name: theirs[name].seconds / time.seconds for name, time in ours.items() if name in theirs}
