"""Searches on awkward targets, and with the caller's own scorers, splitters and settings."""

import threading
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import f1_score, get_scorer, make_scorer
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import spl1

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 6))
Y = X[:, 0] + RNG.normal(size=120)
LABELS = (2 * X[:, :3] + RNG.logistic(size=(120, 3)) > 1).astype(int)
WEIGHTS = RNG.random(120)
ONE_ALPHA = {"alphas": [0.1], "cv": 3, "tol": 1e-12}


@pytest.mark.parametrize("rare", [np.arange(120) < 4, np.arange(120) > 3], ids=["on", "off"])
@pytest.mark.parametrize(
    "options", [{}, {"loss": "probit"}, {"loss": "squared_hinge"}, {"scoring": "neg_log_loss"}]
)
def test_a_label_that_a_fold_never_sees_vary_adds_nothing_to_its_loss(options, rare):
    model = spl1.SparseLogisticRegressionCV(alphas=[1, 0.05], cv=3, rule="1se", **options)
    without = clone(model).fit(X, LABELS)
    model.fit(X, sp.csr_array(np.c_[LABELS, rare]))
    assert_allclose(4 * model.scores_[:, 0], 3 * without.scores_[:, 0], rtol=1e-2)
    assert model.alpha_ == without.alpha_ == 0.05


def test_a_count_that_a_fold_never_sees_does_not_empty_the_1se_model():
    counts = np.c_[np.random.default_rng(1).poisson(np.exp(X[:, 0])), 9 * (np.arange(120) == 0)]
    assert spl1.LassoCV(loss="poisson", alphas=8, rule="1se").fit(X, counts).coef_[0, 0] > 0.5


@pytest.mark.parametrize("grid", [{}, {"alphas": 8}])
def test_each_targets_choice_is_free_of_the_others_units(grid):
    y = np.c_[Y, X[:, 1] + 0.05 * Y[::-1], np.ones(120)]
    units = np.array([1e-6, 1e4, 1])
    model = spl1.LassoCV(alpha_per_target=True, tol=1e-9, **grid)
    plain = clone(model).fit(X, y)
    model.fit(X, y * units)
    assert_allclose(model.coef_ / units[:, None], plain.coef_, atol=1e-4)
    assert model.coef_[1, 1] / units[1] == pytest.approx(1, abs=0.03)


def test_targets_of_noise_do_not_end_the_search_of_a_precise_one():
    noise = np.random.default_rng(1).normal(size=(120, 30))
    model = spl1.LassoCV(alpha_per_target=True).fit(X, np.c_[X[:, 0] + noise[:, 0] / 100, noise])
    assert model.coef_[0, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("far", [5000, -5000])
@pytest.mark.parametrize("scoring", ["neg_mean_poisson_deviance", "r2", "neg_mean_squared_error"])
def test_a_far_out_row_rules_out_an_alpha_and_not_the_search(scoring, far):
    y = np.random.default_rng(1).poisson(np.exp(X[:, 0]))
    rows = X.copy()
    rows[0, 0] = far
    split = [(np.arange(40, 120), np.arange(40))]
    model = spl1.LassoCV(loss="poisson", alphas=[1e6, 0.01], cv=split, scoring=scoring)
    overflows = far > 0 or "poisson" in scoring
    assert (model.fit(rows, y).scores_[1, 0] == -np.inf) == overflows


def test_a_scorers_own_error_is_not_taken_for_an_overflow():
    with pytest.raises(ValueError, match="positive"):
        spl1.LassoCV(scoring="neg_mean_poisson_deviance", **ONE_ALPHA).fit(X, Y)


@pytest.mark.parametrize(
    "y",
    [
        np.c_[np.exp(-Y), LABELS[:, 0]],
        np.rec.fromarrays([LABELS[:, 0] > 0, np.exp(-Y)], names="died,days"),
        pd.DataFrame({"days": np.exp(-Y), "died": LABELS[:, 0]}, np.arange(120)[::-1]),
        np.array(["no", "yes"])[LABELS[:, 0]],
    ],
    ids=["array", "records", "frame", "labels"],
)
def test_scorers_and_splitters_get_y_as_it_was_given(y):
    seen = []

    class Halves:
        def split(self, X, y, groups):
            seen.append(y)
            yield np.arange(60), np.arange(60, 120)

    options = {"alphas": [0.1], "cv": Halves(), "scoring": lambda m, X, y: seen.append(y) or 0}
    model = spl1.LassoCV(loss="cox", **options)
    is_labels = np.asarray(y).dtype.kind == "U"
    (spl1.SparseLogisticRegressionCV(**options) if is_labels else model).fit(X, y)
    assert [type(given) for given in seen] == [type(y)] * 2
    assert_array_equal(seen[0], y)
    assert_array_equal(seen[1], y[60:])


@pytest.mark.parametrize("request_", [None, True, False, "own"])
def test_a_scorer_gets_the_weights_that_it_requests(request_):
    own = {"own": WEIGHTS[::-1]} if request_ == "own" else {}
    scored = {False: np.ones(120), "own": WEIGHTS[::-1]}.get(request_, WEIGHTS)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_mean_squared_error").set_score_request(sample_weight=request_)
        search = spl1.LassoCV(scoring=scorer, **ONE_ALPHA).fit(X, Y, WEIGHTS, **own)
    for score, (train, test) in zip(search.scores_[0], KFold(3).split(X), strict=True):
        model = spl1.Lasso(0.1, tol=1e-12).fit(X[train], Y[train], WEIGHTS[train])
        errors = (Y[test] - model.predict(X[test])) ** 2
        assert score == pytest.approx(-np.average(errors, weights=scored[test]), rel=1e-4)


def test_groups_and_other_metadata_are_routed_through_a_pipeline():
    def mean_tag(y, predictions, tags):
        return tags.mean()

    groups = np.arange(120) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_tag).set_score_request(tags=True)
        search = spl1.LassoCV(alphas=[0.1], cv=GroupKFold(3), scoring=scorer)
        make_pipeline(StandardScaler(), search).fit(X, Y, groups=groups, tags=10 * groups)
    assert sorted(search.scores_[0]) == [0, 10, 20]
    with pytest.raises(TypeError, match="tags"):
        search.fit(X, Y, groups=groups, tags=groups)


