"""Kernels whose faults a converging solver would hide, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special
from threadpoolctl import threadpool_limits

import spl1
from spl1._datafits.losses import LOSSES
from spl1._datafits.separable import SeparableDatafit
from spl1._datafits.targets import Rows
from spl1._hessians.base import WeightedHessian
from spl1._hessians.weighted_design import WeightedDesign
from spl1._hessians.workspace import Workspace
from spl1._kernels.losses import pointwise
from spl1._kernels.runtime import arrays, indices, threads
from spl1._matrix import MatrixView, as_matrix
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.glm import GLMObjective
from spl1._problem.problem import Problem
from spl1.solvers._prox_newton.descent import Descent
from spl1.solvers._prox_newton.newton import minimise_model

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.mark.parametrize("seed", range(20))
def test_sparse_vectors(seed):
    rng = np.random.default_rng(seed)
    old, new = (rng.integers(-1, 2, 12) * (rng.random(12) < rng.random()) * 1.0 for _ in range(2))
    support, changed = np.flatnonzero(old), np.flatnonzero(rng.random(12) < rng.random())
    assert np.array_equal(indices.union(support, changed), np.union1d(support, changed))
    assert np.array_equal(indices.lookup(support, old[support], changed), old[changed])
    ranks = np.where(old != 0, np.cumsum(old != 0) - 1, -1)
    assert np.array_equal(indices.places(support, changed), ranks[changed])
    expected = old.copy()
    expected[changed] = new[changed]
    found = indices.overwrite(support, old[support], changed, new[changed])
    for (columns, values), vector in zip(found, (expected, expected - old), strict=True):
        assert np.array_equal(columns, np.flatnonzero(vector))
        assert np.array_equal(values, vector[columns])


@pytest.mark.parametrize("length", [0, 1, 15, 16, 17, 5000])
def test_row_arithmetic(length):
    x, y, z = np.random.default_rng(0).random((3, length))
    assert arrays.dot(x, y) == pytest.approx(x @ y)
    assert arrays.max_abs_change(x, y) == (np.abs(x - y).max(initial=0), x.max(initial=0))
    assert arrays.advance(x, y, 2.0, z) == pytest.approx(x + z * (y + 2))
    assert arrays.advance(x, None, 2.0) == pytest.approx(x + 2)
    assert arrays.within_ratio(x, 1.09 * x, 1.1)
    assert arrays.within_ratio(x, np.r_[x[:-1], x[-1:] / 1.11], 1.1) == (length == 0)


def test_long_arrays_are_faulted_in_page_by_page_and_no_further():
    array = np.ones(4096 * 9001 + 100, np.uint8)
    arrays.fault_in(array[7:-4096])
    assert np.array_equal(np.flatnonzero(array == 0), 7 + 4096 * np.arange(9000))


@pytest.mark.parametrize("dtype", [np.int32, np.float64])
@pytest.mark.parametrize("length", [0, 5, 2**20, 2**20 + 3])
def test_long_arrays_start_on_a_huge_page(length, dtype):
    array = arrays.long_array(length, dtype)
    assert (array.shape, array.dtype, array.flags.carray) == ((length,), dtype, True)
    assert length < 2**20 or array.ctypes.data % 2**21 == 0


def test_secant_curvature():
    rng = np.random.default_rng(0)
    y, z = rng.choice([-1.0, 1.0], 100), 3 * rng.standard_normal(100)
    other = z + rng.uniform(-2, 2, 100)
    raw_grad, aimed = (-0.01 * y * special.expit(-y * at) for at in (z, other))
    expected = (aimed - raw_grad) / (other - z)
    total = pointwise.logistic_secant(y, np.full(100, 0.01), raw_grad, aimed)
    assert aimed == pytest.approx(expected, rel=0.01)
    assert total == pytest.approx(aimed.sum())


def test_secant_curvature_of_a_row_far_on_the_wrong_side():
    # With next to no curvature, such a row was thrown from side to side, step after step.
    y, aimed = np.ones(1), -special.expit([-1.0])
    pointwise.logistic_secant(y, y, -special.expit([10.0]), aimed)
    assert aimed == pytest.approx((special.expit(10) - special.expit(-1)) / 11, abs=0.06)


def model_of(dense):
    matrix = as_matrix(sp.csc_array(dense))
    matrix.validate()
    hessian = WeightedHessian(
        WeightedDesign(matrix, np.ones(len(dense)), len(dense), True).take(
            np.arange(dense.shape[1])
        )
    )
    centred = dense - dense.mean(axis=0)
    return hessian, centred.T @ centred


# On both sides of each length at which the float32 loops begin another block.
LENGTHS = [2, 15, 16, 17, 31, 32, 33, 47, 48, 49, 64, 65, 127, 128, 129, 1023, 1024, 1025, 2100]


@pytest.mark.parametrize("length", LENGTHS)
def test_dense_float32_products_count_every_row_once(length):
    hessian, matrix = model_of(np.random.default_rng(0).uniform(1, 2, (length, 3)))
    step = np.array([1.0, -2, 3])
    assert hessian.matvec(step) == pytest.approx(matrix @ step, rel=1e-4)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("rows_per_entry", [1, 5])  # the second column is stored as sparse
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_coordinate_newton_step_counts_every_entry_once(length, rows_per_entry, loss):
    rng = np.random.default_rng(0)
    count = length * rows_per_entry
    x = rng.permutation(np.r_[rng.uniform(1, 2, length), np.zeros(count - length)])
    y, z, weights = rng.choice([-1.0, 1.0], count), rng.normal(size=count), rng.random(count)
    rows = Rows(y, weights / weights.sum(), z)
    matrix = MatrixView(as_matrix(sp.csc_array(x[:, None])))
    datafit = SeparableDatafit(matrix, LOSSES[loss], rows, fit_intercept=False)
    state = datafit.evaluate(None, None, 0.0)
    kernel, w = datafit.coordinate_newton(state, np.arange(1), Workspace()), np.zeros(1)
    ridge = 100.0  # which keeps the step so short that Newton's is taken as it is
    kernel.begin(SeparablePenalty(ridge, 0.0).kernel, w, np.zeros(1), np.zeros(1))
    decrease = kernel.epoch(np.zeros(1), np.zeros(1))[0]
    slope, curvature = x @ state.raw_grad, x**2 @ state.raw_hessian + ridge
    assert w == pytest.approx(-slope / curvature, rel=1e-4)
    assert decrease == pytest.approx(slope**2 / curvature / 2, rel=2e-4)


@pytest.mark.parametrize("parts", [1, 2, 5])
@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize("n_rows", [50, 700])  # the second is taken by row blocks
@pytest.mark.usefixtures("row_blocked")
def test_every_epoch_descends_by_what_it_reports(parts, copies, n_rows):
    # Copies of a column make threads correct the same error at once, which must be undone.
    rng = np.random.default_rng(0)
    shape = n_rows, 200 // copies
    filled = rng.random(shape) < np.geomspace(0.02, 0.4, shape[1])
    dense = np.tile(rng.random(shape) * filled, copies)
    hessian, matrix = model_of(dense)
    gradient, penalty = matrix @ rng.standard_normal(200), SeparablePenalty(0.1, 0.9)
    with threadpool_limits(parts, "openmp"):
        threads.set_limits(parts, 1)
        descent, earlier = Descent(hessian, penalty, gradient, np.zeros(200)), 0
        for _ in range(4):
            descent.epoch()
            w = descent.w
            decrease = -gradient @ w - w @ matrix @ w / 2 - penalty.value(w)
            assert descent.decrease == pytest.approx(decrease, rel=1e-4)
            assert decrease >= earlier
            earlier = decrease
            descent.drop_momentum()


@pytest.mark.parametrize(("directions", "fewest", "most"), [(1, 1, 2), (60, 2, 8)])
def test_correlated_columns_narrow_the_rounds_only_as_far_as_they_must(
    directions, fewest, most, split_for
):
    # Threads collide when their columns share a direction, which is the rarer the more there are.
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((2000, directions))[:, rng.integers(directions, size=480)]
    hessian, matrix = model_of(shared + 0.2 * rng.standard_normal(shared.shape))
    gradient = matrix @ rng.standard_normal(480)
    with split_for(32):
        descent = Descent(hessian, SeparablePenalty(0.0), gradient, np.zeros(480))
        assert descent.sweeper.at_once > 8
        for _ in range(30):
            descent.epoch()
    assert fewest <= descent.sweeper.at_once <= most


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("layout", ["csc", "csr"])
def test_a_fit_by_row_blocks_is_the_same_fit_and_about_as_quick(loss, layout, request):
    rng = np.random.default_rng(0)
    dense = rng.poisson(np.outer(rng.gamma(2, size=3000), 0.5 / np.arange(1, 301))).astype(float)
    dense[:1500, ::7] = 0  # columns whose segments do not line up with the blocks
    X = sp.csr_array(np.c_[dense, dense[:, 5:25]]).asformat(layout)
    y = np.sign(dense @ rng.standard_normal(300) + rng.standard_normal(3000))
    whole = spl1.solve(X, y, 1e-3, loss=loss, tol=1e-9)
    request.getfixturevalue("row_blocked")
    blocked = spl1.solve(X, y, 1e-3, loss=loss, tol=1e-9)
    assert blocked.objective == pytest.approx(whole.objective, rel=2e-9)
    assert blocked.history[-1].counts["sweeps"] < 2 * whole.history[-1].counts["sweeps"]
    assert not np.array_equal(blocked.coef, whole.coef)  # it did go another way


def test_newton_steps_solve_what_epochs_cannot():
    rng = np.random.default_rng(0)
    hessian, matrix = model_of(rng.standard_normal((200, 1)) + 1e-3 * rng.standard_normal((200, 8)))
    best = 10 * np.array([1.0, -1] * 4)
    gradient = -matrix @ best - 1e-5 * np.sign(best)
    w = minimise_model(
        hessian, SeparablePenalty(1e-5), gradient, np.zeros(8), forcing=1e-8, interrupted=bool
    )
    assert w == pytest.approx(best, rel=1e-2)


def test_the_screen_misses_nothing_and_skips_much(monkeypatch):
    rng = np.random.default_rng(0)
    dense = rng.random((400, 300)) * (rng.random((400, 300)) < np.geomspace(0.5, 0.002, 300))
    y, weights = rng.choice([-1.0, 1.0], 400), rng.uniform(0.5, 2, 300)
    matrix = MatrixView(as_matrix(sp.csc_array(dense)))
    rows = Rows(y, np.full(400, 1 / 400), None)
    datafit = SeparableDatafit(matrix, LOSSES["logistic"], rows, fit_intercept=True)
    point, rmatvec, read = GLMObjective(datafit).null, datafit.rmatvec, []
    monkeypatch.setattr(datafit, "rmatvec", lambda v, c: read.append(len(c)) or rmatvec(v, c))
    for level in np.geomspace(0.01, 0.002, 30):
        moved = np.sort(rng.choice(300, 3, replace=False))
        point = point.moved(moved, point.coefficients(moved) + 0.03 * rng.standard_normal(3))
        columns, gradient = point.dual.screened_gradient(level, weights, point.support)
        whole = point.dual.vector @ dense
        expected = np.union1d(np.flatnonzero(np.abs(whole) > level * weights), point.support)
        assert np.array_equal(columns, expected)
        assert gradient == pytest.approx(whole[columns])
    assert sum(read) < 0.5 * 30 * 300


def test_one_screening_serves_the_next_alpha_but_no_other_penalty(monkeypatch):
    rng = np.random.default_rng(0)
    dense = rng.random((200, 300)) * (rng.random((200, 300)) < 0.1)
    rows = Rows(rng.normal(size=200), np.full(200, 1 / 200), None)
    matrix = MatrixView(as_matrix(sp.csc_array(dense)))
    smooth = GLMObjective(SeparableDatafit(matrix, LOSSES["squared"], rows, fit_intercept=True))
    smooth.expect_path([0.02, 0.015])
    point, screenings = smooth.at(np.arange(3), np.full(3, 0.1)), []
    screen = point.dual.screened_gradient
    monkeypatch.setattr(
        point.dual, "screened_gradient", lambda *a: screenings.append(a) or screen(*a)
    )
    sizes = np.abs(point.dual.vector @ dense)
    for alpha, weight, count in (0.02, None, 1), (0.015, None, 1), (0.01, None, 2), (0.02, 0.1, 3):
        penalty = SeparablePenalty(alpha, 1.0, weight and np.full(300, weight))
        violators = np.flatnonzero(sizes > alpha * (weight or 1))
        assert len(violators)
        assert np.isin(violators, Problem(smooth, penalty).kkt_check(point).columns).all()
        assert len(screenings) == count
