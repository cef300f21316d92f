"""The chart of the races, with a panel for each table."""

import json

from matplotlib.figure import Figure

from benchmarks.races import tables
from benchmarks.races.contest import CAP

TICKS = [0.01, 0.03, 0.1, 0.3, 1, 2, 5, 10, 20, 50, 100, 300, 1000]
WIN = "#1f6fb2"
LOSS = "#c8452d"


def description(races):
    """What the chart shows, as text. Its file holds this too, so a test can tell a stale one."""
    return json.dumps(tables.by_table(races))


def save(races, file):
    figure = _draw(tables.by_table(races))
    figure.savefig(file, dpi=120, metadata={"Description": description(races)})


def _draw(groups):
    rows = [len(races) + 0.2 for races in groups.values()]
    figure = Figure(figsize=(8, 0.6 + 0.5 * len(rows) + 0.16 * sum(rows)), layout="constrained")
    panels = figure.subplots(len(rows), sharex=True, height_ratios=rows, squeeze=False)[:, 0]
    ratios = [tables.speed_up(race) for races in groups.values() for race in races.values()]
    last = panels[-1]
    last.set_xscale("log")
    last.set_xticks(TICKS, map(str, TICKS))
    last.minorticks_off()
    last.set_xlim(min(ratios) / 1.8 if min(ratios) < 1 else 0.9, max(1, *ratios) * 2)
    last.set_xlabel(
        "Times as fast as the fastest peer, which is named on the right.\n"
        f"Means are geometric, with each case capped at {CAP}.",
        fontsize=9,
    )
    for axes, (title, races) in zip(panels, groups.items(), strict=True):
        _draw_panel(axes, title, races)
    return figure


def _draw_panel(axes, title, races):
    for row, race in enumerate(races.values()):
        ratio = tables.speed_up(race)
        wins = ratio >= 1
        colour = WIN if wins else LOSS
        axes.hlines(row, 1, ratio, colour, alpha=0.25)
        axes.plot(ratio, row, ">" if race.get("cut") else "o", color=colour, markersize=5)
        axes.annotate(
            tables.times_faster(race),
            (ratio, row),
            (6 if wins else -6, 0),
            textcoords="offset points",
            ha="left" if wins else "right",
            va="center_baseline",
            fontsize=8,
        )
    mean = tables.ratio(tables.mean(races.values()))
    axes.set_title(f"{title}: mean {mean}", loc="left", weight="bold", fontsize=10)
    axes.axvline(1, color="0.2", linewidth=1)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)
    axes.set_yticks(range(len(races)), list(races))
    axes.set_ylim(len(races) - 0.4, -0.6)
    rivals = axes.secondary_yaxis("right")
    rivals.set_yticks(range(len(races)), [race["peer"] for race in races.values()], color="0.4")
    for side in (axes, rivals):
        side.tick_params(which="both", length=0, labelsize=8)
        side.spines[:].set_visible(False)
    axes.tick_params(labelbottom=True)
