"""What makes OBA itself: the selection, the corrective cycle, the search and the safeguard."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from reference import LOSSES, Reference, random_data, set_up
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from sklearn.preprocessing import OneHotEncoder

import spl1
from spl1._hessians.base import DenseHessian
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.problem import KKTCheck
from spl1.solvers import OBA
from spl1.solvers._base import Run
from spl1.solvers._lbfgs import SecantPairs
from spl1.solvers._oba import Safeguard, select
from spl1.solvers._orthant_model import OrthantModel, corrective_cycle, projected_search

RUN = Run(0.0, np.random.default_rng(0))


def kkt_check_of(w, gradient, weights=None):
    """A point's KKT check under the penalty |w|_1."""
    penalty = SeparablePenalty(1.0, 1.0, None if weights is None else np.array(weights, float))
    return KKTCheck(np.arange(len(w)), np.array(w, float), np.array(gradient, float), penalty)


def model_of(hessian, w, gradient, weights=None):
    kkt = kkt_check_of(w, gradient, weights)
    return OrthantModel(kkt, kkt.columns, DenseHessian(np.array(hessian, float)), 0.0)


def test_selection_takes_the_free_variables_and_the_worst_violators():
    kkt = kkt_check_of([2, 0, 0, 0, 0, 0], [-1, 0.9, -4, 2, 3, 0], weights=[1, 1, 1, 1, 1, 0])
    chosen, released, unsure = select(kkt, quota=2)
    assert (chosen.tolist(), released, unsure) == ([0, 2, 4, 5], 2, 3)
    chosen, released, unsure = select(kkt, quota=10)
    assert (chosen.tolist(), released, unsure) == ([0, 2, 3, 4, 5], 3, 3)


def test_the_quota_doubles_only_after_an_iteration_without_corrections():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 2000)) + 0.7 * rng.standard_normal((400, 1))
    y = X[:, :200] @ rng.standard_normal(200)
    setup = set_up(X, y)
    problem = setup.problem.at(0.01 * spl1.alpha_max(X, y))
    point, quota, corrections, doubled = setup.start(None), 20, 0, []
    for _, step in zip(range(12), OBA()._steps(problem, point, RUN), strict=False):
        violators = np.abs(point.gradient()) > problem.penalty.l1
        violators[point.support] = False
        assert step.counts["released"] == min(quota, violators.sum())
        if violators.sum() > 2 * quota:
            doubled.append(step.counts["corrections"] == corrections)
        quota *= 2 if step.counts["corrections"] == corrections else 1
        point, corrections = step.point, step.counts["corrections"]
    assert set(doubled) == {True, False}


def test_the_corrective_cycle_removes_a_wrong_sign():
    # Both variables are predicted to rise, but the Newton step on both is (5.8, -4.2).
    model = model_of([[1, 0.9], [0.9, 1]], w=[0, 0], gradient=[-3, -2])
    direction, corrections = corrective_cycle(model, 1e-12, RUN)
    assert corrections == 1
    assert direction.tolist() == [pytest.approx(2), 0]


@pytest.mark.parametrize(("w", "gradient", "weights"), [(0.1, -2, 1), (0, -1, 0)])
def test_the_corrective_cycle_leaves_free_variables_alone(w, gradient, weights):
    hessian = [[1, 0.9], [0.9, 1]]
    model = model_of(hessian, [0, w], [-3, gradient], [1, weights])
    direction, corrections = corrective_cycle(model, 1e-12, RUN)
    assert corrections == 0
    assert direction == pytest.approx(np.linalg.solve(hessian, [2, 1]))


@pytest.mark.parametrize("seed", range(5))
def test_the_corrected_step_solves_its_subspace_problem(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 30)) + rng.standard_normal((40, 1))
    w = rng.standard_normal(30) * (np.arange(30) < 8)
    gradient = rng.uniform(1.1, 3, 30) * rng.choice([-1, 1], 30)
    model = model_of(A.T @ A, w, gradient)
    direction, corrections = corrective_cycle(model, 0.1, RUN)
    assert corrections > 0
    assert (direction[8:] * gradient[8:] <= 0).all()
    moving, units = direction != 0, np.linalg.norm(A, axis=0)
    residual = (A.T @ A @ direction + model.subgradient) / units
    assert np.abs(residual[moving]).max() <= 0.1 * np.abs(model.subgradient / units)[moving].max()


