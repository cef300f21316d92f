"""Copy chosen columns out of a matrix that is stored by rows."""

from libc.stdint cimport int32_t, uint8_t, uint32_t

from spl1._kernels.matrix.major_axis cimport (
    CACHED_UPDATES, SINGLE, Line, MajorAxisJob, MajorAxisView, address, chosen_line,
    prefetching_line, start_of, value_at,
)
from spl1._kernels.runtime.threads cimport MAX_PARTS, Index

import numpy as np


cdef extern from "matrix/transpose.h" nogil:
    const Index FILTER_SIZE
    ctypedef struct Transposition:
        const void* values
        const void* indices
        const void* pointers
        int kind, pointers64
        void* out_values
        int32_t* out_rows
        int32_t* cursors
        Index discard
        const uint8_t* filter
        bint rare
        Index low, span
    void count_indices(Line, uint32_t*)
    void copy_rows(const Transposition*, Index, Index)
    bint has_repeats(Index, const int32_t*)

# If under this share of the entries passes the filter, a branch on eight at once is predictable.
cdef double RARE_SHARE = 0.015
# If over this share is wanted, and the cursors are cached, the filter costs more than it saves.
cdef double COMMON_SHARE = 0.2

cdef enum:
    DENSE_COPY_ROWS = 16  # dense rows copied together, so that each cache line is written once
    DISCARD_SPACING = 64  # between threads' discard positions, so that they share no cache line
    CACHED_COUNTS = 2 * CACHED_UPDATES  # a count is half as wide as a double

MOST_COPIED = 2**31 - 1  # cursors have 32 bits
SPARE = DISCARD_SPACING * MAX_PARTS


cdef class Transposer(MajorAxisJob):
    """Copies columns out of sparse rows, by a counting sort that is counted only once.

    The rows are split into parts, and each part fills its own segment of a column.
    """

    # Each column's number of entries in each part. While it is being copied, its cursors instead.
    cdef int32_t[:, ::1] counts
    cdef Transposition plans[MAX_PARTS]  # all zeros while counting

    def __init__(self, MajorAxisView rows):
        MajorAxisJob.__init__(self, rows)
        self.cut(accumulates=True)
        counts = np.zeros((self.split.parts, rows.storage.width), np.int32)
        self.counts = counts
        self.execute(&self.split)
        if rows.entries >= 2**31 and counts.sum(dtype=np.int64) != rows.entries:
            raise ValueError("X lists a column 2^31 times or more: call its sum_duplicates first")

    def lengths(self, columns):
        """The number of entries in each of these columns."""
        return self.counts.base.take(columns, axis=1).sum(axis=0, dtype=np.int64)

    def copy(self, const Index[::1] columns, const Index[::1] starts, values, indices):
        """Write the k-th of one or more sorted columns from starts[k] on.

        They may have MOST_COPIED entries, and the arrays need SPARE more, which are overwritten.
        If `values` is None, only the row numbers are written.
        """
        cdef Index k, position, count = columns.shape[0], end = starts[count]
        cdef Index span = columns[count - 1] + 1 - columns[0]
        cdef double share = (end - starts[0]) / (self.storage.entries + 1.0)
        cdef double false_positives = count / <double> FILTER_SIZE  # as a share of other columns
        cdef uint8_t[::1] bloom_filter = np.zeros(min(self.storage.width, FILTER_SIZE), np.uint8)
        cdef int32_t[:, ::1] counts = self.counts.base.take(columns, axis=1)
        cdef void* end_of_values = NULL if values is None else address(values[end:])
        cdef int part
        if false_positives < RARE_SHARE or 2 * span > self.storage.width:
            span = 0  # not worth testing
        for part in range(self.split.parts):
            self.plans[part] = Transposition(
                self.storage.values, self.storage.indices, self.storage.pointers,
                self.storage.kind, self.storage.pointers64, end_of_values,
                <int32_t*> address(indices[end:]), &self.counts[part, 0], DISCARD_SPACING * part,
                &bloom_filter[0], share + false_positives < RARE_SHARE, columns[0], span,
            )
            if share > COMMON_SHARE and self.storage.width <= CACHED_COUNTS:
                self.plans[part].filter = NULL
        for k in range(count):
            bloom_filter[columns[k] % FILTER_SIZE] = True
            position = starts[k] - end
            for part in range(self.split.parts):
                self.counts[part, columns[k]] = <int32_t> position
                position += counts[part, k]
        try:
            self.execute(&self.split)
        finally:
            for part in range(self.split.parts):
                for k in range(count):
                    self.counts[part, columns[k]] = counts[part, k]

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        if first == last:
            return
        if self.plans[part].cursors:
            copy_rows(&self.plans[part], first, last)
            return
        cdef Line rows = prefetching_line(self, first, CACHED_COUNTS)  # extended to all of them
        rows.length = start_of(&self.storage, last) - start_of(&self.storage, first)
        count_indices(rows, <uint32_t*> &self.counts[part, 0])


cdef class DuplicateSearch(MajorAxisJob):
    cdef bint found[MAX_PARTS]

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Line column
        cdef Index item
        cdef bint found = False
        for item in range(first, last):
            column = chosen_line(self, item)
            found |= has_repeats(column.length, <const int32_t*> column.indices)
        self.found[part] |= found


def lists_a_row_twice(MajorAxisView columns):
    """Whether any of these columns, which a `Transposer` has written, has a duplicate index."""
    cdef DuplicateSearch job = DuplicateSearch(columns)
    job.cut(accumulates=False)
    job.execute(&job.split)
    return any([job.found[part] for part in range(job.split.parts)])


cdef class DenseCopy(MajorAxisJob):
    cdef const Index[::1] columns
    cdef void* values

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index tile = first, k, row
        cdef double value
        while tile < last:
            for k in range(self.columns.shape[0]):
                for row in range(tile, min(tile + DENSE_COPY_ROWS, last)):
                    value = value_at(chosen_line(self, row), self.columns[k])
                    if self.storage.kind & SINGLE:
                        (<float*> self.values)[k * self.count + row] = <float> value
                    else:
                        (<double*> self.values)[k * self.count + row] = value
            tile += DENSE_COPY_ROWS


def copy_dense_columns(MajorAxisView rows, const Index[::1] columns, values):
    """values[:] = X[:, columns].T.ravel()"""
    cdef DenseCopy job = DenseCopy(rows)
    job.columns = columns
    job.values = address(values)
    job.execute_evenly(job.count, 4.0 * job.count * columns.shape[0])
