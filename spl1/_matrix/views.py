"""X with its columns scaled, or some of its rows taken as zero, without a copy."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._matrix.base import Matrix, scaled
from spl1._runtime.typing import Columns, Vector

LARGEST_NORM = 1e150  # so that a column's sum of squares is finite


def checked_norms(norms: Vector) -> Vector:
    if not norms.max(initial=0) < LARGEST_NORM:
        raise ValueError(f"X holds numbers too large to square, in column {norms.argmax()}")
    return norms


class MatrixView(Matrix):
    """diag(kept) @ base @ diag(scale), where None keeps every row or scales no column.

    The rows left out are those of weight zero, such as a fold's held-out rows. Whatever they hold
    reaches no norm and no prediction. Vectors of rows given to the view must be zero there.
    """

    def __init__(
        self, base: Matrix, *, kept: NDArray[np.bool_] | None = None, scale: Vector | None = None
    ) -> None:
        self.base = base
        self.kept = kept
        self.scale = scale
        self.shape = base.shape
        self.stored = base.stored
        self.sparse = base.sparse
        self.entries = base.entries
        self.batches_products = base.batches_products

    @cached_property
    def unscaled_norms(self) -> Vector:
        kept = self.kept
        base = self.base
        return checked_norms(base.norms if kept is None else base.norms_over(kept.astype(float)))

    @cached_property
    def norms(self) -> Vector:
        return scaled(self.unscaled_norms, self.scale, None)

    def norms_over(self, rows: Vector) -> Vector:
        return scaled(self.base.norms_over(rows), self.scale, None)

    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        return self.masked(self.base.matvec(scaled(values, self.scale, columns), columns))

    def masked(self, predictions: Vector) -> Vector:
        if self.kept is not None:
            predictions[..., self._left_out] = 0
        return predictions

    @cached_property
    def _left_out(self) -> Columns:
        assert self.kept is not None
        return np.flatnonzero(~self.kept)

    def rmatvec(self, vector: Vector, columns: Columns | None = None) -> Vector:
        return scaled(self.base.rmatvec(vector, columns), self.scale, columns)

    def rmatmat(self, vectors: Vector, columns: Columns | None = None) -> Vector:
        return scaled(self.base.rmatmat(vectors, columns), self.scale, columns)

    def pieces(self, columns: Columns | None) -> Iterator[tuple[MajorAxisView, Columns | None]]:
        return self.base.pieces(columns)

    def by_columns(self) -> "MatrixView":
        base = self.base.by_columns()
        return self if base is self.base else MatrixView(base, kept=self.kept, scale=self.scale)

    def column_moments(self, weights: Vector) -> tuple[Vector, Vector | None]:
        """The columns' means and variances, for weights that sum to one."""
        self.validate()
        return self.moments(weights, 1.0)

    def scaled_by(self, scale: Vector) -> "MatrixView":
        """The same rows with another scale."""
        view = MatrixView(self.base, kept=self.kept, scale=scale)
        view.unscaled_norms = self.unscaled_norms
        return view

    def expect_many_products(self) -> None:
        self.base.expect_many_products()
