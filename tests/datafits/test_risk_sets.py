"""Efron's ties and late entry, against sums over the risk sets that are written out in full."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import Reference, cox_loss, cox_terms, random_data
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from sklearn.model_selection import KFold

import spl1
from spl1._datafits.cox import cox_rows
from spl1.losses import Cox

EFRON = Cox("efron")
TIES = [Cox("breslow"), EFRON]
X, Y = random_data(np.random.default_rng(4), EFRON, 60, 8)
WEIGHTS = np.random.default_rng(4).integers(0, 4, 60) * 1.0


def draw(seed, rows):
    """Few or many distinct times, short or long intervals, and one or several strata."""
    rng = np.random.default_rng(seed)
    starts = rng.integers(0, [3, 8, 200][seed % 3], rows) * (rng.random(rows) < 0.8)
    times = starts + rng.integers(1, rng.choice([2, 5, 200]), rows)
    events = (rng.random(rows) < 0.7) | (np.arange(rows) == 0)
    strata = np.arange(rows) % rng.integers(1, 4)
    weights = np.r_[1, rng.choice([0, 0.3, 1, 2], rows - 1)]
    return rng, spl1.survival(times, events, starts if seed % 5 else None, strata), weights


def naive_derivatives(y, z, weights, loss):
    """The expected events, and the Hessian in z."""
    expected, hessian = np.zeros(len(z)), np.zeros((len(z), len(z)))
    for deaths, shares, _ in cox_terms(y, weights / weights.sum(), loss):
        p = shares * np.exp(np.minimum(z - z[shares > 0].max(), 0))
        p /= p.sum()
        expected += deaths * p
        hessian += deaths * (np.diag(p) - np.outer(p, p))
    return expected, hessian


@pytest.mark.parametrize("loss", TIES)
@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_the_loss_and_its_derivatives(loss, spread):
    for seed in range(15):
        rng, y, weights = draw(seed, 90)
        z, change = spread * rng.normal(size=90), rng.normal(size=90)
        likelihood, value = cox_rows(y, weights, None, 90, loss).likelihood(z)
        assert value == pytest.approx(cox_loss(y, z, weights, loss), rel=1e-12)
        expected, hessian = naive_derivatives(y, z, weights, loss)
        assert_allclose(likelihood.expected, expected, rtol=1e-11, atol=1e-140)
        product = expected * change - likelihood.coupling(change)
        assert_allclose(product, hessian @ change, atol=1e-13)


@pytest.mark.parametrize("loss", TIES)
def test_rows_of_vast_risk_leave_nothing_behind(loss):
    """A term that depends on the period alone changes nothing, however large it is."""
    rng, y, weights = draw(2, 90)
    y["start"] = y["time"] // 20 * 20 - 1
    y["time"] = y["start"] + 1 + y["time"] % 4
    rows, z = cox_rows(y, weights, None, 90, loss), rng.normal(size=90)
    plain, value = rows.likelihood(z)
    shifted, same = rows.likelihood(z + 40 * np.cos(y["start"]) * y["start"])
    assert same == pytest.approx(value, rel=1e-11)
    assert_allclose(shifted.expected, plain.expected, rtol=1e-10)


@pytest.mark.parametrize("loss", TIES)
@pytest.mark.parametrize("seed", range(10))
def test_the_gap_bounds_the_conjugate_for_any_change(loss, seed):
    rng, y, weights = draw(seed, 14)
    rows, z = cox_rows(y, weights, None, 14, loss), rng.normal(size=14)
    likelihood, value = rows.likelihood(z)
    expected, hessian = naive_derivatives(y, z, weights, loss)
    terms = list(cox_terms(y, weights / weights.sum(), loss))
    deaths, shares = (np.array([term[k] for term in terms]) for k in (0, 1))

    def gain(t, u):
        """loss(z + t) - loss(z) - u @ t, and its gradient."""
        risks = shares * np.exp(z + t)
        totals = risks.sum(axis=1)
        change = deaths @ np.log(totals / (shares @ np.exp(z))) - (rows.rows.y + u) @ t
        return change, deaths / totals @ risks - rows.rows.y - u

    for scale, size in itertools.product([0.2, 0.99, 1], [0, 0.02, 0.2, 0.6, 3]):
        change = size * rng.normal(size=14)
        bound = likelihood.fenchel_young_gap(scale, change if size else None)
        u = scale * (expected - rows.rows.y + hessian @ change)
        found = minimize(gain, 0 * z, (u,), jac=True, bounds=[(-40, 40)] * 14, tol=1e-14)
        assert -found.fun <= bound * (1 + 1e-9) + 1e-14
        if size <= 0.02:
            assert bound <= 100 * -found.fun + 1e-12
    assert likelihood.fenchel_young_gap(0.0) >= value - rows.least - 1e-12


@pytest.mark.parametrize("solver", ["auto", "oba", "pdncg"])
@pytest.mark.parametrize("form", [sp.csc_array, aslinearoperator])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_unpenalised_columns_against_cvxpy(solver, form):
    options = {"loss": EFRON, "sample_weight": WEIGHTS, "penalty_weights": np.arange(8) > 2}
    optimum = Reference(X, Y, 0.02, **options).optimum()
    for steps in 0, 1, 2, None:
        fit = spl1.solve(form(X), Y, 0.02, solver=solver, tol=1e-9, max_iter=steps, **options)
        assert fit.objective - fit.gap <= optimum * (1 + 1e-12)
    assert fit.converged
    assert fit.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"group_norm": "linf"}, {"group_l1": 0.5}])
def test_groups_are_fitted_by_block_descent(options, monkeypatch):
    monkeypatch.delattr("spl1.solvers._prox_newton.descent.ProximalGradient.sweep")
    options = {"loss": EFRON, "groups": np.arange(8) // 3, "sample_weight": WEIGHTS, **options}
    fit = spl1.solve(X, Y, 0.02, tol=1e-10, **options)
    assert fit.objective == pytest.approx(Reference(X, Y, 0.02, **options).optimum(), rel=1e-7)
    assert fit.n_iter < 10


@pytest.mark.parametrize("loss", TIES)
def test_splitting_a_row_into_intervals_changes_no_coefficient(loss):
    middle = (Y["start"].clip(min=Y["time"] - 1) + Y["time"]) / 2
    before = spl1.survival(middle, np.zeros(60), Y["start"], Y["stratum"])
    after = spl1.survival(Y["time"], Y["event"], middle, Y["stratum"])
    split = spl1.solve(sp.vstack([X, X]), np.r_[before, after], 0.01, loss=loss, tol=1e-12)
    assert_allclose(split.coef, spl1.solve(X, Y, 0.02, loss=loss, tol=1e-12).coef, atol=1e-5)


def test_the_concordance_compares_only_rows_at_risk():
    for seed in range(1, 5):
        rng, y, weights = draw(seed, 50)
        weights[1] = 1e20 * weights[1]  # which must leave no trace once it has gone
        x = rng.integers(0, 6, (50, 1)) * 1.0
        model = spl1.Lasso(0.0, loss=EFRON, bounds=(1, 1)).fit(x, y)
        known = (y["time"][:, None] < y["time"]) | (y["time"][:, None] == y["time"]) & ~y["event"]
        known &= (y["event"] * weights > 0)[:, None] & (y["start"] < y["time"][:, None])
        pairs = known * (y["stratum"][:, None] == y["stratum"]) * np.outer(weights, weights)
        right = (pairs * (1 + np.sign(x - x.T)) / 2).sum() / pairs.sum()
        assert model.score(x, y, weights) == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("scoring", [None, "concordance"])
def test_a_search_honours_ties_and_late_entry(scoring, tmp_path):
    options = {"loss": EFRON, "tol": 1e-12}
    search = spl1.LassoCV(alphas=[0.1, 0.02], cv=3, scoring=scoring, **options).fit(X, Y)

    def deviance(rows, z):
        ones = np.ones(len(rows))
        least = sum(deaths * np.log(total) for deaths, _, total in cox_terms(Y[rows], ones, EFRON))
        return cox_loss(Y[rows], z[rows], ones, EFRON) * len(rows) - least

    for k, (train, test) in enumerate(KFold(3).split(X)):
        model = spl1.Lasso(0.02, **options).fit(X[train], Y[train])
        z = X @ model.coef_
        score = (deviance(train, z) - deviance(np.arange(60), z)) / len(test)
        score = model.score(X[test], Y[test]) if scoring else score
        assert search.scores_[1, k] == pytest.approx(score, rel=1e-4)
    spl1.save(search, tmp_path / "model")
    assert spl1.load(tmp_path / "model").loss == pickle.loads(pickle.dumps(search)).loss == EFRON


def test_a_start_is_known_by_its_name_in_any_unit():
    _, y, _ = draw(1, 60)
    expected = spl1.solve(X, y, 0.02, loss=EFRON).objective
    frame = pd.DataFrame(y).assign(stratum=lambda frame: frame.stratum.map("site {}".format))
    days = {name: pd.to_timedelta(frame[name], unit="D") for name in ("start", "time")}
    dates = {name: pd.Timestamp("1960-01-01") + days[name] for name in days}
    renamed = frame.rename(columns={"time": "stop", "event": "status", "stratum": "site"})
    for form in (
        frame.assign(**days),
        spl1.survival(**frame.assign(**dates)),
        renamed[["start", "stop", "status", "site"]],
    ):
        assert spl1.solve(X, form, 0.02, loss=EFRON).objective == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spl1.survival([1, 2], [1, 0], [0, 2]), "row 1 of y has the start 2"),
        (lambda: spl1.survival([1, 2], [1, 0], [0, np.nan]), "start has a missing"),
        (lambda: spl1.survival([1, 2], [1, 0, 1]), "event has shape"),
        (lambda: spl1.survival([1, 2], [1, 0], stratum=["a", None]), "missing"),
        (lambda: spl1.survival([1, 2], [1, 0], stratum=["a", np.nan]), "missing|nan"),
        (lambda: spl1.survival([3, 2], [1, 2]), "status == 2"),
        (lambda: spl1.survival(np.array([1, 2], "m8[D]"), [1, 0], [0, 0]), "both durations"),
        (lambda: Cox("exact"), "'breslow' or 'efron'"),
        (lambda: spl1.SparseLogisticRegression(loss=EFRON).fit(X, Y["event"]), "loss must be"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("loss", TIES)
@pytest.mark.parametrize("shift", [0, 5000])
def test_survival_curves_are_breslows(loss, shift):
    rng, y, weights = draw(7, 60)
    sites = np.array(["b", "a", "c"])[np.arange(60) % 3]
    y = spl1.survival(y["time"], y["event"] & (sites != "c"), y["start"], sites)
    z, times = rng.normal(size=60), np.array([4, -1, 2.5, 1e9])
    baseline = cox_rows(y, weights, None, 60, loss).baseline_hazard(z + shift)
    hazards = np.zeros((60, 4))
    for dying in np.flatnonzero(y["event"] * weights):
        own, time = sites == sites[dying], y["time"][dying]
        at_risk = own & (y["start"] < time) & (time <= y["time"])
        hazards += np.outer(own, time <= times) * weights[dying] / (weights * at_risk @ np.exp(z))
    curves = np.exp(-np.exp(z)[:, None] * hazards)
    assert_allclose(baseline.survival(z + shift, times, pd.Series(sites)), curves, rtol=1e-10)
    assert_allclose(baseline.survival(z[:1] + shift, np.timedelta64(96, "h"), "b"), curves[:1, :1])
    for stratum, message in (None, "needs each row's"), ("d", "holds 'd'"), (sites[1:], "60 rows"):
        with pytest.raises(ValueError, match=message):
            baseline.survival(z, times, stratum)
