"""The one table of names that are offered in one module and live in another.

It keeps the import paths of earlier releases working. It also lets a package offer names that are loaded on first use:
a 32-bit Pi cannot import the converter, and `--help` should not wait for the interpreter.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module below `bnnconv`, the homes of its names. `Old=New` is a name that has changed.
_HOMES: dict[str, dict[str, str]] = {
    "": {
        "pipeline": "convert",
        "runtime.interpreter": "Interpreter",
        "runtime.library": "library_path load_delegate",
        "runtime.litert": "litert_environment",
    },
    "inspection": {"inspection.description": "Description Flow Layer PACKED StoredOp describe stored_ops"},
    "passes": {"pipeline": "PIPELINES Pipeline"},
    "runtime": {
        "runtime.interpreter": "Details Interpreter MAX_BYTES",
        "runtime.library": "instruction_set library_path load_delegate native_library stock",
    },
}
# The same, for modules that have no file any more.
_FORMER: dict[str, dict[str, str]] = {
    "_keras": {"frontend.keras": "keras tf"},
    "arrays": {"runtime.arrays": "OpenShape as_batch as_batches spread"},
    "bits": {"spec.bits": "Array pack unpack words"},
    "conversion": {"pipeline": "Conversion TARGETS TYPES convert convert_source"},
    "files": {"runtime.files": "write_atomically"},
    "fixed_point": {
        "spec.fixed_point": "FixedPoint INT16_MAX MAX_FRACTION_BITS MAX_INPUT_SHIFT fit fit_exactly in_format"
    },
    "geometry": {"spec.geometry": "NO_PADDING Pair Window"},
    "images": {"runtime.images": "image_files image_size read_image"},
    "int8": {},
    "lce": {},
    "ops": {
        "spec.ops": "BCONV BCONV_SAT CONVOLUTIONS DEQUANTIZE FORMAT_VERSION INPUTS LAYER_NAMES LCE_BCONV"
        " LCE_DEQUANTIZE LCE_MAX_POOL LCE_OPS LCE_QUANTIZE MAX_POOL QUANTIZE RESCALE RESHAPE SUM_LIMIT THRESHOLD"
        " UNFOLD UNPACK"
    },
    "probing": {"analysis.probing": "exposing invoke"},
    "profiling": {"runtime.profiling": "BUILTINS Step=Span profile"},
    "reference": {"spec.reference": "Inputs Options binary_sums epilogue", "spec.ops": "run"},
    "report": {"inspection.report": "LayerReport report_layers"},
    "timing": {"runtime.timing": "Key Timing Turn interleave repeating"},
    "training_settings": {"spec.training_settings": "AUGMENTATION_NAMES MODEL_NAMES Settings"},
    "units": {"inspection.units": "format_bytes format_count format_seconds format_shape"},
}


def _forwarded(module: str) -> dict[str, tuple[str, str]]:
    homes = (_HOMES | _FORMER)[module.partition(".")[2]]
    pairs = ((home, name.split("=")) for home, names in homes.items() for name in names.split())
    return {names[0]: (f"bnnconv.{home}", names[-1]) for home, names in pairs}


def attribute_finder(module: str) -> Callable[[str], Any]:
    """Return the `__getattr__` of a module in the table. It also finds submodules that are not yet imported."""
    forwarded = _forwarded(module)

    def find(name: str) -> Any:
        if name in forwarded:
            return getattr(importlib.import_module(forwarded[name][0]), forwarded[name][1])
        is_package = "__path__" in vars(sys.modules[module])
        if is_package and name.isidentifier() and name[:2] != "__" and importlib.util.find_spec(f"{module}.{name}"):
            return importlib.import_module(f"{module}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class FormerModules:
    """An import hook that stands in for the modules that have no file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "bnnconv" and module in _FORMER else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        find = attribute_finder(module.__name__)
        vars(module).update({name: find(name) for name in _forwarded(module.__name__)})
