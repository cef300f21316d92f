"""Work on chosen columns of a matrix that is stored by rows."""

from libc.stdint cimport int32_t, int64_t, uint32_t

from .lines cimport (
    SINGLE, WIDE, Accumulator, Line, Lines, LinesJob, address, chosen_line, index_t, start_of,
    value_at,
)
from .threads cimport MAX_PARTS, Index

import numpy as np


cdef extern from "subset.h" nogil:
    ctypedef struct Word:
        uint32_t members, before
    ctypedef struct Cursor:
        int64_t target, last_row
    ctypedef struct Transposition:
        const void* values
        const void* indices
        const void* pointers
        int single, wide, wide_pointers
        const Word* words
        Cursor* cursors
        void* out_values
        int32_t* out_rows
    bint copy_rows(const Transposition*, Index, Index)
    void add_row(int, int, Index, const void*, const void*, const Word*, double, double*)

cdef enum:
    TILE = 16  # dense rows copied together, so that each cache line is written once


cdef class SubsetJob(LinesJob):
    cdef object memory
    cdef Word* words

    cdef int choose(self, const Index[::1] columns) except -1:
        cdef Index k
        self.memory = np.zeros((self.storage.width // 32 + 1, 2), np.uint32)
        self.words = <Word*> address(self.memory)
        for k in range(columns.shape[0] - 1, -1, -1):
            self.words[columns[k] >> 5].members |= <uint32_t> 1 << (columns[k] & 31)
            self.words[columns[k] >> 5].before = k
        return 0


cdef class CorrelateJob(SubsetJob):
    cdef const double[::1] vector
    cdef Accumulator sums

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef double* out = self.sums.of(part)
        cdef Index row
        cdef Line x
        for row in range(first, last):
            x = chosen_line(self, row)
            add_row(x.kind & SINGLE, x.kind & WIDE, x.length, x.values, x.indices, self.words,
                    self.vector[row], out)


def correlate_columns(Lines rows, const double[::1] vector, const Index[::1] columns):
    """X[:, columns].T @ vector for sparse rows, with sums for those columns only."""
    cdef CorrelateJob job = CorrelateJob(rows)
    job.choose(columns)
    job.cut(accumulates=True)
    job.vector, job.sums = vector, Accumulator(job.split.parts, columns.shape[0] + 1)
    job.execute(&job.split)
    return job.sums.total()[:columns.shape[0]]


cdef inline void count_entries(
    const index_t* indices, Index first, Index last, uint32_t* counts
) noexcept nogil:
    cdef Index entry
    for entry in range(first, last):
        counts[indices[entry]] += 1


cdef class Transposer(SubsetJob):
    """Copies columns out of sparse rows. Each part of the rows fills its stretch of a column."""

    cdef object counts  # of each column's entries, in each part
    cdef uint32_t[:, ::1] counting
    cdef Transposition plans[MAX_PARTS]  # all zeros while counting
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
        """Write the k-th column from starts[k] on. Returns whether some row lists one twice."""
        cdef Index k, count = columns.shape[0]
        cdef int part, parts = self.split.parts
        cdef Transposition* plan
        self.choose(columns)
        cursors = np.empty((parts, count + 1, 2), np.int64)
        for part in range(parts):
            plan = &self.plans[part]
            plan[0] = Transposition(
                self.storage.values, self.storage.indices, self.storage.pointers,
                self.storage.kind & SINGLE, self.storage.kind & WIDE, self.storage.wide_pointers,
                self.words, <Cursor*> address(cursors[part]), address(values),
                <int32_t*> address(indices),
            )
            for k in range(count):
                plan.cursors[k] = Cursor(starts[k], -1)
                if part:
                    plan.cursors[k].target = (plan - 1).cursors[k].target
                    plan.cursors[k].target += self.counting[part - 1, columns[k]]
        self.execute(&self.split)
        return any([self.twice[part] for part in range(parts)])

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        if self.plans[part].cursors:
            self.twice[part] |= copy_rows(&self.plans[part], first, last)
            return
        first, last = start_of(&self.storage, first), start_of(&self.storage, last)
        if self.storage.kind & WIDE:
            count_entries(<int64_t*> self.storage.indices, first, last, &self.counting[part, 0])
        else:
            count_entries(<int32_t*> self.storage.indices, first, last, &self.counting[part, 0])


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
