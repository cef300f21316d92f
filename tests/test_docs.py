"""The Python examples of the README and the docs, each page in one namespace."""

import re
import sys
from pathlib import Path

import pytest

import spl1

TOP = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    try:
        for example in EXAMPLE.finditer(text):
            above = "\n" * text.count("\n", 0, example.start(1))  # so errors give the page's line
            exec(compile(above + example[1], str(page), "exec"), namespace)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


def test_the_reference_names_everything_public():
    reference = (TOP / "docs/reference.md").read_text("utf-8")
    modules = spl1, spl1.datasets, spl1.losses, spl1.plot, spl1.solvers
    names = {name for module in modules for name in module.__all__}
    assert not {name for name in names if not re.search(rf"[`.]{name}\b", reference)}
