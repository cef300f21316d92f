"""Columns copied out of a matrix that is stored by rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spl1._kernels.lines import Lines
from spl1._kernels.transpose import Selection, copy_dense_columns
from spl1._typing import Columns

# The store holds this many entries, or this share of the matrix if that is more. So a small matrix
# may be transposed whole, and a large one never comes near to doubling its memory.
SMALL = 2**23
SHARE = 1 / 8


class DuplicateEntries(Exception):
    """A row lists a column twice, which the column kernels cannot take."""


class ColumnStore:
    """A CSC matrix, or a Fortran-ordered array, that grows by the columns it is asked for."""

    def __init__(self, rows: Lines, shape: tuple[int, int], dtype: Any, sparse: bool) -> None:
        self.rows, (self.n_rows, self.n_columns) = rows, shape
        self.dtype, self.sparse = dtype, sparse
        self.capacity = min(rows.entries, max(SMALL, int(SHARE * rows.entries), 2 * self.n_rows))
        self._clear()

    def _clear(self) -> None:
        # Pages of np.empty and np.zeros cost nothing until they are written.
        self.values = np.empty(self.capacity, self.dtype)
        self.indices = np.empty(self.capacity, np.int32) if self.sparse else None
        self.pointers = np.zeros(1, np.int64)
        self.ranks = np.zeros(self.n_columns, np.int64)  # one more than a column's place, or zero
        self.lines = Lines(0, self.n_rows, self.values, self.indices, self.pointers)

    def find(self, columns: Columns) -> Columns | None:
        """The columns' numbers in `lines`, or None unless all are there."""
        ranks = self.ranks.take(columns)
        return ranks - 1 if ranks.all() else None

    def missing(self, columns: Columns) -> Columns:
        return columns[self.ranks.take(columns) == 0]

    def pieces(self, columns: Columns) -> Iterator[tuple[Lines, Columns | None]]:
        """The columns as one piece if they fit in the store, and else as several in turn."""
        if self.add(self.missing(columns)):
            return iter([(self.lines, self.find(columns))])
        return self._stream(columns, np.cumsum(self._count(columns)[0]))

    def add(self, columns: Columns) -> bool:
        """Copy in columns that are not there yet, if they fit."""
        if not len(columns):
            return True
        lengths, selection = self._count(columns)
        pointers = np.concatenate([self.pointers, self.pointers[-1] + np.cumsum(lengths)])
        if pointers[-1] > self.capacity:
            return False
        first = len(self.pointers) - 1
        if selection is None:
            copy_dense_columns(self.rows, columns, self.values[pointers[first] : pointers[-1]])
        else:
            selection.copy(pointers[first:-1], self.values, self.indices)
        self.ranks[columns], self.pointers = np.arange(first + 1, len(pointers)), pointers
        self.lines = Lines(len(pointers) - 1, self.n_rows, self.values, self.indices, pointers)
        return True

    def _count(self, columns: Columns) -> tuple[Columns, Selection | None]:
        if not self.sparse:
            return np.full(len(columns), self.n_rows), None
        selection = Selection(self.rows, columns)
        if selection.has_duplicates:
            raise DuplicateEntries
        return selection.counts.sum(axis=0), selection

    def _stream(self, columns: Columns, ends: Columns) -> Iterator[tuple[Lines, Columns | None]]:
        first = 0
        while first < len(columns):
            limit = self.capacity + (ends[first - 1] if first else 0)
            last = int(ends.searchsorted(limit, side="right"))
            self._clear()
            self.add(columns[first:last])
            yield self.lines, np.arange(last - first)
            first = last
        if ends[-1] > self.capacity:
            self._clear()
