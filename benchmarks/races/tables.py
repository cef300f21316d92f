"""Results as text and as Markdown. A race is a row of the results file's `races`."""

import textwrap
from statistics import geometric_mean

from benchmarks.races.cases import TABLES
from benchmarks.races.contest import CAP

NAMED_LOSSES = 3


def speed_up(race):
    return race["seconds"] / race["spl1"]


def by_table(races):
    """For each table that has any, its cases in which a peer has a time."""
    found = {
        title: {c.name: races[c.name] for c in cases if "peer" in races.get(c.name, {})}
        for title, cases in TABLES.items()
    }
    return {title: rows for title, rows in found.items() if rows}


def mean(races):
    return geometric_mean(min(speed_up(race), CAP) for race in races)


def ratio(value):
    return f"{value:.2f}" if value < 1 else f"{value:.1f}" if value < 10 else f"{value:.0f}"


def times_faster(race):
    return "over " * race.get("cut", False) + ratio(speed_up(race))


def line(race):
    if "peer" not in race:
        return f"spl1 {race['spl1']:8.3g} s   no peer finished"
    theirs = f"{race['peer']:12} {race['seconds']:8.3g} s"
    return f"spl1 {race['spl1']:8.3g} s   {theirs}   {times_faster(race)} times as fast"


def run_sentence(run):
    clock = "One thread, in processor time" if run["threads"] == 1 else f"{run['threads']} threads"
    versions = ", ".join(f"{name} {number}" for name, number in run["versions"].items())
    return _paragraph(
        f"{clock}, on {run['machine']}, at commit {run['commit']}. {run['note']} With {versions}."
    )


def summary(races):
    """The README's table, with the heaviest losses by name."""
    rows, lost = [], {}
    for title, table in by_table(races).items():
        ranked = sorted(table.values(), key=speed_up)
        losses = {name: race for name, race in table.items() if speed_up(race) < 1}
        extremes = times_faster(ranked[0]), times_faster(ranked[-1])
        rows.append([title, f"**{ratio(mean(ranked))}**", *extremes, len(table), len(losses)])
        lost |= losses
    if not rows:
        return "No peer finished."
    heading = ["Times as fast as the fastest peer", "Mean", "Worst", "Best", "Cases", "Lost"]
    heaviest = [
        f"- `{name}` takes {ratio(1 / speed_up(lost[name]))} times as long as {lost[name]['peer']}."
        for name in sorted(lost, key=lambda name: speed_up(lost[name]))[:NAMED_LOSSES]
    ]
    note = f"Means are geometric, with each case capped at {CAP}."
    if heaviest:
        note = "\n".join([f"{note} The heaviest losses:", "", *heaviest])
    return f"{_table(heading, rows)}\n\n{note}"


def conditions(runs):
    """What the README says of the runs."""
    sentences = [
        f"Measured with {run['threads']} thread{'s' * (run['threads'] > 1)} on {run['machine']}. "
        + run["note"]
        for run in runs.values()
    ]
    return _paragraph(" ".join(dict.fromkeys(sentences)))


def details(results):
    """The runs, and a section for each table."""
    several = len(results["runs"]) > 1
    parts = [f"Run {key}: " * several + run_sentence(run) for key, run in results["runs"].items()]
    for title, cases in TABLES.items():
        races = {c.name: results["races"][c.name] for c in cases if c.name in results["races"]}
        if not races:
            continue
        heading = ["Case", "Fastest peer", "Its seconds", "spl1's", "Times as fast"]
        heading += ["Test loss: spl1's, the peer's"] * any("losses" in r for r in races.values())
        rows = [[name, *_cells(race), *[race["run"]] * several] for name, race in races.items()]
        parts += [f"### {title}", _table(heading + ["Run"] * several, rows)]
    return "\n\n".join(parts)


def _cells(race):
    cells = ["none finished", "", f"{race['spl1']:.3g}", ""]
    if "peer" in race:
        theirs = "over " * race.get("cut", False) + f"{race['seconds']:.3g}"
        verdict = times_faster(race) if speed_up(race) >= 1 else f"**{times_faster(race)}: slower**"
        cells = [race["peer"], theirs, cells[2], verdict]
    return cells + ([", ".join(map(str, race["losses"]))] if "losses" in race else [])


def _table(heading, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [heading, *rows]]
    return "\n".join([lines[0], "|---" * len(heading) + "|", *lines[1:]])


def _paragraph(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)