def test_the_search_projects_a_whole_step_on_the_orthant():
    model = model_of(np.eye(3), w=[1, 1, 1], gradient=[2, -2, 3], weights=[1, 1, 0])
    w, halvings = projected_search(model, -model.subgradient)
    assert (w.tolist(), halvings) == ([0, 2, -2], 0)  # the unpenalised variable may change sign


@pytest.mark.parametrize("first", [0.001, 0.1, 0.3])
def test_the_search_takes_the_longest_step_that_lowers_the_model(first):
    hessian, start = np.array([[1, 0.99], [0.99, 1]]), np.array([first, 1])
    gradient = np.array([-0.5, -0.9])
    model = model_of(hessian, start, gradient)
    direction = -np.linalg.solve(hessian, gradient + 1)

    def rise(w):
        step = w - start
        return gradient @ step + step @ hessian @ step / 2 + np.abs(w).sum() - np.abs(start).sum()

    w, halvings = projected_search(model, direction)
    assert halvings > 0
    assert w[0] == 0
    assert rise(w) < 0
    for fewer in range(halvings):
        assert rise(np.maximum(start + direction / 2**fewer, 0)) > 0


@pytest.fixture
def separable():
    """|w - (3, -2)|^2 / 2 + |w|_1 at zero. With L = 2, ISTA goes to (1, -0.5) and Gamma is 5.25."""
    X, y = np.sqrt(2) * np.eye(2), np.sqrt(2) * np.array([3, -2])
    setup = set_up(X, y, fit_intercept=False)
    return setup.problem, setup.start(None)


@pytest.mark.parametrize(
    ("trial", "expected", "refusals"),
    [
        ([2, -1], [2, -1], 0),
        ([9, -0.5], [3, -0.5], 1),  # a quarter of the way from the ISTA point
        ([1e6, 0], [1, -0.5], 1),  # no share above the cutoff will do
    ],
)
def test_the_safeguard_by_hand(separable, trial, expected, refusals):
    problem, start = separable
    safeguard = Safeguard(cutoff=1e-4, lipschitz=2.0)
    point = safeguard.next_point(start, problem.kkt_check(start), np.array(trial, float))
    assert point.values == pytest.approx(expected)
    assert safeguard.refusals == refusals


@pytest.mark.parametrize(("slack", "refusals"), [(1, 1), (2, 0)])
def test_a_trial_point_that_left_variables_at_zero_need_gain_less(separable, slack, refusals):
    # It gains 0.875. ISTA is sure of 1.25 with L = 2, and of 0.625 with L = 4.
    problem, start = separable
    safeguard = Safeguard(cutoff=1e-4, lipschitz=2.0)
    safeguard.next_point(start, problem.kkt_check(start), np.array([0.5, 0]), slack)
    assert safeguard.refusals == refusals


def test_an_ista_step_may_fill_the_support_of_a_tall_problem():
    X = np.linalg.qr(np.random.default_rng(0).standard_normal((300, 200)))[0]
    fit = spl1.solve(X, X.sum(axis=1), 1e-4, solver="oba", fit_intercept=False)
    assert fit.history[1].nonzeros == 200


def test_the_safeguard_raises_too_low_a_lipschitz_constant(separable):
    problem, start = separable
    safeguard = Safeguard(cutoff=1e-4, lipschitz=1e-9)
    point = safeguard.next_point(start, problem.kkt_check(start), np.array([1.9, -1]))
    assert 1 <= safeguard.lipschitz <= 4
    assert (point.values.tolist(), safeguard.refusals) == ([1.9, -1], 0)


def test_the_safeguard_rescues_newton_steps_that_diverge():
    # On sqrt(1 + x^2), Newton's method goes from x to -x^3.
    fit = spl1.minimize(
        lambda x: np.hypot(1, x - 5).sum(),
        np.zeros(3),
        0.1,
        jac=lambda x: (x - 5) / np.hypot(1, x - 5),
        hessp=lambda x, v: v / np.hypot(1, x - 5) ** 3,
        solver=OBA(),
        tol=1e-10,
    )
    assert fit.history[1].counts["safeguards"] == 1
    assert all(new.objective <= old.objective + 1e-15 for old, new in pairwise(fit.history))
    assert fit.coef == pytest.approx(5 - 0.1 / np.sqrt(0.99))


