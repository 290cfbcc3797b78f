"""Build the sdist, and from it the wheels for x86-64, aarch64 and armv7l.

    python tools/build_dist.py [--output dist] [MACHINE...]

Needs Debian's g++ for each machine, and the `dev` extra.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMPILERS = {"x86_64": "x86_64-linux-gnu-g++", "aarch64": "aarch64-linux-gnu-g++", "armv7l": "arm-linux-gnueabihf-g++"}
_NOT_SOURCES = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "*.so", "bazel-*", "build", "dist", "runs")


def compiler_for(machine: str) -> str:
    return "g++" if machine == platform.machine() else COMPILERS[machine]


def run_module(*arguments: str | Path, **environment: str) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # auditwheel looks there for patchelf
    subprocess.run([sys.executable, "-m", *arguments], env=os.environ | {"PATH": path} | environment, check=True)


def build_dist(output: Path, machines: Sequence[str]) -> None:
    if missing := [compiler for compiler in map(compiler_for, machines) if not shutil.which(compiler)]:
        raise SystemExit(f"build_dist: not installed: {', '.join(missing)}")
    output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        # setuptools writes into the tree that it packs, and reuses the list of files that it left there last time.
        tree = shutil.copytree(ROOT, Path(folder, "tree"), ignore=_NOT_SOURCES)
        run_module("build", "--no-isolation", "--sdist", "--outdir", folder, tree)
        sdist = shutil.copy(next(Path(folder).glob("*.tar.gz")), output)
        for machine in machines:
            work = Path(folder, machine)
            subprocess.run(["tar", "-xzf", sdist, f"--one-top-level={work}", "--strip-components=1"], check=True)
            # With libstdc++ inside, the wheel asks of a system only its C library.
            linking = {"CXX": compiler_for(machine), "LDFLAGS": "-static-libstdc++ -s"}
            run_module("build", "--no-isolation", "--wheel", work, **linking)
            # auditwheel reads the symbols that the library needs, and gives the oldest manylinux tag that has them.
            run_module("auditwheel", "repair", "--wheel-dir", output, *work.glob("dist/*.whl"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=ROOT / "dist")
    parser.add_argument("machines", nargs="*", metavar="MACHINE", help=f"of {', '.join(COMPILERS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.machines) - set(COMPILERS):
        parser.error(f"unknown machine: {', '.join(sorted(unknown))}")
    build_dist(arguments.output, arguments.machines or list(COMPILERS))
