"""The columns of a row-major matrix that fits have used so far, and when to copy more."""

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._matrix.column_extractor import ColumnExtractor
from spl1._runtime.typing import Columns, Vector

# The cache holds this many entries, or this share of the matrix's memory if that is more. So a
# small matrix may be transposed whole, and a large one never nearly doubles its memory.
LEAST_CAPACITY = 2**23
MEMORY_SHARE = 0.4
# Transposing most of a matrix costs about this many passes over its rows, so that many come first.
PASSES_TO_TRANSPOSE = 12
CACHE_LINE = 64  # bytes, which are read to copy one entry out of a dense row

Found = tuple[MajorAxisView, Columns]  # copied columns, and the places of those asked for


class CopiedColumns:
    """Columns in the order of their arrival. Those already here never move."""

    def __init__(self, extractor: ColumnExtractor) -> None:
        self.extractor = extractor
        memory = sum(array.nbytes for array in extractor.rows.arrays if array is not None)
        affordable = int(MEMORY_SHARE * memory / extractor.entry_bytes)
        self.capacity = min(extractor.rows.entries, max(LEAST_CAPACITY, affordable))
        self.arrays = extractor.allocate(self.capacity)
        self.pointers = np.zeros(1, np.int64)
        self.view = extractor.view(self.arrays, self.pointers)
        self._ranks = np.zeros(extractor.n_columns, np.int32)  # one more than each place, or zero

    def find(self, columns: Columns) -> Found | None:
        """The columns, or None unless all are here."""
        if len(columns) > len(self.pointers) - 1:  # they are distinct, and more than are held
            return None
        ranks = self._ranks.take(columns)
        return (self.view, ranks.astype(np.int64) - 1) if ranks.all() else None

    def missing(self, columns: Columns) -> Columns:
        return columns[self._ranks.take(columns) == 0]

    def add(self, columns: Columns) -> Found | None:
        """`find`, after copying in those that are missing if they fit."""
        new = self.missing(columns)
        end = self.pointers[-1]
        if len(new) and end + (pointers := self.extractor.pointers(new))[-1] <= self.capacity:
            self.extractor.copy(new, pointers, self.arrays.after(end))
            self._ranks[new] = len(self.pointers) + np.arange(len(new))
            self.pointers = np.concatenate([self.pointers, end + pointers[1:]])
            self.view = self.extractor.view(self.arrays, self.pointers)
        return self.find(columns)


class ColumnCache:
    """Decides which columns to copy. Nothing is allocated until the first is asked for."""

    def __init__(self, rows: MajorAxisView, source: Any) -> None:
        self._rows = rows
        self._source = source
        self._dense = isinstance(source, np.ndarray)
        self._lock = threading.Lock()
        self._misses = 0  # each cost the caller a pass over all rows
        self._reads_ahead = True  # until the likely columns have been found not to fit
        self._streams = False  # once the columns in use have been found not to fit

    @cached_property
    def extractor(self) -> ColumnExtractor:
        return ColumnExtractor(self._rows, self._source)

    @cached_property
    def _copied(self) -> CopiedColumns:
        return CopiedColumns(self.extractor)

    def expect_many_products(self) -> None:
        self._misses += PASSES_TO_TRANSPOSE

    def find(self, columns: Columns, norms: Vector) -> Found | None:
        """The columns, or None if a pass over all rows must serve."""
        with self._lock:
            if self._streams:
                return None
            if found := self._copied.find(columns):
                return found
            if self._few_dense(self._copied.missing(columns)):
                return self._copied.add(columns)
            self._misses += 1
            if not self._reads_ahead or self._misses <= PASSES_TO_TRANSPOSE:
                return None
            # Solvers go on to want columns of smaller norm than they have, so take those too.
            smallest = norms[self._copied.missing(columns)].min()
            offers = (np.flatnonzero(norms >= smallest / factor) for factor in (6, 2))
            self._reads_ahead = any(map(self._copied.add, offers))
            return self._copied.find(columns)

    def _few_dense(self, columns: Columns) -> bool:
        """Whether copying these columns reads less than a pass over all rows would."""
        source = self._source
        return self._dense and len(columns) * CACHE_LINE < source.shape[1] * source.itemsize

    def pieces(self, columns: Columns) -> Iterator[Found]:
        """`Matrix.pieces`. Columns that do not fit are streamed. If sparse, so are all later."""
        with self._lock:
            found = None if self._streams else self._copied.add(columns)
            if not found and not self._dense:
                self._streams = True
                vars(self).pop("_copied", None)
        yield from [found] if found else self.extractor.stream(columns)
