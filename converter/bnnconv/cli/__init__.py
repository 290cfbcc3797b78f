"""Convert binary neural networks to .tflite files, and look at the result."""

import argparse
import io
import json
import os
import sys
import traceback
from collections.abc import Sequence

from bnnconv.cli import bench, convert, demo, inspect, train, verify
from bnnconv.cli.console import ExitCode, note, quiet_libraries

# Each has `add_arguments` and `run`, and imports TensorFlow or the converter only as it runs.
_COMMANDS = (convert, inspect, verify, bench, train, demo)
_EXIT_CODES = "exit codes: 0 success, 1 verify found a difference, 2 wrong usage, 3 unusable input, 4 internal fault"


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    try:
        with quiet_libraries(not args.verbose):
            code = int(args.run(args))
        sys.stdout.flush()
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except BrokenPipeError:  # a reader such as `head` has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.BROKEN_PIPE
    except (ValueError, OSError, ImportError, MemoryError) as error:
        return _fail(args, error, ExitCode.UNUSABLE_INPUT)
    except Exception as error:
        return _fail(args, error, ExitCode.INTERNAL_FAULT)
    return code


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib import metadata  # takes a Pi a noticeable time

        try:
            print(f"bnnconv {metadata.version('bnnconv')}")
        except metadata.PackageNotFoundError:
            print("bnnconv, not installed")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bnnconv", description=__doc__, epilog=_EXIT_CODES, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("-v", "--verbose", action="store_true", help="show TensorFlow's log, and tracebacks")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _fail(args: argparse.Namespace, error: Exception, code: ExitCode) -> int:
    if args.verbose or code is ExitCode.INTERNAL_FAULT:
        traceback.print_exception(error)
    names_file = isinstance(error, OSError) and error.filename
    message = f"{error.filename}: {error.strerror}" if names_file and isinstance(error, OSError) else str(error)
    message = message or type(error).__name__
    note(f"error: {message}")
    if args.json:
        print(json.dumps({"error": message}))
    return code
