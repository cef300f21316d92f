"""A design matrix in memory: by columns (CSC, Fortran order) or by rows (CSR, C order)."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._kernels.matrix import batched
from spl1._kernels.matrix.major_axis import MajorAxisView, validate_columns, validate_rows
from spl1._kernels.runtime import routes
from spl1._matrix.base import Matrix
from spl1._matrix.column_cache import ColumnCache
from spl1._matrix.column_extractor import ColumnExtractor, DuplicateEntries
from spl1._runtime.typing import Columns, Vector

# A dense matrix that is no larger stays in the cache, where products one at a time are quick
# enough.
CACHED_ENTRIES = 2**20
PIECE = 2**16


def _all_equal(values: np.ndarray) -> bool:
    """In pieces that stay in the cache. Most matrices show in the first that they are not."""
    pieces = (values[first : first + PIECE] for first in range(0, len(values), PIECE))
    return len(values) > 0 and all((piece == values[0]).all() for piece in pieces)


class _InMemory(Matrix):
    """A contiguous array, or a CSR or CSC matrix whose `indptr` has been checked.

    Attributes
    ----------
    source : that array or matrix, or a copy of it with sorted indices and no duplicates.
    """

    major_axis: int

    def __init__(self, source: Any, norms: Vector | None = None) -> None:
        """Give `norms` only for a source that is known to be valid."""
        self.shape = source.shape
        self.sparse = sp.issparse(source)
        self.batches_products = not self.sparse and source.size > CACHED_ENTRIES
        self._norms = norms
        self._lock = threading.RLock()
        self._adopt(source)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self._norms)

    @property
    def norms(self) -> Vector:
        if self._norms is None:
            self._validating_rmatvec(np.zeros(self.shape[0]))
        assert self._norms is not None
        return self._norms

    @property
    def view(self) -> MajorAxisView:
        """The entries, for the kernels, which trust the indices."""
        self.validate()
        return self._view

    def rmatvec(self, vector: Vector, columns: Columns | None = None) -> Vector:
        if columns is None and self._norms is None:
            return self._validating_rmatvec(vector)
        return self._rmatvec(vector, columns)

    def _rmatvec(self, vector: Vector, columns: Columns | None) -> Vector:
        raise NotImplementedError

    def _validating_rmatvec(self, vector: Vector) -> Vector:
        """X'v. The same pass checks every index and value, and finds the columns' norms."""
        validate = (validate_rows, validate_columns)[self.major_axis]
        with self._lock:
            while (found := validate(self._view, vector)) is None:
                self._adopt_canonical_copy()
            product, norms = found
            if not np.isfinite(norms.max(initial=0)):
                self._refuse_nan_or_inf(np.flatnonzero(~np.isfinite(norms)))
            self._norms = norms
        return product

    def _refuse_nan_or_inf(self, suspects: Columns) -> None:
        """A column's norm is also infinite if finite entries overflow it, which is no fault."""
        tiny = np.full(self.shape[0], 1e-300)
        view = self._view
        sums = (view.major_abs_dot if self.major_axis else view.major_abs_axpy)(tiny)
        for column in suspects[~np.isfinite(sums[suspects])][:1]:
            kind = "NaN" if np.isnan(sums[column]) else "inf"
            raise ValueError(f"X holds {kind} in column {column}")

    def _adopt(self, source: Any) -> None:
        count = self.shape[self.major_axis]
        width = self.shape[1 - self.major_axis]
        if sp.issparse(source):
            arrays = source.data, source.indices, source.indptr
            equal = _all_equal(source.data[: source.indptr[-1]])
            by_columns = self.major_axis == 1
            self._view = MajorAxisView(count, width, *arrays, rising=by_columns, equal_values=equal)
        else:
            self._view = MajorAxisView(count, width, source)
        self.source = source
        self.entries = self._view.entries

    def _adopt_canonical_copy(self) -> None:
        """Sort the indices and add up duplicates, leaving the caller's matrix alone."""
        width = self.shape[1 - self.major_axis]
        end = self.source.indptr[-1]
        indices = self.source.indices[:end]
        if indices.min() < 0 or indices.max() >= width:
            raise ValueError(
                f"X is corrupt: its indices run from {indices.min()} to {indices.max()}, "
                f"but it has {width} {('columns', 'rows')[self.major_axis]}"
            )
        arrays = self.source.data[:end], indices, self.source.indptr
        copy = (sp.csr_array, sp.csc_array)[self.major_axis](arrays, shape=self.shape, copy=True)
        copy.sum_duplicates()
        self._adopt(copy)


