"""Copy columns out of a matrix that is stored by rows."""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._kernels.matrix.transpose import (
    MOST_COPIED,
    SPARE,
    Transposer,
    copy_dense_columns,
    lists_a_row_twice,
)
from spl1._kernels.runtime.arrays import fault_in, long_array
from spl1._runtime.typing import Columns

STREAMED_SHARE = 1 / 8  # of the matrix is copied at a time, which bounds a stream's memory


class Arrays(NamedTuple):
    """A dense matrix has no `rows`. Values that are all equal are not copied."""

    values: np.ndarray | None
    rows: np.ndarray | None

    def after(self, start: int) -> "Arrays":
        return Arrays(*(None if array is None else array[start:] for array in self))


class DuplicateEntries(Exception):
    """A row lists a column twice, which the column kernels cannot take."""


class ColumnExtractor:
    """Copies columns into the arrays of a CSC matrix, or of a Fortran-ordered array."""

    def __init__(self, rows: MajorAxisView, source: Any) -> None:
        self.rows = rows
        self.n_rows, self.n_columns = source.shape
        self.dtype = source.dtype
        self.equal_values = source.data if rows.equal_values else None
        self.batch = max(int(STREAMED_SHARE * rows.entries), self.n_rows)
        self._transposer = Transposer(rows) if sp.issparse(source) else None
        self._lock = threading.Lock()  # the transposer keeps its cursors in its table of counts

    @property
    def entry_bytes(self) -> int:
        """What a copy of one entry takes."""
        return self.dtype.itemsize * (self.equal_values is None) + 4 * bool(self._transposer)

    def allocate(self, entries: int) -> Arrays:
        """Arrays for this many entries. Their pages cost nothing until they are written."""
        if self._transposer is None:
            return Arrays(long_array(entries, self.dtype), None)
        values = long_array(entries + SPARE, self.dtype) if self.equal_values is None else None
        return Arrays(values, long_array(entries + SPARE, np.int32))

    def pointers(self, columns: Columns) -> Columns:
        """Where each column starts when they are laid end to end, and where the last one ends."""
        pointers = np.zeros(len(columns) + 1, np.int64)
        with self._lock:
            pointers[1:] = self._transposer.lengths(columns) if self._transposer else self.n_rows
        return pointers.cumsum()

    def view(self, arrays: Arrays, pointers: Columns) -> MajorAxisView:
        shape = len(pointers) - 1, self.n_rows
        values = self.equal_values if arrays.values is None else arrays.values
        assert values is not None
        equal = arrays.values is None
        return MajorAxisView(*shape, values, arrays.rows, pointers, rising=True, equal_values=equal)

    def copy(self, columns: Columns, pointers: Columns, arrays: Arrays) -> MajorAxisView:
        """Write the columns at the start of allocated arrays. What comes after them is spoilt."""
        for array in arrays:
            if array is not None:
                fault_in(array[: pointers[-1]])
        view = self.view(arrays, pointers)
        if self._transposer is None:
            assert arrays.values is not None
            copy_dense_columns(self.rows, columns, arrays.values)
            return view
        values, rows = arrays
        assert rows is not None
        with self._lock:
            for first, last in _batches(pointers, MOST_COPIED):
                self._transposer.copy(columns[first:last], pointers[first : last + 1], values, rows)
        if lists_a_row_twice(view):
            raise DuplicateEntries
        return view

    def stream(self, columns: Columns) -> Iterator[tuple[MajorAxisView, Columns]]:
        """`Matrix.pieces`: at least one."""
        pointers = self.pointers(columns)
        batches = _batches(pointers, self.batch) if len(columns) else [(0, 0)]
        for first, last in batches:
            own = pointers[first : last + 1] - pointers[first]
            arrays = self.allocate(own[-1])
            yield self.copy(columns[first:last], own, arrays), np.arange(last - first)

    def transposed(self) -> Any:
        """The whole matrix, as CSC or in Fortran order."""
        shape = self.n_rows, self.n_columns
        columns = np.arange(self.n_columns)
        pointers = self.pointers(columns)
        arrays = self.allocate(self.rows.entries)
        self.copy(columns, pointers, arrays)
        values = self.equal_values if arrays.values is None else arrays.values
        assert values is not None
        if arrays.rows is None:
            return values.reshape(shape, order="F")
        matrix = sp.csc_array(shape)  # filled in by hand, lest scipy widen the indices
        matrix.data = values[: pointers[-1]]
        matrix.indices = arrays.rows[: pointers[-1]]
        matrix.indptr = pointers
        return matrix


def _batches(pointers: Columns, most: int) -> Iterator[tuple[int, int]]:
    """Ranges of columns with at most `most` entries. A full column must fit in one."""
    first = 0
    while first < len(pointers) - 1:
        last = int(pointers.searchsorted(pointers[first] + most, side="right")) - 1
        if last == first:  # a column can be longer than the rows only by duplicates
            raise DuplicateEntries
        yield first, last
        first = last
