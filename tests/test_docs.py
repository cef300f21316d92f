"""The manual: its examples run, they print what the pages show, and the API page is complete."""

import difflib
import doctest
import math
import re
import runpy
from pathlib import Path

import pytest

import spl1

TOP = Path(__file__).parent.parent
PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+|%)?"
run = runpy.run_path(str(TOP / "docs/examples.py"))["run"]


def agreement(shown, printed):
    """The share of words and numbers that two outputs have in common.

    Fits are only fixed to within `tol`. So with another compiler or processor, near ties change
    places, and cross-validation may choose the next alpha, which is a fifth smaller.
    """
    ours, theirs = (re.findall(rf"{NUMBER}|\w+", text) for text in (shown, printed))
    shapes = ([re.sub(NUMBER, "0", token) for token in tokens] for tokens in (ours, theirs))
    blocks = difflib.SequenceMatcher(None, *shapes, autojunk=False).get_matching_blocks()
    pairs = [(ours[i + k], theirs[j + k]) for i, j, size in blocks for k in range(size)]
    return sum(alike(*pair) for pair in pairs) / max(len(ours), len(theirs))


def alike(first, second):
    if not re.fullmatch(NUMBER, first):
        return first == second
    if "e" in first:  # the pages write only duality gaps with an exponent, and any gap will do
        return True
    if "%" in first:
        return abs(float(first[:-1]) - float(second.rstrip("%"))) <= 3
    return math.isclose(float(first), float(second.rstrip("%")), rel_tol=0.3)


def test_agreement_allows_for_another_solver_but_not_for_another_model():
    assert agreement("55% right, 3066 kept, gap 5e-05", "56% right, 2650 kept, gap 0e+00") == 1
    assert agreement("55% right, 3066 kept", "48% right, 0 kept") == 0.5
    assert agreement("55% right", "") == 0


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python\n" in page.read_text("utf-8")],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for example, printed in run(page):
        if example["output"] is not None:
            assert agreement(example["output"], printed) >= 0.85, printed
    pictures = re.findall(r"\((?:docs/)?images/(.+?)\)", page.read_text("utf-8"))
    assert [name for name in pictures if not Path(name).exists()] == []


@pytest.mark.parametrize(
    "public",
    [
        spl1.solve,
        spl1.minimize,
        spl1.survival,
        spl1.Encoder,
        spl1.solvers.ABCR,
        spl1.solvers.ActiveBCDM,
    ],
)
def test_examples_in_docstrings(public):
    examples = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted
    assert not failed


def test_the_api_page_lists_everything_public():
    page = (TOP / "docs/api.rst").read_text("utf-8")
    listed = set(re.findall(r"^(?:   |\.\. exception:: )([\w.]+)$", page, re.MULTILINE))
    modules = "datasets", "distributed", "losses", "plot", "solvers"
    public = {f"{module}.{name}" for module in modules for name in getattr(spl1, module).__all__}
    public |= set(spl1.__all__) - set(modules)
    assert listed == public
