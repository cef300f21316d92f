"""The estimators inside scikit-learn's and joblib's tools."""

import warnings
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from reference import SKLEARN_VERSION
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import spl1

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 6))
OFFSET = RNG.normal(size=60)
Y = X @ [3, 0.5, 0.4, 0, 0, 0] + OFFSET + RNG.normal(size=60)
THREE = np.digitize(Y, [-1, 1])
SEARCH = {"alphas": [0.02], "cv": 2}


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (spl1.Lasso(0.02), Y),
        (spl1.ElasticNet(0.02), Y),
        (spl1.GroupLasso(0.02), Y),
        (spl1.LassoCV(**SEARCH), Y),
        (spl1.ElasticNetCV(**SEARCH), Y),
        (spl1.SparseLogisticRegression(0.02), Y > 0),
        (spl1.SparseLogisticRegression(0.02, l1_ratio=0.8), THREE),
        (spl1.SparseLogisticRegressionCV(**SEARCH), Y > 0),
    ],
)
def test_select_from_model_keeps_the_nonzeros(model, y):
    selector = SelectFromModel(model).fit(X, y)
    assert_array_equal(selector.get_support(), np.atleast_2d(selector.estimator_.coef_).any(axis=0))


@pytest.mark.parametrize(
    "model",
    [spl1.Lasso(0.02), spl1.SparseLogisticRegression(0.02), spl1.LassoCV(**SEARCH)],
)
def test_the_offset_is_routed_to_score(model):
    y, metric = (Y > 0, accuracy_score) if is_classifier(model) else (Y, r2_score)
    right = []
    for train, test in KFold(2).split(X):
        fitted = clone(model).fit(X[train], y[train], offset=OFFSET[train])
        right.append(metric(y[test], fitted.predict(X[test], offset=OFFSET[test])))
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(model).set_fit_request(offset=True)
        model.set_score_request(offset=True, sample_weight=True)
        pipeline = make_pipeline(FunctionTransformer(), model)
        # The default scorer of scikit-learn 1.6 passes no metadata to a pipeline.
        for routed in [model, pipeline] if SKLEARN_VERSION > (1, 6) else [model]:
            scores = cross_val_score(routed, X, y, cv=KFold(2), params={"offset": OFFSET})
            assert_allclose(scores, right)
            search = GridSearchCV(routed, {}, cv=KFold(2)).fit(X, y, offset=OFFSET)
            assert search.best_score_ == pytest.approx(np.mean(right))
            whole = metric(y, clone(model).fit(X, y, offset=OFFSET).predict(X, offset=OFFSET))
            assert search.score(X, y, offset=OFFSET) == pytest.approx(whole)


def recorded(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        model.fit(X, THREE)
        assert warnings.filters == filters
    return caught


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_warnings_of_workers_reach_the_callers_line(backend):
    model = spl1.LassoCV(alphas=[0.01], cv=3, max_iter=0, n_jobs=2)
    right = []
    folds = [(train, 0.01) for train, _ in KFold(3).split(X)]
    for rows, tol in [*folds, (slice(None), 1e-4)]:
        with pytest.warns(spl1.ConvergenceWarning) as caught:
            spl1.solve(X[rows], THREE[rows], 0.01, max_iter=0, tol=tol)
        right.append(str(caught[0].message))
    with joblib.parallel_config(backend=backend):
        caught = recorded(model)
    assert [str(warning.message) for warning in caught] == list(dict.fromkeys(right))
    assert {(w.category, w.filename) for w in caught} == {(spl1.ConvergenceWarning, __file__)}


def test_a_callbacks_warning_in_another_process_reaches_the_caller_once():
    model = spl1.SparseLogisticRegression(0.01, multi_class="ovr", n_jobs=2)
    model.set_params(callback=lambda record: warnings.warn("mine", FutureWarning, stacklevel=1))
    with joblib.parallel_config(backend="loky"):
        caught = recorded(model)
    assert [(str(w.message), w.category) for w in caught] == [("mine", FutureWarning)]


@pytest.mark.parametrize("multi_class", ["auto", "ovr"])
def test_a_warm_start_on_other_classes_or_columns_starts_afresh(multi_class):
    model = spl1.SparseLogisticRegression(0.01, multi_class=multi_class, warm_start=True)
    frame = pd.DataFrame(X).add_prefix("c")
    two = Y > 0
    changes = [(X, THREE), (X, THREE + 1), (X, two), (X[:, :4], two), (frame, two)]
    for data, y in [*changes, (frame.iloc[:, ::-1], two), (frame, THREE)]:
        cold = clone(model).fit(data, y)
        assert_array_equal(model.fit(data, y).coef_, cold.coef_)
        assert model.n_iter_ == cold.n_iter_


def test_a_regressors_warm_start_on_fewer_columns_starts_afresh():
    model = spl1.Lasso(0.01, warm_start=True).fit(X, Y)
    assert_array_equal(model.fit(X[:, :3], Y).coef_, clone(model).fit(X[:, :3], Y).coef_)


@pytest.mark.parametrize("kind", [float, np.float32, Decimal])
def test_continuous_objects_are_no_labels(kind):
    model = spl1.SparseLogisticRegression(0.1)
    with pytest.raises(ValueError, match="continuous"):
        model.fit(X, np.array([kind(value) for value in Y], object))
    whole = np.array([kind(value) for value in THREE.tolist()], object)
    assert model.fit(X, whole).classes_.tolist() == [0, 1, 2]
