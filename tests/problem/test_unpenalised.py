"""The certificate where columns have no penalty, or where rounding could hide the answer.

Hard problems are made from easy ones by changes of variables that are exact in floating point. So
their optimum is known: it is the easy problem's.
"""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from reference import Reference, examples
from scipy import optimize, special
from scipy.sparse.linalg import aslinearoperator

import spl1
from spl1.solvers._registry import SOLVERS

LOSSES = ["squared", "logistic", "probit", "poisson", "multinomial"]
FORMS = [np.array, sp.csr_array, aslinearoperator]
ALPHA = 0.02
may_warn = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def sixteenths(rng, *shape):
    return np.round(16 * rng.standard_normal(shape)) / 16


def targets(rng, loss, z):
    if loss == "squared":
        return z + sixteenths(rng, len(z)) / 4
    if loss == "poisson":
        return rng.poisson(np.exp(z.clip(-3, 2)))
    return np.digitize(z + rng.logistic(size=len(z)), [-1, 1] if loss == "multinomial" else [0])


def optimum_of(X, y, loss, weights, alpha=ALPHA):
    if loss != "multinomial":
        return Reference(X, y, alpha, loss, penalty_weights=weights).optimum()
    A = np.c_[X, np.ones(len(y))]
    costs = np.tile(alpha * np.r_[weights, 0], 6)

    def objective(parts):  # of the coefficients' positive and negative parts
        log_p = special.log_softmax(A @ np.subtract(*parts.reshape(2, 3, -1)).T, axis=1)
        gradient = ((np.exp(log_p) - np.eye(3)[y]).T @ A).ravel() / len(y)
        value = costs @ parts - log_p[np.arange(len(y)), y].mean()
        return value, costs + np.r_[gradient, -gradient]

    limits = {"bounds": optimize.Bounds(0), "options": {"ftol": 0, "gtol": 1e-10}}
    return optimize.minimize(objective, 0 * costs, jac=True, method="L-BFGS-B", **limits).fun


def assert_honest(fit, optimum):
    assert fit.objective - optimum <= fit.gap + 1e-12 * optimum
    assert not fit.converged or fit.objective == pytest.approx(optimum, rel=1.001e-4)


@cache
def easy(loss, seed):
    """Three free columns and three others, one of which may nearly repeat a free one."""
    rng = np.random.default_rng(seed)
    X = sixteenths(rng, 80, 6)
    if seed % 2:
        X[:, 3] = X[:, 1] + X[:, 3] / 16
    y = targets(rng, loss, X @ [0.5, 1, -0.5, 0, 0.5, 0])
    return X, y, optimum_of(X, y, loss, np.r_[0, 0, 0, 1, 1, 1])


@may_warn
@examples(40)
@given(st.integers(0, 2**32))
@example(64)
@example(49182)
def test_the_gap_never_lies_on_a_block_that_is_nearly_singular(seed):
    rng = np.random.default_rng(seed)
    loss = rng.choice(LOSSES)
    X, y, optimum = easy(loss, int(rng.integers(4)))
    X = X.copy()
    closeness = rng.integers(44)
    X[:, 1] = X[:, 0] + X[:, 1] / 2.0**closeness
    X[:, :3] += 2.0 ** rng.integers(45 - closeness)
    X[:, :3] *= 2.0 ** rng.integers(-50, 50, 3) if rng.random() < 0.4 else 1
    form = rng.choice(FORMS)
    options = {"loss": loss, "penalty_weights": [0, 0, 0, 1, 1, 1]}
    extra = rng.choice(["bounds", "groups", "", ""])
    if extra == "bounds":
        options["bounds"] = np.r_[np.full(3, -np.inf), -9, -9, -9], np.inf
    elif extra == "groups" and loss != "multinomial":
        options |= {"groups": [0, 0, 0, 1, 2, 3], "penalty_weights": [0, 1, 1, 1]}
    needs = {extra, f"the {loss} loss", "a LinearOperator" if form is aslinearoperator else ""}
    able = [kind._name for kind in SOLVERS if needs & SOLVERS[0]._takes <= kind._takes]
    fit = spl1.solve(form(X), y, ALPHA, solver=rng.choice(able), max_iter=8, **options)
    assert_honest(fit, optimum)
    assert not any(record.objective - record.gap > optimum * (1 + 1e-12) for record in fit.history)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", FORMS)
