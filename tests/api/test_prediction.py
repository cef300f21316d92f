"""Predictions from dense and sparse coefficients, against NumPy's products and sorts."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import spl1
from spl1._datafits.losses import Logistic
from spl1._model import products

RNG = np.random.default_rng(0)
X = (RNG.random((50, 7)) * (RNG.random((50, 7)) < 0.6)).astype(np.float32).astype(float)
Z = 4 * (X - 0.3) @ RNG.normal(size=(7, 4)) + RNG.normal(size=(50, 4))
OFFSETS = RNG.normal(size=(50, 4))
TOPICS = np.array(list("abcd"))[Z.argmax(axis=1)]
TAGS = spl1.solve(X, sp.csr_array(Z > 0), 0.01, loss="logistic")
CONTAINERS = [
    np.ascontiguousarray,
    lambda X: np.asfortranarray(X, np.float32),
    lambda X: sp.csr_matrix(X, dtype=np.float32),
    sp.csc_array,
    sp.coo_array,
    pd.DataFrame,
    aslinearoperator,
]


@pytest.fixture(
    params=[(2**20, 2**16, 8), (2**20, 0, 8), (30, 0, 0)], ids=["small", "whole", "blocks"]
)
def blocks(request, monkeypatch):
    monkeypatch.setattr(products, "BLOCK_ENTRIES", request.param[0])
    monkeypatch.setattr(products, "FEW_TERMS", request.param[1])
    monkeypatch.setattr(products, "FEW_OUTPUTS", request.param[2])


def assert_top(found, labels, chances, k):
    places = np.argsort(-chances, axis=1, kind="stable")[:, :k]
    assert_array_equal(found[0], np.asarray(labels)[places])
    assert_allclose(found[1], np.take_along_axis(chances, places, 1))


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("coef", [TAGS.coef, TAGS.coef.toarray()], ids=["sparse", "dense"])
@pytest.mark.parametrize("offset", [None, 0.5, OFFSETS[:, 0], OFFSETS], ids=range(4))
def test_many_labels(container, coef, offset):
    fit = replace(TAGS, coef=coef)
    z = X @ TAGS.coef.toarray().T + TAGS.intercept
    z = z if offset is None else (z.T + np.transpose(offset)).T
    assert_allclose(fit.predict(container(X), offset), expit(z))
    assert_top(fit.predict_top(container(X), 3, offset), range(4), expit(z), 3)


@pytest.mark.usefixtures("blocks")
def test_the_top_classes_of_a_multinomial_fit():
    fit = spl1.solve(X, TOPICS, 0.01, loss="multinomial")
    chances = softmax(X @ fit.coef.T + fit.intercept + OFFSETS, axis=1)
    assert_top(fit.predict_top(sp.csc_array(X), 2, OFFSETS), list("abcd"), chances, 2)


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize(
    ("options", "y"),
    [({}, TOPICS), ({"multi_class": "ovr"}, TOPICS), ({}, TOPICS == "a"), ({}, Z > 0)],
)
def test_a_classifiers_top_follows_its_probabilities(options, y):
    model = spl1.SparseLogisticRegression(0.01, **options).fit(X, y)
    chances = model.predict_proba(X)
    assert_top(model.predict_top(X, 2), model.classes_, chances, 2)
    assert_top(model.sparsify().predict_top(sp.csr_array(X), 2), model.classes_, chances, 2)


def test_a_loss_without_probabilities_ranks_by_decision_values():
    class Margin(Logistic):
        mean = spl1.losses.Loss.mean

    model = spl1.SparseLogisticRegression(0.01, loss=Margin()).fit(X, Z > 0)
    assert_top(model.predict_top(X, 4), range(4), model.decision_function(X), 4)


@pytest.mark.parametrize("k", [3, 100])
def test_ties_go_to_the_first_label_and_saturation_makes_none(k):
    intercept = np.arange(120) % 10 + 50.0
    fit = replace(TAGS, coef=sp.csr_array((120, 7)), intercept=intercept)
    labels, chances = fit.predict_top(X, k)
    assert (labels == np.argsort(-intercept, kind="stable")[:k]).all()
    assert (chances == 1).all()


def test_no_rows_give_empty_tables():
    model = spl1.SparseLogisticRegression(0.01).fit(X, sp.csr_array(Z > 0))
    nothing = sp.csr_array((0, 7))
    assert model.predict(nothing).shape == model.predict_proba(nothing).shape == (0, 4)
    assert model.predict_top(nothing, 2)[0].shape == (0, 2)


def test_a_dask_array_gives_lazy_predictions():
    da = pytest.importorskip("dask.array")
    lazy = da.from_array(X, (20, 7))
    offset = da.from_array(OFFSETS[:, 0], 30)
    chances = TAGS.predict(X, OFFSETS[:, 0])
    assert_allclose(TAGS.predict(lazy, offset).compute(), chances)
    assert_top(da.compute(*TAGS.predict_top(lazy, 2, offset)), range(4), chances, 2)


def test_memory_follows_the_nonzeros():
    """Dense, the coefficients would take 128 TB, and the predictions 256 MB."""
    count = 4000
    columns = np.arange(count) * 10**6
    shape = (count, 4 * 10**9)
    model = spl1.SparseLogisticRegression(0.01).fit(X, sp.csr_array(Z > 0))
    model.coef_ = sp.csr_array((np.full(count, 2.0), columns, np.arange(count + 1)), shape)
    model.intercept_ = np.full(count, -1.0)
    model.classes_ = np.arange(count)
    model.n_features_in_ = shape[1]
    rows = sp.vstack([model.coef_, model.coef_[::-1]], format="csr")
    tracemalloc.start()
    try:
        with threadpool_limits(2):  # each thread holds a block
            best = model.predict_top(rows, 1)[0]
            marked = model.predict(rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert best.ravel().tolist() == marked.indices.tolist() == [*range(count), *range(count)[::-1]]
    assert peak < 6e7


def test_what_cannot_be_ranked_is_named():
    corrupt = sp.csr_array(X)
    corrupt.indices[0] = 99
    for call, cause in [
        (lambda: TAGS.predict_top(X, 0), "k must be a whole number"),
        (lambda: TAGS.predict_top(X, 5), "only 4 labels"),
        (lambda: TAGS.predict_top(X[:, 1:], 1), "6 columns"),
        (lambda: TAGS.predict_top(X, 1, OFFSETS[1:]), "offset has shape"),
        (lambda: TAGS.predict_top(X * np.nan, 1), "NaN"),
        (lambda: TAGS.predict_top(corrupt, 1), "corrupt"),
        (lambda: spl1.solve(X, Z, 0.1).predict_top(X, 1), "many labels"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
