"""Converts each network in every variant, unless the folder has it already, and checks ours against their source."""

import functools
import io
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import bnnconv
from bnnconv.cli.console import progress
from bnnconv.frontend.keras import keras
from bnnconv.inspection import describe
from bnnconv.runtime.files import write_atomically
from bnnconv.spec.bits import Array
from bnnconv.training import add_clipping
from bnnconv.verification import verify
from comparison import peers
from comparison.against_keras import check_against_keras
from comparison.cases import Case, all_cases
from comparison.folder import OURS, Entry, Folder, digest, is_modelled, select

_CALIBRATION_SAMPLES = 8
_CALIBRATION_VALUES = 1 << 16  # at least, so that a small input gets more samples


def export(
    folder: Folder, wanted: list[str], variants: Sequence[str], real_models: Path | None, only_modelled: bool = False
) -> None:
    cases = all_cases(real_models)
    folder.path.mkdir(parents=True, exist_ok=True)
    entries = {entry.name: entry for entry in folder.entries()}
    for name in select({name: case.suite for name, case in cases.items()}, wanted):
        case = cases[name]
        entry = entries.get(name) or Entry(name, case.suite, list(cases).index(name))
        network = _Network(case)
        for variant in (variant for variant in case.variants if variant in variants):
            if only_modelled and not is_modelled(case.suite, variant):
                continue
            recipe, path = _recipe(case, variant), folder.file(name, variant)
            if entry.recipes.get(variant) == recipe and variant not in entry.faults and path.exists():
                continue
            with progress(f"Converting {path.name}"):
                content, fault = network.convert(variant)
            write_atomically(path, content)
            np.save(buffer := io.BytesIO(), network.input)
            write_atomically(folder.input_file(name), buffer.getvalue())
            entry.recipes[variant] = recipe
            if variant in OURS:
                entry.binary_macs = describe(bnnconv.Interpreter(content), content).binary_macs
            entry.faults.pop(variant, None)
            if fault:
                entry.faults[variant] = fault
            folder.save(entry)


def _recipe(case: Case, variant: str) -> str:
    packages = [version(name) for name in ("tensorflow", "larq", "larq-compute-engine")]
    return digest(case.definition, *packages, _converter() if variant in OURS else Path(peers.__file__))


@functools.cache
def _converter() -> str:
    package = Path(bnnconv.__file__).parent
    sources = (path for path in package.rglob("*.py") if path.parent.name not in ("cli", "demo", "inspection"))
    return digest(Path(__file__), *sorted(sources))


class _Network:
    """Builds what a case needs only once a file proves stale."""

    def __init__(self, case: Case) -> None:
        self._case = case

    @functools.cached_property
    def model(self) -> Any:
        keras.backend.clear_session()  # so that layers are named alike in every run
        return self._case.build()

    @functools.cached_property
    def clipped(self) -> Any:
        return add_clipping(self.model)

    @functools.cached_property
    def input(self) -> Array:
        is_file = isinstance(self.model, bytes)
        shape = bnnconv.Interpreter(self.model).input_shapes[0] if is_file else self.model.input_shape
        return np.random.default_rng(1).standard_normal([size or 1 for size in shape], np.float32)

    @functools.cached_property
    def calibration_data(self) -> Array:
        count = max(_CALIBRATION_SAMPLES, len(self.input), _CALIBRATION_VALUES // self.input[0].size)
        return np.random.default_rng(2).standard_normal((count, *self.input.shape[1:]), np.float32)

    def convert(self, variant: str) -> tuple[bytes, str | None]:
        """Return the file, and what is wrong with it."""
        if variant == "lce":
            return self.model if isinstance(self.model, bytes) else peers.lce_file(self.model), None
        if variant not in OURS:
            return peers.builtin_file(self.model, self.calibration_data if variant == "int8" else None), None
        source = self.model if variant == "exact" else self.clipped
        with warnings.catch_warnings():
            # Random weights amplify any change, so the last output says little. `verify` looks at each block.
            warnings.filterwarnings("ignore", "int8 output", bnnconv.ConversionWarning)
            data = self.calibration_data if variant == "calibrated" else None
            content = bnnconv.convert(source, calibration_data=data)
        divergence = verify(source, content, self.input).divergence
        if divergence or isinstance(source, bytes):
            return content, str(divergence) if divergence else None
        return content, check_against_keras(source, content, self.input, exactly=variant == "exact")
