"""The four published solvers on problems that are hard for them, beside the default solver.

    ./run bench hard FOLDER [EXPERIMENT ...]

FOLDER holds news20, which is taken as raw counts, ten groups against ten. Times are processor
seconds on one thread, to the default tol, except under "threads", where they are wall seconds.
"""

import time
import warnings

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfTransformer
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from spl1.solvers import OBA, ActiveBCDM

LOSSES = ("squared", "logistic")
LIMIT = 120  # seconds for one fit


def timed(X, y, ratio, solver, clock=time.process_time, max_iter=None, **model):
    alpha = ratio * spl1.alpha_max(X, y, **model)
    began = clock()
    fit = spl1.solve(X, y, alpha, solver=solver, max_iter=max_iter, max_time=LIMIT, **model)
    return clock() - began, fit


def report(name, seconds, fit):
    counts = ", ".join(f"{key} {value:.4g}" for key, value in fit.history[-1].counts.items())
    ending = "" if fit.converged else f" at a gap of {fit.gap / fit.objective:.0e}"
    print(f"{name:28}{seconds:7.2f} s{ending}, {fit.n_iter} iterations, {counts}", flush=True)


def counts(X, y):
    """A thousandth of alpha_max."""
    for loss in LOSSES:
        for solver in ("auto", "abcr", "active_bcdm", "pdncg", "oba"):
            report(f"{loss}, {solver}", *timed(X, y, 1e-3, solver, loss=loss))


def groups(X, y):
    """The same, with the L-infinity norm of each five neighbouring columns."""
    model = {"loss": "logistic", "groups": np.arange(X.shape[1]) // 5, "group_norm": "linf"}
    for solver in ("auto", "abcr", "active_bcdm"):
        report(f"logistic, {solver}", *timed(X, y, 1e-3, solver, **model))


def sensing(*_):
    """400 spikes among 16,384 entries, from 4,096 of their DCT, at a 10,000th of alpha_max."""
    rng = np.random.default_rng(0)
    size = 2**14
    rows = rng.choice(size, size // 4, replace=False)
    X = LinearOperator(
        (len(rows), size),
        matvec=lambda w: fft.dct(w.ravel(), norm="ortho")[rows],
        rmatvec=lambda r: fft.idct(np.bincount(rows, r.ravel(), size), norm="ortho"),
        dtype=float,
    )
    signal = np.zeros(size)
    signal[rng.choice(size, 400, replace=False)] = rng.choice([-1, 1], 400)
    for solver in ("auto", "abcr", "pdncg", "oba"):
        report(solver, *timed(X, X @ signal, 1e-4, solver, fit_intercept=False))


def function(X, y):
    """The logistic loss given to `minimize`, at a hundredth of alpha_max."""
    calls = []

    def fun(w):
        calls.append("gradient")
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean(), X.T @ (-y * expit(-margins)) / len(y)

    def hessp(w, v):
        calls.append("product")
        z = X @ w
        return X.T @ (expit(z) * expit(-z) * (X @ v)) / len(y)

    alpha = 0.01 * spl1.alpha_max(X, y, loss="logistic", fit_intercept=False)
    for name, given in {
        "no hessp": {},
        "hessp": {"hessp": hessp},
        "hessp, from the start": {"hessp": hessp, "solver": OBA(hessian="exact")},
    }.items():
        calls.clear()
        spl1.minimize(fun, np.zeros(X.shape[1]), alpha, jac=True, **given)
        print(f"{name:28}{calls.count('gradient')} gradients, {calls.count('product')} products")


def threads(X, y):
    """Active BCDM with serial and with parallel cycles, at a thousandth: the best of three."""
    matrices = {"tf-idf": TfidfTransformer().fit_transform(X).tocsc(), "counts": X}
    kinds = [("20 cycles alone", "none", 20), ("whole fit", "auto", None)]
    for name, matrix in matrices.items():
        for loss in LOSSES:
            for kind, hessian, most in kinds:
                print(f"{name}, {loss}, {kind}")
                for parallel in (False, True):
                    solver = ActiveBCDM(hessian=hessian, parallel=parallel)
                    arguments = matrix, y, 1e-3, solver, time.perf_counter, most
                    runs = [timed(*arguments, loss=loss) for _ in range(3)]
                    report(f"  parallel={parallel}", *min(runs, key=lambda run: run[0]))


EXPERIMENTS = {run.__name__: run for run in (counts, groups, sensing, function, threads)}


def main():
    parser = options.parser("hard", __doc__)
    parser.add_argument("folder", type=options.folder)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {min(unknown)}")
    warnings.simplefilter("ignore", spl1.ConvergenceWarning)  # the report shows the gap
    X, group = corpus.load("topic_counts", arguments.folder)
    for name in arguments.names or EXPERIMENTS:
        print(f"\n{name}: {EXPERIMENTS[name].__doc__}")
        with threadpool_limits(None if name == "threads" else 1):
            EXPERIMENTS[name](X.tocsc(), np.where(group <= 10, 1.0, -1.0))
