"""The published optima and the performance profiles of Lopes, Santos and Silva (2019).

Every problem has no intercept and alpha at a tenth of alpha_max. As in the paper, a method's time
is the processor time, on one thread, that it takes from zero to an objective below the published
F*. Files are known by their names in PUBLISHED, with any endings such as .svm or .bz2.
"""

import math
import time
import warnings
from collections import deque
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import options, peers
from benchmarks.common.task import Task
from benchmarks.common.timing import TOLERANCES
from benchmarks.papers.owlqn import owlqn
from spl1.solvers import ActiveBCDM

# F* and the percentage of zeros, from the paper's Tables 1 to 3. Its losses are sums, not means.
PUBLISHED = {
    "nonnegative": {
        "illc1033": (1.098e7, 88.12),
        "illc1850": (1.171e7, 94.52),  # printed as 1.771e7
        "well1850": (8.295e6, 96.91),
        "Maragal_4": (18.65, 99.22),
    },
    "lasso": {
        "a1a.t": (1.061e4, 95.12),
        "a2a.t": (1.037e4, 95.12),
        "connect-4": (2.537e4, 91.26),
        "dna.scale": (2355, 32.77),
        "mushrooms": (2552, 96.42),
        "phishing": (1034, 88.23),
        "w2a": (1069, 94.53),
        "w8a.t": (4588, 95.33),
        "w5a_first2833": (919.6, 95.98),  # the paper's w5a is the first 2,833 rows of that file
        "Maragal_4": (18.65, 99.22),
        "dbworld_bodies": (5.134, 99.72),
        "dexter_train": (117.5, 99.75),
        "dorothea_train": (204.3, 99.89),
        "news20.scale": (6.586e5, 99.98),
        "news20.t.scale": (1.652e5, 99.98),
        "mug05_12_12": (5.363e4, 93.73),
    },
    "logistic": {
        "a1a.t": (1.605e4, 95.12),
        "a2a.t": (1.569e4, 95.12),
        "phishing": (4265, 86.76),
        "w2a": (1551, 95.22),
        "w8a.t": (6634, 95.33),
        "w5a_first2833": (1342, 95.98),
        "dbworld_bodies": (21.04, 99.44),
        "dexter_train": (168.3, 99.78),
        "dorothea_train": (323.8, 99.92),
    },
}
VARIANTS = {
    "ActiveBCDM+SO": ActiveBCDM(),  # whose matrix `variant` fixes as the paper does
    "ActiveBCDM": ActiveBCDM(hessian="none"),
    "BCDM+IF": ActiveBCDM(identification="function"),
    "UBCDM": ActiveBCDM(identification="none"),
}
HALVES = {
    "both": ActiveBCDM(),
    "cycles alone": ActiveBCDM(hessian="none"),
    "step alone": ActiveBCDM(cycle_factor=0, shortest_cycle=1),  # a cycle of one block
}
# The paper's figures: the problems, the method that it finds fastest, and the others.
FIGURES = [
    ("1", "nonnegative", "ActiveBCDM", ["BCDM+IF"]),
    ("2", "nonnegative", "ActiveBCDM", ["UBCDM"]),
    ("3", "lasso", "ActiveBCDM+SO", ["ActiveBCDM"]),
    ("7", "lasso", "ActiveBCDM+SO", ["UBCDM", "SpaRSA", "OWL-QN", "glmnet"]),
    ("8", "logistic", "ActiveBCDM+SO", ["ActiveBCDM"]),
    ("13", "logistic", "ActiveBCDM+SO", ["UBCDM", "OWL-QN", "LIBLINEAR"]),
]
QUICK_BYTES = 1_000_000
LIMIT = 10  # seconds for one fit
ENOUGH = 0.2  # seconds, after which a fit is not repeated


class Problem(NamedTuple):
    kind: str
    name: str
    task: Task
    published: float
    published_zeros: float

    @property
    def target(self):
        return self.published / len(self.task.y)

    def solve(self, **settings):
        task, bounds = self.task, (0, np.inf) if self.kind == "nonnegative" else None
        model = {"loss": task.loss, "bounds": bounds, "fit_intercept": False}
        return spl1.solve(task.X, task.y, task.alphas[0], **model, **settings)


@cache
def load(file):
    """X by columns, without the empty ones, and y."""
    X, y = spl1.read_svmlight(file)
    X = peers.by_columns(X)
    return X[:, np.diff(X.indptr) > 0], y


