"""The Hessian written out: how it grows, and the active-set method on it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from spl1._hessians.weighted_design import WeightedDesign
from spl1._kernels.descent.dense_descent import ActiveSet, GramDescent
from spl1._kernels.descent.residuals import GramResidual
from spl1._matrix import as_matrix
from spl1._penalties.elastic_net import SeparablePenalty

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.mark.parametrize("seed", range(5))
def test_a_gram_matrix_is_right_as_its_columns_come_and_go(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((300, 40)) * (rng.random((300, 40)) < rng.choice([0, 0.05, 0.2, 1], 40))
    weights = rng.random(300) * (rng.random(300) < rng.choice([0.5, 1]))
    A = np.sqrt(weights)[:, None] * (X - weights @ X / weights.sum())
    matrix = as_matrix(sp.csc_array(X))
    matrix.validate()
    design = WeightedDesign(matrix, weights, weights.sum(), centred=True)
    for share in (0.2, 0.5, 0.5, 1, 0.3):
        columns = np.flatnonzero(rng.random(40) < share)
        expected = A[:, columns].T @ A[:, columns]
        assert design.hessian(columns).dense().matrix == pytest.approx(expected, abs=1e-4)
    assert len(design.known.numbers) == 40  # the last block was a part of the one before


@pytest.mark.parametrize("seed", range(12))
def test_the_active_set_method_solves_singular_models_in_a_few_rounds(seed):
    rng = np.random.default_rng(seed)
    rows, size = rng.choice([20, 200]), 60
    A = rng.standard_normal((rows, 1)) + 0.05 * rng.standard_normal((rows, size))
    y = A @ rng.standard_normal(size)
    weights = rng.random(size) * (rng.random(size) > 0.05)
    bounds = -rng.choice([0, 0.3, 50], size), rng.choice([0, 0.3, 50], size)
    penalty = SeparablePenalty(1e-3, rng.choice([1, 0.9]), weights, *bounds)
    gram, gradient, w = A.T @ A, -A.T @ y, np.zeros(size)
    residual, active_set = GramResidual(gram), ActiveSet(gram, penalty.kernel)
    decrease = 0
    for _ in range(25):
        decrease += GramDescent(size).sweep(penalty.kernel, gradient, w, residual, 1, True)
        decrease += active_set.descend(gradient, w, residual, bool)
    v = cp.Variable(size)
    cost = weights @ (penalty.l1 * cp.abs(v) + penalty.ridge / 2 * v**2)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ v - y) / 2 + cost), [v >= bounds[0], v <= bounds[1]]
    )
    objective = np.sum((A @ w - y) ** 2) / 2 + penalty.value(w)
    assert objective <= problem.solve(solver=cp.CLARABEL) * (1 + 1e-7)
    assert penalty.allows(w)
    assert decrease == pytest.approx(y @ y / 2 - objective, rel=1e-9)
