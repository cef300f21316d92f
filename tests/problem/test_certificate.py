"""The gap bounds the true error, near the optimum and far from it, whichever solver ran."""

from functools import cache

import numpy as np
import pytest
from reference import Reference, random_data, random_options

import spl1
from spl1.solvers._registry import SOLVERS

TAKES = {kind._name: kind._takes for kind in SOLVERS}
LAYOUTS = [lambda X: X, lambda X: X.tocsc(), lambda X: X.toarray(), lambda X: X.toarray("F")]


@cache
def problem(seed, bounds, groups):
    rng = np.random.default_rng(seed)
    loss = ["squared", "logistic", "poisson"][seed % 3]
    X, y = random_data(rng, loss)
    options = {"loss": loss, **random_options(rng, *X.shape, bounds, groups)}
    alpha = 10 ** rng.uniform(-2.5, -0.7)
    reference = Reference(X, y, alpha, **options)
    return LAYOUTS[seed % 4](X), y, alpha, options, reference, reference.optimum()


def problem_for(solver, seed):
    return problem(seed, bounds="bounds" in TAKES[solver], groups="groups" in TAKES[solver])


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("seed", range(40))
def test_solution_matches_cvxpy(solver, seed):
    X, y, alpha, options, reference, optimum = problem_for(solver, seed)
    fit = spl1.solve(X, y, alpha, solver=solver, tol=1e-10, **options)
    assert fit.converged
    assert fit.gap <= 1e-10 * fit.objective
    assert fit.objective == pytest.approx(reference.objective(fit.coef, fit.intercept), rel=1e-12)
    # CVXPY's point is feasible, but beside a distant bound it can be 1e-5 short of optimal.
    assert optimum * (1 - 1e-5) <= fit.objective <= optimum * (1 + 1e-9)
    for record in fit.history:
        assert not record.objective - record.gap > optimum * (1 + 1e-13)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(100))
def test_gap_bounds_the_error_at_any_distance(seed):
    X, y, alpha, options, reference, optimum = problem_for("auto", seed)
    solution = spl1.solve(X, y, alpha, tol=1e-10, **options)
    assert solution.converged
    rng = np.random.default_rng(seed)
    for distance in (1, 1e-1, 1e-2, 1e-4, 1e-6):
        noise = distance * rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.6)
        fit = spl1.solve(X, y, alpha, init=solution.coef + noise, max_iter=0, **options)
        objective = reference.objective(fit.coef, fit.intercept)
        assert fit.objective == pytest.approx(objective, rel=1e-10)
        assert objective - min(optimum, solution.objective) <= fit.gap + 1e-14 * objective
    if "bounds" not in options:  # a true bound is not enough: it must also be useful
        assert fit.gap < 1e-2 * fit.objective


def test_gap_of_the_null_model_by_hand():
    # The residual is scaled by alpha / alpha_max = 0.2, which leaves 0.8^2 of the loss as the gap.
    with pytest.warns(spl1.ConvergenceWarning):
        fit = spl1.solve(np.arange(4.0)[:, None], [1, 3, 5, 7], 0.5, max_iter=0)
    assert (fit.objective, fit.gap) == pytest.approx((2.5, 0.64 * 2.5))


def test_a_wild_start_leaves_no_rounding_behind():
    X, y = random_data(np.random.default_rng(0))
    fit = spl1.solve(X, y, 0.05, init=np.full(12, 1e12), tol=1e-10)
    objective = Reference(X, y, 0.05).objective(fit.coef, fit.intercept)
    assert fit.objective == pytest.approx(objective, rel=1e-13)


def test_collinear_unpenalised_columns_are_certified():
    rng = np.random.default_rng(0)
    one_hot = np.eye(4)[rng.integers(0, 4, 80)]
    X = np.c_[one_hot, one_hot[:, :1], rng.standard_normal((80, 5))]
    y = X @ rng.standard_normal(10) + rng.standard_normal(80) > 0
    options = {"loss": "logistic", "penalty_weights": np.r_[np.zeros(5), np.ones(5)]}
    fit = spl1.solve(X, y, 0.02, tol=1e-10, **options)
    assert fit.objective == pytest.approx(Reference(X, y, 0.02, **options).optimum(), rel=1e-7)


def test_without_a_penalty_there_is_no_gap(solver):
    X, y = random_data(np.random.default_rng(0))
    fit = spl1.solve(X, y, 0.0, solver=solver, tol=1e-9)
    expected = np.linalg.lstsq(np.c_[X.toarray(), np.ones(60)], y)[0]
    assert np.isnan(fit.gap)
    assert np.r_[fit.coef, fit.intercept] == pytest.approx(expected, abs=1e-6)
