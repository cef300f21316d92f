"""Race spl1's default call against the fastest other package that is as accurate.

    ./run bench                         the short race, in about five minutes
    ./run bench words logistic          the cases whose names hold all these words
    ./run bench --sets short large --data FOLDER --save     the published results
    ./run bench --file my.svm --loss logistic --ratio 0.01  your own data

Run nothing else meanwhile. benchmarks/README.md has the method, the data and the other scripts.
"""

import sys
from contextlib import closing
from functools import lru_cache

from joblib import cpu_count

from benchmarks.common import corpus, options, peers
from benchmarks.common.timing import Stopwatch
from benchmarks.races import contest, results, tables
from benchmarks.races.cases import CASES, SETS, Case
from benchmarks.races.searches import Search


def parse(arguments):
    parser = options.parser("race", __doc__)
    add = parser.add_argument
    add("words", nargs="*", help="only the cases whose names hold all these")
    add("--sets", nargs="+", choices=SETS, help="default: short, or all if there are words")
    add("--list", action="store_true", help="name the cases, and run none")
    add("--data", type=options.folder, metavar="FOLDER", help="holds the public files")
    add("--peers", nargs="+", choices=peers.PEERS, default=peers.PEERS, metavar="PEER")
    add("--threads", type=options.count, default=cpu_count(), help="for every package")
    add("--limit", type=options.positive, default=300, help="seconds for a peer's fit (300)")
    add("--calibrate", action="store_true", help="find the peers' tolerances afresh")
    add(
        "--save",
        nargs="?",
        const=results.PUBLISHED,
        type=options.new_file,
        metavar="FILE",
        help="replace these cases' rows in this file, by default the published one",
    )
    add("--note", default="", help="a sentence to save with the run")
    own = parser.add_argument_group("your own data").add_argument
    own("--file", help="in LIBSVM format")
    own("--loss", choices=["squared", "logistic", "multinomial", "poisson"], default="logistic")
    own("--ratio", type=options.ratio, default=0.01, help="alpha over alpha_max (0.01)")
    own("--steps", type=options.count, default=1, help="alphas on a path down to there (1)")
    args = parser.parse_args(arguments)

    sets = args.sets or (SETS if args.words else ["short"])
    args.cases = [c for c in CASES if c.set in sets and set(args.words) <= set(c.name.split())]
    if args.file:
        args.cases = [Case(args.file, args.loss, args.ratio, args.steps)]
    if not args.cases:
        parser.error("no such case: see --list --sets short large long")
    try:
        args.saved = results.load(args.save or results.PUBLISHED)
    except ValueError as error:
        parser.error(f"cannot add to {args.save}: {error}")
    return args


def run_case(case, X, y, stopwatch, calibrations, args):
    """The case's race. Its calibration is made, or made anew, if need be."""
    rivals = [peer for peer in case.peers if peer in args.peers and peer in peers.installed()]
    if case.ratio is None:
        search = Search.of(X, y, case.model)
        return contest.race_search(stopwatch, search, rivals, args.threads, args.limit)
    task = case.task(X, y)
    if args.calibrate or not contest.suits(calibrations.get(case.name), task, rivals):
        print("finding each peer's tolerance ...", end=" ", flush=True)
        calibrations[case.name] = contest.calibrate(stopwatch, task, rivals, args.limit)
    return contest.race(stopwatch, task, calibrations[case.name], rivals, args.threads, args.limit)


def main(arguments=None):
    args = parse(arguments)
    if args.list:
        print(*(f"{case.set:6} {case.name}" for case in args.cases), sep="\n")
        return
    saved = args.saved
    calibrations = results.load(results.PUBLISHED)["calibrations"] | saved["calibrations"]
    run = results.this_run(args.threads, args.note)
    print(tables.run_sentence(run), end="\n\n")
    order = [case.data for case in args.cases]
    load = lru_cache(maxsize=1)(corpus.load)
    races = {}
    with closing(Stopwatch()) as stopwatch:
        for number, case in enumerate(sorted(args.cases, key=lambda c: order.index(c.data)), 1):
            print(f"{number:2}/{len(order)} {case.name:44}", end=" ", flush=True)
            try:
                X, y = load(case.data, args.data)
            except corpus.Missing as reason:
                print("skipped.", reason)
                continue
            races[case.name] = run_case(case, X, y, stopwatch, calibrations, args)
            print(tables.line(races[case.name]), flush=True)
            if args.save:
                if case.name in calibrations:
                    saved["calibrations"][case.name] = calibrations[case.name]
                results.record(saved, case.name, races[case.name], run)
                results.save(saved, args.save)
    if not races:
        sys.exit("No case was raced.")
    if not args.file:
        print(f"\n{tables.summary(races)}")
