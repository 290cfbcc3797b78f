"""Our ops in LiteRT's `CompiledModel`."""

from pathlib import Path
from typing import Any

from bnnconv.runtime.library import library_path, load_delegate


def litert_environment() -> Any:
    """Return an `environment` for `CompiledModel.from_file` and `from_buffer`. It has our ops, and no GPU."""
    try:
        from ai_edge_litert.environment import Environment
    except ImportError as missing:
        advice = "which exists only for 64-bit systems; bnnconv.Interpreter runs everywhere"
        raise ImportError(f"CompiledModel needs ai-edge-litert, {advice}") from missing

    load_delegate()  # says why, if BNNCONV_ISA is wrong
    # An environment loads an accelerator only under this name, whichever hardware it serves.
    accelerator = Path(library_path()).with_name("libLiteRtGpuAccelerator.so")
    if not accelerator.is_file():
        raise FileNotFoundError(f"{accelerator} has not been built; in a checkout, run `pip install -e .`")
    return Environment.create(runtime_path=str(accelerator.parent))
