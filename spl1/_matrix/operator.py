"""A design matrix that is known only by its two products."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import norm

from spl1._matrix.base import Matrix
from spl1._runtime.typing import Columns, Vector

PROBES = 3  # random vectors. With three, one estimate in a thousand is ten times too low.
# The two products may disagree by this share, as they do if one matrix is the other in float32, and
# by this many times the rounding error that they are seen to have.
ADJOINT_TOLERANCE = 1e-6
ROUNDINGS = 30


class Operator(Matrix):
    """A scipy LinearOperator."""

    stored = False

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape = operator.shape
        self._adjoint_checked = False

    @cached_property
    def norms(self) -> Vector:
        return self.norms_over(np.ones(self.shape[0]))

    def norms_over(self, rows: Vector) -> Vector:
        """An estimate, good enough for rounding allowances but not for screening.

        A column's product with a standard normal vector is about its L2 norm, and sqrt(rows) times
        that bounds its L1 norm. Its sum is a lower bound.
        """
        probes = rows * np.random.default_rng(0).standard_normal((PROBES, len(rows)))
        l2_norms = np.abs(self.rmatmat(probes)).mean(axis=0)
        return np.maximum(np.sqrt(rows.sum()) * l2_norms, np.abs(self.rmatvec(rows)))

    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        spread = np.zeros(self.shape[1])
        spread[slice(None) if columns is None else columns] = values
        return _checked(self.operator.matvec(spread))

    def rmatvec(self, vector: Vector, columns: Columns | None = None) -> Vector:
        if not self._adjoint_checked:  # not before, since predictions need only matvec
            self._check_adjoint()
            self._adjoint_checked = True
        product = self._rmatvec(vector)
        return product if columns is None else product[columns]

    def _rmatvec(self, vector: Vector) -> Vector:
        try:
            return _checked(self.operator.rmatvec(vector.copy()))
        except NotImplementedError:
            raise ValueError("X is a LinearOperator without rmatvec, which is needed") from None

    def _check_adjoint(self) -> None:
        """The dot-product test, u'(X w) = (X'u)'w for random u and w. The gap depends on it."""
        rng = np.random.default_rng(0)
        if self.matvec(np.zeros(self.shape[1])).any():
            raise ValueError("X is a LinearOperator that is not linear: matvec of zero is not zero")
        # Each column gets about the same say, whatever its unit.
        sizes = np.abs(self._rmatvec(rng.standard_normal(self.shape[0])))
        sizes = np.maximum(sizes, 1e-6 * sizes.max() or 1)
        u = rng.standard_normal(self.shape[0])
        w = rng.standard_normal(self.shape[1]) / sizes
        forward, backward = self.matvec(w), self._rmatvec(u)
        # The same products in another unit are rounded otherwise, which shows their precision.
        noise = norm(self.matvec(0.7 * w) / 0.7 - forward)
        noise += norm((self._rmatvec(0.7 * u) / 0.7 - backward) * w)
        allowed = ADJOINT_TOLERANCE * (norm(forward) + norm(backward * w)) + ROUNDINGS * noise
        left, right = (u * forward).sum(), (backward * w).sum()
        if abs(left - right) > allowed:
            raise ValueError(
                "X is a LinearOperator whose rmatvec is not the adjoint of its matvec: for random "
                f"u and w, u @ matvec(w) is {left:.8g}, but rmatvec(u) @ w is {right:.8g}"
            )

    def validate(self) -> None:
        """Each product is checked as it is returned."""


def _checked(product: Any) -> Vector:
    if np.iscomplexobj(product) or not np.isfinite(product).all():
        raise ValueError("X is a LinearOperator that returned NaN, inf or complex numbers")
    return np.array(product, dtype=float).ravel()
