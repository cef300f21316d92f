"""The default solver on many classes, labels and targets, and paths that go on where they stopped.

A stall is a warning, and so an error. Newton steps would hide a descent that merely crawls, so the
steps are counted too.
"""

import pickle

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from datafits.test_multinomial import MultinomialReference
from reference import Reference, naive_bounds
from threadpoolctl import threadpool_limits

import spl1
from spl1 import _fit
from spl1._fit import Continuation, Controls
from spl1._select import resampling
from spl1._task import ObjectiveOptions, checked_task

each_loss = pytest.mark.parametrize("loss", ["multinomial", "logistic", "squared"])


def documents(loss, rows=203, columns=30, classes=5, skew=0, longest=1):
    """Word counts that follow Zipf's law, and their topics as classes or as a table of targets."""
    rng = np.random.default_rng(0)
    words = (1 + rng.gamma(0.3, size=(classes, columns))) / np.arange(1, columns + 1)
    shares = 1 / np.arange(1, classes + 1) ** skew
    y = np.r_[np.arange(classes), rng.choice(classes, rows - classes, p=shares / shares.sum())]
    lengths = 60 * rng.lognormal(0, 0.5, (rows, 1))
    lengths[-3:] *= longest
    X = sp.csr_array(1.0 * rng.poisson(lengths * (words / words.sum(axis=1, keepdims=True))[y]))
    if loss == "multinomial":
        return X, y
    return X, np.eye(classes)[y] + (loss == "squared") * rng.normal(0, 0.1, (rows, classes))


def solve(X, y, loss, ratio=1e-3, tol=1e-4, **options):
    alpha = ratio * spl1.alpha_max(X, y, loss=loss, **options)
    return spl1.solve(X, y, alpha, loss=loss, tol=tol, **options)


def check_solved(X, y, fit, steps, tol=1e-4, weights=None):
    objective, lower_bound = naive_bounds(X, y, fit, weights)
    assert fit.objective == pytest.approx(objective, rel=1e-9)
    assert objective - lower_bound <= 2 * tol * objective
    assert fit.n_iter <= steps


def test_a_cold_fit_of_fifty_classes_at_a_small_alpha_takes_few_steps():
    X, y = documents("multinomial", 600, 100, 50)
    fit = solve(X, y, "multinomial")
    check_solved(X, y, fit, steps=10)
    assert fit.history[-1].counts["sweeps"] < 500


@each_loss
def test_hundreds_of_outputs(loss):
    X, y = documents(loss, 700, 30, 250)
    check_solved(X, y, solve(X, y, loss, 0.03), steps=12)


@each_loss
@pytest.mark.parametrize("longest", [300, 10_000])
def test_a_few_very_long_rows(loss, longest):
    X, y = documents(loss, 301, 60, 8, longest=longest)
    check_solved(X, y, solve(X, y, loss), steps=30)


@each_loss
def test_uneven_classes(loss):
    X, y = documents(loss, 403, 50, 20, skew=2)
    check_solved(X, y, solve(X, y, loss), steps=15)


@each_loss
@pytest.mark.parametrize("rows", [3, 7, 8, 9, 15, 16, 17, 33, 513])
def test_rows_that_do_not_fill_a_vector(loss, rows):
    X, y = documents(loss, rows, 12, 3)
    check_solved(X, y, solve(X, y, loss, 0.01), steps=10)


@each_loss
@pytest.mark.parametrize("decades", [3, 20])
def test_row_weights_of_many_magnitudes(loss, decades):
    X, y = documents(loss)
    weights = 10 ** np.random.default_rng(1).uniform(-decades, decades, len(y))
    check_solved(X, y, solve(X, y, loss, sample_weight=weights), steps=15, weights=weights)


@each_loss
@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-6, 1e-11])
def test_loose_and_tight_tolerances(loss, tol):
    X, y = documents(loss)
    fit = solve(X, y, loss, tol=tol)
    assert fit.gap <= tol * fit.objective
    check_solved(X, y, fit, steps=20, tol=max(tol, 1e-8))


@each_loss
@pytest.mark.parametrize(("unit", "mean"), [(1e-100, 0), (1e100, 0), (1, 100), (1, 1e6)])
def test_the_units_and_means_of_columns_change_no_objective(loss, unit, mean):
    X, y = documents(loss)
    usual = solve(X, y, loss, tol=1e-8)
    fit = spl1.solve(unit * X.toarray() + mean, y, unit * usual.alpha, loss=loss)
    assert -1e-8 <= fit.objective / usual.objective - 1 <= fit.gap / usual.objective <= 1.01e-4
    assert fit.n_iter <= (40 if mean and loss == "multinomial" else 12)


