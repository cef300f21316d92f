"""What shards send back, and how two such answers become one."""

import operator
from typing import NamedTuple, TypeVar, cast

import numpy as np

from spl1._kernels.runtime import indices
from spl1._runtime.typing import Columns, PerOutput, Vector

Several = TypeVar("Several", bound=tuple[PerOutput, ...])


def add_each(left: Several, right: Several) -> Several:
    return cast(Several, tuple(map(operator.add, left, right)))


class SparseTable(NamedTuple):
    """A table with `width` columns, without those that are zero where that makes it smaller.

    Attributes
    ----------
    places : the rising numbers of the columns that `values` has along its last axis, or None.
    """

    width: int
    places: np.ndarray | None
    values: Vector

    @classmethod
    def of(cls, values: Vector, places: Columns | None = None, width: int = 0) -> "SparseTable":
        """From a whole table, or from these columns of one of this width."""
        table = cls(values.shape[-1] if places is None else width, places, values)
        used = values.any(axis=tuple(range(values.ndim - 1)))
        if np.count_nonzero(used) > table.width * 2 / 3:  # a place is half the size of a value
            return cls(table.width, None, table.dense())
        kept = np.flatnonzero(used) if places is None else places[used]
        return cls(table.width, kept.astype(np.min_scalar_type(table.width)), values[..., used])

    def dense(self) -> Vector:
        if self.places is None:
            return self.values
        table = np.zeros((*self.values.shape[:-1], self.width))
        table[..., self.places] = self.values
        return table

    def aligned(self, other: "SparseTable") -> tuple[Columns | None, Vector, Vector]:
        """The columns that either has, and the values of each on them."""
        if self.places is None or other.places is None:
            return None, self.dense(), other.dense()
        own = [table.places.astype(np.int64) for table in (self, other)]  # type: ignore[union-attr]
        places = indices.union(*own)
        left, right = (
            SparseTable(len(places), indices.places(places, mine), table.values).dense()
            for mine, table in zip(own, (self, other), strict=True)
        )
        return places, left, right

    def merge(self, other: "SparseTable") -> "SparseTable":
        """The sum."""
        places, left, right = self.aligned(other)
        return SparseTable.of(left + right, places, self.width)


class Moments(NamedTuple):
    """`Matrix.moments` of some rows, for several vectors of weights.

    Attributes
    ----------
    totals : those that it was given, of shape (vectors, 1).
    table : the means and the sums of squares, of shape (2, vectors, columns).
    """

    totals: Vector
    table: SparseTable

    def merge(self, other: "Moments") -> "Moments":
        """The formula for parallel variances, in which nothing cancels."""
        places, left, right = self.table.aligned(other.table)
        totals = self.totals + other.totals
        apart = right[0] - left[0]
        share = other.totals / np.where(totals > 0, totals, 1)
        squares = left[1] + right[1] + self.totals * share * apart * apart
        values = np.array([left[0] + share * apart, squares])
        return Moments(totals, SparseTable.of(values, places, self.table.width))
