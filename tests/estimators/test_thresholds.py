"""Which labels `predict` gives, and the tuning of that on held-out rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import f1_score
from sklearn.model_selection import KFold

import spl1
from spl1._select.thresholds import CANDIDATES

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 6))
Y = (RNG.random((300, 4)) < expit(X[:, :4] * [2, 1, 1, 0] - [0, 2, 3, 50])).astype(int)
WEIGHTS = RNG.integers(0, 3, 300)
OFFSET = RNG.normal(size=300) / 3


def dense(table):
    return table.toarray() if sp.issparse(table) else table


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("threshold", [0.2, [0.9, 0.1, 0.05, 0.5]])
@pytest.mark.parametrize("least", [0, 1, 2])
def test_labels_above_their_threshold_and_then_the_most_probable(form, threshold, least, tmp_path):
    model = spl1.SparseLogisticRegression(0.01, threshold=threshold, min_labels=least)
    chances = model.fit(X, form(Y)).predict_proba(X)
    right = chances > threshold
    for row, own in zip(right, chances, strict=True):
        while row.sum() < least:
            row[np.where(row, -1, own).argmax()] = True
    spl1.save(model, tmp_path / "model")
    for each in model, spl1.load(tmp_path / "model"):
        assert_array_equal(dense(each.predict(X)), right)
    assert_array_equal(
        dense(model.set_params(threshold=0.5, min_labels=0).predict(X)), chances > 0.5
    )


def test_two_classes_and_thresholds_by_name():
    y = np.array(["no", "yes"])[Y[:, 1]]
    model = spl1.SparseLogisticRegression(0.01, loss="probit", threshold=0.1).fit(X, y)
    assert_array_equal(model.predict(X) == "yes", model.predict_proba(X)[:, 1] > 0.1)
    model.set_params(threshold=pd.Series({"b": 0.1, "a": 0.8}))
    model.fit(X, pd.DataFrame(Y[:, :2], columns=["a", "b"]))
    assert_array_equal(model.predict(X), model.predict_proba(X) > [0.8, 0.1])


@pytest.mark.parametrize("y", [Y, sp.csr_array(Y), Y[:, 1]], ids=["dense", "sparse", "one"])
@pytest.mark.parametrize("average", ["micro", "macro"])
def test_a_tuned_threshold_has_the_best_held_out_f1(y, average, tmp_path):
    model = spl1.SparseLogisticRegressionCV(
        alphas=4, cv=KFold(3), threshold=f"f1_{average}", scoring="f1_micro", tol=1e-10
    ).fit(X, y, WEIGHTS, offset=OFFSET)
    truth = dense(y).reshape(300, -1)
    chances = np.empty(truth.shape)
    for train, test in KFold(3).split(X):
        rows = {"sample_weight": WEIGHTS[train], "offset": OFFSET[train]}
        fit = spl1.solve(X[train], y[train], model.alpha_, loss="logistic", tol=1e-10, **rows)
        chances[test] = fit.predict(X[test], OFFSET[test]).reshape(100, -1)

    def f1(labels, threshold):
        true, found = truth[:, labels], chances[:, labels] > threshold
        return 2 * (WEIGHTS @ (true & found)).sum() / (WEIGHTS @ (true + found)).sum()

    each = np.ndim(model.threshold_)
    assert each == (average == "macro" and y.ndim == 2)
    for labels in range(3) if each else [slice(None)]:
        ours = f1(labels, model.threshold_[labels] if each else model.threshold_)
        assert ours == pytest.approx(max(f1(labels, other) for other in CANDIDATES))
    spl1.save(model, tmp_path / "model")
    loaded = spl1.load(tmp_path / "model")
    assert_array_equal(loaded.threshold_, model.threshold_)
    assert f1_score(y, loaded.predict(X), average="micro") == f1_score(
        y, model.predict(X), average="micro"
    )
    assert not hasattr(model.set_params(threshold=0.5).fit(X, y), "threshold_")


def test_class_weights_move_the_probabilities_but_not_the_f1_that_is_tuned():
    model = spl1.SparseLogisticRegressionCV(threshold="f1_micro", alphas=[0.01])
    plain = model.fit(X, Y[:, 1]).predict(X)
    weighted = model.set_params(class_weight={0: 1, 1: 10}).fit(X, Y[:, 1]).predict(X)
    assert model.threshold_ > 0.5
    assert weighted.mean() == pytest.approx(plain.mean(), abs=0.12)


def test_a_warm_start_may_come_with_another_threshold():
    model = spl1.SparseLogisticRegressionCV(alphas=2, cv=2, warm_start=True).fit(X, Y[:, :2])
    assert model.set_params(threshold="f1_macro", min_labels=3).fit(X, Y).threshold_.shape == (4,)


@pytest.mark.parametrize(
    ("model", "y", "cause"),
    [
        (spl1.SparseLogisticRegression(threshold="f1_micro"), Y, "Only the fit of"),
        (spl1.SparseLogisticRegressionCV(threshold="f1"), Y, "'f1_micro' or 'f1_macro'"),
        (spl1.SparseLogisticRegressionCV(threshold="f1_macro"), Y.sum(axis=1), "two classes"),
        (spl1.SparseLogisticRegression(threshold=0.3, loss="squared_hinge"), Y, "probabilities"),
        (spl1.SparseLogisticRegression(threshold=30), Y, "from 0 to 1"),
        (spl1.SparseLogisticRegression(threshold=[0.1, 0.2]), Y, "each of the 4 labels"),
        (spl1.SparseLogisticRegression(min_labels=5), Y, "only 4"),
    ],
)
def test_a_bad_threshold_is_refused_by_the_fit(model, y, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y)


@pytest.mark.parametrize("kind", [spl1.Lasso, spl1.SparseLogisticRegression])
def test_each_target_may_have_its_own_default_alpha(kind):
    model = kind(alpha_per_target=True, tol=1e-10).fit(X, Y)
    for label in range(3):
        alone = kind(tol=1e-10).fit(X, Y[:, label])
        assert model.alpha_[label] == pytest.approx(alone.alpha_)
        assert_allclose(model.coef_[label], alone.coef_.ravel(), atol=1e-4)
    assert not model.coef_[3].any()