def test_the_limited_memory_model_is_that_of_the_bfgs_recursion():
    rng = np.random.default_rng(0)
    X, y = random_data(rng, "logistic")
    setup = set_up(X, y, loss="logistic")
    points = [setup.start(rng.standard_normal(12) * (rng.random(12) < 0.5)) for _ in range(6)]
    pairs = SecantPairs(setup.problem, points[0], memory=3)
    for point in points[1:]:
        pairs.advance(point)
    everything, block = np.arange(12), np.array([1, 4, 5, 9])
    B = pairs.scale * np.eye(12)
    for old, new in pairwise(points[-4:]):
        s = new.coefficients(everything) - old.coefficients(everything)
        response = new.gradient() - old.gradient()
        B += np.outer(response, response) / (s @ response) - np.outer(B @ s, B @ s) / (s @ B @ s)
    assert pairs.hessian(block).dense().matrix == pytest.approx(B[np.ix_(block, block)], abs=1e-9)


@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
@pytest.mark.parametrize("loss", [*LOSSES, "multinomial"])
def test_every_loss_is_certified(loss, hessian):
    rng = np.random.default_rng(1)
    X, y = random_data(rng, loss)
    y = rng.integers(0, 3, 60) if loss == "multinomial" else y
    options = {"loss": loss, "l1_ratio": 0.8, "penalty_weights": np.arange(12) % 3, "tol": 1e-9}
    limit = 25 if hessian == "exact" else 200
    fit = spl1.solve(X, y, 0.02, solver=OBA(hessian=hessian), max_iter=limit, **options)
    other = spl1.solve(X, y, 0.02, **options)
    assert fit.objective == pytest.approx(other.objective, rel=2e-9)
    assert np.array_equal(fit.coef != 0, other.coef != 0)


def test_a_face_with_more_variables_than_rows():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 100)), rng.standard_normal(20)
    alpha = 1e-3 * spl1.alpha_max(X, y)
    fit = spl1.solve(X, y, alpha, solver="oba", tol=1e-8, max_iter=200)
    assert max(record.nonzeros for record in fit.history) > 20
    assert fit.objective == pytest.approx(Reference(X, y, alpha).optimum(), rel=1e-6)


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_units_do_not_change_the_iterates(hessian, factor):
    X, y = random_data(np.random.default_rng(0))
    plain, scaled = (
        spl1.solve(X * unit, y * unit**2, 0.01 * unit**3, solver=OBA(hessian=hessian))
        for unit in (1, factor)
    )
    assert scaled.history[-1].counts == plain.history[-1].counts
    assert scaled.coef / factor == pytest.approx(plain.coef, abs=1e-6)


@pytest.fixture
def sensing():
    """The rows of the DCT that are measured, their operator, and a signal of 20 spikes."""
    rng = np.random.default_rng(0)
    rows = rng.choice(1024, 256, replace=False)
    operator = LinearOperator(
        (256, 1024),
        matvec=lambda w: fft.dct(w, norm="ortho")[rows],
        rmatvec=lambda r: fft.idct(np.bincount(rows, r, 1024), norm="ortho"),
        dtype=float,
    )
    signal = np.zeros(1024)
    signal[rng.choice(1024, 20, replace=False)] = rng.choice([-1, 1], 20)
    return rows, operator, signal


def test_an_ista_step_on_orthonormal_rows_does_not_fill_the_support(sensing):
    _, operator, signal = sensing
    y = operator @ signal
    alpha = 1e-4 * spl1.alpha_max(operator, y, fit_intercept=False)
    fit = spl1.solve(operator, y, alpha, solver="oba", fit_intercept=False)
    assert max(record.nonzeros for record in fit.history) < len(y)
    assert fit.history[-1].counts["products"] < 100


@pytest.mark.parametrize("name", ["oba", "auto"])
def test_compressed_sensing_with_a_partial_dct(sensing, name):
    rows, operator, signal = sensing
    y, options = operator @ signal, {"fit_intercept": False, "tol": 1e-9}
    alpha = 1e-3 * spl1.alpha_max(operator, y, fit_intercept=False)
    fit = spl1.solve(operator, y, alpha, solver=name, **options)
    written_out = spl1.solve(fft.dct(np.eye(1024), norm="ortho", axis=0)[rows], y, alpha, **options)
    assert fit.objective == pytest.approx(written_out.objective, rel=2e-9)
    assert fit.coef == pytest.approx(signal, abs=0.01)


