import threading
from contextlib import ExitStack

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data
from sklearn import linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, StratifiedKFold
from threadpoolctl import threadpool_limits

import spl1
from spl1._kernels.runtime import threads
from spl1._runtime.threads import thread_count
from spl1._select import held_out, parallel

ALPHAS = [0.1, 0.03, 0.01]


@pytest.fixture
def data():
    return random_data(np.random.default_rng(0))


def labels(y, classes):
    return np.array(list("abc"))[np.argsort(np.argsort(y)) * classes // len(y)]


def test_the_grid_scores_and_choice_match_scikit_learn(data):
    X, y = data
    ours = spl1.ElasticNetCV(l1_ratio=[0.3, 1], alphas=8, cv=3, tol=1e-12).fit(X, y)
    for k, ratio in enumerate(ours.l1_ratio):
        top = np.abs(X.T @ (y - y.mean())).max() / len(y) / ratio
        assert_allclose(ours.alphas_[k], top * np.geomspace(1, 1e-3, 8))
    theirs = [
        linear_model.ElasticNetCV(l1_ratio=ratio, alphas=grid, cv=3, tol=1e-12).fit(X.toarray(), y)
        for ratio, grid in zip(ours.l1_ratio, ours.alphas_, strict=True)
    ]
    assert_allclose(-2 * ours.scores_, [model.mse_path_ for model in theirs], rtol=1e-5)
    best = min(theirs, key=lambda model: model.mse_path_.mean(axis=1).min())
    assert (ours.l1_ratio_, ours.alpha_) == (best.l1_ratio, best.alpha_)
    assert_allclose(ours.coef_, best.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("classes", "multi_class", "scoring"),
    [
        (2, "auto", None),
        (2, "auto", "roc_auc"),
        (3, "auto", None),
        (3, "auto", "f1_macro"),
        (3, "ovr", None),
        (3, "ovr", lambda model, X, y, sample_weight: model.predict_proba(X[:5])[:, 0].sum()),
    ],
)
def test_scores_are_those_of_separate_fits(data, classes, multi_class, scoring, monkeypatch):
    monkeypatch.setattr(held_out, "MOST_PREDICTIONS", 120)  # several batches
    X, y, weights = data[0], labels(data[1], classes), 1 + np.arange(60) % 3
    options, scorer = {"multi_class": multi_class, "tol": 1e-11}, scoring or "neg_log_loss"
    search = spl1.SparseLogisticRegressionCV(alphas=ALPHAS, cv=2, scoring=scoring, **options)
    search.fit(X, y, weights)
    for fold, (train, test) in enumerate(StratifiedKFold(2).split(X, y)):
        for k, alpha in enumerate(ALPHAS):
            model = spl1.SparseLogisticRegression(alpha, **options)
            model.fit(X[train], y[train], weights[train])
            expected = get_scorer(scorer)(model, X[test], y[test], sample_weight=weights[test])
            assert search.scores_[k, fold] == pytest.approx(expected, rel=1e-4)


def test_offsets_and_row_groups_follow_their_rows(data):
    (X, y), offset, groups = data, np.arange(60.0), np.arange(60) % 7
    model = spl1.LassoCV(alphas=ALPHAS, cv=GroupKFold(3), tol=1e-12)
    scores = model.fit(X, y + offset, offset=offset, groups=groups).scores_
    model.set_params(cv=list(GroupKFold(3).split(X, y, groups)))
    assert_allclose(scores, model.fit(X.tocoo(), y).scores_, rtol=1e-6)


def test_the_one_standard_error_rule(data):
    model = spl1.LassoCV(alphas=20, rule="1se").fit(*data)
    means = model.scores_.mean(axis=1)
    error = model.scores_[means.argmax()].std(ddof=1) / np.sqrt(5)
    assert model.alpha_ == model.alphas_[means >= means.max() - error].max()
    assert model.alpha_ > model.alphas_[means.argmax()]


@pytest.mark.parametrize(
    "scoring",
    [lambda model, X, y: -abs(y - model.predict(X)).max(), "neg_max_error"],
    ids=["function", "named"],
)
def test_a_scorer_that_takes_no_weights_sees_the_rows_that_have_some(data, scoring):
    X, y = data
    weights = np.arange(60) % 3
    model = spl1.LassoCV(alphas=[0.1], cv=2, scoring=scoring, tol=1e-12)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(X, y, weights)
    right = spl1.Lasso(0.1, tol=1e-12).fit(X[30:], y[30:], weights[30:])
    errors = abs(y - right.predict(X))[:30]
    assert model.scores_[0, 0] == pytest.approx(-errors[weights[:30] > 0].max(), rel=1e-4)


def test_a_path_that_is_cut_short_leaves_nan(data):
    model = spl1.LassoCV(alphas=ALPHAS, cv=2, callback=lambda record: record.alpha < 0.05)
    with pytest.warns(spl1.ConvergenceWarning):
        model.fit(*data)
    assert np.isnan(model.scores_).all(axis=1).tolist() == [False, False, True]
    assert model.alpha_ != ALPHAS[-1]


def test_an_alpha_whose_held_out_loss_overflows_is_passed_over():
    X, y = np.array([[0], [1], [2], [1e6]]), [1, 3, 9, 2]
    model = spl1.LassoCV(loss="poisson", alphas=[1e9, 0.01], cv=[([0, 1, 2], [3])]).fit(X, y)
    assert (model.scores_[1, 0], model.alpha_) == (-np.inf, 1e9)


def test_a_corrupt_matrix_is_refused_before_scipy_takes_its_rows(data):
    X = data[0].tocsc()
    X.indices[-1] = 10**9
    with pytest.raises(ValueError, match="corrupt"):
        spl1.LassoCV(alphas=ALPHAS).fit(X, data[1])


@pytest.mark.parametrize("backend", ["threading", "dask"])
def test_every_back_end_gives_the_same_scores(data, backend):
    X, y = data[0], labels(data[1], 3)
    model = spl1.SparseLogisticRegressionCV(alphas=ALPHAS, cv=2, multi_class="ovr")
    scores, coef = model.fit(X, y).scores_, model.coef_
    with ExitStack() as stack:
        if backend == "dask":
            client = pytest.importorskip("distributed").Client
            stack.enter_context(client(processes=False, dashboard_address=None))
        stack.enter_context(joblib.parallel_config(backend))
        model.set_params(n_jobs=2).fit(X, y)
    assert_array_equal(model.scores_, scores)
    assert_array_equal(model.coef_, coef)


@pytest.mark.parametrize(("limit", "n_jobs"), [(1, 2), (2, 2), (2, 1)])
def test_folds_and_kernels_share_the_callers_threads(data, limit, n_jobs):
    seen = set()
    model = spl1.LassoCV(alphas=ALPHAS, n_jobs=n_jobs)
    model.scoring = lambda *_: seen.add(threads.thread_count()) or 0
    with threadpool_limits(limit):
        budget = thread_count()
        model.fit(*data)
        assert thread_count() == budget
    assert seen == {max(1, budget // n_jobs)}


def test_a_failure_ends_the_fits_that_are_still_running(data):
    started, failed, ended, outcome = threading.Event(), threading.Event(), threading.Event(), []

    def work(fails):
        if fails:
            started.wait(10)
            raise RuntimeError
        started.set()
        failed.wait(10)
        try:
            outcome.append(spl1.solve(*data, 0.1))
        finally:
            ended.set()

    with pytest.raises(RuntimeError):
        parallel.run_all(work, [(True,), (False,)], 2)
    failed.set()
    assert ended.wait(10)
    assert not outcome


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("watching", [{"verbose": True}, {"callback": lambda record: False}])
def test_watching_a_search_changes_no_bit(watching):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.random((1500, 400)) * (rng.random((1500, 400)) < 0.1))
    y = X @ rng.standard_normal(400) + rng.standard_normal(1500)
    plain = spl1.LassoCV(alphas=8, tol=1e-9).fit(X, y)
    watched = spl1.LassoCV(alphas=8, tol=1e-9, **watching).fit(X, y)
    assert np.array_equal(plain.scores_, watched.scores_)
    assert np.array_equal(plain.coef_, watched.coef_)
