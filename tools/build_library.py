"""Build libbnnconv.so with nothing but a C++ compiler, from the sources and flags that Bazel uses.

    python tools/build_library.py OUTPUT

The accelerator for LiteRT's CompiledModel is written beside it.
CXX, CXXFLAGS and LDFLAGS are honoured, and ccache is used if it is installed.
"""

import argparse
import os
import re
import runpy
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FLAGS = runpy.run_path(str(ROOT / "kernels/flags.bzl"))
ACCELERATOR, ACCELERATOR_SOURCE = "libLiteRtGpuAccelerator.so", "kernels/tflite/litert_accelerator.cc"
_BYTES_PER_JOB = 500 << 20  # a Pi 3 has four cores, but memory for only one or two compilers


def sources() -> list[str]:
    """Return the library's sources, relative to the root."""
    found = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("kernels/**/*.cc"))
    return [source for source in found if not source.endswith(tuple(FLAGS["PROGRAM_SUFFIXES"]))]


def default_compiler() -> list[str]:
    command = shlex.split(os.environ.get("CXX", "")) or [next(filter(shutil.which, ["g++", "clang++"]), "c++")]
    if not shutil.which(command[0]):
        raise SystemExit(f"bnnconv needs a C++17 compiler, and found no {command[0]}. Try `sudo apt install g++`.")
    return command


def target_machine() -> str:
    """Return the machine that the compiler builds for, as wheel tags spell it.

    The kernel cannot say: 32-bit Raspberry Pi OS runs on a 64-bit one.
    """
    machine = subprocess.check_output([*default_compiler(), "-dumpmachine"], text=True).split("-")[0]
    return "armv7l" if machine.startswith("arm") else machine


def _architecture_flags(command: Sequence[str]) -> list[str]:
    """32-bit Raspberry Pi OS builds for plain ARMv6, which lacks the `yield` and 64-bit atomics of our threads.

    Every Pi has them, as ARMv6K. NEON needs no flag: its kernels switch it on, and run only where it is found.
    """
    macros = subprocess.run([*command, "-E", "-dM", "-xc++", os.devnull], capture_output=True, text=True).stdout
    return ["-march=armv6k+fp"] if re.search(r"__ARM_ARCH_6[JZ]?__", macros) else []


def _run(command: Sequence[str], purpose: str) -> None:
    if subprocess.run(command, cwd=ROOT).returncode:
        raise SystemExit(f"bnnconv: failed to {purpose}; the compiler's messages are above")


def _shared(soname: str) -> list[str]:
    exports = "-Wl,--version-script=kernels/tflite/exports.lds"
    return ["-shared", *FLAGS["SHARED_LINKOPTS"], f"-Wl,-soname,{soname}", exports]


def build(
    output: Path,
    compiler: Sequence[str] = (),
    flags: Sequence[str] = (),
    program: str | None = None,
    link_flags: Sequence[str] = (),
) -> Path:
    """Build the shared library or, given the source of a `program`, that linked with the library's objects."""
    if program:
        return _compile_and_link(output, [*sources(), program], link_flags, compiler, flags)
    return _compile_and_link(output, sources(), [*_shared("libbnnconv.so"), *link_flags], compiler, flags)


def build_accelerator(library: Path) -> Path:
    link_flags = [*_shared(ACCELERATOR), str(library.resolve()), "-Wl,-rpath,$ORIGIN"]
    return _compile_and_link(library.with_name(ACCELERATOR), [ACCELERATOR_SOURCE], link_flags)


def _compile_and_link(
    output: Path, files: list[str], link_flags: Sequence[str], compiler: Sequence[str] = (), flags: Sequence[str] = ()
) -> Path:
    compiler = compiler or default_compiler()
    flags = [*FLAGS["COPTS"], "-fPIC", "-I.", *shlex.split(os.environ.get("CXXFLAGS", "")), *flags]
    flags += _architecture_flags([*compiler, *flags])
    cache = ["ccache"] if shutil.which("ccache") and "ccache" not in compiler[0] else []
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    jobs = max(min(len(os.sched_getaffinity(0)), memory // _BYTES_PER_JOB), 1)
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.resolve().parent) as folder, ThreadPoolExecutor(jobs) as pool:

        def compile_source(source: str) -> str:
            target = f"{folder}/{source.replace('/', '.')}.o"
            _run([*cache, *compiler, *flags, "-c", source, "-o", target], f"compile {source}")
            return target

        objects = list(pool.map(compile_source, files))
        link = [*FLAGS["LINKOPTS"], *shlex.split(os.environ.get("LDFLAGS", ""))]
        linked = Path(folder, output.name)
        _run([*compiler, *flags, *objects, *link, *link_flags, "-o", str(linked)], f"link {output.name}")
        return linked.replace(output)  # a process that has the old library loaded keeps it whole


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    build_accelerator(build(parser.parse_args().output))