def problems(folder, largest):
    files = [file for file in sorted(folder.iterdir()) if file.stat().st_size <= largest]
    named = {}
    for file in files:
        name = Path(file.name)
        while name.suffix in (".svm", ".txt", ".bz2", ".gz", ".xz"):
            name = Path(name.stem)
        named[str(name)] = file
    for kind, rows in PUBLISHED.items():
        for name in filter(named.get, rows):
            X, y = load(named[name])
            if kind == "logistic":
                y = np.where(y == y.max(), 1.0, -1.0)
            loss = "logistic" if kind == "logistic" else "squared"
            task = Task.at_ratio(X, y, loss, 0.1, fit_intercept=False)
            yield Problem(kind, name, task, *rows[name])


def print_optima(chosen):
    """The paper rounds its optima up to four digits, and its percentages down to two places."""
    print(f"{'':27}{'optimum':>14}{'F*':>11}{'% zeros':>9}{'paper':>7}")
    optima = zeros = 0
    for problem in chosen:
        fit = problem.solve(solver="active_bcdm", tol=1e-9)
        optimum = problem.task.objectives(fit.coef[None], [0.0])[0] * len(problem.task.y)
        unit = 10.0 ** (math.floor(math.log10(optimum)) - 3)
        percent = 10_000 * np.count_nonzero(fit.coef == 0) // len(fit.coef) / 100
        optima += problem.published - unit < optimum <= problem.published
        zeros += percent == problem.published_zeros
        print(
            f"{problem.kind:12}{problem.name:15}{optimum:14.8g}{problem.published:11.4g}"
            f"{percent:9.2f}{problem.published_zeros:7.2f}"
        )
    print(f"Of {len(chosen)} problems, {optima} optima and {zeros} shares of zeros agree.\n")


def print_shares(chosen):
    """What the cycles and the second-order step each achieve alone, for the logistic loss."""
    print(f"{'iterations to a gap of 1e-6':28}", *(f"{name:>13}" for name in HALVES))
    for problem in (problem for problem in chosen if problem.kind == "logistic"):
        fits = [problem.solve(solver=solver, tol=1e-6) for solver in HALVES.values()]
        cells = (f"{'' if fit.converged else '>'}{fit.n_iter}" for fit in fits)
        print(f"{problem.name:28}", *(f"{cell:>13}" for cell in cells))
    print()


def variant(solver, problem, seed):
    """Whether a variant of the method reaches the target."""
    if solver == ActiveBCDM():
        solver = replace(solver, hessian="full" if problem.kind == "logistic" else "diagonal")
    fit = problem.solve(
        solver=solver,
        tol=0,
        max_time=LIMIT,
        random_state=seed,
        callback=lambda record: record.objective <= problem.target,
    )
    return fit.objective <= problem.target


def sparsa(value_and_gradient, size, alpha, memory=5):
    """SpaRSA, of Wright, Nowak and Figueiredo (2009). Yield each iterate with its objective."""
    w, curvature = np.zeros(size), 1.0
    objective, gradient = value_and_gradient(w)
    recent = deque([objective], maxlen=memory)
    while True:
        argument = w - gradient / curvature
        step = argument - argument.clip(-alpha / curvature, alpha / curvature) - w
        if not step.any():
            return
        value, new_gradient = value_and_gradient(w + step)
        objective = value + alpha * np.abs(w + step).sum()
        if objective > max(recent) - 0.005 * curvature * (step @ step):
            curvature *= 2
            continue
        curvature = max(step @ (new_gradient - gradient) / (step @ step), 1e-30)  # Barzilai-Borwein
        w, gradient = w + step, new_gradient
        recent.append(objective)
        yield w, objective


BASELINES = {"SpaRSA": sparsa, "OWL-QN": owlqn}


def baseline(method, problem):
    """Whether one of the BASELINES reaches the target."""
    X, y, deadline = problem.task.X, problem.task.y, time.process_time() + LIMIT

    def value_and_gradient(w):
        z = X @ w
        if problem.task.loss == "squared":
            return np.mean((z - y) ** 2) / 2, X.T @ (z - y) / len(y)
        return np.logaddexp(0, -y * z).mean(), X.T @ (-y * expit(-y * z)) / len(y)

    for _, objective in method(value_and_gradient, X.shape[1], problem.task.alphas[0]):
        if objective <= problem.target or time.process_time() > deadline:
            break
    return objective <= problem.target


