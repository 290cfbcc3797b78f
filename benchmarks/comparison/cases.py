"""The networks of each suite, and the variants in which each is timed."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bnnconv import frontend
from comparison.folder import OURS, VARIANTS

# isort: split
import bnnconv.frontend.keras  # noqa: F401  (chooses Keras 2 before Larq imports TensorFlow)

# isort: split
import bits
import blocks
import shapes
import zoo


@dataclass(frozen=True)
class Case:
    suite: str
    definition: Path  # the file that says what the network is
    build: Callable[[], Any]  # gives a Keras model, or the bytes of an LCE file
    variants: tuple[str, ...] = VARIANTS


def all_cases(real_models: Path | None) -> dict[str, Case]:
    cases = {}
    for style in blocks.STYLES:
        for size, channels in blocks.SHAPES:
            build = functools.partial(blocks.build, style, size, channels, clip=False)
            cases[f"{style}_{size}x{channels}"] = Case("blocks", Path(blocks.__file__), build)
    for name in zoo.TIMED:
        cases[name] = Case("models", Path(zoo.__file__), functools.partial(zoo.build, name))
    for suite, chains in (("shapes", shapes.SHAPES), ("scaling", shapes.SCALING)):
        for name, chain in chains.items():
            cases[name] = Case(suite, Path(shapes.__file__), chain.build, (*OURS, "lce"))
    for (size, channels), pair in itertools.product(blocks.SHAPES, bits.PAIRS):
        variants = ("exact", "int8") if pair == ("ternary", "ternary") else ("exact",)
        build = functools.partial(bits.build, size, channels, *pair)
        cases[f"{size}x{channels}_{'_'.join(pair)}"] = Case("bits", Path(bits.__file__), build, variants)
    # A trained model cannot be calibrated on random data.
    for path in sorted(real_models.iterdir()) if real_models else []:
        if path.suffix.lower() in (".h5", ".keras", ".tflite"):
            cases[path.name] = Case("real", path, functools.partial(frontend.load, path), ("exact", "lce"))
    return cases
