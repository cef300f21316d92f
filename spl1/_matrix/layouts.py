"""The three ways to hold X: by columns, by rows, or as a pair of products."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._kernels.lines import Lines
from spl1._kernels.survey import survey_columns, survey_rows
from spl1._kernels.transpose import copy_dense_columns, copy_sparse_columns
from spl1._matrix.base import Matrix, StoredMatrix
from spl1._matrix.store import ColumnStore, DuplicateEntries
from spl1._typing import Columns, Vector

# Squares of entries, summed over a column, must stay within the range of float64.
LARGEST_NORM = 1e150
# BLAS is given this many entries at a time, which bounds the copy that float32 needs. A matrix
# that is no larger stays in the cache, where products one at a time are quick enough.
SLAB = 2**22


class _ByLines(StoredMatrix):
    """A contiguous array, or a CSR or CSC matrix whose `indptr` has been checked."""

    axis: int  # 0 if the lines are rows, 1 if they are columns

    def __init__(self, source: Any) -> None:
        self.shape = source.shape
        self._adopt(source)
        self.batches_products = not sp.issparse(source) and source.size > SLAB

    def _adopt(self, source: Any) -> None:
        self.source = source
        count, width = self.shape[self.axis], self.shape[1 - self.axis]
        if sp.issparse(source):
            self.lines = Lines(count, width, source.data, source.indices, source.indptr)
        else:
            self.lines = Lines(count, width, source)

    def correlate_many(self, vectors: Vector) -> Vector:
        width = max(1, SLAB // self.shape[0])
        slabs = (self.source[:, j : j + width] for j in range(0, self.shape[1], width))
        return self._scaled(np.hstack([vectors @ slab for slab in slabs]), None)

    def _adopt_canonical_copy(self) -> None:
        """Sort the indices and add up duplicates, leaving the caller's matrix alone."""
        width, end = self.shape[1 - self.axis], self.source.indptr[-1]
        indices = self.source.indices[:end]
        if indices.min() < 0 or indices.max() >= width:
            raise ValueError(
                f"X is corrupt: its indices run from {indices.min()} to {indices.max()}, "
                f"but it has {width} {('columns', 'rows')[self.axis]}"
            )
        arrays = self.source.data[:end], indices, self.source.indptr
        copy = (sp.csr_array, sp.csc_array)[self.axis](arrays, shape=self.shape, copy=True)
        copy.sum_duplicates()
        self._adopt(copy)

    def _survey(self, vector: Vector) -> tuple[Vector, Vector]:
        survey = (survey_rows, survey_columns)[self.axis]
        while (found := survey(self.lines, vector)) is None:
            self._adopt_canonical_copy()
        product, norms = found
        if not norms.max(initial=0) < LARGEST_NORM:
            column = np.flatnonzero(~(norms < LARGEST_NORM))[0]
            raise ValueError(
                f"X holds NaN in column {column}"
                if np.isnan(norms[column])
                else f"X holds inf, or numbers too large to square, in column {column}"
            )
        return product, norms


class ByColumns(_ByLines):
    """CSC, or an array in Fortran order."""

    axis = 1

    def pieces(self, columns: Columns | None) -> Iterator[tuple[Lines, Columns | None]]:
        yield self.lines, columns

    def by_columns(self) -> "ByColumns":
        return self

    def _times(self, values: Vector, columns: Columns | None) -> Vector:
        return self.lines.combine(values, columns)

    def _correlate(self, vector: Vector, columns: Columns | None) -> Vector:
        return self.lines.dots(vector, columns)


class ByRows(_ByLines):
    """CSR, or an array in C order. Columns are copied out as they are needed, and kept."""

    axis = 0

    def _adopt(self, source: Any) -> None:
        super()._adopt(source)
        self._store: ColumnStore | None = None
        self.generous = True

    @property
    def store(self) -> ColumnStore:
        if self._store is None:
            sparse = sp.issparse(self.source)
            self._store = ColumnStore(self.lines, self.shape, self.source.dtype, sparse)
        return self._store

    def pieces(self, columns: Columns | None) -> Iterator[tuple[Lines, Columns | None]]:
        wanted = np.arange(self.shape[1]) if columns is None else columns
        try:
            if (places := self._stored(wanted)) is not None:
                return iter([(self.store.lines, places)])
            return self.store.pieces(wanted)
        except DuplicateEntries:
            self._adopt_canonical_copy()
            return self.pieces(wanted)

    def by_columns(self) -> ByColumns:
        values = np.empty(self.lines.entries, self.source.dtype)
        if sp.issparse(self.source):  # scipy's `tocsc` would keep Ctrl-C waiting
            source = sp.csc_array(self.shape)  # filled in by hand, lest scipy widen the indices
            source.data = values
            source.indices, source.indptr = copy_sparse_columns(self.lines, values)
        else:
            copy_dense_columns(self.lines, np.arange(self.shape[1]), values)
            source = values.reshape(self.shape, order="F")
        copy = ByColumns(source)
        copy.check()  # which adds up duplicates
        if self.scale is not None:
            copy.rescale(self.scale)
        return copy

    def _times(self, values: Vector, columns: Columns | None) -> Vector:
        if columns is None:
            return self.lines.dots(values)
        if (places := self._stored(columns)) is not None:
            return self.store.lines.combine(values, places)
        spread = np.zeros(self.shape[1])
        spread[columns] = values
        return self.lines.dots(spread)

    def _correlate(self, vector: Vector, columns: Columns | None) -> Vector:
        if columns is None:
            return self.lines.combine(vector)
        if (places := self._stored(columns)) is not None:
            return self.store.lines.dots(vector, places)
        return self.lines.combine(vector)[columns]

    def _stored(self, columns: Columns) -> Columns | None:
        """Where the columns are in the store, or None if a pass over all rows must serve."""
        places = self.store.find(columns)
        if places is None and self.generous:
            # Copying any columns takes a pass over all rows, and solvers go on to want columns
            # like those they have. So take all that are at least half as heavy, while they fit.
            norms = self.norms if self.scale is None else self.norms / self.scale
            alike = np.flatnonzero(norms >= norms[self.store.missing(columns)].min() / 2)
            try:
                self.generous = self.store.add(self.store.missing(alike))
            except DuplicateEntries:
                self._adopt_canonical_copy()
            return self._stored(columns)
        return places


class Operator(Matrix):
    """A scipy LinearOperator: only its two products are known."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape = operator, operator.shape

    def _survey(self, vector: Vector) -> tuple[Vector, None]:
        return self._correlate(vector, None), None

    def _times(self, values: Vector, columns: Columns | None) -> Vector:
        spread = np.zeros(self.shape[1])
        spread[slice(None) if columns is None else columns] = values
        return self._checked(self.operator.matvec(spread))

    def _correlate(self, vector: Vector, columns: Columns | None) -> Vector:
        try:
            product = self._checked(self.operator.rmatvec(vector.copy()))
        except NotImplementedError:
            raise ValueError("X is a LinearOperator without rmatvec, which is needed") from None
        return product if columns is None else product[columns]

    @staticmethod
    def _checked(product: Any) -> Vector:
        if np.iscomplexobj(product) or not np.isfinite(product).all():
            raise ValueError("X is a LinearOperator that returned NaN, inf or complex numbers")
        return np.array(product, dtype=float).ravel()
