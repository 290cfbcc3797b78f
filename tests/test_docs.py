"""The manual's examples run as printed, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    """All share a folder, so that later pages can load the README's model.tflite."""
    monkeypatch.chdir(tmp_path)
    for page in filter(examples, PAGES):
        script = tmp_path / f"{page.stem}_example.py"
        script.write_text("\n".join(examples(page)))
        runpy.run_path(str(script), run_name="__main__")
        if page.name == "README.md":
            assert capsys.readouterr().out.startswith("[[")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