@pytest.mark.parametrize(
    "setting",
    [
        {"release_fraction": 0},
        {"release_fraction": 2},
        {"cg_tol": np.nan},
        {"damping": -1},
        {"safeguard_cutoff": 0},
        {"hessian": "bfgs"},
        {"memory": 0},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        OBA(**setting)


@pytest.mark.parametrize("option", [{"bounds": (0, 1)}, {"groups": [0, 0]}])
def test_bounds_and_groups_are_refused(option):
    with pytest.raises(ValueError, match=f"'oba' cannot take {next(iter(option))}: use 'auto'"):
        spl1.solve(np.eye(2), [0, 1], 0.1, solver="oba", **option)


@pytest.mark.parametrize("ratio", np.geomspace(0.004, 0.001, 4))
def test_the_hessian_keeps_up_with_rows_that_saturate(ratio):
    X, y = spl1.datasets.make_keskar(100)
    options = {"loss": "logistic", "fit_intercept": False}
    alpha = ratio * spl1.alpha_max(X, y, **options)
    fit = spl1.solve(X, y, alpha, solver="oba", tol=1e-6, max_iter=60, **options)
    assert fit.history[-1].counts["safeguards"] < 15


def test_a_solve_ends_when_dependent_columns_leave_it_no_minimum():
    # Two columns are parallel, so trading one for the other lowers the smooth model without end.
    A = np.random.default_rng(0).standard_normal((60, 30))
    A[:, 1] = 2 * A[:, 0]
    model = model_of(A.T @ A, np.full(30, 0.1), A.T @ A @ np.full(30, -0.01))
    direction, _ = corrective_cycle(model, 0.01, RUN)
    assert model.products < 30
    assert np.abs(direction).max() < 10


def word_counts(rng, rows=400, columns=3000):
    """Zipf's law, in documents of very uneven lengths: many rare words share their one document."""
    frequencies = 1 / np.arange(1, columns + 1)
    X = rng.poisson(np.outer(rng.lognormal(2, 1.3, rows), frequencies))
    return sp.csc_array(X, dtype=float), X[:, 20:60:2].sum(axis=1) > X[:, 21:60:2].sum(axis=1)


@pytest.mark.parametrize(("loss", "most"), [("squared", 4000), ("logistic", 700)])
def test_raw_counts_at_a_small_alpha(loss, most):
    X, y = word_counts(np.random.default_rng(0))
    alpha = 1e-3 * spl1.alpha_max(X, y, loss=loss)
    fit = spl1.solve(X, y, alpha, loss=loss, solver="oba")
    counts = fit.history[-1].counts
    assert counts["products"] < most
    assert counts["safeguards"] < fit.n_iter / 3


@pytest.mark.parametrize(("condition", "needed"), [(10, False), (1e8, True)])
def test_hessp_is_called_only_once_the_bfgs_model_is_slow(condition, needed):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((60, 60)))[0]
    H, calls = Q * np.geomspace(1, condition, 60) @ Q.T, []
    b = 10 * rng.standard_normal(60)
    fit = spl1.minimize(
        lambda x: x @ H @ x / 2 - b @ x,
        np.zeros(60),
        0.01,
        jac=lambda x: H @ x - b,
        hessp=lambda x, v: calls.append(1) or H @ v,
        tol=1e-6,
    )
    assert (len(calls) > 1) == needed  # the first only checks it
    assert fit.n_iter < 200


def test_rare_columns_with_no_curvature_do_not_stall_it():
    """One-hot fields with a rare class: the first step saturates the rows of some rare levels."""
    rng = np.random.default_rng(0)
    codes = (3000 ** rng.random((10_000, 3))).astype(int)
    X = OneHotEncoder().fit_transform(codes)
    y = rng.random(len(codes)) < np.where(codes[:, 0] % 40 == 39, 0.7, 0.01)
    alpha = 0.01 * spl1.alpha_max(X, y, loss="logistic")
    fit = spl1.solve(X, y, alpha, loss="logistic", solver="oba", max_iter=60)
    assert fit.history[-1].counts["safeguards"] > 0
    assert fit.converged
