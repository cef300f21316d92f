"""Shares of successes, with the trials as weights."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import random_data
from scipy import special

import spl1
from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import LOSSES

RNG = np.random.default_rng(0)
X = random_data(RNG)[0]
TRIALS = RNG.integers(1, 9, 60)
WINS = RNG.binomial(TRIALS, special.expit(X @ RNG.normal(size=12) / 3))
SHARES = WINS / TRIALS


def test_the_kernel_matches_the_formulas():
    loss = LOSSES["binomial"]
    y, z = map(np.ravel, np.meshgrid([0, 1e-9, 0.3, 1], [-300, -20, -1, 0, 2, 20, 300]))
    y, z, one = y[:, None], z[:, None] * 1.0, np.ones(1)
    raw_grad, raw_hessian, sums = loss._evaluate(y, one, z)
    assert_allclose(sums.value, loss.value(y, z).ravel(), rtol=1e-9, atol=1e-16)
    assert_allclose(raw_grad, loss.derivative(y, z), rtol=1e-12)
    assert_allclose(raw_hessian, loss.curvature(y, z), rtol=1e-12, atol=1e-10)
    for scale in 0.7, -1e9:
        arguments = y, one, z, sums.value, loss.derivative(y, z / 300), scale
        expected = Loss._fenchel_young_gap(loss, *arguments)
        assert_allclose(loss._fenchel_young_gap(*arguments), expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_it_is_the_logistic_model_of_the_single_trials(form):
    options = {"tol": 1e-12, "penalty_weights": np.arange(12) > 0}
    fit = spl1.solve(form(X), SHARES, 0.01, loss="binomial", sample_weight=TRIALS, **options)
    labels, counts = np.repeat([1, 0], 60), np.r_[WINS, TRIALS - WINS]
    both = spl1.solve(
        sp.vstack([X, X]), labels, 0.01, loss="logistic", sample_weight=counts, **options
    )
    assert_allclose(fit.predict(X), both.predict(X), atol=1e-6)
    entropy = np.average(special.entr(SHARES) + special.entr(1 - SHARES), weights=TRIALS)
    assert fit.objective == pytest.approx(both.objective - entropy)


def test_on_zeros_and_ones_it_is_the_logistic_loss():
    fits = [
        spl1.solve(X, SHARES > 0.5, 0.01, loss=loss, tol=1e-10) for loss in ("binomial", "logistic")
    ]
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-9)


def test_a_search_predicts_shares_and_is_saved(tmp_path):
    model = spl1.LassoCV(loss="binomial", alphas=5, cv=3).fit(X, SHARES, TRIALS)
    spl1.save(model, tmp_path / "model")
    expected = special.expit(X @ model.coef_ + model.intercept_)
    assert_allclose(spl1.load(tmp_path / "model").predict(X), expected)
    assert model.score(X, SHARES) > 0.2


@pytest.mark.parametrize("share", [0, 0.25, 0.33, 1])
def test_a_constant_share_is_predicted(share):
    for y in np.full(60, share), np.c_[np.full(60, share), SHARES]:
        fit = spl1.solve(X, y, 0.01, loss="binomial")
        assert fit.converged
        assert_allclose(fit.predict(X).reshape(60, -1)[:, 0], share, atol=1e-9)


def test_mistakes_point_to_it():
    with pytest.raises(ValueError, match="trials as sample_weight"):
        spl1.solve(X, WINS, 0.01, loss="binomial")
    with pytest.raises(ValueError, match='"binomial" for shares'):
        spl1.solve(X, SHARES, 0.01, loss="logistic")
    with pytest.raises(ValueError, match='regressor with loss="binomial"'):
        spl1.SparseLogisticRegression().fit(X, SHARES)
    with pytest.raises(ValueError, match='"logistic" for labels'):
        spl1.SparseLogisticRegression(loss="binomial").fit(X, SHARES > 0.5)
