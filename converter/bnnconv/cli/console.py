"""What the commands write to a terminal, and what they keep off it. Results go to stdout, and the rest to stderr."""

import contextlib
import enum
import errno
import json
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_NOISY_MODULES = r"(tensorflow|tf_keras|keras|larq|ai_edge_litert|tflite_runtime|h5py)"
_NOISY_LOGGERS = ("tensorflow", "absl", "larq.layers_base")
_CLEAR_LINE = "\r\x1b[K"


class ExitCode(enum.IntEnum):
    SUCCESS = 0
    DIFFERENCE = 1
    UNUSABLE_INPUT = 3  # 2 is argparse's
    INTERNAL_FAULT = 4
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def printable(text: str) -> str:
    """Spell out control characters, so that a name in a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(text: str) -> None:
    lines = "\n".join(map(printable, text.split("\n")))
    print(_CLEAR_LINE * sys.stderr.isatty() + lines, file=sys.stderr, flush=True)


def show(result: dict[str, Any], lines: Sequence[str], as_json: bool) -> None:
    print(json.dumps(result, indent=2) if as_json else "\n".join(map(printable, lines)))


def check_output(output: Path, source: Path) -> None:
    """Refuse now what would fail, or destroy the source, after the long work."""
    if output.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), str(output))
    if not output.parent.is_dir():
        raise OSError(errno.ENOENT, "No such folder", str(output.parent))
    if output.exists() and source.exists() and output.samefile(source):
        raise ValueError(f"{output} is the model itself; write to another file")


def table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Lay out columns. `alignment` has a "<" or a ">" for each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, alignment, widths, strict=True)).rstrip()
        for row in cells
    ]


@contextlib.contextmanager
def progress(activity: str) -> Iterator[None]:
    """Say what is being done: on a terminal with a running clock, and elsewhere in one line."""
    if not sys.stderr.isatty():
        note(f"{activity}...")
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def draw() -> None:
        while True:
            sys.stderr.write(f"{_CLEAR_LINE}{printable(activity)}... {time.monotonic() - start:.0f} s")
            sys.stderr.flush()
            if done.wait(1):
                return

    clock = threading.Thread(target=draw, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def quiet_libraries(enabled: bool = True) -> Iterator[None]:
    """Silence TensorFlow and the runtime, and print other warnings as one line each."""
    with contextlib.ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        if enabled:
            warnings.filterwarnings("ignore", module=_NOISY_MODULES)
            for logger in map(logging.getLogger, _NOISY_LOGGERS):
                undo.callback(setattr, logger, "disabled", logger.disabled)
                logger.disabled = True
            undo.enter_context(_native_log_discarded())
        yield


@contextlib.contextmanager
def _native_log_discarded() -> Iterator[None]:
    """No setting stops all that the C++ libraries write to descriptor 2, so Python gets a descriptor of its own."""
    sys.stderr.flush()
    with open(os.dup(2), "w", buffering=1, errors="backslashreplace") as real, open(os.devnull, "wb") as sink:
        os.dup2(sink.fileno(), 2)
        try:
            with contextlib.redirect_stderr(real if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(real.fileno(), 2)
