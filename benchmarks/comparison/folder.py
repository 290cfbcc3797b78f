"""A folder of exported files, with what is known of each. It is all that a board needs."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv.runtime.files import write_atomically
from bnnconv.spec.bits import Array

SUITES = ("blocks", "models", "shapes", "real", "scaling", "bits")
OURS = ("calibrated", "exact")
VARIANTS = (*OURS, "lce", "float", "int8")


def is_modelled(suite: str, variant: str) -> bool:
    """A peer is not run on an emulated board, unless no stored figure stands for it."""
    return variant in OURS or suite == "bits"


def digest(*parts: str | Path) -> str:
    """A name for these texts and these files' contents."""
    contents = (part.read_bytes() if isinstance(part, Path) else part.encode() for part in parts)
    return hashlib.sha256(b"".join(hashlib.sha256(content).digest() for content in contents)).hexdigest()[:24]


@dataclass
class Entry:
    """One network."""

    name: str
    suite: str
    position: int  # in its suite
    binary_macs: int = 0
    recipes: dict[str, str] = field(default_factory=dict)  # by variant: the digest of all that made its file
    faults: dict[str, str] = field(default_factory=dict)  # by variant: why its file must not be timed


@dataclass(frozen=True)
class Folder:
    path: Path

    def file(self, name: str, variant: str) -> Path:
        return self.path / f"{name}.{variant}.tflite"

    def variants(self, entry: Entry, wanted: Sequence[str]) -> list[str]:
        return [x for x in VARIANTS if x in wanted and x in entry.recipes and self.file(entry.name, x).exists()]

    def input_file(self, name: str) -> Path:
        return self.path / f"{name}.input.npy"

    def input(self, name: str) -> Array:
        return np.asarray(np.load(self.input_file(name)))

    def entries(self) -> list[Entry]:
        entries = [Entry(**json.loads(path.read_text())) for path in self.path.glob("*.entry.json")]
        return sorted(entries, key=lambda entry: (SUITES.index(entry.suite), entry.position))

    def save(self, entry: Entry) -> None:
        write_atomically(self.path / f"{entry.name}.entry.json", json.dumps(asdict(entry), indent=1).encode())

    def recall(self, key: str) -> Any:
        """Return what `remember` stored, or None. It is for results that depend only on what `key` digests."""
        path = self.path / "memo" / key
        return json.loads(path.read_text()) if path.exists() else None

    def remember(self, key: str, value: Any) -> None:
        (self.path / "memo").mkdir(exist_ok=True)
        write_atomically(self.path / "memo" / key, json.dumps(value).encode())


def select(available: dict[str, str], wanted: list[str]) -> list[str]:
    """Return the networks that `wanted` names, singly or by suite. `available` gives each one's suite."""
    if "all" in wanted:
        return list(available)
    if unknown := [name for name in wanted if name not in available and name not in available.values()]:
        choices = ", ".join([*dict.fromkeys(available.values()), *available]) or "none"
        raise ValueError(f"there is no suite or network {unknown[0]!r}; the choices are: {choices}")
    return [name for name, suite in available.items() if name in wanted or suite in wanted]
