"""The shortcuts for small, tall and wide paths."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import Reference, random_data
from sklearn.exceptions import ConvergenceWarning

import spl1
from spl1._driver import loop
from spl1._fit import look_ahead
from spl1._kernels.runtime import routes
from spl1.solvers._base import Run

RNG = np.random.default_rng(0)
OPTIONS = {
    "plain": lambda n, p: {},
    "no intercept": lambda n, p: {"fit_intercept": False},
    "ridge": lambda n, p: {"l1_ratio": 0.3},
    "standardize": lambda n, p: {"standardize": True},
    "bounds": lambda n, p: {"bounds": (-0.2, 0.1)},
    "weights": lambda n, p: {"sample_weight": np.arange(n) % 4, "offset": np.sin(np.arange(n))},
    "penalty weights": lambda n, p: {"penalty_weights": 1 + np.arange(p) % 3},
    "groups": lambda n, p: {"groups": np.arange(p) // 3},
}


def counts(path, name):
    """For each fit, the largest of this count in its history."""
    return np.array([max(record.counts.get(name, 0) for record in fit.history) for fit in path])


def assert_certified(path, X, y, tol, **options):
    """Against the objective in NumPy, and against fits to one alpha, which take no shortcut."""
    for fit in path[::4]:
        objective = Reference(X, y, fit.alpha, **options).objective(fit.coef, fit.intercept)
        optimum = spl1.solve(X, y, fit.alpha, tol=1e-10, **options).objective
        assert fit.objective == pytest.approx(objective, rel=1e-9)
        assert objective - optimum <= fit.gap + 1e-12 * optimum
        assert fit.gap <= tol * fit.objective
        assert [record.iteration for record in fit.history] == list(range(fit.n_iter + 1))
    assert not path[0].coef.any()


def tall(rows=3000, columns=18, noise=1.0):
    rng = np.random.default_rng(1)
    X = (rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)) + 5) * 1.5
    return X, X[:, :6] @ rng.standard_normal(6) + noise * rng.standard_normal(rows) + 40


@pytest.mark.parametrize("tol", [0.1, 1e-4])
@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "groups"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_small_path_is_certified_in_one_batch(container, loss, name, tol):
    X, y = random_data(np.random.default_rng(2), loss)
    X = container(X.toarray() if sp.issparse(X) else X)
    options = {"loss": loss, **OPTIONS[name](*X.shape)}
    path = spl1.path(X, y, alphas=17, tol=tol, **options)
    assert counts(path, "small_path")[:4].all()
    assert_certified(path, X, y, tol, **options)
    before = Reference(X, y, path.alphas[3], **options).objective(path[2].coef, path[2].intercept)
    assert path[3].history[0].objective == pytest.approx(before)


def test_a_small_path_goes_on_with_newton_steps_where_it_is_ill_conditioned():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 1)) + 1e-2 * rng.standard_normal((50, 10))
    y = (X - X.mean(axis=1)[:, None]) @ rng.standard_normal(10) + 0.1 * X[:, 0]
    path = spl1.path(X, y, min_ratio=1e-5)
    assert 0 < counts(path, "small_path").sum() < 100
    assert_certified(path, X, y, 1e-4)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, np.float32])
def test_tall_least_squares_uses_its_gram_matrix(layout, name):
    X, y = tall()
    X = layout(X)
    options = OPTIONS[name](*X.shape)
    path = spl1.path(X, y, alphas=9, tol=1e-6, **options)
    assert counts(path, "gram_matrix").all()
    assert_certified(path, X.astype(float), y, 1e-6, **options)


def test_the_gram_matrix_may_be_singular_and_ignores_rows_of_no_weight():
    X, y = tall()
    X[:, 3] = X[:, 2]
    X[:, 4] = 0
    weights = np.arange(len(y)) % 2
    wild = np.where(weights[:, None], X, 1e140)
    path = spl1.path(wild, y, alphas=9, sample_weight=weights)
    assert counts(path, "gram_matrix").all()
    assert_certified(path, X, y, 1e-4, sample_weight=weights)


def test_a_near_perfect_fit_goes_back_to_the_rows():
    X, y = tall(noise=1e-9)
    path = spl1.path(X, y, alphas=21, min_ratio=1e-10, tol=1e-2)
    fit = path[-1]
    objective = Reference(X, y, fit.alpha).objective(fit.coef, fit.intercept)
    assert path.converged.all()
    assert fit.objective == pytest.approx(objective, rel=1e-9, abs=0)


def test_a_path_on_the_gram_matrix_keeps_its_fits_when_time_runs_out(monkeypatch):
    X, y = tall()
    alphas = np.geomspace(4, 0.1, 20)
    now, certify = [0.0], loop.certify

    def slow_at_one_alpha(problem, point):
        now[0] += 100 * (problem.penalty.alpha == alphas[10])
        return certify(problem, point)

    monkeypatch.setattr(loop, "certify", slow_at_one_alpha)
    monkeypatch.setattr(Run, "expired", lambda run: now[0] > 0)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        path = spl1.path(X, y, alphas, tol=1e-6, max_time=100)
    assert path.converged.tolist() == [True] * 10 + [False]


def test_a_search_on_tall_data_scores_as_it_does_step_by_step():
    X, y = tall()
    quick = spl1.LassoCV(tol=1e-8).fit(X, y)
    with routes.forced(gram_matrix=False, small_path=False):
        plain = spl1.LassoCV(tol=1e-8).fit(X, y)
    assert_allclose(quick.scores_[:20], plain.scores_[:20], rtol=1e-4)


GROUPED = {
    "linf": {"group_norm": "linf"},
    "sparse group": {"group_l1": 0.4},
    "bounded groups": {"bounds": (-0.05, 0.2), "l1_ratio": 0.8},
}


@pytest.mark.parametrize("tol", [0.03, 1e-4])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("name", [*OPTIONS, *GROUPED])
def test_quick_guesses_on_wide_data_are_certified(name, loss, tol):
    X, y = random_data(np.random.default_rng(1), loss, rows=40, columns=600, density=1)
    X = X.toarray() if sp.issparse(X) else X
    options = OPTIONS.get(name, OPTIONS["groups"])(*X.shape) | GROUPED.get(name, {})
    with routes.forced(look_ahead=True, small_path=False):
        path = spl1.path(X, y, 26, min_ratio=0.1, loss=loss, tol=tol, **options)
    assert counts(path, "steps_ahead").any()
    assert counts(path, "followed").any() == (loss == "squared" or "groups" not in options)
    assert_certified(path, X, y, tol, loss=loss, **options)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "probit"])
@pytest.mark.parametrize("name", OPTIONS)
def test_a_tall_path_writes_its_hessians_out(name, loss):
    X, y = random_data(np.random.default_rng(2), loss, rows=600, columns=12)
    options = OPTIONS[name](*X.shape)
    path = spl1.path(X, y, 30, loss=loss, tol=1e-6, **options)
    assert counts(path, "dense_hessians").any()
    assert_certified(path, X, y, 1e-6, loss=loss, **options)


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("dense_hessian", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("name", OPTIONS)
def test_a_path_builds_its_models_at_forecasts(name, loss, dense_hessian):
    X, y = random_data(np.random.default_rng(5), loss, rows=300, columns=60, density=0.2)
    options = {"loss": loss, **OPTIONS[name](*X.shape)}
    with routes.forced(small_path=False, dense_hessian=dense_hessian):
        path = spl1.path(X, y, 25, min_ratio=0.03, **options)
        with routes.forced(forecast=False):
            plain = spl1.path(X, y, 25, min_ratio=0.03, **options)
    assert counts(path, "forecasts").sum() >= 15
    assert not counts(plain, "forecasts").any()
    assert path.n_iter.sum() <= plain.n_iter.sum() + 5  # a wrong model would only cost steps
    assert_certified(path, X, y, 1e-4, **options)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_long_small_path_goes_in_several_batches(loss, monkeypatch):
    X, y = random_data(np.random.default_rng(3), loss, rows=80, columns=300, density=0.2)
    monkeypatch.setattr(look_ahead, "MOST_TABLE_ENTRIES", 300 * 12)
    path = spl1.path(X, y, 38, min_ratio=0.1, loss=loss)
    assert counts(path, "small_path").tolist() == [1] * 36 + [0] * 2
    assert len({fit.history[-1].seconds for fit in path[:36]}) == 3
    assert len(path) == 38
    assert_certified(path, X, y, 1e-4, loss=loss)


def test_rows_of_no_weight_count_in_a_small_paths_tables(monkeypatch):
    X, y = tall(600, 8)
    monkeypatch.setattr(look_ahead, "MOST_TABLE_ENTRIES", 600 * 10)
    path = spl1.path(X, y, 20, min_ratio=0.1, sample_weight=np.arange(600) < 100)
    assert len({fit.history[-1].seconds for fit in path}) == 2


@pytest.mark.parametrize("small", [False, True])
def test_a_history_starts_from_the_last_objective_in_any_units(small, monkeypatch):
    X, y = random_data(np.random.default_rng(1), "squared", rows=40, columns=600, density=1)
    monkeypatch.setattr(look_ahead, "MOST_TABLE_ENTRIES", 600 * 12)
    with routes.forced(look_ahead=not small):
        path = spl1.path(X, 1e20 * y, 24, min_ratio=0.3)
    for last, fit in pairwise(path):
        before = Reference(X, 1e20 * y, fit.alpha).objective(last.coef, last.intercept)
        assert fit.history[0].objective <= before * (1 + 1e-9)
        assert fit.history[0].objective >= fit.objective - fit.gap


def test_a_column_that_breaks_the_strong_rule_still_enters():
    # Column 0 is uncorrelated with y, but its slope rises many times faster than alpha falls once
    # columns 1 and 2, which nearly cancel, are both in the model.
    rng = np.random.default_rng(0)
    common, difference, other, y = np.linalg.qr(rng.standard_normal((50, 4)))[0].T
    X = np.c_[5 * (difference - y + other), common + 0.2 * difference, 0.2 * difference - common]
    y = y + difference
    path = spl1.path(X, y, 40, fit_intercept=False)
    assert np.count_nonzero(path[-1].coef) == 3
    assert_certified(path, X, y, 1e-4, fit_intercept=False)


SHORTCUTS = {  # by the count that shows each
    "small_path": {},
    "gram_matrix": {"gram_matrix": True, "small_path": False},
    "followed": {"look_ahead": True, "small_path": False},
    "steps_ahead": {"look_ahead": True, "small_path": False, "following": False},
}


def path_by(shortcut, **options):
    rng = np.random.default_rng(4)
    X = rng.standard_normal((200, 90)) + 1
    y = X[:, :5].sum(axis=1) + rng.standard_normal(200)
    with routes.forced(**SHORTCUTS[shortcut]):
        return X, y, spl1.path(X, y, 12, min_ratio=0.1, standardize=True, **options)


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_watching_a_path_changes_nothing(shortcut):
    X, y, plain = path_by(shortcut)
    seen = []
    watched = path_by(shortcut, callback=seen.append, verbose=True)[2]
    assert counts(watched, shortcut).any()
    assert seen == [record for fit in watched for record in fit.history]
    for one, other in zip(plain, watched, strict=True):
        assert np.array_equal(one.coef, other.coef)
        assert [r.counts for r in one.history] == [r.counts for r in other.history]
    for record in seen:
        reference = Reference(X, y, record.alpha, standardize=True)
        assert record.objective == pytest.approx(reference.objective(record.coef, record.intercept))


@pytest.mark.parametrize("iteration", [0, 1])
@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_a_callback_stops_a_shortcut_at_its_alpha(shortcut, iteration):
    alphas, seen = path_by(shortcut)[2].alphas, []

    def stop(record):
        seen.append(record.alpha)
        return record.alpha == alphas[5] and record.iteration == iteration

    with pytest.warns(ConvergenceWarning, match="after 6 of 12 alphas: the callback"):
        path = path_by(shortcut, callback=stop)[2]
    assert list(dict.fromkeys(seen)) == list(path.alphas) == list(alphas[:6])


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_only_a_limit_of_few_steps_turns_shortcuts_off(shortcut):
    assert counts(path_by(shortcut, max_iter=100)[2], shortcut).any()
    assert not counts(path_by(shortcut, max_iter=20)[2], shortcut).any()


def test_the_history_of_many_targets_sums_the_counts_of_their_batches():
    X, y = tall(200)
    Y = np.c_[y, X[:, 0], X[:, 1], X[:, 2]]
    assert spl1.solve(X, Y, 0.1).history[-1].counts["batched_targets"] == 4
    with routes.forced(batches=False):
        assert "batched_targets" not in spl1.solve(X, Y, 0.1).history[-1].counts