def test_correlated_columns_in_their_own_units_are_solved(loss, form):
    X, y, optimum = easy(loss, 0)
    X = np.c_[X[:, 0] + 2000, 64 * (X[:, 0] + X[:, 1] / 32), X[:, 2] / 1024, X[:, 3:]]
    fit = spl1.solve(form(X), y, ALPHA, loss=loss, penalty_weights=[0, 0, 0, 1, 1, 1], tol=1e-8)
    assert fit.objective == pytest.approx(optimum, rel=1e-7)


def dependent_blocks(rng, rows):
    """In each, the last column follows from the others and the intercept, to rounding."""
    year = rng.integers(-15, 15, rows)
    celsius = rng.standard_normal(rows)
    return {
        "indicators": np.eye(5)[rng.integers(0, 5, rows)],
        "shares": rng.dirichlet(np.ones(3), rows),
        "age": np.c_[year / 8, 2024 - year],
        "fahrenheit": np.c_[celsius, 1.8 * celsius + 32],
        "constant": np.c_[celsius, np.full(rows, 0.1)],
    }


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
@pytest.mark.parametrize("name", ["indicators", "shares", "age", "fahrenheit", "constant"])
def test_a_redundant_column_costs_no_accuracy(loss, name):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((200, 2)), dependent_blocks(rng, 200)[name]]
    y = targets(rng, loss, X[:, 0] + X[:, 2])
    weights = np.r_[1, 1, np.zeros(X.shape[1] - 2)]
    optimum = optimum_of(X[:, :-1], y, loss, weights[:-1])
    for form in FORMS:
        fit = spl1.solve(form(X), y, ALPHA, loss=loss, penalty_weights=weights, tol=1e-9)
        assert fit.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_a_large_columns_rounding_does_not_spoil_the_proof_for_its_small_twin(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_normal((200, 2)), dependent_blocks(rng, 200)["age"]]
    y = targets(rng, "multinomial", X[:, 0] + X[:, 2])
    fit = spl1.solve(X, y, ALPHA, loss="multinomial", penalty_weights=[1, 1, 0, 0], tol=1e-9)
    assert np.abs(fit.coef).max() < 10
    assert all(record.gap < record.objective for record in fit.history[1:])


def test_indicators_of_many_rows_and_more_levels_than_are_factorised():
    rng = np.random.default_rng(0)
    for levels in (3, 1100):
        level = np.arange(33_000) % levels
        y = np.sin(level) + rng.standard_normal(len(level))
        X = sp.csc_array((np.ones(len(y)), (np.arange(len(y)), level)))
        fit = spl1.solve(X, y, 1.0, penalty_weights=np.zeros(levels), tol=1e-9)
        means = np.bincount(level, y) / np.bincount(level)
        assert fit.objective == pytest.approx(np.mean((y - means[level]) ** 2) / 2, rel=1e-9)


def twins():
    """Two nearly equal columns, whose difference alone explains y, and a column of noise."""
    a, signal, noise, other = sixteenths(np.random.default_rng(0), 4, 200)
    known = np.c_[np.ones(200), a]
    y = signal + noise / 10
    y -= known @ np.linalg.lstsq(known, y)[0]
    optimum = np.linalg.lstsq(np.c_[known, signal], y)[1][0] / 400
    return np.c_[a, a + signal / 256, other], y, optimum


@may_warn
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("exponent", [0, 20, 30, 34, 37, 40])
def test_twins_far_from_zero(form, exponent):
    X, y, optimum = twins()
    X[:, :2] += 2.0**exponent
    fit = spl1.solve(form(X), y, 1.0, penalty_weights=[0, 0, 1], max_iter=20)
    assert_honest(fit, optimum)
    assert fit.converged or exponent > 20


@may_warn
@pytest.mark.parametrize("exponent", [18, 21, 24])
def test_a_gap_that_is_exact_but_for_rounding_still_bounds_the_error(exponent):
    """With one free column, the squared loss's gap has nothing spare to cover what is neglected."""
    signal, y = sixteenths(np.random.default_rng(0), 2, 200)
    slope = np.polyfit(signal, y, 1)[0]
    X = signal[:, None] + 2.0**exponent
    for distance in np.geomspace(1e-4, 1e-2, 30):
        fit = spl1.solve(X, y, 1.0, penalty_weights=[0], init=[slope + distance], max_iter=0)
        assert fit.gap >= signal.var() * distance**2 / 2


