"""What each route of the default solver is worth: the time without it, over the time with it.

    ./run bench routes --data FOLDER          every route, on the cases that suit it best
    ./run bench routes momentum secant        only these routes

Times are the best of the runs that fit in `--seconds`, taken by turns. They are on one thread,
except for the routes that share work among threads. Steps and sweeps are summed over the alphas. A
route that gains under 15% on its best case should be deleted, unless a fit fails to converge
without it. docs/structure.md describes the routes.
"""

import time
import warnings
from functools import lru_cache

from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from benchmarks.races.cases import Case
from spl1._kernels.runtime import routes

WORDS = Case("words", "logistic", 0.001)
WORDS_PATH = Case("words", "logistic", 0.01, 100)
COUNTS = Case("counts", "logistic", 0.001)
ADULT = Case("adult", "logistic", 0.0001)
WIDE = Case("wide", "squared", 0.01, 100)
BIBTEX = Case("bibtex", "logistic", 0.01)
BIGRAMS = Case("bigrams", "logistic", 0.003)
CROSSES = Case("crosses", "logistic", 0.007)
WINDOWS = Case("windows", "logistic", 0.0001)
TOPICS = Case("topics", "multinomial", 0.003)
UNREGULARISED = Case("cancer", "logistic", 1e-7)

CASES = {
    "gram_matrix": [Case("tall", "squared", 0.001, 100)],
    "small_path": [Case("cancer", "logistic", 0.001, 100)],
    "look_ahead": [WIDE],
    "following": [Case("wide", "logistic", 0.01, 100), WIDE],
    "extrapolation": [WORDS_PATH, WIDE],
    "forecast": [Case("words", "logistic enet", None), Case("adult", "logistic", 0.001, 100)],
    "batches": [BIBTEX],
    "screening": [Case("bigrams", "logistic", 0.01), WORDS_PATH],
    "headroom": [Case("bibtex", "logistic", 0.02, 30)],
    "repair": [ADULT, COUNTS],
    "continuation": [Case("wide", "squared", 1e-4)],
    "fast_growth": [Case("bigrams", "logistic enet", 0.001)],
    "coordinate_newton": [BIBTEX],
    "within_reach": [CROSSES],
    "expansion": [BIGRAMS],
    "doubling": [Case("cancer", "huber", 1e-4)],
    "column_cache": [Case("bigrams", "logistic", 0.01)],
    "reweighting": [Case("letters", "logistic", 0.002)],
    "dense_hessian": [ADULT, UNREGULARISED],
    "float64_hessian": [UNREGULARISED],
    "merged_copies": [CROSSES, WINDOWS],
    "secant": [WORDS, COUNTS],
    "damping": [BIGRAMS],
    "loose_forcing": [WORDS],
    "face_newton": [ADULT, UNREGULARISED],
    "momentum": [Case("counts", "squared", 0.0001)],
    "random_order": [COUNTS],
    "greedy_passes": [Case("letters", "squared", 0.02)],
    "row_blocks": [Case("windows", "squared", 0.0005)],
    "waves": [TOPICS],
    "ranges": [Case("bigrams", "logistic", 0.01)],
    "time_sharing": [Case("words", "logistic enet", None)],
}
OF_THREADS = "row_blocks", "waves", "ranges", "time_sharing"


def run(case, task):
    """Fit it, and return a summary of the work."""
    model = {name: getattr(task, name) for name in ("loss", "l1_ratio", "fit_intercept")}
    if case.ratio is None:
        search = spl1.SparseLogisticRegressionCV(**model).fit(task.X, task.y)
        return f"{len(search.alphas_)} alphas"
    if len(task.alphas) == 1:
        fits = [spl1.solve(task.X, task.y, task.alphas[0], offset=task.offset, **model)]
    else:
        fits = spl1.path(task.X, task.y, task.alphas, offset=task.offset, **model)
    steps = sum(fit.n_iter for fit in fits)
    sweeps = sum(fit.history[-1].counts.get("sweeps", 0) for fit in fits)
    converged = all(fit.converged for fit in fits)
    return f"{steps} steps, {sweeps:.0f} sweeps" + ", NOT CONVERGED" * (not converged)


def timed(case, task, **forced):
    with routes.forced(**forced):
        began = time.perf_counter()
        work = run(case, task)
        return time.perf_counter() - began, work


def compared(route, case, task, seconds):
    usual, without = [], []
    with threadpool_limits(None if route in OF_THREADS else 1):
        while sum(took for took, _ in usual + without) <= seconds:
            usual.append(timed(case, task))
            without.append(timed(case, task, **{route: False}))
    (took, work), (other_took, other_work) = min(usual), min(without)
    return f"{other_took / took:6.2f}  {took:.3f} s, {work}; without: {other_work}"


def main():
    parser = options.parser("routes", __doc__)
    add = parser.add_argument
    add("routes", nargs="*", metavar="ROUTE", help=", ".join(routes.ROUTES))
    add("--data", type=options.folder, metavar="FOLDER", help="holds the public files")
    add("--seconds", type=options.positive, default=2.0, help="to spend on each case")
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
            figures = compared(route, case, task, arguments.seconds)
            print(f"{route:18} {case.name:42} {figures}", flush=True)
