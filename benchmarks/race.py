"""Race spl1 against the installed peers, to equal accuracy.

    race.py words bigrams                         the film reviews, as single fits
    race.py rcv1.bz2 --ratio 0.01 --steps 1 100   a LIBSVM file: one fit, and a path of 100
    race.py words --layout csc csr --save a.json  spl1 on both layouts, with the results kept
    race.py --load a.json b.json --chart a.png    show earlier results without racing

Times are in seconds. "-": the peer lacks the model. "out": it was cut short, or was never
accurate enough. "failed": it raised an error or crashed.
"""

import argparse
import json
import math
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from joblib import cpu_count

import corpus
import peers
import timing

LAYOUTS = {"csc": peers.by_columns, "csr": peers.by_rows}
PATIENCE = 4  # a peer is cut short at this multiple of the best peer's time so far, or at 1 s


def tasks(args):
    """Yield (name, task) for each combination of the options that the data allows."""
    for data in args.data:
        X, y = corpus.load(data)
        for loss, ratio, steps in product(args.loss, args.ratio, args.steps):
            if loss == "logistic" and set(y) != {-1, 1}:
                print(f"{data}: skipped the logistic loss, which needs two labels")
                continue
            name = f"{Path(data).name} {loss} {ratio:g}" + f" path of {steps}" * (steps > 1)
            yield name, peers.Task.at_ratio(X, y, loss, ratio, steps)


def race(task, args):
    """The times of our entrants and of the peers, with "out" or "failed" where there is none."""
    clock = partial(
        timing.time_to_accuracy, task=task, optimum=timing.optimum(task), threads=args.threads
    )
    ours, theirs, limit = {}, {}, args.limit
    for solver, layout in product(args.solver, args.layout):
        name = "spl1" + f"-{solver}" * (solver != "auto") + f"-{layout}" * (layout != "csc")
        adapter = partial(peers.ours, solver=solver, layout=LAYOUTS[layout])
        ours[name] = outcome([clock(adapter, limit=args.limit)])
    for peer in args.peers:
        times = []
        for adapter in peers.adapters(peer, task, args.threads):
            times.append(clock(adapter, limit=limit))
            if math.isfinite(times[-1]):
                limit = min(limit, max(1.0, PATIENCE * times[-1]))
        theirs[peer] = outcome(times)
    return {"ours": ours, "peers": theirs}


def outcome(times):
    if not times:
        return "-"
    return min(filter(math.isfinite, times), default="out" if math.inf in times else "failed")


def fastest_peer(result):
    """(seconds, name), or None if no peer finished."""
    finished = [(t, peer) for peer, t in result["peers"].items() if isinstance(t, float)]
    return min(finished, default=None)


def speed_up(result, entrant):
    """The fastest peer's time over the entrant's, or NaN unless both finished."""
    rival, seconds = fastest_peer(result), result["ours"].get(entrant)
    return rival[0] / seconds if rival and isinstance(seconds, float) else math.nan


def entrants(results):
    return list(dict.fromkeys(entrant for result in results for entrant in result["ours"]))


def print_row(result, previous):
    """Print a result, under a heading if its columns are not those of the previous one."""
    times = result["peers"] | result["ours"]
    if previous is None or list(previous["peers"] | previous["ours"]) != list(times):
        print(f"{'':36}", *(f"{name:>9}" for name in times), " speed-up")
    cells = [
        format(t if isinstance(t, str) else f"{t:.4f}", f">{max(9, len(name))}")
        for name, t in times.items()
    ]
    ratios = [speed_up(result, entrant) for entrant in result["ours"]]
    cells += [f"{'-':>9}" if math.isnan(ratio) else f"{ratio:8.1f}x" for ratio in ratios]
    print(f"{result['case']:36}", *cells, flush=True)


def print_summary(results):
    for entrant in entrants(results):
        ratios = [speed_up(result, entrant) for result in results]
        if ratios := [ratio for ratio in ratios if not math.isnan(ratio)]:
            print(
                f"{entrant} against the fastest peer, where both finished "
                f"({len(ratios)} of {len(results)} cases): "
                f"geometric mean {geometric_mean(ratios):.1f}x, worst {min(ratios):.1f}x"
            )


