"""Columns copied out of a matrix that is stored by rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spl1._kernels.lines import Lines
from spl1._kernels.transpose import Selection, copy_dense_columns
from spl1._typing import NO_COLUMNS, Columns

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
        self.columns, self.places = NO_COLUMNS, NO_COLUMNS
        self.lines = Lines(0, self.n_rows, self.values, self.indices, self.pointers)

    def find(self, columns: Columns) -> Columns | None:
        """The columns' numbers in `lines`, or None unless all are there."""
        if not len(self.columns):
            return None if len(columns) else NO_COLUMNS
        at = self.columns.searchsorted(columns)
        return self.places[at] if (self.columns.take(at, mode="clip") == columns).all() else None

    def missing(self, columns: Columns) -> Columns:
        if not len(self.columns):
            return columns
        return columns[
            self.columns.take(self.columns.searchsorted(columns), mode="clip") != columns
        ]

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
        first = len(self.columns)
        if selection is None:
            copy_dense_columns(self.rows, columns, self.values[pointers[first] : pointers[-1]])
        else:
            selection.copy(pointers[first:-1], self.values, self.indices)
        merged = np.concatenate([self.columns, columns])
        order = merged.argsort(kind="stable")
        self.places = np.concatenate([self.places, np.arange(first, len(merged))])[order]
        self.columns, self.pointers = merged[order], pointers
        self.lines = Lines(len(merged), self.n_rows, self.values, self.indices, pointers)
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
            yield self.lines, self.places
            first = last
        if ends[-1] > self.capacity:
            self._clear()