@pytest.mark.parametrize("config", [{"n_jobs": 1}, {"backend": "sequential"}])
def test_joblib_can_keep_the_folds_in_the_callers_thread(config):
    used = set()
    large = np.random.default_rng(1).normal(size=(1000, 60))
    search = spl1.LassoCV(scoring=lambda *_: used.add(threading.get_ident()) or 0, **ONE_ALPHA)
    with joblib.parallel_config(**config):
        search.fit(large, large[:, 0])
    assert used == {threading.get_ident()}


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_see_scikit_learns_configuration(backend):
    search = spl1.LassoCV(scoring=lambda *_: sklearn.get_config()["working_memory"], **ONE_ALPHA)
    with sklearn.config_context(working_memory=7), joblib.parallel_config(backend, n_jobs=2):
        assert (search.fit(X, Y).scores_ == 7).all()


def test_rows_that_are_drawn_twice_count_twice():
    train = np.random.default_rng(1).integers(80, size=80)
    test = np.r_[80:120, 100:110]
    search = spl1.LassoCV(alphas=[0.1], cv=[(train, test)], tol=1e-12).fit(X, Y)
    errors = Y[test] - spl1.Lasso(0.1, tol=1e-12).fit(X[train], Y[train]).predict(X[test])
    assert search.scores_[0, 0] == pytest.approx(-np.mean(errors**2) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scoring": f1_score}, "scoring.*metric"),
        ({"scoring": "neg_log_loss", "loss": "squared_hinge"}, "needs predict_proba"),
        ({"cv": np.arange(7) % 5}, "cv has shape .7,., but needs one entry for each"),
        ({"cv": [1] * 120}, "same fold number"),
        ({"cv": [([0, 500], [1])]}, "cv must give pairs"),
        ({"cv": 2.5}, "cv must give pairs"),
        ({"cv": 10**9}, "cv has 1,000,000,000 folds, and the limit"),
        ({"alphas": 10**9}, "1,000,000,000 alphas, and the limit"),
    ],
)
def test_a_bad_search_is_refused_by_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        spl1.SparseLogisticRegressionCV(**options).fit(X, LABELS)


def test_too_many_folds_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match="200,000 folds"):
        spl1.LassoCV(cv=LeaveOneOut()).fit(np.ones((200_000, 1)), np.arange(200_000))


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_grows_with_neither_folds_nor_classes_times_rows():
    rows = 20_000
    tall = sp.random_array((rows, 5), density=0.1, random_state=0, format="csc")
    y = np.arange(rows)

    def search(folds):
        return peak_bytes(lambda: spl1.LassoCV(alphas=[1e9], cv=folds, n_jobs=1).fit(tall, y))

    def against_rest(classes):
        model = spl1.SparseLogisticRegression(1.0, multi_class="ovr", n_jobs=1)
        return peak_bytes(lambda: model.fit(tall, y % classes))

    assert search(40) - search(20) < 20 * rows
    assert against_rest(240) - against_rest(48) < 192 * rows / 4


@pytest.mark.parametrize("y", [np.arange(120) % 3, np.arange(120)[:, None] % [2, 3, 5] == 0])
def test_scores_do_not_depend_on_how_threads_share_them(y, monkeypatch):
    model = spl1.SparseLogisticRegressionCV(alphas=5, cv=2)
    whole = model.fit(X, y).scores_
    monkeypatch.setattr("spl1._select.held_out.thread_count", lambda: 16)
    monkeypatch.setattr("spl1._select.held_out.LEAST_PREDICTIONS", 1)
    np.testing.assert_allclose(model.fit(X, y).scores_, whole, rtol=1e-13)
