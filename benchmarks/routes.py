"""What each route of the default solver is worth: the time without it, over the time with it.

    ./run bench routes --data FOLDER          every route, on the cases that suit it best
    ./run bench routes momentum secant        only these routes

Times are the processor's, on one thread, and the best of the runs that fit in `--seconds`. Steps
and sweeps are summed over the alphas. A route that gains under 15% on its best case should be
deleted, unless a fit fails to converge without it. docs/structure.md describes the routes.
"""

import time
import warnings
from functools import lru_cache

from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from benchmarks.races.cases import Case
from spl1._runtime import routes

WORDS = Case("words", "logistic", 0.001)
WORDS_PATH = Case("words", "logistic", 0.01, 100)
COUNTS = Case("counts", "logistic", 0.001)
ADULT = Case("adult", "logistic", 0.0001)
WIDE = Case("wide", "squared", 0.01, 100)
BIBTEX = Case("bibtex", "logistic", 0.01)
BIGRAMS = Case("bigrams", "logistic", 0.003)
CROSSES = Case("crosses", "logistic", 0.007)
WINDOWS = Case("windows", "logistic", 0.0001)
UNREGULARISED = Case("cancer", "logistic", 1e-7)

CASES = {
    "gram_matrix": [Case("tall", "squared", 0.001, 100)],
    "small_path": [Case("cancer", "logistic", 0.001, 100)],
    "look_ahead": [WIDE],
    "following": [Case("wide", "logistic", 0.01, 100), WIDE],
    "extrapolation": [WORDS_PATH, WIDE],
    "forecast": [Case("tall", "logistic", 0.001, 100), Case("adult", "logistic", 0.001, 100)],
    "batches": [BIBTEX],
    "screening": [Case("bigrams", "logistic", 0.01), WORDS_PATH],
    "headroom": [Case("bibtex", "logistic", 0.02, 30)],
    "repair": [ADULT, COUNTS],
    "continuation": [Case("wide", "squared", 1e-4)],
    "coordinate_newton": [BIBTEX],
    "within_reach": [CROSSES],
    "expansion": [BIGRAMS],
    "doubling": [Case("cancer", "huber", 1e-4)],
    "dense_hessian": [ADULT, UNREGULARISED],
    "float64_hessian": [UNREGULARISED],
    "merged_copies": [CROSSES, WINDOWS],
    "secant": [WORDS, COUNTS],
    "damping": [BIGRAMS],
    "face_newton": [ADULT, UNREGULARISED],
    "momentum": [Case("counts", "squared", 0.0001)],
}


def measure(task, seconds):
    """The least time of a fit, and a summary of its work."""
    model = {name: getattr(task, name) for name in ("loss", "offset", "fit_intercept")}
    times = []
    while sum(times) <= seconds:
        began = time.process_time()
        if len(task.alphas) == 1:
            fits = [spl1.solve(task.X, task.y, task.alphas[0], **model)]
        else:
            fits = spl1.path(task.X, task.y, task.alphas, **model)
        times.append(time.process_time() - began)
    steps = sum(fit.n_iter for fit in fits)
    sweeps = sum(fit.history[-1].counts.get("sweeps", 0) for fit in fits)
    converged = all(fit.converged for fit in fits)
    return min(times), f"{steps} steps, {sweeps:.0f} sweeps" + ", NOT CONVERGED" * (not converged)


def main():
    parser = options.parser("routes", __doc__)
    add = parser.add_argument
    add("routes", nargs="*", metavar="ROUTE", help=", ".join(routes.ROUTES))
    add("--data", type=options.folder, metavar="FOLDER", help="holds the public files")
    add("--seconds", type=options.positive, default=1.0, help="to spend on each timing")
    arguments = parser.parse_args()
    if unknown := set(arguments.routes) - set(routes.ROUTES):
        parser.error(f"no such routes: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", spl1.ConvergenceWarning)  # the table says so
    load = lru_cache(maxsize=3)(corpus.load)
    for route in arguments.routes or routes.ROUTES:
        for case in CASES[route]:
            try:
                task = case.task(*load(case.data, arguments.data))
            except corpus.Missing as reason:
                print(f"{route:18} {case.name:42} skipped: {reason}")
                continue
            with threadpool_limits(1):
                usual, usual_work = measure(task, arguments.seconds)
                with routes.forced(**{route: False}):
                    without, work = measure(task, arguments.seconds)
            figures = f"{without / usual:6.2f}  {usual:.3f} s, {usual_work}; without: {work}"
            print(f"{route:18} {case.name:42} {figures}", flush=True)
