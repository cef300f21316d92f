"""Work that is split for more cores than the machine has gives the same fits, about as soon."""

import numpy as np
import pytest
import scipy.sparse as sp

import spl1
from spl1._kernels.runtime import routes
from spl1._matrix import as_matrix

pytestmark = pytest.mark.usefixtures("threaded")

RNG = np.random.default_rng(0)
ROWS, COLUMNS, CLASSES = 2000, 600, 20
LABELS = np.arange(ROWS) % CLASSES
RATES = RNG.gamma(0.5, 2, (CLASSES, COLUMNS))[LABELS] * 8 / np.arange(1, COLUMNS + 1) ** 0.6
X = sp.csr_array(np.log1p(RNG.poisson(RATES * RNG.gamma(4, 0.25, (ROWS, 1)))))
MODELS = {
    "lasso": (LABELS + RNG.standard_normal(ROWS), {}),
    "logistic": (LABELS % 2, {"loss": "logistic"}),
    "net": (LABELS % 2, {"loss": "logistic", "l1_ratio": 0.1}),
    "groups": (LABELS + RNG.standard_normal(ROWS), {"groups": np.arange(COLUMNS) // 3}),
    "multinomial": (LABELS, {"loss": "multinomial"}),
}


@pytest.mark.parametrize("cores", [2, 16, 64])
def test_whole_fits(cores, split_for):
    sweeps = []
    for y, options in MODELS.values():
        alpha = 0.1 * spl1.alpha_max(X, y, **options)
        fits = []
        for parts in (1, cores, cores):
            with split_for(parts), routes.forced(dense_hessian=False, face_newton=False):
                fits.append(spl1.solve(X, y, alpha, tol=1e-7, **options))
        serial, fit, again = fits
        assert fit.objective == pytest.approx(serial.objective, rel=1e-7)
        assert np.array_equal(fit.coef, again.coef)
        assert not np.array_equal(fit.coef, serial.coef)  # it did go another way
        sweeps.append([each.history[-1].counts["sweeps"] for each in (serial, fit)])
    on_one, on_many = np.sum(sweeps, axis=0)
    assert on_many <= 1.5 * on_one


def shuffled_within_rows(dense):
    order = RNG.permutation(dense.shape[1])
    matrix = sp.csr_array(dense[:, order])
    return sp.csr_array((matrix.data, order[matrix.indices], matrix.indptr), dense.shape)


@pytest.mark.parametrize("cores", [3, 16, 64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "layout",
    [sp.csr_array, sp.csc_array, np.ascontiguousarray, np.asfortranarray, shuffled_within_rows],
)
@pytest.mark.parametrize("shape", [(6, 5000), (5000, 6)])
def test_products_that_add_up_long_lines_are_split_by_ranges(
    shape, layout, dtype, cores, split_for
):
    rng = np.random.default_rng(0)
    shares = np.geomspace(0.9, 0.05, 5000)
    filled = rng.random(shape) < (shares if shape[1] == 5000 else shares[:, None])
    dense = (rng.standard_normal(shape) * filled).astype(dtype)
    matrix, v, w = as_matrix(layout(dense)), *map(rng.standard_normal, shape)
    some = np.arange(1, shape[1], 2)
    with split_for(cores):
        matrix.validate()
        assert matrix.rmatvec(v) == pytest.approx(v @ dense)
        assert matrix.matvec(w) == pytest.approx(dense @ w)
        assert matrix.matvec(w[some], some) == pytest.approx(dense[:, some] @ w[some])
