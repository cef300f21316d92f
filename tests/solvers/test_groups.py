"""The default solver's block descent, for both group norms and for one or many outputs."""

import numpy as np
import pytest
import scipy.sparse as sp
from datafits.test_multinomial import MultinomialReference
from reference import Reference, naive_bounds
from threadpoolctl import threadpool_limits

import spl1

each_norm = pytest.mark.parametrize("norm", ["l2", "linf"])
each_model = pytest.mark.parametrize(
    ("loss", "outputs"),
    [("squared", 1), ("logistic", 1), ("squared", 3), ("logistic", 3), ("multinomial", 3)],
)
GROUPS = np.arange(20) % 5


def targets_for(X, loss, outputs):
    rng = np.random.default_rng(1)
    X = X.toarray() if sp.issparse(X) else X
    z = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-300) @ rng.normal(size=(X.shape[1], outputs))
    z *= 2 / z.std(axis=0)
    if loss == "multinomial":
        return np.r_[np.arange(outputs), np.argmax(z + rng.gumbel(size=z.shape), axis=1)[outputs:]]
    y = z + rng.logistic(size=z.shape)
    return (y if loss == "squared" else 1.0 * (y > np.median(y, axis=0))).squeeze()


def solve(X, y, loss, groups, norm, ratio=0.02, tol=1e-4, **options):
    options |= {"loss": loss, "groups": groups, "group_norm": norm}
    return spl1.solve(X, y, ratio * spl1.alpha_max(X, y, **options), tol=tol, **options)


def check_solved(X, y, fit, groups, norm, steps, tol=1e-4):
    objective = naive_bounds(X, y, fit, None, groups, norm)[0]
    # A naive dual point is not repaired, so it needs better coefficients to give as good a bound.
    options = {"loss": fit.loss, "groups": groups, "group_norm": norm, "init": fit}
    finer = spl1.solve(X, y, fit.alpha, tol=max(tol / 1000, min(tol, 1e-9)), **options)
    lower_bound = naive_bounds(X, y, finer, None, groups, norm)[1]
    assert fit.objective == pytest.approx(objective, rel=1e-9)
    assert objective - lower_bound <= 2 * tol * objective
    assert fit.n_iter <= steps