def test_targets_in_one_batch_may_have_any_units():
    X, y = documents("squared")
    usual = solve(X, y, "squared", tol=1e-10)
    units = np.array([1e-100, 1e-30, 1, 1e30, 1e100])
    fit = spl1.solve(X, (y + 1e3) * units, usual.alpha * units, tol=1e-8)
    assert fit.coef / units[:, None] == pytest.approx(usual.coef, abs=1e-5)
    assert fit.n_iter <= 12


OPTIONS = {
    "positive": {"bounds": (0, np.inf)},
    "box": {"bounds": (-0.05, 0.1)},
    "box without zero": {"bounds": (0.01, 0.2)},
    "elastic net": {"l1_ratio": 0.5},
    "ridge": {"l1_ratio": 0},
    "unpenalised columns": {"penalty_weights": 1.0 * (np.arange(10) > 1)},
    "no intercept": {"fit_intercept": False},
    "offsets": {"offset": 3 * np.cos(np.arange(61 * 3)).reshape(61, 3)},
}


@each_loss
@pytest.mark.parametrize("name", OPTIONS)
def test_options_against_cvxpy(loss, name):
    X, y = documents(loss, 61, 10, 3)
    options = OPTIONS[name]
    fit = spl1.solve(X, y, 0.02, loss=loss, **options)
    if loss == "multinomial":
        cases = [(MultinomialReference(X, y, 0.02, **options), fit.coef, fit.intercept)]
    else:
        offsets = options.get("offset", np.zeros(y.shape)).T
        cases = [
            (Reference(X, target, 0.02, loss, **options | {"offset": offset}), coef, intercept)
            for target, offset, coef, intercept in zip(
                y.T, offsets, fit.coef, fit.intercept, strict=True
            )
        ]
    objectives = np.array([reference.objective(*model) for reference, *model in cases])
    excess = objectives - [reference.optimum() for reference, *_ in cases]
    assert fit.objective == pytest.approx(objectives.sum(), rel=1e-10)
    assert (excess <= 1e-4 * objectives).all()
    assert excess.sum() <= fit.gap + 1e-12
    assert fit.n_iter <= 12


@each_loss
@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_thread_count_gives_the_same_bits_each_time(loss, threads):
    X, y = documents(loss, 1101, 30, 20)
    with threadpool_limits(threads):
        first, second = (solve(X, y, loss, 0.01) for _ in range(2))
    check_solved(X, y, first, steps=12)
    assert np.array_equal(first.coef, second.coef)
    assert first.gap == second.gap


@each_loss
@pytest.mark.parametrize("between", ["open", "closed", "pickled"])
def test_a_path_goes_on_from_where_it_stopped(loss, between):
    X, y = documents(loss)
    whole = spl1.path(X, y, 12, loss=loss, standardize=True, tol=1e-7)
    task = checked_task(X, y, ObjectiveOptions(loss=loss, standardize=True))
    continuation = Continuation()
    controls = Controls(tol=1e-7)
    for places in np.split(np.arange(12), [1, 5, 6]):
        part = _fit.fit(task, whole.alphas[places].tolist(), controls, continuation=continuation)
        assert part.objectives == pytest.approx(whole.objectives[places], rel=1e-7)
        if between == "closed":
            continuation.close()
        elif between == "pickled":
            continuation = pickle.loads(pickle.dumps(continuation))
    again = _fit.fit(task, [whole.alphas[-1]], controls, on_path=False, continuation=continuation)
    assert again.n_iter[0] == 0


@pytest.mark.parametrize("kind", ["multinomial", "ovr", "labels", "targets"])
def test_a_search_scores_alike_wherever_its_folds_are_kept(kind, monkeypatch):
    loss = {"labels": "logistic", "targets": "squared"}.get(kind, "multinomial")
    X, y = documents(loss, 150, 20, 3)
    classifier = spl1.SparseLogisticRegressionCV(multi_class="ovr" if kind == "ovr" else "auto")
    model = spl1.LassoCV() if kind == "targets" else classifier
    model.set_params(cv=2, tol=1e-7)
    expected = model.fit(X, y).scores_
    assert len(expected) > 8  # so the folds have stopped and gone on
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert model.fit(X, y).scores_ == pytest.approx(expected, rel=1e-3)
    monkeypatch.setattr(resampling, "MOST_OPEN_PATHS", 0)
    assert model.fit(X, y).scores_ == pytest.approx(expected, rel=1e-3)
    grid = model.set_params(alphas=model.alphas_)
    assert grid.fit(X, y).scores_ == pytest.approx(expected, rel=1e-3)
