"""Copy chosen columns out of a matrix that is stored by rows."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from .lines cimport (
    SINGLE, WIDE, Line, Lines, LinesJob, address, chosen_line, index_t, start_of, value_at, value_t,
)
from .threads cimport MAX_PARTS, Index

import numpy as np


cdef extern from * nogil:
    """
    #ifdef __GNUC__
    #define prepare_to_write(address) __builtin_prefetch(address, 1)
    #else
    #define prepare_to_write(address)
    #endif
    """
    void prepare_to_write(const void*)

cdef enum:
    RUN = 512  # entries filtered at a time
    TILE = 16  # dense rows copied together, so that each cache line is written once


cdef struct Cursor:
    Index target
    Index last_row


cdef struct Destination:
    const uint8_t* wanted  # one bit for each column of the matrix
    const int32_t* places  # of the wanted columns, among the wanted
    Cursor* cursors
    void* values
    int32_t* indices


cdef inline bint copy_row(
    Index row, Index length, const value_t* values, const index_t* indices, Destination to
) noexcept nogil:
    """Append a row's wanted entries to their columns, and return whether any column came twice."""
    # Whether an entry is wanted cannot be predicted, so they are first listed without a branch.
    cdef Index listed[RUN]
    cdef Index entry, k, count, target, start = 0
    cdef Cursor* cursor
    cdef value_t* out = <value_t*> to.values
    cdef bint twice = False
    while start < length:
        count = 0
        for entry in range(start, min(start + RUN, length)):
            listed[count] = entry
            count += (to.wanted[indices[entry] >> 3] >> (indices[entry] & 7)) & 1
        for k in range(count):
            cursor = to.cursors + to.places[indices[listed[k]]]
            target, twice = cursor.target, twice | (cursor.last_row == row)
            cursor.target, cursor.last_row = target + 1, row
            out[target], to.indices[target] = values[listed[k]], <int32_t> row
            # There are too many streams for the hardware to follow.
            prepare_to_write(out + target + 8)
            prepare_to_write(to.indices + target + 16)
        start += RUN
    return twice


cdef inline void count_entries(
    const index_t* indices, Index first, Index last, uint32_t* counts
) noexcept nogil:
    cdef Index entry
    for entry in range(first, last):
        counts[indices[entry]] += 1


cdef class Transposer(LinesJob):
    """Copies columns out of sparse rows. Each part of the rows fills its own stretch of a column."""

    cdef object counts  # of each column's entries, in each part
    cdef uint32_t[:, ::1] counting
    cdef Destination to
    cdef Index width_of_cursors
    cdef bint twice[MAX_PARTS]

    def __init__(self, Lines rows):
        LinesJob.__init__(self, rows)
        self.cut(accumulates=True)
        self.counting = self.counts = np.zeros((self.split.parts, rows.storage.width), np.uint32)
        self.execute(&self.split)
        if rows.entries >= 2**32 and self.counts.sum(dtype=np.int64) != rows.entries:
            raise ValueError("X lists a column over 2^32 times: call its sum_duplicates first")

    def lengths(self, columns):
        """The number of entries in each of these columns."""
        return self.counts.take(columns, axis=1).sum(axis=0, dtype=np.int64)

    def copy(self, const Index[::1] columns, const Index[::1] starts, values, indices):
        """Write the k-th column from starts[k] on. Returns whether a row lists one of them twice."""
        cdef uint8_t[::1] wanted = np.zeros(self.storage.width // 8 + 1, np.uint8)
        cdef int32_t[::1] places = np.empty(self.storage.width + 1, np.int32)
        cdef Index k, target, count = columns.shape[0]
        cdef int part
        memory = np.empty((self.split.parts * count + 1, 2), np.int64)
        cdef Cursor* cursors = <Cursor*> address(memory)
        for k in range(count):
            wanted[columns[k] >> 3] |= 1 << (columns[k] & 7)
            places[columns[k]], target = k, starts[k]
            for part in range(self.split.parts):
                cursors[part * count + k] = Cursor(target, -1)
                target += self.counting[part, columns[k]]
        self.to = Destination(
            &wanted[0], &places[0], cursors, address(values), <int32_t*> address(indices)
        )
        self.width_of_cursors = count
        self.execute(&self.split)
        return any([self.twice[part] for part in range(self.split.parts)])

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Destination to = self.to
        cdef Index row
        cdef Line x
        cdef bint twice = False
        if not to.cursors:
            first, last = start_of(&self.storage, first), start_of(&self.storage, last)
            if self.storage.kind & WIDE:
                count_entries(<int64_t*> self.storage.indices, first, last, &self.counting[part, 0])
            else:
                count_entries(<int32_t*> self.storage.indices, first, last, &self.counting[part, 0])
            return
        to.cursors += part * self.width_of_cursors
        for row in range(first, last):
            x = chosen_line(self, row)
            if x.kind == 0:
                twice |= copy_row(row, x.length, <double*> x.values, <int32_t*> x.indices, to)
            elif x.kind == SINGLE:
                twice |= copy_row(row, x.length, <float*> x.values, <int32_t*> x.indices, to)
            elif x.kind == WIDE:
                twice |= copy_row(row, x.length, <double*> x.values, <int64_t*> x.indices, to)
            else:
                twice |= copy_row(row, x.length, <float*> x.values, <int64_t*> x.indices, to)
        self.twice[part] |= twice


cdef class DenseCopy(LinesJob):
    cdef const Index[::1] columns
    cdef void* values

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index tile = first, k, row
        cdef double value
        while tile < last:
            for k in range(self.columns.shape[0]):
                for row in range(tile, min(tile + TILE, last)):
                    value = value_at(chosen_line(self, row), self.columns[k])
                    if self.storage.kind & SINGLE:
                        (<float*> self.values)[k * self.count + row] = <float> value
                    else:
                        (<double*> self.values)[k * self.count + row] = value
            tile += TILE


def copy_dense_columns(Lines rows, const Index[::1] columns, values):
    """values[:] = X[:, columns].T.ravel()"""
    cdef DenseCopy job = DenseCopy(rows)
    job.columns, job.values = columns, address(values)
    job.execute_evenly(job.count, 4.0 * job.count * columns.shape[0])
