import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data
from scipy import special
from sklearn import linear_model
from sklearn.base import clone
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import spl1
from spl1._task import design

TIGHT = {"tol": 1e-12}
SHORT_SEARCH = {"alphas": 2, "min_ratio": 0.01, "cv": 2}


@pytest.fixture
def regression():
    return random_data(np.random.default_rng(0))


@pytest.fixture
def three_classes(regression):
    X, y = regression
    return X, np.array(["low", "middle", "top"])[np.digitize(y, np.quantile(y, [0.5, 0.8]))]


@pytest.mark.parametrize(
    "estimator",
    [
        spl1.Lasso(**TIGHT),
        spl1.ElasticNet(0.1, **TIGHT),
        spl1.GroupLasso(**TIGHT),
        spl1.SparseLogisticRegression(**TIGHT),
        spl1.LassoCV(**TIGHT, **SHORT_SEARCH),
        spl1.ElasticNetCV(**TIGHT, **SHORT_SEARCH),
        spl1.SparseLogisticRegressionCV(**TIGHT, **SHORT_SEARCH),
        spl1.MultiTaskLasso(**TIGHT),
        spl1.MultiTaskElasticNet(0.1, **TIGHT),
        spl1.MultiTaskLassoCV(**TIGHT, **SHORT_SEARCH),
        spl1.MultiTaskElasticNetCV(**TIGHT, **SHORT_SEARCH),
        spl1.Lasso(loss="poisson", **TIGHT),
        spl1.ElasticNet(loss="poisson", **TIGHT),
        spl1.GroupLasso(loss="poisson", **TIGHT),
        spl1.LassoCV(loss="poisson", **TIGHT, **SHORT_SEARCH),
        spl1.ElasticNetCV(loss="poisson", **TIGHT, **SHORT_SEARCH),
    ],
    ids=lambda estimator: f"{type(estimator).__name__}-{estimator.loss}",
)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
def test_regressors_match_scikit_learn(regression, name):
    ours = getattr(spl1, name)(0.05, **TIGHT).fit(*regression)
    theirs = getattr(linear_model, name)(0.05, **TIGHT).fit(regression[0].toarray(), regression[1])
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict(regression[0]), theirs.predict(regression[0]), atol=1e-6)
    assert 0 <= ours.dual_gap_ <= 1e-12 * ours.objective_
    assert ours.converged_


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (spl1.Lasso, {"bounds": (0, 0.1), "standardize": True}),
        (spl1.Lasso, {"loss": "poisson", "penalty_weights": np.arange(12)}),
        (spl1.ElasticNet, {"l1_ratio": 0.2, "fit_intercept": False, "solver": "oba"}),
        (spl1.GroupLasso, {"groups": np.arange(12) // 3, "group_norm": "linf"}),
        (spl1.SparseLogisticRegression, {"loss": "probit", "groups": np.arange(12) // 2}),
    ],
)
def test_options_reach_solve(kind, options):
    rng = np.random.default_rng(1)
    X, y = random_data(rng, options.get("loss", "squared"))
    rows = {"sample_weight": rng.random(60), "offset": rng.random(60)}
    model, fit = kind(0.02, **options).fit(X, y, **rows), spl1.solve(X, y, 0.02, **options, **rows)
    assert_array_equal(model.coef_.ravel(), fit.coef)
    assert (model.dual_gap_, model.n_iter_) == (fit.gap, fit.n_iter)
    if kind is spl1.SparseLogisticRegression:
        means = model.predict_proba(X, offset=rows["offset"])[:, 1]
    else:
        means = model.predict(X, offset=rows["offset"])
    assert_allclose(means, fit.predict(X, rows["offset"]))


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_matrix, lambda X: X.toarray()])
def test_x_reaches_the_core_uncopied_and_once(regression, layout, monkeypatch):
    X, seen, as_matrix = layout(regression[0]).astype(np.float32), [], design.as_matrix
    monkeypatch.setattr(design, "as_matrix", lambda X: seen.append(X) or as_matrix(X))
    spl1.Lasso(0.1).fit(X, regression[1])
    assert [given is X for given in seen] == [True]


@pytest.mark.parametrize("kind", [spl1.SparseLogisticRegression, spl1.Lasso, spl1.ElasticNet])
def test_defaults_learn_from_tfidf(kind):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, 600)
    texts = [
        " ".join([f"tell{label}{rng.integers(5)}", *(f"w{k}" for k in rng.integers(0, 100, 30))])
        for label in y
    ]
    model = make_pipeline(TfidfVectorizer(), kind()).fit(texts[:400], y[:400])
    assert model.score(texts[400:], y[400:]) > 0.9


def test_three_classes_are_multinomial_by_default(three_classes):
    X, y = three_classes
    model = spl1.SparseLogisticRegression(0.01).fit(X, y)
    fit = spl1.solve(X, y, 0.01, loss="multinomial")
    assert_array_equal(model.coef_, fit.coef)
    assert_allclose(model.predict_proba(X), special.softmax(X @ fit.coef.T + fit.intercept, axis=1))
    assert_array_equal(model.predict(X), fit.classes[fit.predict(X).argmax(axis=1)])


