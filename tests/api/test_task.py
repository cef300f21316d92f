"""Input that would give another model in silence, and input past the limits."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import spl1

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
Y = X @ [1, -1, 0] + RNG.normal(size=40)
FRAME = pd.DataFrame(X, columns=list("abc"))
FITS = [lambda X, y, **rows: spl1.solve(X, y, 0.1, **rows), spl1.Lasso(0.1).fit]
CODES = np.arange(40) % 3


def table_of(library, columns):
    module = pytest.importorskip(library)
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("town", [1.0, "York"])
@pytest.mark.parametrize("column", [pd.to_timedelta(CODES), pd.to_datetime(CODES).date])
def test_times_are_neither_quantities_nor_levels(fit, town, column):
    with pytest.raises(ValueError, match="'region'"):
        fit(FRAME.assign(region=column, town=town), Y)


@pytest.mark.parametrize("fit", FITS)
def test_nor_are_they_among_objects(fit):
    objects = X.astype(object)
    objects[3, 0] = np.timedelta64("NaT")
    with pytest.raises(ValueError, match="NaT"):
        fit(objects, Y)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
@pytest.mark.parametrize("form", [np.asarray, pd.Series, list])
@pytest.mark.parametrize("dtype", ["m8[s]", "M8[s]"])
def test_a_missing_time_is_no_number(fit, name, form, dtype):
    times = np.arange(40).astype(dtype)
    times[7] = "NaT"
    with pytest.raises(ValueError, match=f"{name} holds NaT.* position 7"):
        fit(X, **{"y": Y, name: form(times)})


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.array([0, 1, "NaT", 1] * 10, "M8[D]"), "NaT"),
        ([frozenset(range(k)) for k in CODES], "MultiLabelBinarizer"),
        ([list(range(k)) for k in CODES], "MultiLabelBinarizer"),
        (pd.Series([list(range(k)) for k in CODES]), "MultiLabelBinarizer"),
    ],
)
def test_what_is_no_label_is_named(y, cause):
    with pytest.raises(ValueError, match=cause):
        spl1.SparseLogisticRegression().fit(X, y)
    with pytest.raises(ValueError, match=cause):
        spl1.solve(X, y, 0.1, loss="multinomial")


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_every_kind_of_table_has_names(library):
    table = table_of(library, dict(zip("abc", X.T, strict=True)))
    y = table_of(library, {"u": Y, "v": -Y})
    offset = table_of(library, {"v": np.zeros(40), "u": X[:, 2]})
    alpha = pd.Series({"v": 9.0, "u": 0.1})
    weights = pd.Series({"c": 0.0, "b": 1.0, "a": 2.0})
    right = spl1.solve(
        X, np.c_[Y - X[:, 2], -Y], [0.1, 9], penalty_weights=[2, 1, 0], tol=1e-12
    ).predict(X)
    options = {"penalty_weights": weights, "tol": 1e-12}
    for model in (
        spl1.solve(table, y, alpha, offset=offset, **options),
        spl1.Lasso(alpha, **options).fit(table, y, offset=offset),
    ):
        assert_allclose(model.predict(table), right, atol=1e-5)
        with pytest.raises(ValueError, match="same order"):
            model.predict(table_of(library, dict(zip("cba", X.T, strict=True))))


@pytest.mark.parametrize(
    "model", [spl1.Lasso(0.1), spl1.LassoCV(alphas=2), spl1.SparseLogisticRegression(0.01)]
)
@pytest.mark.parametrize("other", [FRAME[["c", "a"]], X], ids=["frame", "array"])
def test_an_interrupted_refit_changes_nothing(model, other):
    def interrupt(record):
        raise KeyboardInterrupt

    before = pickle.dumps(model.fit(FRAME, Y > 0))
    with pytest.raises(KeyboardInterrupt):
        model.set_params(callback=interrupt).fit(other, CODES)
    assert pickle.dumps(model.set_params(callback=None)) == before
    assert not hasattr(model.fit(X, Y > 0), "feature_names_in_")


@pytest.mark.parametrize("year", [2015, -2015])
def test_hazards_keep_their_ratios_beside_a_column_of_years(year, tmp_path):
    y = np.c_[np.exp(-Y), np.ones(40)]
    model = spl1.Lasso(0.02, loss="cox", tol=1e-10)
    right = model.fit(X, y).predict(X)
    assert model.intercept_ == 0
    rows = X + np.array([year, 0, 0])
    spl1.save(model.fit(rows, y), tmp_path / "model.spl1")
    hazards = spl1.load(tmp_path / "model.spl1").predict(rows)
    assert_allclose(hazards / hazards[0], right / right[0], rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="beyond the range"):
        model.predict(X)


def test_many_tasks_cannot_share_a_loss_of_one_target():
    with pytest.raises(ValueError, match="cox loss takes one target"):
        spl1.MultiTaskLasso(loss="cox").fit(X, np.c_[np.exp(Y), np.ones(40)])


def test_jobs_past_the_limits_are_refused_by_name():
    with pytest.raises(ValueError, match="alphas, and the limit is 1,000,000"):
        spl1.path(X, Y, 10**15)
    with pytest.raises(ValueError, match="labels, and the limit is 16,777,216"):
        spl1.solve(X, sp.csr_array((40, 2**40)), 0.1, loss="logistic")
    for rows, cause in [(2**20 + 1, "1,048,577 classes"), (2**17 + 1, "rows times classes")]:
        with pytest.raises(ValueError, match=f"{cause}, and the limit"):
            spl1.SparseLogisticRegression().fit(np.ones((rows, 1)), np.arange(rows))
        with pytest.raises(ValueError, match=f"{cause}, and the limit"):
            spl1.solve(np.ones((rows, 1)), np.arange(rows), 0.1, loss="multinomial")


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, sp.csr_array.toarray])
def test_many_classes_are_predicted_without_a_table_of_all_rows(layout):
    rng = np.random.default_rng(1)
    model = spl1.SparseLogisticRegression(0.1).fit(X, CODES)
    model.coef_ = rng.normal(size=(2000, 3))
    model.intercept_ = rng.normal(size=2000)
    model.classes_ = np.arange(2000)
    rows = rng.normal(size=(10_000, 3))
    given = layout(sp.csr_array(rows))
    tracemalloc.start()
    try:
        with threadpool_limits(2):  # each thread holds a block
            labels = model.predict(given)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000 * 2000 * 8 / 3
    assert_array_equal(labels[-99:], (rows[-99:] @ model.coef_.T + model.intercept_).argmax(axis=1))


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [("indices", -1, "corrupt"), ("indices", 3, "corrupt"), ("data", np.nan, "NaN")],
)
def test_one_bad_row_is_refused_like_many(part, value, cause):
    row = sp.csr_array(X[:1])
    getattr(row, part)[0] = value
    with pytest.raises(ValueError, match=cause):
        spl1.Lasso(0.1).fit(X, Y).predict(row)