@pytest.mark.parametrize("form", FORMS)
def test_a_vast_row_of_weight_zero_drowns_no_gradient(form):
    X, y, optimum = twins()
    options = {"penalty_weights": [0, 0, 1], "sample_weight": np.r_[np.ones(200), 0]}
    fit = spl1.solve(form(np.r_[X, [[1e14, 1e14, 0]]]), np.r_[y, 0], 1.0, **options)
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_free_column_of_an_operator_in_any_unit(unit):
    signal, other, noise = np.random.default_rng(0).standard_normal((3, 200))
    y = signal + noise / 10
    X = aslinearoperator(np.c_[unit * signal, other])
    fit = spl1.solve(X, y, 1.0, penalty_weights=[0, 1])
    assert fit.objective == pytest.approx(np.polyfit(signal, y, 1, full=True)[1][0] / 400, 1e-4)


@may_warn
@pytest.mark.parametrize("exponent", [30, 32, 34])
def test_a_drowned_column_could_take_over_from_a_penalised_copy(exponent):
    signal, noise = sixteenths(np.random.default_rng(0), 2, 200)
    y = signal + noise / 16
    start = spl1.solve(signal[:, None], y, 1e-6, tol=1e-10).coef[0]
    X = np.c_[signal + 2.0**exponent, signal]
    fit = spl1.solve(X, y, 1e-6, penalty_weights=[0, 1], init=[0, start], max_iter=0)
    assert_honest(fit, np.polyfit(signal, y, 1, full=True)[1][0] / 400)


@may_warn
@pytest.mark.parametrize("loss", LOSSES[:4])
@pytest.mark.parametrize("exponent", [4, 20, 40, 47])
@pytest.mark.parametrize("column", [False, True])
def test_a_vast_offset_that_the_model_can_cancel(loss, exponent, column):
    X, y, optimum = easy(loss, 0)
    offset = 2.0**exponent * (X[:, 0] if column else np.ones(80))
    options = {"loss": loss, "penalty_weights": [0, 0, 0, 1, 1, 1], "offset": offset}
    fit = spl1.solve(X, y, ALPHA, max_iter=60 if exponent < 40 else 15, **options)
    assert_honest(fit, optimum)
    assert fit.converged or exponent > (20 if loss == "squared" else 4)


@may_warn
@pytest.mark.parametrize("exponent", [20, 30, 40, 47])
def test_a_vast_signal_does_not_excuse_a_poor_fit(solver, exponent):
    X, y, optimum = easy("squared", 0)
    options = {"penalty_weights": [0, 0, 0, 1, 1, 1], "solver": solver, "max_iter": 30}
    fit = spl1.solve(X, y + 2.0**exponent * X[:, 0], ALPHA, **options)
    assert_honest(fit, optimum)
    assert fit.converged or exponent > 30 or solver != "auto"


def test_a_vast_null_objective_does_not_excuse_a_loss_of_the_callers():
    class Counts(spl1.losses.Loss):
        def value(self, y, z):
            return np.exp(z) - y * z + special.xlogy(y, y) - y

        def derivative(self, y, z):
            return np.exp(z) - y

        def curvature(self, y, z):
            return np.exp(z)

        def conjugate(self, y, u):
            entropy = special.xlogy(y + u, y + u) - u - special.xlogy(y, y)
            return np.where(y + u < 0, np.inf, entropy)

    rng = np.random.default_rng(0)
    X = rng.random((200, 5))
    y = rng.poisson(np.exp(X[:, 1]))
    options = {"offset": 70 * X[:, 0], "fit_intercept": False}
    fit = spl1.solve(X, y, 1e-3, loss=Counts(), **options)
    optimum = Reference(X, y, 1e-3, "poisson", **options).optimum()
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("loss", LOSSES[1:4])
def test_a_column_that_separates_its_rows_takes_them_out_of_the_problem(loss):
    X, y, _ = easy(loss, 0)
    rare = (y == 0) & (np.arange(80) < 20)
    optimum = optimum_of(X[~rare], y[~rare], loss, np.ones(6), ALPHA / np.mean(~rare))
    weights = np.r_[0, np.ones(6)]
    fit = spl1.solve(np.c_[rare, X], y, ALPHA, loss=loss, penalty_weights=weights, tol=1e-10)
    assert fit.objective == pytest.approx(optimum * np.mean(~rare), rel=1e-7)


@pytest.mark.parametrize("free", [3, 48])
def test_a_perfect_fit_converges(solver, free):
    X = np.random.default_rng(0).standard_normal((20, 50)) + 2
    weights = np.arange(50) >= free
    fit = spl1.solve(X, X[:, :3] @ [1, -2, 0.3] + 0.1, 0.1, penalty_weights=weights, solver=solver)
    assert fit.converged
    assert fit.objective < 1e-24
