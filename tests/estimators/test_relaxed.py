"""The relaxed Lasso, against refits on copies of the chosen columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import spl1

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 30))
Z = 2 * X[:, :3] + RNG.normal(size=(90, 3))
Y = Z.sum(axis=1)


def relaxed(X, y, alpha, gamma, **options):
    chosen = spl1.solve(X, y, alpha, tol=1e-12, **options).coef != 0
    weights = np.where(chosen, 1, np.inf)
    return spl1.solve(X, y, gamma * alpha, penalty_weights=weights, tol=1e-12, **options)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_scores_and_the_model_are_those_of_refits(form, tmp_path):
    model = spl1.LassoCV(alphas=[9, 0.6, 0.1], relax=True, cv=3, tol=1e-12).fit(form(X), Y)
    assert model.scores_.shape == (5, 3, 3)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        for g, a in np.ndindex(5, 3):
            fit = relaxed(X[train], Y[train], model.alphas_[a], model.gammas_[g])
            loss = np.mean((Y[test] - fit.predict(X[test])) ** 2) / 2
            assert model.scores_[g, a, fold] == pytest.approx(-loss, rel=1e-4)
    assert (model.alpha_, model.gamma_ < 1) == (0.6, True)
    expected = relaxed(X, Y, 0.6, model.gamma_)
    assert_allclose(model.coef_, expected.coef, atol=1e-5)
    assert model.objective_ == pytest.approx(expected.objective)
    spl1.save(model, tmp_path / "model")
    assert spl1.load(tmp_path / "model").gamma_ == model.gamma_


def test_least_squares_gives_glmnets_blend():
    lasso = spl1.solve(X, Y, 0.6, tol=1e-12).coef
    unpenalised = np.zeros(30)
    unpenalised[lasso != 0] = LinearRegression().fit(X[:, lasso != 0], Y).coef_
    for gamma in (0, 0.25):
        model = spl1.LassoCV(alphas=[0.6], relax=gamma, tol=1e-10).fit(X, Y)
        assert_allclose(model.coef_, gamma * lasso + (1 - gamma) * unpenalised, atol=1e-5)


def test_the_default_search_finds_a_sparser_model():
    model = spl1.LassoCV(relax=True).fit(X, Y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2]
    assert np.count_nonzero(spl1.LassoCV().fit(X, Y).coef_) > 3


def test_each_of_many_targets_keeps_its_own_columns():
    model = spl1.LassoCV(alphas=[0.5], relax=0.25, tol=1e-12).fit(X, Z)
    assert_allclose(model.coef_, [relaxed(X, z, 0.5, 0.25).coef for z in Z.T], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (spl1.SparseLogisticRegressionCV(), Z.argmax(axis=1)),
        (spl1.SparseLogisticRegressionCV(multi_class="ovr", scoring="accuracy"), Z.argmax(axis=1)),
        (spl1.SparseLogisticRegressionCV(), sp.csr_array(Z > 1)),
        (spl1.ElasticNetCV(l1_ratio=[0.5, 1], standardize=True), Y),
        (spl1.LassoCV(groups=np.arange(30) // 2), Y),
        (spl1.LassoCV(loss="cox"), np.c_[np.exp(-Y), np.ones(90)]),
        (spl1.MultiTaskLassoCV(), Z),
    ],
)
def test_a_refit_shrinks_less_and_adds_no_column(model, y):
    model.set_params(alphas=3, min_ratio=0.4, cv=2, relax=[0.5, 0.1], tol=1e-8).fit(X, y)
    assert model.scores_.shape[-3:] == (2, 3, 2)
    axes = spl1.plot.cross_validation(model, ax=Figure().subplots())
    assert axes.get_legend_handles_labels()[1][0].endswith("gamma=0.5")
    after = model.densify().coef_
    plain = model.set_params(alphas=[model.alpha_], relax=False)
    if hasattr(model, "l1_ratio"):
        plain.l1_ratio = model.l1_ratio_
    before = plain.fit(X, y).densify().coef_
    assert not after[before == 0].any()
    assert np.abs(after).sum() > 1.1 * np.abs(before).sum()


@pytest.mark.parametrize(
    "options",
    [{"relax": 2}, {"relax": []}, {"relax": "yes"}, {"relax": True, "solver": "oba"}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match="relax"):
        spl1.LassoCV(**options).fit(X, Y)
