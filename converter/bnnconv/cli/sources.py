"""The arguments that say how to load a source model, shared by `convert` and `verify`."""

import argparse
import runpy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bnnconv.cli.console import progress

if TYPE_CHECKING:
    from bnnconv.frontend import Source


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, help="a .keras, .h5, .onnx or .tflite file, or a SavedModel folder")
    parser.add_argument(
        "--custom-objects", type=Path, metavar="FILE.py", help="a Python file that defines your own layers; it is run"
    )
    parser.add_argument(
        "--unsafe", action="store_true", help="run Python code that is stored in the model, such as a Lambda layer's"
    )
    parser.add_argument(
        "--channels-last", action="store_true", help="the file takes and gives a channels-first model's images that way"
    )


def load_source(args: argparse.Namespace, converted: Path | None = None) -> "Source":
    """A file that was `converted` from the source knows which layout it was given."""
    from bnnconv import frontend

    with progress(f"Loading {args.source}"):
        custom_objects = _definitions(args.custom_objects) if args.custom_objects else None
        model = frontend.load(args.source, custom_objects, safe_mode=not args.unsafe)
    with progress("Tracing"):
        is_turned = args.channels_last or bool(converted and frontend.was_turned(converted.read_bytes()))
        return frontend.import_model(model, channels_last=is_turned)


def _definitions(path: Path) -> dict[str, Any]:
    import bnnconv.frontend.keras  # noqa: F401  (chooses Keras 2 before the file imports TensorFlow)

    try:
        return {name: value for name, value in runpy.run_path(str(path)).items() if callable(value)}
    except Exception as error:  # whatever the user's code raises
        raise ValueError(f"cannot run {path}: {type(error).__name__}: {error}") from error
