"""The experiments of Keskar, Nocedal, Öztoprak and Wächter (2016), section 4.

Logistic regression without an intercept, from zero, on one thread, in CPU seconds. Prints the time
to a relative error (their equation 15) of 1e-6, the share of zeros (Table 2) and the
diagonal-dominance measure (Table 3), and draws error against time (Figures 1 and 2).
"""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options, peers
from benchmarks.common.task import Task
from benchmarks.papers.owlqn import owlqn
from spl1.solvers import OBA

MODEL = {"loss": "logistic", "fit_intercept": False}
TARGET, FLOOR = 1e-6, 1e-9  # the error that is timed, and the one at which a run ends
SPARSITY_TOL = 1e-3  # LIBLINEAR's tolerance in Table 2
# The penalties are set to leave about as many zeros as the paper's cross-validated ones.
SYNTHETIC_ZEROS, TEXT_RATIO = 0.58, 0.01


class Size(NamedTuple):
    synthetic: int
    texts: list[str]
    seconds: float  # for each method on each problem


SIZES = {
    "quick": Size(1000, ["words"], 2),
    "full": Size(5000, ["words", "bigrams", "counts"], 15),
}


class Sample(NamedTuple):
    """A method's state after some time."""

    seconds: float
    objective: float
    nonzeros: int
    safeguards: int = 0
    iteration: int = 0
    products: int = 0


def trace_oba(task, enough, **settings):
    X, samples = peers.by_columns(task.X), []

    def note(record):
        seconds = time.process_time() - began
        counts = record.counts.get("safeguards", 0), len(samples), record.counts.get("products", 0)
        samples.append(Sample(seconds, record.objective, record.nonzeros, *counts))
        return enough(samples[-1])

    with warnings.catch_warnings(action="ignore", category=spl1.ConvergenceWarning):
        began = time.process_time()
        spl1.solve(X, task.y, task.alphas[0], solver=OBA(**settings), tol=0, callback=note, **MODEL)
    return samples


def trace_owlqn(task, enough):
    X, y, samples = peers.by_rows(task.X), task.y, []

    def value_and_gradient(w):
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean(), X.T @ (-y * expit(-margins) / len(y))

    began = time.process_time()
    for w, objective in owlqn(value_and_gradient, X.shape[1], task.alphas[0]):
        samples.append(Sample(time.process_time() - began, objective, np.count_nonzero(w)))
        if enough(samples[-1]):
            break
    return samples


def liblinear_at(task, run, tol):
    began = time.process_time()
    coefs, intercepts = run(tol)
    return Sample(time.process_time() - began, task.objectives(coefs, intercepts)[0], coefs.nnz)


def trace_liblinear(task, enough):
    """It shows no iterates, so each sample is a whole fit at a tighter tolerance."""
    run, samples = peers.liblinear(task), []
    for tol in np.logspace(-0.5, -9, 18):
        samples.append(liblinear_at(task, run, tol))
        if enough(samples[-1]):
            break
    return samples


METHODS = {
    "OBA": trace_oba,
    "OBA, all released": partial(trace_oba, release_fraction=1),
    "OBA, L-BFGS": partial(trace_oba, hessian="lbfgs"),
    "LIBLINEAR": trace_liblinear,
    "OWL-QN": trace_owlqn,
}


def dominance(X, block=64):
    """Equation 16 for X'X, the Hessian at zero: its longest column over its largest diagonal entry.

    Columns are taken in order of a bound on their length, until none that is left can be longer.
    """
    X = peers.by_columns(X)
    squares = X.power(2) if sp.issparse(X) else X**2
    bounds = abs(X).T @ np.sqrt(np.ravel(squares.sum(axis=1)))
    order, longest = np.argsort(-bounds), 0.0
    for first in range(0, len(order), block):
        if bounds[order[first]] <= longest:
            break
        columns = X.T @ X[:, order[first : first + block]]
        norm = sp.linalg.norm if sp.issparse(columns) else np.linalg.norm
        longest = max(longest, norm(columns, axis=0).max())
    return longest / squares.sum(axis=0).max()