@pytest.mark.parametrize("options", [{"multi_class": "ovr", "n_jobs": 2}, {"loss": "probit"}])
def test_one_against_the_rest(three_classes, options):
    (X, y), loss = three_classes, options.get("loss", "logistic")
    offset = np.random.default_rng(0).random((60, 3))
    model = spl1.SparseLogisticRegression(0.01, tol=1e-13, **options).fit(X, y, offset=offset)
    labels = spl1.solve(X, y[:, None] == model.classes_, 0.01, loss=loss, offset=offset, tol=1e-13)
    assert_allclose(model.coef_, labels.coef, rtol=1e-12)
    assert model.dual_gap_ == pytest.approx(labels.gap)
    fits = [
        spl1.solve(X, y == label, 0.01, loss=loss, offset=offset[:, k], tol=1e-13)
        for k, label in enumerate(model.classes_)
    ]
    assert_allclose(model.coef_, [fit.coef for fit in fits], atol=1e-7)
    each = np.transpose([fit.predict(X) for fit in fits])
    assert_allclose(model.predict_proba(X), each / each.sum(axis=1, keepdims=True))


def test_groups_do_not_span_classes_that_are_fitted_against_the_rest(three_classes):
    X, y = three_classes
    options = {"groups": np.arange(12) // 3, **TIGHT}
    model = spl1.SparseLogisticRegression(0.03, multi_class="ovr", **options).fit(X, y)
    for label, coef in zip(model.classes_, model.coef_, strict=True):
        alone = spl1.solve(X, y == label, 0.03, loss="logistic", **options)
        assert_allclose(coef, alone.coef, atol=1e-5)


def test_class_weights_multiply_sample_weights(three_classes):
    X, y = three_classes
    y = np.where(y == "top", "7", y)  # a label that only looks like a number
    weights, model = np.arange(60) % 4, spl1.SparseLogisticRegression(0.01, **TIGHT)
    totals = {label: weights[y == label].sum() for label in set(y)}
    for class_weight, factors in [
        ({"7": 3}, np.where(y == "7", 3, 1)),
        ("balanced", [1 / totals[label] for label in y]),
    ]:
        weighted = clone(model).set_params(class_weight=class_weight).fit(X, y, weights)
        assert_allclose(weighted.coef_, model.fit(X, y, weights * factors).coef_, atol=1e-6)


@pytest.mark.parametrize(("multi_class", "classes"), [("auto", 2), ("auto", 3), ("ovr", 3)])
def test_a_warm_start_at_the_answer_takes_no_step(three_classes, multi_class, classes):
    X, y = three_classes
    y = y if classes == 3 else y == "low"
    model = spl1.SparseLogisticRegression(0.01, multi_class=multi_class, tol=1e-9).fit(X, y)
    assert model.n_iter_ > 0
    assert model.set_params(warm_start=True, tol=1e-6).fit(X, y).n_iter_ == 0


def test_data_frames(three_classes):
    X, y = three_classes
    frame = pd.DataFrame(X.toarray(), columns=list("abcdefghijkl"))
    model = spl1.SparseLogisticRegression(**TIGHT).fit(frame, pd.Series(y, dtype="category"))
    assert_array_equal(model.feature_names_in_, frame.columns)
    assert_array_equal(model.predict(frame), clone(model).fit(X, y).predict(X))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_sparse_data_frames_keep_their_fill_value(regression, fill):
    dense, y = regression[0].toarray() + fill, regression[1]
    frame = pd.DataFrame(dense).astype(pd.SparseDtype(float, fill))
    model = spl1.Lasso(0.05, **TIGHT)
    assert_allclose(model.fit(frame, y).predict(frame), model.fit(dense, y).predict(dense), 1e-5)


def test_a_pickle_names_only_the_public_class(regression):
    model = spl1.LassoCV(**SHORT_SEARCH).fit(*regression)
    assert b"spl1._" not in pickle.dumps(model)
    assert_array_equal(pickle.loads(pickle.dumps(model)).coef_, model.coef_)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (spl1.Lasso(-1), "alpha"),
        (spl1.Lasso(loss="logistic"), "loss must be"),
        (spl1.ElasticNet(l1_ratio=0), "alpha.* must be given"),
        (spl1.SparseLogisticRegression(loss="squared"), "loss must be"),
        (spl1.SparseLogisticRegression(multi_class="all"), "multi_class"),
        (spl1.SparseLogisticRegression(class_weight="even"), "class_weight"),
        (spl1.SparseLogisticRegression(class_weight={0: -1}), "class_weight must not be negative"),
        (spl1.SparseLogisticRegression(class_weight={0: 0, 1: 0, 2: 0}), "zero for every class"),
        (spl1.SparseLogisticRegression(class_weight={"2": 3}), "'2', which is not a label"),
        (spl1.LassoCV(rule="2se"), "rule"),
        (spl1.LassoCV(alphas=[]), "alphas"),
        (spl1.LassoCV(scoring="luck"), "scoring"),
        (spl1.ElasticNetCV(l1_ratio=[]), "l1_ratio"),
    ],
)
def test_bad_settings_are_named(regression, model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(regression[0], np.arange(60) % 3)


def test_a_failed_refit_does_not_pair_old_coefficients_with_new_labels(regression):
    X, y = regression
    model = spl1.SparseLogisticRegression().fit(X, np.where(y > 0, "a", "b"))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, np.where(y > 0, "c", "d"))
    assert set(model.predict(X)) == {"a", "b"}


@pytest.mark.parametrize("loss", ["logistic", "probit"])
def test_tiny_probabilities_keep_their_digits_in_both_classes(loss):
    model = spl1.SparseLogisticRegression(0.1, loss=loss, fit_intercept=False)
    model.fit([[-1], [1]], [0, 1])
    far = 37 / model.coef_
    logs = model.predict_log_proba(np.vstack([far, -far]))
    assert logs[0, 0] == logs[1, 1] < -36
