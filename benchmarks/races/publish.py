"""Rewrite the tables of README.md and docs/benchmarks.md, and the chart, from results.json."""

import re
from pathlib import Path

from benchmarks.common import options
from benchmarks.races import chart, results, tables

TOP = Path(__file__).parents[2]
CHART = TOP / "docs/race.png"
GENERATED = re.compile(r"(<!-- Written by ./run bench publish -->\n).*?(<!-- End -->)", re.DOTALL)


def pages(saved):
    """Each page as it should be."""
    summary = f"{tables.summary(saved['races'])}\n\n{tables.conditions(saved['runs'])}"
    blocks = {TOP / "README.md": summary, TOP / "docs/benchmarks.md": tables.details(saved)}
    return {page: _with_block(page, block) for page, block in blocks.items()}


def _with_block(page, block):
    text = page.read_text("utf-8")
    text, count = GENERATED.subn(lambda found: f"{found[1]}\n{block}\n\n{found[2]}", text)
    if count != 1:
        raise ValueError(f"{page} must have one place for results, but has {count}")
    return text


def main():
    options.parser("publish", __doc__).parse_args()
    saved = results.load(results.PUBLISHED)
    for page, text in pages(saved).items():
        page.write_text(text, "utf-8")
    chart.save(saved["races"], CHART)
    print(tables.summary(saved["races"]))
