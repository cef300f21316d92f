"""Figures 2 to 4 of Fountoulakis and Gondzio (2016): pdNCG against FISTA and PCDM.

Prints the processor seconds that each method takes, on one thread, to come within 1e-6 (relative)
of the optimum, or in brackets the error that it has reached when it stops or its time is up.
After each comes a count: pdNCG's Hessian products, FISTA's iterations or PCDM's passes over X.
"""

import time
import warnings
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from benchmarks.papers.first_order import fista, mean_loss, pcdm
from spl1.datasets import make_fountoulakis_gondzio
from spl1.solvers import PDNCG

TARGET = 1e-6
TAU = 0.04  # the paper's for its text, where the loss is a sum


class Size(NamedTuple):
    powers: tuple[int, int, int]  # of two, for the numbers of columns
    texts: tuple[str, ...]
    row_stride: int
    seconds: float


QUICK = Size((14, 16, 18), ("words", "counts"), 10, 3)
FULL = Size((20, 22, 24), ("words", "counts"), 1, 20)


class Case(NamedTuple):
    title: str
    X: sp.csc_array
    y: np.ndarray
    alpha: float
    loss: str
    solution: np.ndarray

    def objective(self, w, z):
        return mean_loss(self.loss, self.y, z) + self.alpha * np.abs(w).sum()


def synthetic(power, exponent):
    X, y, alpha, coef = make_fountoulakis_gondzio(2**power, condition_number=10.0**exponent)
    return Case(f"2^{power} columns, condition 1e{exponent}", X, y, alpha, "squared", coef)


def real(name, row_stride):
    X, y = corpus.load(name)
    X, y = sp.csc_array(X[::row_stride]), y[::row_stride]
    X, alpha = X[:, np.diff(X.indptr) > 0], TAU / len(y)
    fit = spl1.solve(X, y, alpha, loss="logistic", fit_intercept=False, tol=TARGET / 100)
    return Case(f"{name}, {X.shape[0]:,} x {X.shape[1]:,}", X, y, alpha, "logistic", fit.coef)


def run_pdncg(solver, case, note, limit):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=spl1.ConvergenceWarning):
        spl1.solve(
            case.X,
            case.y,
            case.alpha,
            loss=case.loss,
            solver=solver,
            fit_intercept=False,
            tol=0,
            callback=lambda record: note(
                time.process_time() - began, record.objective, record.counts.get("products", 0)
            ),
            max_time=limit,  # one Newton step on all the columns can take minutes
        )


def run_baseline(method, case, note, _):
    """The objective is worked out off the clock."""
    arguments = case.X, case.y, case.alpha, case.loss
    next(method(*synthetic(6, 2)[1:5]))  # compile it
    seconds, resumed = 0.0, time.process_time()
    for count, (w, z) in enumerate(method(*arguments), 1):
        seconds += time.process_time() - resumed
        if note(seconds, case.objective(w, z), count):
            return
        resumed = time.process_time()


METHODS = {
    "pdNCG": partial(run_pdncg, PDNCG()),
    "all columns": partial(run_pdncg, PDNCG(working_set=False)),
    "fixed mu": partial(run_pdncg, PDNCG(working_set=False, mu=1e-4, mu_factor=1)),
    "FISTA": partial(run_baseline, fista),
    "PCDM": partial(run_baseline, pcdm),
}


def progress(run, case, limit):
    """Times, the least relative error so far at each, and the last count."""
    optimum = case.objective(case.solution, case.X @ case.solution)
    times, errors, counts = [], [], []

    def note(seconds, objective, count):
        counts.append(count)
        times.append(seconds)
        errors.append(objective / optimum - 1)
        return errors[-1] <= TARGET or seconds > limit

    run(case, note, limit)
    return times, np.minimum.accumulate(errors), counts[-1]


def compare(case, limit, panel):
    """Print the case's row of the table, and draw its panel."""
    cells = []
    for name, run in METHODS.items():
        times, errors, count = progress(run, case, limit)
        outcome = f"{times[-1]:.3g}" if errors[-1] <= TARGET else f"({errors[-1]:.0e})"
        cells.append(f"{outcome}, {count:,}")
        panel.loglog(times, errors.clip(TARGET / 10), label=name)
    panel.set(title=case.title, xlabel="processor seconds")
    print("|", " | ".join([case.title, *cells]), "|", flush=True)


def cases(experiment, size, texts):
    """A function that builds each, as the largest do not fit in memory together."""
    small, middle, large = size.powers
    if experiment == "conditioning":
        return [partial(synthetic, middle, exponent) for exponent in (2, 4, 6, 8)]
    if experiment == "size":  # the middle one is the last of the other experiment
        return [partial(synthetic, power, 8) for power in (small, large)]
    return [partial(real, name, size.row_stride) for name in texts or size.texts]


def main():
    parser = options.parser("fountoulakis", __doc__)
    parser.add_argument("experiment", choices=["conditioning", "size", "logistic"])
    parser.add_argument("texts", nargs="*", help="shapes of the reviews, or LIBSVM files")
    parser.add_argument("--full", action="store_true", help="the paper's sizes: 20 s a method")
    parser.add_argument(
        "--chart", type=options.new_file, metavar="FILE", help="draw the error against time"
    )
    args = parser.parse_args()
    size = FULL if args.full else QUICK
    with threadpool_limits(1):
        chosen = cases(args.experiment, size, args.texts)
        figure = plt.figure(figsize=(1.5 + 3.3 * len(chosen), 3.5), layout="constrained")
        panels = figure.subplots(1, len(chosen), sharey=True, squeeze=False)[0]
        print("|", " | ".join(["Problem", *METHODS]), "|\n" + "|---" * (1 + len(METHODS)) + "|")
        for case, panel in zip(chosen, panels, strict=True):
            compare(case(), size.seconds, panel)
    if args.chart:
        panels[0].set(ylabel="relative error of the objective", ylim=(TARGET, None))
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(args.chart)
