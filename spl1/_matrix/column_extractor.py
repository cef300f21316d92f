"""Copy columns out of a matrix that is stored by rows."""

import threading
from collections.abc import Iterator
from typing import Any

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

STREAMED_SHARE = 1 / 16  # of the matrix is copied at a time, which bounds a stream's memory

Arrays = tuple[np.ndarray, ...]  # the values, and the row numbers unless the matrix is dense


class DuplicateEntries(Exception):
    """A row lists a column twice, which the column kernels cannot take."""


class ColumnExtractor:
    """Copies columns into the arrays of a CSC matrix, or of a Fortran-ordered array."""

    def __init__(self, rows: MajorAxisView, source: Any) -> None:
        self.rows = rows
        self.n_rows, self.n_columns = source.shape
        self.dtype = source.dtype
        self.batch = max(int(STREAMED_SHARE * rows.entries), self.n_rows)
        self._transposer = Transposer(rows) if sp.issparse(source) else None
        self._lock = threading.Lock()  # the transposer keeps its cursors in its table of counts

    def allocate(self, entries: int) -> Arrays:
        """Arrays for this many entries. Their pages cost nothing until they are written."""
        if self._transposer is None:
            return (long_array(entries, self.dtype),)
        return long_array(entries + SPARE, self.dtype), long_array(entries + SPARE, np.int32)

    def pointers(self, columns: Columns) -> Columns:
        """Where each column starts when they are laid end to end, and where the last one ends."""
        pointers = np.zeros(len(columns) + 1, np.int64)
        with self._lock:
            pointers[1:] = self._transposer.lengths(columns) if self._transposer else self.n_rows
        return pointers.cumsum()

    def view(self, arrays: Arrays, pointers: Columns) -> MajorAxisView:
        layout = (*arrays, pointers) if self._transposer else arrays
        return MajorAxisView(len(pointers) - 1, self.n_rows, *layout, rising=True)

    def copy(self, columns: Columns, pointers: Columns, arrays: Arrays) -> MajorAxisView:
        """Write the columns at the start of allocated arrays. What comes after them is spoilt."""
        for array in arrays:
            fault_in(array[: pointers[-1]])
        view = self.view(arrays, pointers)
        if self._transposer is None:
            copy_dense_columns(self.rows, columns, arrays[0])
            return view
        with self._lock:
            for first, last in _batches(pointers, MOST_COPIED):
                self._transposer.copy(columns[first:last], pointers[first : last + 1], *arrays)
        if lists_a_row_twice(view):
            raise DuplicateEntries
        return view

    def stream(self, columns: Columns) -> Iterator[tuple[MajorAxisView, Columns]]:
        """`Matrix.pieces`: at least one, each in the memory of the one before."""
        pointers = self.pointers(columns)
        arrays = self.allocate(min(self.batch, pointers[-1]))
        for first, last in _batches(pointers, self.batch) if len(columns) else [(0, 0)]:
            own = pointers[first : last + 1] - pointers[first]
            yield self.copy(columns[first:last], own, arrays), np.arange(last - first)

    def transposed(self) -> Any:
        """The whole matrix, as CSC or in Fortran order."""
        shape = self.n_rows, self.n_columns
        columns = np.arange(self.n_columns)
        pointers = self.pointers(columns)
        arrays = self.allocate(self.rows.entries)
        self.copy(columns, pointers, arrays)
        if self._transposer is None:
            return arrays[0].reshape(shape, order="F")
        matrix = sp.csc_array(shape)  # filled in by hand, lest scipy widen the indices
        matrix.data, matrix.indices = (array[: pointers[-1]] for array in arrays)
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
