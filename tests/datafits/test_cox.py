"""The Cox model, against sums over its risk sets that are written out in full."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import Reference, cox_loss, random_data, risk_sets
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from sklearn.model_selection import KFold

import spl1
from spl1._datafits.cox import cox_rows

RNG = np.random.default_rng(0)
X = random_data(RNG, "squared", 60, 8)[0]
TIMES = RNG.exponential(np.exp(-X @ RNG.normal(size=8) / 2)).round(1)
EVENTS = RNG.random(60) < 0.7
Y = np.c_[TIMES, EVENTS]
STRATIFIED = np.c_[Y, np.arange(60) % 3]
WEIGHTS = RNG.integers(0, 4, 60) * 1.0


def fit(y=Y, X=X, alpha=0.02, **options):
    return spl1.solve(X, y, alpha, **{"loss": "cox", "tol": 1e-10, **options})


def test_two_rows_by_hand():
    # The loss is log(1 + exp(-w)) / 2, whose slope is -alpha where 1 + exp(w) = 1 / (2 alpha).
    assert_allclose(fit([[1, 1], [2, 0]], [[1.0], [0.0]], 0.1).coef, np.log(4), rtol=1e-5)


@pytest.mark.parametrize("y", [Y, STRATIFIED])
@pytest.mark.parametrize("spread", [1, 1000])
def test_the_loss_and_its_derivatives(y, spread):
    rng = np.random.default_rng(1)
    z, direction = spread * rng.normal(size=60), rng.normal(size=60)
    likelihood, value = cox_rows(y, WEIGHTS, None, 60).likelihood(z)
    assert value == pytest.approx(cox_loss(y, z, WEIGHTS), rel=1e-13)
    expected, coupled = np.zeros((2, 60))
    for deaths, rows in risk_sets(y, WEIGHTS / WEIGHTS.sum()):
        p = np.zeros(60)
        p[rows] = WEIGHTS[rows] * np.exp(z[rows] - z[rows].max())
        p /= p.sum()
        expected += deaths * p
        coupled += deaths * p * (p @ direction)
    assert_allclose(likelihood.expected, expected, atol=1e-14)
    assert_allclose(likelihood.coupling(direction), coupled, atol=1e-14)


@pytest.mark.parametrize("y", [Y[:15], STRATIFIED[:15]])
@pytest.mark.parametrize("scale", [0.3, 0.99])
def test_the_conjugate_is_exact(y, scale):
    rows = cox_rows(y, None, None, 15)
    z = np.random.default_rng(2).normal(size=15)
    likelihood, value = rows.likelihood(z)
    gradient = likelihood.expected - rows.rows.y
    u = scale * gradient
    best = minimize(lambda t: cox_loss(y, t, np.ones(15)) - u @ t, z, tol=1e-9)
    gap = likelihood.fenchel_young_gap(scale)
    assert gap == pytest.approx(value - u @ z - best.fun, rel=1e-5)
    assert likelihood.fenchel_young_gap(-scale) == np.inf


@pytest.mark.parametrize("solver", ["auto", "oba", "pdncg"])
@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_array.toarray, aslinearoperator])
def test_it_matches_cvxpy(solver, form):
    options = {"sample_weight": WEIGHTS, "offset": TIMES / 3}
    options["penalty_weights"] = np.arange(8) > 0
    found = fit(STRATIFIED, form(X), solver=solver, tol=1e-8, **options)
    optimum = Reference(X, STRATIFIED, 0.02, "cox", **options).optimum()
    assert found.objective == pytest.approx(optimum, rel=1e-7)
    assert found.intercept == 0


@pytest.mark.parametrize("unit", [1e-300, 1e-3, 1e300])
def test_the_scale_of_the_weights_changes_no_coefficient(unit):
    plain, scaled = fit(sample_weight=WEIGHTS), fit(sample_weight=WEIGHTS * unit, tol=1e-12)
    assert_allclose(scaled.coef, plain.coef, atol=1e-4)
    assert scaled.explained == pytest.approx(plain.explained, abs=1e-6)


def test_a_wide_model_that_nearly_orders_its_rows_converges():
    rng = np.random.default_rng(3)
    wide = rng.normal(size=(50, 200)) + 100
    y = np.c_[rng.exponential(np.exp(wide[:, 0] - 100)), np.ones(50)]
    models = spl1.path(wide, y, 10, loss="cox", min_ratio=1e-3)
    assert models.converged.all()
    assert models.explained[0] == pytest.approx(0, abs=1e-12)
    assert models.explained[-1] > 0.9


def test_every_form_of_y_gives_the_same_fit():
    records = np.rec.fromarrays([EVENTS, TIMES], names="status,days")
    for y in (records, records[["days", "status"]], Y.tolist(), pd.DataFrame(records)):
        assert fit(y).objective == fit().objective
    frame = pd.DataFrame({"t": TIMES, "e": EVENTS, "site": list("abc") * 20})
    assert fit(frame).objective == fit(STRATIFIED).objective
    assert spl1.Lasso(0.02, loss="cox", tol=1e-10).fit(X, frame).objective_ == fit(frame).objective


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIMES, r"\(time, event\).*shape \(60,\)"),
        (np.c_[Y, Y], "shape"),
        (Y[:, ::-1], "its events hold"),
        (np.c_[0 * TIMES, Y], "its events hold"),
        (np.c_[TIMES, 0 * TIMES], "no event"),
        (np.c_[TIMES + np.nan, EVENTS], "NaN"),
        (Y[:-1], "60 rows"),
        (sp.csr_array(Y), "dense"),
    ],
)
def test_bad_targets_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        fit(y)
    with pytest.raises(ValueError, match=message):
        spl1.Lasso(0.1, loss="cox").fit(X, y)


@pytest.mark.parametrize("y", [Y, STRATIFIED])
def test_the_score_is_harrells_concordance(y):
    model = spl1.Lasso(0.2, loss="cox").fit(X, y)
    risk = model.predict(X)
    assert_allclose(risk, np.exp(X @ model.coef_))
    total = concordant = 0
    for i, j in itertools.permutations(range(60), 2):
        first = EVENTS[i] and (TIMES[i] < TIMES[j] or (TIMES[i] == TIMES[j] and not EVENTS[j]))
        if first and np.array_equal(y[i, 2:], y[j, 2:]):
            total += WEIGHTS[i] * WEIGHTS[j]
            concordant += WEIGHTS[i] * WEIGHTS[j] * (1 + np.sign(risk[i] - risk[j])) / 2
    assert model.score(X, y, WEIGHTS) == pytest.approx(concordant / total)


@pytest.mark.parametrize("scoring", [None, "concordance"])
def test_a_search_scores_the_folds_as_separate_fits_would(scoring):
    options = {"loss": "cox", "tol": 1e-12}
    offset = TIMES / 3
    search = spl1.LassoCV(alphas=[0.1, 0.02], cv=3, scoring=scoring, **options)
    search.fit(X, STRATIFIED, WEIGHTS, offset=offset)

    def deviance(rows, z):
        y, weights = STRATIFIED[rows], WEIGHTS[rows]
        saturated = sum(deaths * np.log(deaths) for deaths, _ in risk_sets(y, weights))
        return cox_loss(y, z[rows], weights) * weights.sum() - saturated

    for k, (train, test) in enumerate(KFold(3).split(X)):
        model = spl1.Lasso(0.02, **options)
        model.fit(X[train], STRATIFIED[train], WEIGHTS[train], offset=offset[train])
        z = X @ model.coef_ + offset
        score = (deviance(train, z) - deviance(np.arange(60), z)) / WEIGHTS[test].sum()
        if scoring:
            score = model.score(X[test], STRATIFIED[test], WEIGHTS[test], offset=offset[test])
        assert search.scores_[1, k] == pytest.approx(score, rel=1e-4)


def test_a_fold_that_leaves_no_event_to_train_on_is_passed_over():
    y = np.c_[TIMES, np.arange(60) < 12]
    search = spl1.LassoCV(loss="cox", alphas=3).fit(X, y)
    assert np.isnan(search.scores_[:, 0]).all()
    assert np.isfinite(search.scores_[:, 1:]).all()
