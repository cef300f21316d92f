import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import spl1
from spl1._matrix.ingest import from_sparse_frame

RNG = np.random.default_rng(0)
X = RNG.poisson(0.8, (40, 4)).astype(float)
Y = X @ [2, -1, 1, 0.5] + RNG.normal(size=40)
FRAME = pd.DataFrame(X, columns=list("dbca"))
GROUPS = np.array(["size", "size", "age", "brand"])


def backwards(values, index=FRAME.columns):
    return pd.Series(values, index)[::-1]


@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(X)], ids=["strings", "numbers"])
def test_a_fit_refuses_other_columns(frame, tmp_path):
    fit = spl1.solve(frame, Y, 0.1)
    path = pickle.loads(pickle.dumps(spl1.path(frame, Y, [0.1])))
    spl1.save(fit, tmp_path / "fit.spl1")
    for model in (fit, path[0], pickle.loads(pickle.dumps(fit)), spl1.load(tmp_path / "fit.spl1")):
        assert_allclose(model.predict(frame), model.predict(X))
        for other in (frame.iloc[:, ::-1], frame.add_prefix("new")):
            with pytest.raises(ValueError, match="same order"):
                model.predict(other)
    with pytest.raises(ValueError, match="same order"):
        spl1.Lasso().fit(frame, Y).predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ({"penalty_weights": backwards([0, 1, 9, 3])}, {"penalty_weights": [0, 1, 9, 3]}),
        ({"penalty_weights": pd.Series([0, 1, 9, 3])}, {"penalty_weights": [0, 1, 9, 3]}),
        ({"bounds": (None, backwards([1, 0, 9, 0.1]))}, {"bounds": (None, [1, 0, 9, 0.1])}),
        (
            {
                "groups": backwards(GROUPS),
                "penalty_weights": pd.Series({"size": 0.5, "brand": 9, "age": 2}),
            },
            {"groups": GROUPS, "penalty_weights": [2, 9, 0.5]},
        ),
    ],
)
def test_a_series_is_matched_by_name(named, plain):
    right = spl1.solve(X, Y, 0.1, tol=1e-12, **plain).coef
    for coef in (
        spl1.solve(FRAME, Y, 0.1, tol=1e-12, **named).coef,
        spl1.path(FRAME, Y, [0.1], tol=1e-12, **named)[0].coef,
        spl1.GroupLasso(0.1, tol=1e-12, **named).fit(FRAME, Y).coef_,
        spl1.LassoCV(alphas=[0.1], cv=2, tol=1e-12, **named).fit(FRAME, Y).coef_,
    ):
        assert_allclose(coef, right, atol=1e-5)
    assert spl1.alpha_max(FRAME, Y, **named) == pytest.approx(spl1.alpha_max(X, Y, **plain))


def test_init_is_matched_by_name():
    fit = spl1.solve(FRAME, Y, 0.1, tol=1e-10)
    assert spl1.solve(FRAME, Y, 0.1, init=backwards(fit.coef)).n_iter == 0


@pytest.mark.parametrize(
    ("data", "index", "cause"),
    [
        (FRAME, list("dbcz"), "lacks the column 'a'"),
        (FRAME, list("dbcc"), "repeats"),
        (X, [3, 1, 2, 0], "another order"),
    ],
)
def test_a_series_that_cannot_be_matched_is_refused(data, index, cause):
    with pytest.raises(ValueError, match=f"penalty_weights.*{cause}"):
        spl1.solve(data, Y, 0.1, penalty_weights=pd.Series(1.0, index))


@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
def test_rows_in_another_order_are_refused(name):
    frame = FRAME.set_axis(np.arange(40) + 100)
    given = {"y": Y, name: backwards(abs(Y), frame.index)}
    model = spl1.Lasso().fit(frame, Y)
    for function in (spl1.alpha_max, model.score, model.fit):
        with pytest.raises(ValueError, match=f"{name} has the index of X in another order"):
            function(frame, **given)
    for fitted in (model, spl1.solve(frame, Y, 0.1)):
        with pytest.raises(ValueError, match="offset has the index"):
            fitted.predict(frame, offset=given[name])


def test_rows_with_unrelated_labels_are_paired_by_position():
    right = spl1.solve(FRAME, Y, 0.1).coef
    shuffled = np.arange(40)[::-1]
    assert_array_equal(spl1.solve(FRAME, pd.Series(Y, shuffled + 1), 0.1).coef, right)
    assert_array_equal(spl1.solve(FRAME.set_axis(shuffled), pd.Series(Y), 0.1).coef, right)
    with pytest.warns(UserWarning, match="by position"):
        assert_array_equal(spl1.solve(FRAME, pd.Series(Y, shuffled), 0.1).coef, right)


def test_class_weights_in_a_series_follow_their_labels():
    weights = {1: 5.0, 0: 1.0}
    by_series, by_dict = (
        spl1.SparseLogisticRegression(0.01, class_weight=given).fit(X, 1 * (Y > 2))
        for given in (pd.Series(weights), weights)
    )
    assert_array_equal(by_series.coef_, by_dict.coef_)


@pytest.mark.parametrize(
    "other", [float, "Int64", "category", pd.SparseDtype(float, 1), "Sparse[float]"]
)
def test_a_partly_sparse_frame_stays_sparse(other):
    frame = FRAME.astype({"d": other, "b": pd.SparseDtype(float, 0), "a": pd.SparseDtype(int, 0)})
    matrix = from_sparse_frame(frame)
    assert sp.issparse(matrix)
    assert matrix.nnz == np.count_nonzero(X)
    assert_array_equal(matrix.toarray(), X)
    right = spl1.solve(X, Y, 0.1, tol=1e-12).predict(X)
    for model in (spl1.solve(frame, Y, 0.1, tol=1e-12), spl1.Lasso(0.1, tol=1e-12).fit(frame, Y)):
        assert_allclose(model.predict(frame), right, atol=1e-5)


def test_gaps_filled_with_nan_are_not_read_as_zeros():
    frame = FRAME.replace({"c": {0: np.nan}}).astype({"c": pd.SparseDtype(float)})
    with pytest.raises(ValueError, match="NaN in column 2"):
        spl1.Lasso().fit(frame, Y)


def test_a_fit_does_not_import_pandas():
    fit = "spl1.solve([[0], [1]], [0, 1], 0.1).predict([[2]])"
    code = f"import spl1, sys; {fit}; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)
