"""The manual's examples run as printed, its links lead somewhere, and its reference is whole."""

import contextlib
import inspect
import io
import re
import runpy
from pathlib import Path

import pytest

import bnnconv

ROOT = Path(__file__).parent.parent
README, MANUAL = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(page, folder):
    """Return what they print."""
    script = folder / f"{page.stem}_example.py"
    script.write_text("\n".join(examples(page)))
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.chdir(folder)
        runpy.run_path(str(script), run_name="__main__")
    return printed.getvalue()


@pytest.fixture(scope="module")
def after_the_readme(tmp_path_factory):
    """A folder with the README's model.tflite, which later pages load, and what its example printed."""
    folder = tmp_path_factory.mktemp("manual")
    return folder, run_examples(README, folder)


def test_the_readme_prints_what_it_says(after_the_readme):
    promised = re.findall(r"^print\(.*  # (.*)", "".join(examples(README)), re.MULTILINE)
    assert after_the_readme[1].splitlines() == promised != []


@pytest.mark.parametrize("page", list(filter(examples, MANUAL)), ids=lambda page: page.name)
def test_the_examples_run(after_the_readme, page):
    if "import torch" in "".join(examples(page)):
        pytest.importorskip("torch", reason="no CPU build of PyTorch is installed")
    run_examples(page, after_the_readme[0])


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    from bnnconv import training

    names = [*bnnconv.__all__, *training.__all__]
    for function in (bnnconv.convert, bnnconv.Interpreter, bnnconv.Interpreter.predict, training.add_clipping):
        names += inspect.signature(function).parameters.keys() - {"self"}
    names += re.findall(r"^BNNCONV_API .*?(\w+)\(", (ROOT / "kernels/tflite/bnnconv.h").read_text(), re.MULTILINE)
    code = " ".join(re.findall(r"`(.*?)`", (ROOT / "docs/reference.md").read_text()))
    assert not set(names) - set(re.findall(r"\w+", code))
