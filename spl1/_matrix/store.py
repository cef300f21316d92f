"""Columns copied out of a matrix that is stored by rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spl1._kernels.lines import Lines, fault_in
from spl1._kernels.transpose import Transposer, copy_dense_columns
from spl1._typing import Columns

# The store holds this many entries, or this share of the matrix if that is more. So a small matrix
# may be transposed whole, and a large one never comes near to doubling its memory.
SMALL = 2**23
SHARE = 1 / 16


class DuplicateEntries(Exception):
    """A row lists a column twice, which the column kernels cannot take."""


class ColumnStore:
    """A CSC matrix, or a Fortran-ordered array, that grows by the columns it is asked for."""

    def __init__(
        self, rows: Lines, shape: tuple[int, int], dtype: Any, sparse: bool, whole: bool = False
    ) -> None:
        self.rows, (self.n_rows, self.n_columns) = rows, shape
        self.dtype, self.transposer = dtype, Transposer(rows) if sparse else None
        # One more than each column's place, or zero. None once the store has given up keeping any.
        self.ranks: np.ndarray | None = np.zeros(self.n_columns, np.int32)
        self.batch = max(int(SHARE * rows.entries), self.n_rows)  # when the columns do not fit
        self._clear(rows.entries if whole else min(rows.entries, max(SMALL, self.batch)))

    def _clear(self, capacity: int) -> None:
        # Pages of np.empty and np.zeros cost nothing until they are written.
        self.values = np.empty(capacity, self.dtype)
        self.indices = np.empty(capacity, np.int32) if self.transposer else None
        self._hold(np.zeros(1, np.int64))

    def _hold(self, pointers: Columns) -> None:
        self.pointers, arrays = pointers, (self.values, self.indices, pointers)
        self.lines = Lines(len(pointers) - 1, self.n_rows, *arrays, rising=True)

    def find(self, columns: Columns) -> Columns | None:
        """The columns' numbers in `lines`, or None unless all are there."""
        if self.ranks is None:
            return None if len(columns) else columns
        ranks = self.ranks.take(columns)
        return ranks.astype(np.int64) - 1 if ranks.all() else None

    def missing(self, columns: Columns) -> Columns:
        return columns if self.ranks is None else columns[self.ranks.take(columns) == 0]

    def add(self, columns: Columns) -> bool:
        """Copy in those of the columns that are missing, if they fit."""
        if not len(columns := self.missing(columns)):
            return True
        if self.ranks is None or not self._append(columns):
            return False
        self.ranks[columns] = np.arange(len(self.pointers) - len(columns), len(self.pointers))
        return True

    def pieces(self, columns: Columns) -> Iterator[tuple[Lines, Columns]]:
        """The columns as one piece if they fit in the store, and else as several in turn."""
        if self.add(columns) and (places := self.find(columns)) is not None:
            yield self.lines, places
            return
        first, ends = 0, self._lengths(columns).cumsum()
        # The columns in use will never all be here, so from now on keep none.
        self.ranks = None
        self._clear(min(self.batch, ends[-1]))
        while first < len(columns):
            limit = self.batch + (ends[first - 1] if first else 0)
            last = int(ends.searchsorted(limit, side="right"))
            if last == first:  # a column can be longer than the rows only by duplicates
                raise DuplicateEntries
            self.pointers = self.pointers[:1]  # each batch takes the memory of the one before
            self._append(columns[first:last])
            yield self.lines, np.arange(last - first)
            first = last
        self._clear(0)

    def _append(self, columns: Columns) -> bool:
        first, ends = len(self.pointers) - 1, self.pointers[-1] + self._lengths(columns).cumsum()
        if ends[-1] > len(self.values):
            return False
        pointers = np.concatenate([self.pointers, ends])
        new = slice(pointers[first], ends[-1])
        fault_in(self.values[new])
        if self.indices is not None:
            fault_in(self.indices[new])
        if self.transposer is None:
            copy_dense_columns(self.rows, columns, self.values[new])
        elif self.transposer.copy(columns, pointers[first:], self.values, self.indices):
            raise DuplicateEntries
        self._hold(pointers)
        return True

    def _lengths(self, columns: Columns) -> Columns:
        if self.transposer is None:
            return np.full(len(columns), self.n_rows)
        return self.transposer.lengths(columns)