def seconds(method, problem, runs):
    """A method's mean time to the target, each run with a new seed, or inf if it falls short."""
    if method in peers.PEERS:  # at the loosest tolerance that is enough
        run = getattr(peers, method.lower())(problem.task)
        enough = (t for t in TOLERANCES if problem.task.objectives(*run(t))[0] <= problem.target)
        if (tol := next(enough, None)) is None:
            return np.inf
        attempts = [partial(run, tol)] * runs
    elif method in BASELINES:
        attempts = [partial(baseline, BASELINES[method], problem)] * runs
    else:
        attempts = [partial(variant, VARIANTS[method], problem, seed) for seed in range(runs)]
    began, done = time.process_time(), 0
    while done < runs and time.process_time() - began < ENOUGH:
        if not attempts[done]():
            return np.inf
        done += 1
    return (time.process_time() - began) / done


def measure(chosen, runs):
    """For each kind of problem and each method in its figures, the seconds on each problem."""
    absent, times = set(peers.PEERS) - set(peers.installed()), {}
    for kind in dict.fromkeys(problem.kind for problem in chosen):
        named = [name for _, of, best, rest in FIGURES if of == kind for name in (best, *rest)]
        times[kind] = {method: [] for method in named if method not in absent}
        print(f"{kind + ', ms':16}", *(f"{method:>13}" for method in times[kind]))
        for problem in (problem for problem in chosen if problem.kind == kind):
            for method, row in times[kind].items():
                row.append(seconds(method, problem, runs))
            print(f"{problem.name:16}", *(f"{1e3 * row[-1]:13.1f}" for row in times[kind].values()))
        print()
    return times


def print_claims(times):
    for number, kind, best, rest in FIGURES:
        for other in filter(times.get(kind, {}).get, rest):
            with np.errstate(invalid="ignore"):
                ratios = np.divide(times[kind][other], times[kind][best])
            print(
                f"Figure {number:>2}, {kind}: {best} beats {other} on {np.sum(ratios > 1)} of "
                f"{len(ratios)}; median speed-up {np.nanmedian(ratios):.2f}"
            )


def draw_profiles(times, file):
    """Dolan and Moré's profiles: the share of problems solved within a factor of the best time."""
    import matplotlib.pyplot as plt

    methods = dict.fromkeys([*VARIANTS, *(name for *_, rest in FIGURES for name in rest)])
    colours = {method: f"C{k}" for k, method in enumerate(methods)}
    figure, axes = plt.subplots(3, 2, figsize=(9, 9), sharey=True, layout="constrained")
    for axis, (number, kind, best, rest) in zip(axes.flat, FIGURES, strict=True):
        if kind not in times:
            axis.set_axis_off()
            continue
        shown = [method for method in (best, *rest) if method in times[kind]]
        table = np.array([times[kind][method] for method in shown])
        with np.errstate(invalid="ignore"):
            factors = np.log2(table / table.min(axis=0))
        grid = np.linspace(0, 1.05 * factors[np.isfinite(factors)].max(initial=0.5), 500)
        for method, row in zip(shown, factors, strict=True):
            shares = (row[:, None] <= grid).mean(axis=0)
            axis.step(grid, shares, where="post", color=colours[method], label=method)
        axis.set(title=f"Figure {number}: {kind}, {table.shape[1]} problems", ylim=(-0.03, 1.03))
        axis.legend(loc="lower right", fontsize="small")
    figure.supxlabel("log2 of the time over the best time")
    figure.supylabel("share of the problems")
    figure.savefig(file, dpi=80)


def main():
    parser = options.parser("lopes", __doc__)
    parser.add_argument("folder", type=options.folder, help="holds the LIBSVM files")
    parser.add_argument(
        "--full", action="store_true", help="files over 1 MB too, and up to ten runs"
    )
    parser.add_argument(
        "--chart", type=options.new_file, help="draw the performance profiles in this file"
    )
    args = parser.parse_args()
    if not (chosen := list(problems(args.folder, math.inf if args.full else QUICK_BYTES))):
        names = sorted({name for rows in PUBLISHED.values() for name in rows})
        parser.error(f"{args.folder} has none of these files, or needs --full: {', '.join(names)}")
    with threadpool_limits(1):
        print_optima(chosen)
        warnings.simplefilter("ignore", spl1.ConvergenceWarning)  # the target comes before tol
        print_shares(chosen)
        times = measure(chosen, runs=10 if args.full else 3)
    print_claims(times)
    if args.chart:
        draw_profiles(times, args.chart)
