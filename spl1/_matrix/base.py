"""The interface of a design matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._runtime.typing import Columns, Vector


class Matrix(ABC):
    """X. It never changes, and any number of fits may share it, from any threads.

    Its entries are validated once, by whichever product comes first.

    Attributes
    ----------
    stored : whether the entries are in memory, so that kernels can walk down the columns. If they
        are not, `pieces` and `moments` are not available, and `norms` are estimates.
    entries : how many there are in memory.
    sparse : whether they are stored without the zeros.
    batches_products : whether `rmatmat` is far quicker than one `rmatvec` at a time.
    scale : what each stored column is multiplied by, or None.
    """

    shape: tuple[int, int]
    stored = True
    sparse = False
    entries = 0
    batches_products = False
    scale: Vector | None = None

    @property
    @abstractmethod
    def norms(self) -> Vector:
        """Each column's L1 norm."""

    @property
    def unscaled_norms(self) -> Vector:
        """The norms of the columns as `pieces` gives them."""
        return self.norms

    @abstractmethod
    def norms_over(self, rows: Vector) -> Vector:
        """Each column's L1 norm over the rows that are marked by ones among zeros."""

    def validate(self) -> None:
        """Refuse a corrupt structure, NaN or inf now."""
        self.norms  # noqa: B018

    @abstractmethod
    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        """X[:, columns] @ values"""

    @abstractmethod
    def rmatvec(self, vector: Vector, columns: Columns | None = None) -> Vector:
        """X[:, columns].T @ vector"""

    def rmatmat(self, vectors: Vector, columns: Columns | None = None) -> Vector:
        """vectors @ X[:, columns]"""
        return np.array([self.rmatvec(vector, columns) for vector in vectors])

    def moments(
        self, weights: Vector, total: float, columns: Columns | None = None
    ) -> tuple[Vector, Vector | None]:
        """The columns' weighted means, and their weighted sums of squares about them if stored.

        `total` is weights.sum(), or zero to take every mean as zero.
        """
        if not self.stored:
            sums = self.rmatvec(weights, columns)
            return sums / total if total else np.zeros_like(sums), None
        parts = [view.moments(weights, total, chosen) for view, chosen in self.pieces(columns)]
        means, squares = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        squares = scaled(scaled(squares, self.scale, columns), self.scale, columns)
        return scaled(means, self.scale, columns), squares

    def pieces(self, columns: Columns | None) -> Iterator[tuple[MajorAxisView, Columns | None]]:
        """The unscaled columns in order, as pairs: a view by columns, and which of its columns."""
        raise NotImplementedError

    def by_columns(self) -> "Matrix":
        """The same matrix with all its columns in one piece. X is transposed at most once."""
        return self

    def expect_many_products(self) -> None:  # noqa: B027
        """A hint that a copy of the columns in use will pay."""


def scaled(values: Vector, scale: Vector | None, columns: Columns | None) -> Vector:
    """values * scale[columns], where no scale stands for ones."""
    if scale is None:
        return values
    return values * (scale if columns is None else scale[columns])
