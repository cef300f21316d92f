"""Race spl1.LassoCV against scikit-learn's, on the same folds and alphas, to equal accuracy.

Each one's tolerance is tightened until its mean held-out error at every alpha, and the objective of
its final model, are within --accuracy (relative) of those from fits that spl1 certifies to 1e-9.
Its time is that of the first fit to get there. Conversion to its favourite layout is off the clock.
The defaults take under a minute. With --alphas 50 --folds 5, scikit-learn takes minutes.
"""

import argparse
import time
import warnings

import numpy as np
import sklearn.linear_model
from sklearn.model_selection import KFold

import corpus
import peers
import spl1
from timing import TOLERANCES


def held_out_errors(model):
    errors = model.mse_path_ if hasattr(model, "mse_path_") else -2 * model.scores_
    return errors.mean(axis=1)


def inaccuracy(model, exact, X, y):
    """The largest relative error. A near tie may fall either way, so any alpha may be chosen."""
    loss = np.mean((y - model.predict(X)) ** 2) / 2
    objective = loss + model.alpha_ * np.abs(model.coef_).sum()
    optimum = spl1.solve(X, y, model.alpha_, tol=1e-9).objective
    errors = np.abs(held_out_errors(model) / held_out_errors(exact) - 1)
    return max(errors.max(), abs(objective / optimum - 1))


def seconds_to_accuracy(name, model, exact, X, y, arguments):
    for tol in (tol for tol in TOLERANCES if tol <= arguments.first_tol):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            model.set_params(tol=tol).fit(X, y)
        seconds = time.perf_counter() - start
        error = inaccuracy(model, exact, X, y)
        print(
            f"{name:<12} tol {tol:.0e}: {seconds:6.2f} s, error {error:.1e}, "
            f"alpha {model.alpha_:.3g}, {np.count_nonzero(model.coef_):,} nonzeros",
            flush=True,
        )
        if error <= arguments.accuracy:
            return seconds
    raise SystemExit(f"{name} never reaches the accuracy")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="words", help="a shape of reviews, or a file")
    parser.add_argument("--alphas", type=int, default=10)
    parser.add_argument("--min-ratio", type=float, default=0.01)
    parser.add_argument("--folds", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=-1, help="n_jobs of both (default: all cores)")
    parser.add_argument("--accuracy", type=float, default=1e-3)
    parser.add_argument("--first-tol", type=float, default=1e-2, help="the loosest one to try")
    arguments = parser.parse_args()

    X, y = corpus.load(arguments.data)
    shared = {
        "alphas": spl1.alpha_max(X, y) * np.geomspace(1, arguments.min_ratio, arguments.alphas),
        "cv": KFold(arguments.folds, shuffle=True, random_state=0),
        "n_jobs": arguments.jobs,
    }
    with warnings.catch_warnings(action="error"):  # a fit that stops short is no reference
        exact = spl1.LassoCV(tol=1e-9, **shared).fit(X, y)
    ours = seconds_to_accuracy("spl1", spl1.LassoCV(**shared), exact, X, y, arguments)
    peer = sklearn.linear_model.LassoCV(max_iter=10_000, **shared)
    theirs = seconds_to_accuracy("scikit-learn", peer, exact, peers.by_columns(X), y, arguments)
    print(f"spl1 is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
