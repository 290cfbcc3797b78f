"""The shape of the package: which file may import which, and the names that earlier releases offered."""

import ast
import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

import pytest

import bnnconv
from bnnconv import passes, pipeline

PACKAGE = Path(bnnconv.__file__).parent
# From the top down, as docs/architecture.md draws them.
ROWS = "__init__ __main__/cli/demo/training/pipeline/verification inspection/frontend/passes/analysis/graph runtime"
ROWS += "/spec/errors forwarding"
DEPTHS = {name: depth for depth, row in enumerate(ROWS.split("/")) for name in row.split()}
FILES = sorted(PACKAGE.rglob("*.py"))
RELEASE_1 = [line.split() for line in Path(__file__).with_name("release_1_names.txt").read_text().splitlines()]


def imports_of(file):
    """Each of our names that the file imports, wherever it does so, without the leading `bnnconv`."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1:] or ["__init__"] for name in names if name[0] == "bnnconv")


def test_a_file_imports_only_from_its_own_folder_or_the_rows_below():
    upwards = []
    for file in FILES:
        own = file.relative_to(PACKAGE).with_suffix("").parts[0]
        used = {name[0] for name in imports_of(file)} - {own}
        upwards += [(str(file), other) for other in used if DEPTHS.get(other, -1) <= DEPTHS[own]]
    assert not upwards


def test_no_pass_runs_another():
    stages = [stage for stages in pipeline.PIPELINES.values() for stage in stages]
    names = {getattr(rewrite, "func", rewrite).__name__ for stage in stages for rewrite in stage}
    assert "hoist_thresholds" in names
    for file in (PACKAGE / "passes").rglob("*.py"):
        assert not names & {name[-1] for name in imports_of(file)}, file


def test_no_function_shadows_a_module():
    for package in pkgutil.walk_packages(passes.__path__, "bnnconv.passes."):
        parent, _, name = package.name.rpartition(".")
        importlib.import_module(package.name)
        assert isinstance(getattr(importlib.import_module(parent), name), ModuleType)


@pytest.mark.parametrize("line", RELEASE_1, ids=lambda line: line[0])
def test_the_names_of_release_1_are_still_there(line):
    module = importlib.import_module(line[0])
    assert not [name for name in line[1:] if not hasattr(module, name)]


def test_a_former_module_gives_the_very_objects():
    from bnnconv.profiling import Step

    from bnnconv.runtime.profiling import Span

    assert Step is Span
    assert bnnconv.conversion.convert is bnnconv.convert
    with pytest.raises(AttributeError):
        _ = bnnconv.conversions
