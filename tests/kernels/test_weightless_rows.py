"""A row of weight zero has no effect on a kernel, whatever finite values it holds."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from spl1._datafits.losses import LOSSES
from spl1._hessians.base import WeightedHessian
from spl1._hessians.weighted_design import WeightedDesign
from spl1._kernels.descent.block_cycles import Cycles
from spl1._kernels.descent.blocks import BlockKernel
from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._penalties.elastic_net import SeparablePenalty
from spl1.solvers._partition import Partition

pytestmark = [
    pytest.mark.usefixtures("threaded"),
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
    pytest.mark.parametrize("sparse", [False, True]),
]
N, P = 203, 10


def view_of(lines, sparse, index_type=np.int32):
    """The view whose lines are the rows of an array."""
    if not sparse:
        return MajorAxisView(*lines.shape, np.ascontiguousarray(lines))
    csr = sp.csr_array(lines)
    arrays = csr.data, csr.indices.astype(index_type), csr.indptr.astype(index_type)
    return MajorAxisView(*lines.shape, *arrays, rising=True)


def example(dtype):
    """X, the same with the largest numbers in its rows of weight zero, and the weights."""
    rng = np.random.default_rng(0)
    X = 1e-3 * rng.standard_normal((N, P)) * (rng.random((N, P)) < np.geomspace(0.05, 1, P))
    X[:, [0, 5]] = 0  # these have entries only in rows of weight zero
    X[:, 6] = 1e-3
    X[:, 7] += 0.1
    X = X.astype(dtype)
    weights = rng.uniform(0.5, 2, N)
    weights[::20] = 0
    huge = X.copy()
    huge[::20] = np.finfo(dtype).max * rng.choice([-1, 1], huge[::20].shape)
    X[::20] = 1
    return X, huge, weights / weights.sum()


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("width", [0, 3, 203, 2**19 + 1])  # the last is prefetched
@pytest.mark.parametrize("blocked", [False, True])
def test_absolute_products(dtype, sparse, index_type, width, blocked, request):
    if blocked:
        request.getfixturevalue("row_blocked")
    rng = np.random.default_rng(0)
    lines = np.zeros((6, width), dtype)
    filled = lines[:, :: 1 + width // 500]
    filled[:] = rng.standard_normal(filled.shape) * (rng.random(filled.shape) < rng.random((6, 1)))
    view = view_of(lines, sparse, index_type)
    vector = rng.standard_normal(width)
    for chosen in (None, np.array([0, 2, 3, 4, 5]), np.arange(0)):
        sizes = np.abs(lines if chosen is None else lines[chosen], dtype=float)
        factors = rng.standard_normal(len(sizes))
        assert np.allclose(view.major_abs_dot(vector, chosen), sizes @ vector, 1e-12, 1e-12)
        assert np.allclose(view.major_abs_axpy(factors, chosen), factors @ sizes, 1e-12, 1e-12)


def test_norms_and_moments(dtype, sparse):
    X, huge, weights = example(dtype)
    X = X.astype(float)
    columns = view_of(huge.T, sparse)
    assert columns.major_abs_dot(weights) == pytest.approx(weights @ np.abs(X))
    assert view_of(huge, sparse).major_abs_axpy(weights) == pytest.approx(weights @ np.abs(X))
    means, squares = columns.moments(weights, 1.0)
    assert means == pytest.approx(weights @ X)
    assert squares == pytest.approx(weights @ (X - weights @ X) ** 2, rel=1e-9, abs=1e-25)


def test_moments_of_a_column_whose_deviations_overflow(dtype, sparse):
    largest = np.finfo(dtype).max
    column = view_of(np.array([[largest, -largest, largest]]), sparse)
    assert np.array_equal(column.moments(np.array([0.5, 0, 0.5]), 1.0), [[largest], [0]])


@pytest.mark.parametrize("centred", [False, True])
def test_weighted_columns_and_their_gram_matrix(dtype, sparse, centred):
    X, huge, weights = example(dtype)
    lines = view_of(huge.T, sparse)
    matrix = SimpleNamespace(
        scale=None,
        unscaled_norms=lines.major_abs_dot(np.sign(weights)),
        pieces=lambda columns: [(lines, columns)],
    )
    columns = WeightedDesign(matrix, weights, 1.0, centred).take(np.arange(P))
    A = np.sqrt(weights)[:, None] * (X - centred * (weights @ X))
    assert WeightedHessian(columns).dense().matrix == pytest.approx(A.T @ A, rel=1e-4, abs=1e-11)
    step = np.arange(1.0, P + 1)
    assert columns.rmatvec(*columns.matvec(step)) == pytest.approx(A.T @ A @ step, 1e-4, 1e-9)


@pytest.mark.parametrize("loss", ["squared", "logistic", "probit"])
@pytest.mark.parametrize("size", [1, 3])
def test_block_steps(dtype, sparse, loss, size):
    X, huge, weights = example(dtype)
    y = np.random.default_rng(1).choice([-1.0, 1.0], N)
    means = weights @ X
    centred = np.arange(P) == 7
    scale = np.full(P, 30.0)
    squares = weights @ ((X - centred * means) * scale) ** 2
    partition = Partition(P, np.arange(P) // size)
    blocks = np.arange(partition.count)
    datafit = SimpleNamespace(loss=LOSSES[loss], quadratic=loss == "squared", y=y, weights=weights)
    found = []
    for matrix in (X, huge):
        facts = SimpleNamespace(means=means, centred=centred, lipschitz=np.zeros(P))
        lines = view_of(matrix.T, sparse)
        kernel = BlockKernel(lines, scale, facts, partition, datafit, False, bool)
        kernel.block_bounds(blocks, squares, facts.lipschitz)
        w = np.zeros(P)
        Cycles(kernel, partition.count, False).run(
            np.tile(blocks, 3), SeparablePenalty(1e-6).kernel, w, np.zeros(N), -y * weights / 2
        )
        found.append(w)
    assert np.isfinite(found).all()
    assert np.count_nonzero(found[0]) > 5
    assert np.array_equal(*found)