class ByColumns(_InMemory):
    """CSC, or an array in Fortran order."""

    major_axis = 1

    def norms_over(self, rows: Vector) -> Vector:
        return self.view.major_abs_dot(rows)

    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        return self.view.major_axpy(values, columns)

    def _rmatvec(self, vector: Vector, columns: Columns | None) -> Vector:
        return self.view.major_dot(vector, columns)

    def rmatmat(self, vectors: Vector, columns: Columns | None = None) -> Vector:
        kernel = batched.sparse_rmatmat if self.sparse else batched.dense_rmatmat
        return kernel(self.view, vectors, columns)

    def pieces(self, columns: Columns | None) -> Iterator[tuple[MajorAxisView, Columns | None]]:
        yield self.view, columns


class ByRows(_InMemory):
    """CSR, or an array in C order. Columns that are walked down are first copied to a cache."""

    major_axis = 0

    def _adopt(self, source: Any) -> None:
        super()._adopt(source)
        self._cache = ColumnCache(self._view, source)
        self._transposed: ByColumns | None = None

    def norms_over(self, rows: Vector) -> Vector:
        return self.view.major_abs_axpy(rows)

    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        if columns is None:
            return self.view.major_dot(values)
        if not len(columns):
            return np.zeros(self.shape[0])
        if found := self._find(columns):
            return found[0].major_axpy(values, found[1])
        spread = np.zeros(self.shape[1])
        spread[columns] = values
        return self.view.major_dot(spread)

    def _rmatvec(self, vector: Vector, columns: Columns | None) -> Vector:
        if columns is None:
            return self.view.major_axpy(vector)
        if not len(columns):
            return np.zeros(0)
        if found := self._find(columns):
            return found[0].major_dot(vector, found[1])
        return self.view.major_axpy(vector).take(columns)

    def rmatmat(self, vectors: Vector, columns: Columns | None = None) -> Vector:
        if self.sparse or columns is not None:
            return super().rmatmat(vectors, columns)
        return batched.dense_rows_rmatmat(self.view, vectors)

    def pieces(self, columns: Columns | None) -> Iterator[tuple[MajorAxisView, Columns | None]]:
        wanted = np.arange(self.shape[1]) if columns is None else columns
        if found := self._find(wanted):
            yield found
            return
        try:
            for view, chosen in self._cache.pieces(wanted):
                yield view, chosen
                wanted = wanted[len(chosen) :]
        except DuplicateEntries:
            self._add_up_duplicates()
            yield from self.pieces(wanted)

    def by_columns(self) -> ByColumns:
        with self._lock:
            while self._transposed is None:
                try:
                    whole = ColumnExtractor(self.view, self.source).transposed()
                    self._transposed = ByColumns(whole, self.norms)
                except DuplicateEntries:
                    self._add_up_duplicates()
            return self._transposed

    def expect_many_products(self) -> None:
        self._cache.expect_many_products()

    def _find(self, columns: Columns) -> tuple[MajorAxisView, Columns] | None:
        """A copy that holds these columns and their places in it, if there is one."""
        if not routes.taken("column_cache"):
            self.by_columns()
        if (transposed := self._transposed) is not None:
            return transposed.view, columns
        try:
            return self._cache.find(columns, self.norms)
        except DuplicateEntries:
            self._add_up_duplicates()
            return None

    def _add_up_duplicates(self) -> None:
        with self._lock:
            self._adopt_canonical_copy()