def draw_chart(results, file):
    """One bar for each case and entrant: its speed-up over the fastest peer."""
    from matplotlib.figure import Figure

    names = entrants(results)
    height = 0.76 / len(names)
    inches = 1.3 + len(results) * (0.12 + 0.17 * len(names))
    figure = Figure(figsize=(8, inches), layout="constrained")
    axes = figure.subplots()
    for k, entrant in enumerate(names):
        ratios = [speed_up(result, entrant) for result in results]
        places = [row - 0.38 + (k + 0.5) * height for row in range(len(results))]
        bars = axes.barh(places, ratios, height, label=entrant)
        axes.bar_label(bars, fmt="{:.1f}x", padding=3, fontsize=9)
    axes.axvline(1, color="0.2", linewidth=1, linestyle="--")
    axes.set_yticks(range(len(results)), [result["case"] for result in results])
    axes.set_ylim(len(results) - 0.5, -0.5)
    axes.margins(x=0.1)
    axes.set_xlabel("Speed-up over the fastest peer (named on the right; dashed line: a tie)")
    axes.set_title("spl1 against the fastest peer, to equal accuracy", loc="left", weight="bold")
    rivals = axes.secondary_yaxis("right")
    winners = [fastest_peer(result) or (None, "none finished") for result in results]
    rivals.set_yticks(range(len(results)), [name for _, name in winners], color="0.4")
    for side in (axes, rivals):
        side.tick_params(axis="y", length=0)
        side.spines[["top", "right", "left"]].set_visible(False)
    if len(names) > 1:
        figure.legend(loc="outside lower center", ncols=len(names), frameon=False)
    figure.savefig(file, dpi=150)


def parse_arguments(installed):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def several(name, default, text, **options):
        text += f" (default: {' '.join(map(str, default))})"
        parser.add_argument(name, nargs="+", default=default, help=text, **options)

    shapes = ", ".join(corpus.SHAPES)
    parser.add_argument("data", nargs="*", default=["words"], help=f"{shapes} or a LIBSVM file")
    several("--loss", ["squared", "logistic"], "the loss", choices=["squared", "logistic"])
    several("--ratio", [0.1, 0.01], "alpha over alpha_max", type=float)
    several("--steps", [1], "alphas on the path down to the ratio", type=int)
    several("--solver", ["auto"], "spl1's solver")
    several("--layout", ["csc"], "spl1's input; peers get their favourite", choices=LAYOUTS)
    several("--peers", list(installed), "whom to race", choices=installed, metavar="PEER")
    parser.add_argument("--threads", type=int, default=cpu_count(), help="for every package")
    parser.add_argument("--limit", type=float, default=30, help="seconds for a fit (default: 30)")
    parser.add_argument("--save", type=Path, metavar="FILE.json", help="write the results")
    parser.add_argument("--load", type=Path, nargs="+", metavar="FILE.json", help="do not race")
    parser.add_argument("--chart", type=Path, metavar="FILE.png", help="draw the speed-ups")
    args = parser.parse_args()
    for file in [data for data in args.data if data not in corpus.SHAPES] + (args.load or []):
        if not Path(file).is_file():
            parser.error(f"no such file: {file}")
    if not all(0 < ratio < 1 for ratio in args.ratio):
        parser.error("--ratio must lie between 0 and 1")
    if min(*args.steps, args.threads, args.limit) <= 0:
        parser.error("--steps, --threads and --limit must be positive")
    return args


def main():
    installed = peers.installed()
    args = parse_arguments(installed)
    if args.load:
        source = [result for file in args.load for result in json.loads(file.read_text())]
    else:
        versions = {"spl1": version("spl1")} | {peer: installed[peer] for peer in args.peers}
        print(
            *(f"{name} {number}," for name, number in versions.items()), f"threads: {args.threads}"
        )
        setting = {"threads": args.threads, "versions": versions}
        source = ({"case": name, **race(task, args), **setting} for name, task in tasks(args))

    results = []
    for result in source:
        print_row(result, results[-1] if results else None)
        results.append(result)
        if args.save:
            args.save.write_text(json.dumps(results, indent=1) + "\n")
    print_summary(results)
    if args.chart and results:
        draw_chart(results, args.chart)


if __name__ == "__main__":
    main()
