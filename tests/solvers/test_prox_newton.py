"""The default solver's rules for saving steps, which a fit that merely converges would hide."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import Reference
from threadpoolctl import threadpool_limits

import spl1
from spl1._hessians.base import CoupledHessian, DenseHessian
from spl1._kernels.runtime import routes
from spl1._penalties.elastic_net import SeparablePenalty
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.newton import minimise_model

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.outer(RNG.gamma(2, size=3000), 2 / np.arange(1, 1001) ** 0.8))
X, Y = sp.csc_array(COUNTS), COUNTS @ RNG.standard_normal(1000) + RNG.standard_normal(3000)


def first_step(y, **options):
    with pytest.warns(UserWarning, match="max_iter=1"):
        return spl1.solve(X, y, 1e-3, max_iter=1, **options)


def test_a_lasso_whose_support_has_settled_is_finished_in_one_more_step():
    with threadpool_limits(1, "openmp"):
        fit = spl1.solve(X, Y, 0.1, tol=1e-2)
    assert (fit.converged, fit.n_iter) == (True, 2)


@pytest.mark.parametrize("offset", [None, np.cos(np.arange(3000)) / 4])
def test_a_classifiers_first_step_is_expanded(offset):
    y = np.where(np.median(Y) < Y, 1, -1)
    expanded = first_step(y, loss="logistic", offset=offset)
    with routes.forced(expansion=False):
        plain = first_step(y, loss="logistic", offset=offset)
    assert expanded.coef == pytest.approx(tuning.STEP_EXPANSION**2 * plain.coef)
    assert expanded.objective < 0.9 * plain.objective
    margins = y * expanded.decision_function(X, offset)
    objective = np.logaddexp(0, -margins).mean() + 1e-3 * np.abs(expanded.coef).sum()
    assert expanded.objective == pytest.approx(objective, rel=1e-12)


@pytest.mark.parametrize("targets", [1, 3])
def test_columns_that_differ_only_on_rows_beyond_the_hinge_are_no_copies(targets):
    y = np.squeeze(np.c_[np.arange(12) % 2, np.arange(12) % 3 == 0, np.arange(12) < 5][:, :targets])
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = (np.cumsum(rng.random((12, 30)) < 0.125, axis=1) + (rng.random((12, 1)) > 0.5)) % 2
        distinct, first, sets = np.unique(X, axis=1, return_index=True, return_inverse=True)
        for fit in spl1.path(distinct, y, 6, min_ratio=0.02, loss="squared_hinge", tol=1e-6):
            assert "merged_copies" not in fit.history[-1].counts
        coef = spl1.solve(X, y, 0.02, loss="squared_hinge", tol=1e-6).coef
        assert coef == pytest.approx(coef[..., first[sets.ravel()]], abs=1e-12)


def test_a_first_step_is_not_expanded_past_a_bound():
    fit = first_step(np.median(Y) < Y, loss="logistic", bounds=(-0.5, 0.5))
    assert 0.5 / tuning.STEP_EXPANSION < np.abs(fit.coef).max() <= 0.5


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, np.asarray])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.5}, {"bounds": (-np.inf, 0)}])
def test_copies_share_their_coefficient_on_any_number_of_threads(layout, loss, options):
    originals = np.r_[np.arange(40), 0, 0, 3, 17, 17, 17]
    X, y = COUNTS[:400, originals].astype(float), Y[:400] > np.median(Y)
    weights = np.r_[0.0, np.ones(399)]
    X[0, 42] += 1  # a row without weight does not tell copies apart
    options = {"loss": loss, "sample_weight": weights, **options}
    optimum = Reference(X, y, 0.002, **options).optimum()
    for threads in (1, 2):
        with threadpool_limits(threads, "openmp"):
            fit = spl1.solve(layout(X), y, 0.002, tol=1e-9, **options)
        assert fit.objective == pytest.approx(optimum, rel=1e-7)
        assert np.array_equal(fit.coef, fit.coef[originals])
        assert fit.coef[40:].any()


def test_columns_with_equal_gradients_are_not_taken_for_copies():
    X = np.kron(np.eye(6), np.ones((4, 1)))
    y = np.repeat([1.0, 1, 1, 1, -2, -2], 4)
    X = np.c_[X, X[:, 0] + X[:, 4] / 2 + X[:, 1]]  # whose gradient starts at that of the first
    fit = spl1.solve(X, y, 0.01, tol=1e-10, fit_intercept=False)
    optimum = Reference(X, y, 0.01, fit_intercept=False).optimum()
    assert fit.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("ratio", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("loss", ["squared", spl1.losses.Huber(1.0)])
def test_a_cold_start_on_wide_data_takes_no_more_steps_than_a_path(loss, ratio):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 400))
    y = X[:, :40].sum(axis=1) + rng.standard_normal(50)
    alphas = spl1.alpha_max(X, y, loss=loss) * np.geomspace(1, ratio, 50)
    with routes.forced(small_path=False):
        path = spl1.path(X, y, alphas, loss=loss)
    fit = spl1.solve(X, y, alphas[-1], loss=loss)
    assert fit.objective == pytest.approx(path[-1].objective, rel=2e-4)
    assert fit.n_iter <= sum(each.n_iter for each in path)


@pytest.mark.parametrize(("columns", "continues"), [(30, False), (400, True)])
def test_each_class_has_its_own_rows_to_be_outnumbered(columns, continues):
    wide, y = np.random.default_rng(0).standard_normal((50, columns)), np.arange(50) % 5
    alpha = 1e-4 * spl1.alpha_max(wide, y, loss="multinomial")
    fit = spl1.solve(wide, y, alpha, loss="multinomial")
    assert ("continuation_stages" in fit.history[-1].counts) == continues


@pytest.mark.parametrize("seed", range(6))
def test_steps_at_larger_alphas_do_not_count_as_a_stall(seed):
    X = np.random.default_rng(seed).standard_normal((20, 100))
    assert spl1.solve(X, X[:, :3].sum(axis=1) > 0, 1e-5, loss="squared_hinge").converged


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e80, 1e80), (1e-80, 1e80)])
def test_extreme_units_overflow_nothing(x_unit, y_unit):
    X, y = sp.csr_array(COUNTS[:40, :65] * x_unit), Y[:40] * y_unit
    assert spl1.solve(X, y, 0.01 * spl1.alpha_max(X, y), tol=1e-8).converged


def test_an_interrupt_in_a_cox_sweep_is_not_swallowed(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CoupledHessian, "coupled_part", interrupt)
    with pytest.raises(KeyboardInterrupt):
        spl1.solve(X, np.c_[Y - Y.min() + 1, np.ones(len(Y))], 0.01, loss="cox")


def test_sweeps_do_not_run_away_on_an_indefinite_hessian():
    hessian = DenseHessian(np.array([[2.22, -2.16], [-2.16, 0.83]]))
    w = minimise_model(
        hessian, SeparablePenalty(0.0), np.ones(2), np.zeros(2), forcing=1e-3, interrupted=bool
    )
    assert np.abs(w).max() < 10


def test_a_warm_start_on_wide_data_is_not_thrown_away():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 200)), rng.standard_normal(20)
    start = np.linalg.lstsq(X, 0.9 * y)[0]
    fit = spl1.solve(X, y, 1e-5, init=start, fit_intercept=False)
    assert "continuation_stages" not in fit.history[-1].counts
    assert spl1.solve(X, y, 1e-5, fit_intercept=False).history[-1].counts["continuation_stages"]


@pytest.mark.parametrize("value", [1, 0.25])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_a_matrix_of_equal_values_gives_the_same_fit(layout, dtype, value):
    dense = value * (COUNTS[:500, :200] > 0)
    expected = spl1.solve(dense, Y[:500], 0.01, tol=1e-10, standardize=True)
    X = layout(dense.astype(dtype))
    fit = spl1.solve(X, Y[:500], 0.01, tol=1e-10, standardize=True)
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
    X.data[-1] *= 50  # only the last entry tells that they are not all equal
    changed = spl1.solve(X, Y[:500], 0.01, tol=1e-10)
    expected = spl1.solve(X.toarray(), Y[:500], 0.01, tol=1e-10)
    assert changed.objective == pytest.approx(expected.objective, rel=1e-9)


def test_columns_that_float32_cannot_tell_apart_are_finished_in_float64():
    rng = np.random.default_rng(0)
    differences = rng.standard_normal((200, 20))
    X = rng.standard_normal((200, 1)) + 1e-5 * differences
    y = (differences - differences.mean(axis=1)[:, None]) @ rng.standard_normal(20) + X[:, 0]
    fit = spl1.solve(X, y, 1e-7 * spl1.alpha_max(X, y))
    assert fit.converged
    assert fit.history[-1].counts["float64_hessians"] > 0