def ratio_that_leaves(zeros, X, y):
    """The share of alpha_max at which this share of the coefficients is zero, by bisection."""
    top, low, high = spl1.alpha_max(X, y, **MODEL), 1e-3, 1.0
    for _ in range(10):
        ratio = np.sqrt(low * high)
        fit = spl1.solve(X, y, ratio * top, solver="oba", tol=1e-2, **MODEL)
        low, high = (low, ratio) if np.mean(fit.coef == 0) > zeros else (ratio, high)
    return ratio


def experiment(name, task, seconds):
    """Print one problem's results, and return each method's times and errors."""
    optimum = spl1.solve(task.X, task.y, task.alphas[0], solver="oba", tol=1e-9, **MODEL).objective

    def error(sample):
        return (sample.objective - optimum) / (1 + optimum)

    def enough(sample):
        return error(sample) <= FLOOR or sample.seconds > seconds

    rows, columns = task.X.shape
    print(f"\n{name}: {rows:,} x {columns:,}, dominance measure {dominance(task.X):.2f}")
    traces = {}
    for method, trace in METHODS.items():
        samples = traces[method] = trace(task, enough)
        reached = next((sample for sample in samples if error(sample) <= TARGET), None)
        last = reached or samples[-1]
        line = f"  {method:18} {last.seconds:7.3f} s" + (
            "" if reached else f" to {error(last):.0e}"
        )
        if last.iteration:
            line += (
                f", {last.products} products, safeguard in {last.safeguards} of {last.iteration}"
            )
        print(line, flush=True)
    theirs = liblinear_at(task, peers.liblinear(task), SPARSITY_TOL)
    ours = next((s for s in traces["OBA"] if s.objective <= theirs.objective), traces["OBA"][-1])
    print(
        f"  zeros at an error of {error(theirs):.0e}: LIBLINEAR {1 - theirs.nonzeros / columns:.2%}"
        f", OBA {1 - ours.nonzeros / columns:.2%}"
    )
    return {
        method: np.array([(sample.seconds, max(error(sample), FLOOR)) for sample in samples]).T
        for method, samples in traces.items()
    }


def draw(curves, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * len(curves), 4.2), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    for panel, (name, methods) in zip(panels, curves.items(), strict=True):
        for method, (seconds, errors) in methods.items():
            panel.loglog(seconds, errors, "--" if "," in method else ".-", label=method, ms=4)
        panel.axhline(TARGET, color="0.8", zorder=0)
        panel.set(title=name, xlabel="CPU seconds")
    panels[0].set_ylabel("relative error in the objective")
    panels[0].legend(frameon=False, loc="lower left")
    figure.savefig(file, dpi=120)


def main():
    parser = options.parser("keskar", __doc__)
    parser.add_argument(
        "data", nargs="*", help="LIBSVM files or shapes of the reviews, or Synthetic"
    )
    parser.add_argument("--full", action="store_true", help="the paper's size, and more text")
    parser.add_argument(
        "--ratio", type=options.ratio, help="alpha over alpha_max, for every problem"
    )
    parser.add_argument(
        "--chart", type=options.new_file, help="draw error against time into this file"
    )
    arguments = parser.parse_args()
    size, curves = SIZES["full" if arguments.full else "quick"], {}
    with threadpool_limits(1):
        for name in arguments.data or ["Synthetic", *size.texts]:
            if name == "Synthetic":
                X, y = spl1.datasets.make_keskar(size.synthetic)
                ratio = arguments.ratio or ratio_that_leaves(SYNTHETIC_ZEROS, X, y)
            else:
                (X, y), ratio = corpus.load(name), arguments.ratio or TEXT_RATIO
            task = Task.at_ratio(X, y, "logistic", ratio, fit_intercept=False)
            curves[Path(name).name] = experiment(Path(name).name, task, size.seconds)
    if arguments.chart:
        draw(curves, arguments.chart)
