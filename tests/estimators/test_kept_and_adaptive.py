"""Fold numbers, both rules, kept paths, ridge's grid and the adaptive Lasso."""

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_score

import spl1

X, Y = random_data(np.random.default_rng(0), rows=90)
X = X.toarray()
THREE = np.array(["a", "b", "c"])[np.digitize(Y, [0, 0.7])]
TABLE = np.c_[Y > 0, Y > 1, X[:, 0] > 0]
FOLDS = np.arange(90) % 4 - 1
TIGHT = {"tol": 1e-10}
SEARCHES = [
    (spl1.LassoCV(), Y),
    (spl1.ElasticNetCV(l1_ratio=[0.3, 1], loss="poisson"), np.exp(Y)),
    (spl1.LassoCV(loss="cox"), np.c_[np.exp(-Y), np.arange(90) % 5 > 0]),
    (spl1.MultiTaskLassoCV(), TABLE),
    (spl1.SparseLogisticRegressionCV(), THREE),
    (spl1.SparseLogisticRegressionCV(multi_class="ovr"), THREE),
    (spl1.SparseLogisticRegressionCV(), sp.csr_array(TABLE)),
]


@pytest.mark.parametrize("numbers", [FOLDS, FOLDS.tolist(), FOLDS + 2.0])
def test_fold_numbers_are_a_predefined_split(numbers):
    ours, right = (
        spl1.LassoCV(cv=cv, alphas=4).fit(X, Y) for cv in (numbers, PredefinedSplit(numbers))
    )
    assert_array_equal(ours.scores_, right.scores_)


@pytest.mark.parametrize(("options", "y"), [({}, Y), ({"alpha_per_target": True}, TABLE)])
def test_one_search_gives_both_rules(options, y):
    best, sparser = (spl1.LassoCV(rule=rule, **options).fit(X, y) for rule in ("best", "1se"))
    for each in best, sparser:
        assert_array_equal([each.alpha_best_, each.alpha_1se_], [best.alpha_, sparser.alpha_])
    assert np.any(sparser.alpha_ > best.alpha_)


@pytest.mark.parametrize(("search", "y"), SEARCHES)
def test_a_kept_path_holds_the_chosen_model_and_can_be_saved(search, y, tmp_path):
    model = clone(search).set_params(alphas=4, min_ratio=0.05, cv=2, keep_path=True, **TIGHT)
    path = model.fit(X, y).path_
    assert path.alphas.tolist() in np.atleast_2d(model.alphas_).tolist()
    spl1.save(path, tmp_path / "path")
    loaded = spl1.load(tmp_path / "path")
    assert repr(loaded) == repr(path)
    assert_array_equal(loaded.predict(X), np.stack([fit.predict(X) for fit in path], axis=-1))
    chosen = loaded.at(model.alpha_ * 1.1)
    assert chosen.objective == pytest.approx(model.objective_)
    target = "b" if y is THREE else 1 if y.shape[1:] == (3,) else None
    assert chosen.named_coef(target) == pytest.approx(model.named_coef(target), abs=1e-3)
    assert not hasattr(model.set_params(keep_path=False).fit(X, y), "path_")


def test_a_path_predicts_with_offsets_and_an_empty_one_says_so(tmp_path):
    path = spl1.path(X, Y, 3)
    assert_allclose(path.predict(X, Y), X @ path.coefs.T + path.intercepts + Y[:, None])
    empty = spl1.path(X, Y, [1e-3], max_nonzeros=0)
    for use in (lambda: empty.at(1), lambda: empty.predict(X), lambda: spl1.save(empty, tmp_path)):
        with pytest.raises(ValueError, match="no model"):
            use()


def test_ridge_starts_where_nearly_ridge_would_and_finds_its_best():
    top = spl1.alpha_max(X, Y, l1_ratio=1e-3)
    assert spl1.path(X, Y, 3, l1_ratio=0).alphas == pytest.approx(top * np.array([1, 0.1, 0.01]))
    model = spl1.ElasticNetCV(l1_ratio=0, **TIGHT).fit(X, Y)
    assert model.alphas_[0] == pytest.approx(top)
    errors = [
        -cross_val_score(Ridge(72 * alpha), X, Y, scoring="neg_mean_squared_error").mean()
        for alpha in (model.alpha_, *np.geomspace(1e-4, 10, 11))
    ]
    assert errors[0] < 1.005 * min(errors)


@pytest.mark.parametrize("groups", [None, np.arange(12) // 2])
def test_each_fold_of_the_adaptive_lasso_makes_its_own_weights(groups):
    given = np.r_[0, 2, np.ones(10 if groups is None else 4)]
    options = {"groups": groups, "standardize": True, **TIGHT}
    first = spl1.LassoCV(cv=FOLDS, penalty_weights=given, **options).fit(X, Y)
    model = clone(first).set_params(adaptive=True, alphas=4).fit(X, Y)

    def second_fit(rows, alpha):
        coef = spl1.solve(X[rows], Y[rows], first.alpha_, penalty_weights=given, **options).coef
        sizes = np.linalg.norm((coef * X[rows].std(axis=0)).reshape(len(given), -1), axis=1)
        with np.errstate(divide="ignore"):
            return spl1.solve(X[rows], Y[rows], alpha, penalty_weights=given / sizes, **options)

    assert_allclose(model.coef_, second_fit(slice(None), model.alpha_).coef, atol=1e-4)
    for fold in range(3):
        held = fold == FOLDS
        errors = second_fit(~held, model.alphas_[2]).predict(X[held]) - Y[held]
        assert model.scores_[2, fold] == pytest.approx(-np.mean(errors**2) / 2, rel=1e-3)


@pytest.mark.parametrize(("search", "y"), SEARCHES[:-1])
def test_the_adaptive_lasso_only_drops_columns(search, y):
    first, second = (clone(search).set_params(cv=2, adaptive=on).fit(X, y) for on in (False, True))
    before, after = (np.atleast_2d(each.coef_).any(axis=0) for each in (first, second))
    assert second.converged_
    assert after.any()
    assert not after[~before].any()


def test_the_adaptive_lasso_in_processes_on_nothing_and_on_separate_targets():
    model = spl1.LassoCV(adaptive=True, cv=2, relax=[1, 0.5])
    with joblib.parallel_config(backend="loky", n_jobs=2):
        apart = clone(model).fit(X, Y)
    assert_allclose(apart.coef_, model.fit(X, Y).coef_, atol=0.02)
    assert not model.fit(X, np.ones(90)).coef_.any()
    with pytest.raises(ValueError, match="adaptive needs one target"):
        model.fit(X, TABLE)
