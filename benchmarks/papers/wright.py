"""Wright (2012), Tables 5.1 to 5.3: his method as printed, and ABCR, on his three problems.

    ./run bench wright [--full] [SET ...]

Each run takes ten steps from alpha_max down to a quarter of it. nf counts evaluations of the
objective, and ng the gradient entries evaluated over the number of columns. A run that does not
finish is marked with ">". The printed method is allowed 1,500 evaluations and 5,000 nonzeros.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import options
from benchmarks.papers.wright_as_printed import OverBudget, Wright
from spl1.datasets import make_wright
from spl1.solvers import ABCR

# Rows and columns of the quick runs. The full ones have the paper's.
QUICK = {"bigdata2": (1_000, 4_000), "bigdata11": (8_000, 400), "bigdata13": (4_000, 400)}
TOL = 1e-6  # of ABCR's relative gap


class Variant(NamedTuple):
    columns: float  # |G| / n
    rows: float | None  # |S| / m
    biased: bool = True
    adjust: bool = True
    continuation: bool = True


VARIANTS = {
    "whole gradients": Variant(1, 1),
    "whole gradients, no Newton step": Variant(1, None),
    "whole gradients, no adjustment": Variant(1, 1, adjust=False),
    "whole gradients, no continuation": Variant(1, 1, continuation=False),
    "1%, biased": Variant(0.01, 1),
    "1%, unbiased": Variant(0.01, 1, biased=False),
    "1%, biased, 1% of the rows": Variant(0.01, 0.01),
    "1%, biased, no Newton step": Variant(0.01, None),
    "1%, unbiased, no Newton step": Variant(0.01, None, biased=False),
    "1%, biased, no adjustment": Variant(0.01, 1, adjust=False),
    "1%, biased, no continuation": Variant(0.01, 1, continuation=False),
}


def cell(functions, gradients, finished=True):
    return f"{'' if finished else '>'}{functions:.0f} / {gradients:.1f}".rjust(16)


def as_printed(X, y, alphas, variant, optimum):
    method = Wright(X, y, *variant[:4])
    try:
        for alpha in alphas:
            method.solve(alpha)
    except OverBudget:
        return cell(method.functions, method.gradients, finished=False)
    if abs(method.value / optimum - 1) > 1e-5:
        raise RuntimeError(f"the printed method ends at {method.value}, not {optimum}")
    return cell(method.functions, method.gradients)


def with_abcr(X, y, alphas, solver):
    path = spl1.path(X, y, alphas=alphas, loss="logistic", solver=solver, tol=TOL)
    counts = [fit.history[-1].counts for fit in path]
    totals = (sum(own.get(name, 0) for own in counts) for name in ("functions", "gradients"))
    return cell(*totals, all(fit.converged for fit in path))


def compare(X, y):
    alphas = spl1.alpha_max(X, y, loss="logistic") * np.geomspace(1, 0.25, 11)
    solution = spl1.solve(X, y, alphas[-1], loss="logistic", tol=1e-9)
    print(
        f"{np.count_nonzero(solution.coef)} nonzeros\n{'nf / ng':34}{'as printed':>16}{'ABCR':>16}"
    )
    for name, variant in VARIANTS.items():
        chosen = alphas if variant.continuation else alphas[-1:]
        solver = ABCR(  # without its two additions; the path's alphas are the continuation
            gradient_fraction=variant.columns,
            hessian_fraction=variant.rows,
            relaxation="biased" if variant.biased else "unbiased",
            adjust=variant.adjust,
            watch=False,
            corrections=0,
            continuation=None,
        )
        printed = as_printed(X, y, chosen, variant, solution.objective)
        print(f"{name:34}{printed}{with_abcr(X, y, chosen, solver)}", flush=True)
    print(f"{'defaults':50}{with_abcr(X, y, alphas, ABCR())}")
    print(f"{'defaults, the last alpha alone':50}{with_abcr(X, y, alphas[-1:], ABCR())}")


def main():
    parser = options.parser("wright", __doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"of {', '.join(QUICK)}")
    parser.add_argument("--full", action="store_true", help="the paper's sizes, up to 800 MB")
    arguments = parser.parse_args()
    if unknown := set(arguments.sets) - set(QUICK):
        parser.error(f"no such set: {min(unknown)}")
    for name in arguments.sets or QUICK:
        rows, columns = (None, None) if arguments.full else QUICK[name]
        X, y, _ = make_wright(name, n_samples=rows, n_features=columns)
        print(f"\n{name}: {X.shape[0]:,} rows, {X.shape[1]:,} columns, ", end="")
        with threadpool_limits(1):
            compare(X, y)