def hard_designs():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(2, 101, 20))
    return {
        "scales within groups": X * 10 ** rng.uniform(-4, 4, 20),
        "scales between groups": X * 10 ** rng.uniform(-3, 3, 5)[GROUPS],
        "near copies within groups": X[:, GROUPS] + 1e-3 * noise,
        "copies within groups": X[:, GROUPS],
        "near copies between groups": X[:, np.arange(20) // 5] + 1e-2 * noise,
        "indicators": sp.csr_array(
            1.0 * (rng.integers(0, 4, X.shape)[:, GROUPS] == np.arange(20) // 5)
        ),
        "powers": rng.uniform(1, 10, X.shape)[:, GROUPS] ** (1 + np.arange(20) // 5),
        "far from zero": X + 1e4,
        "a constant group": np.where(GROUPS == 1, 3.0, X),
    }


DESIGNS = hard_designs()
SPARSE = sp.csr_array(
    DESIGNS["a constant group"] * (np.random.default_rng(2).random((101, 20)) < 0.2)
)


@each_norm
@each_model
@pytest.mark.parametrize("name", DESIGNS)
def test_hard_designs(name, loss, outputs, norm):
    X = DESIGNS[name]
    y = targets_for(X, loss, outputs)
    check_solved(X, y, solve(X, y, loss, GROUPS, norm), GROUPS, norm, steps=25)


@each_norm
@each_model
def test_empty_columns_and_groups_stay_at_zero(loss, outputs, norm):
    filled = (GROUPS != 2) & (np.arange(20) > 1)
    X = sp.csr_array(SPARSE.toarray() * filled)
    y = targets_for(X, loss, outputs)
    fit = solve(X, y, loss, GROUPS, norm)
    check_solved(X, y, fit, GROUPS, norm, steps=15)
    assert not fit.coef[..., ~filled].any()


@each_model
@pytest.mark.parametrize(("norm", "ratio"), [("l2", 0.01), ("linf", 0.3)])
def test_one_huge_group(loss, outputs, norm, ratio):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.normal(size=(150, 400)) * (rng.random((150, 400)) < 0.05))
    y = targets_for(X, loss, outputs)
    groups = np.maximum(np.arange(400), 390)
    check_solved(X, y, solve(X, y, loss, groups, norm, ratio), groups, norm, steps=25)


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
@pytest.mark.parametrize(("rows", "outputs"), [(3, 2), (7, 7), (33, 8), (61, 9), (101, 33)])
def test_outputs_that_do_not_fill_a_vector(loss, rows, outputs):
    X = DESIGNS["a constant group"][:rows]
    y = targets_for(X, loss, outputs)
    groups = np.arange(20)
    check_solved(X, y, solve(X, y, loss, groups, "l2", 0.1), groups, "l2", steps=15)


@each_norm
@each_model
@pytest.mark.parametrize("tol", [0.3, 1e-11])
def test_loose_and_tight_tolerances(loss, outputs, norm, tol):
    y = targets_for(SPARSE, loss, outputs)
    fit = solve(SPARSE, y, loss, GROUPS, norm, tol=tol)
    assert fit.gap <= tol * fit.objective
    check_solved(SPARSE, y, fit, GROUPS, norm, steps=25, tol=max(tol, 1e-8))


@each_norm
@each_model
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_change_no_answer(loss, outputs, norm, unit):
    y = targets_for(SPARSE, loss, outputs)
    usual = solve(SPARSE, y, loss, GROUPS, norm, tol=1e-7)
    fit = solve(SPARSE * unit, y, loss, GROUPS, norm)
    assert fit.objective == pytest.approx(usual.objective, rel=1e-4)
    assert fit.n_iter <= 15
    if loss == "squared":
        fit = solve(SPARSE, y * unit, loss, GROUPS, norm)
        assert fit.objective / unit**2 == pytest.approx(usual.objective, rel=1e-4)
        assert fit.n_iter <= 15


OPTIONS = {
    "elastic net": {"l1_ratio": 0.3},
    "an unpenalised group": {"penalty_weights": np.array([1, 0, 2, 0.5, 1])},
    "no intercept": {"fit_intercept": False},
    "row weights": {"sample_weight": 10 ** (3 * np.cos(np.arange(101))) * (np.arange(101) % 9 > 0)},
    "offsets": {"offset": 2 * np.sin(np.arange(303)).reshape(101, 3)},
}


@each_norm
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
@pytest.mark.parametrize("name", OPTIONS)
def test_options_against_cvxpy(name, loss, norm):
    options = {"groups": GROUPS, "group_norm": norm, **OPTIONS[name]}
    if loss == "multinomial":
        y = targets_for(SPARSE, loss, 3)
        reference = MultinomialReference(SPARSE, y, 0.02, **options)
    else:
        y = targets_for(SPARSE, loss, 1)
        if "offset" in options:
            options["offset"] = options["offset"][:, 0]
        reference = Reference(SPARSE, y, 0.02, loss, **options)
    fit = spl1.solve(SPARSE, y, 0.02, loss=loss, **options)
    assert fit.objective == pytest.approx(reference.objective(fit.coef, fit.intercept), rel=1e-10)
    assert fit.objective - reference.optimum() <= fit.gap + 1e-12
    assert fit.n_iter <= 20


@each_model
@pytest.mark.usefixtures("threaded")
def test_two_threads_give_the_same_bits_each_time(loss, outputs):
    y = targets_for(SPARSE, loss, outputs)
    with threadpool_limits(2):
        first, second = (solve(SPARSE, y, loss, GROUPS, "l2") for _ in range(2))
    check_solved(SPARSE, y, first, GROUPS, "l2", steps=15)
    assert np.array_equal(first.coef, second.coef)
