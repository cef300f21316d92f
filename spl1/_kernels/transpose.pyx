"""Copy chosen columns out of a matrix that is stored by rows."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from .lines cimport (
    NEAR_UPDATES, SINGLE, Line, Lines, LinesJob, address, chosen_line, line_ahead, start_of,
    value_at,
)
from .threads cimport MAX_PARTS, Index

import numpy as np


cdef extern from "transpose.h" nogil:
    const Index HINTS
    ctypedef struct Word:
        uint32_t members, before
    ctypedef struct Cursor:
        int64_t target, last_row
    ctypedef struct Transposition:
        const void* values
        const void* indices
        const void* pointers
        int kind, wide_pointers
        const Word* words
        const uint8_t* hints
        bint rare
        Index low, span
        Cursor* cursors
        void* out_values
        int32_t* out_rows
    void count_indices(Line, uint32_t*)
    bint copy_rows(const Transposition*, Index, Index)

# Where under this share of the entries has a hint, a branch on eight at once is mostly predicted.
cdef double RARE = 0.015

cdef enum:
    TILE = 16  # dense rows copied together, so that each cache line is written once


cdef class Transposer(LinesJob):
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
        subset = np.zeros((self.storage.width // 32 + 1, 2), np.uint32)
        cdef Word* words = <Word*> address(subset)
        cdef uint8_t[::1] hints = np.zeros(min(self.storage.width, HINTS), np.uint8)
        for k in range(count - 1, -1, -1):
            words[columns[k] >> 5].members |= <uint32_t> 1 << (columns[k] & 31)
            words[columns[k] >> 5].before = k
            hints[columns[k] % HINTS] = True
        cdef double mistaken = count / <double> HINTS  # the share of other columns with a hint
        cdef bint rare = (starts[count] - starts[0]) / (self.storage.entries + 1.) + mistaken < RARE
        cdef Index span = columns[count - 1] + 1 - columns[0]
        if mistaken < RARE or 2 * span > self.storage.width:
            span = 0  # not worth testing
        cursors = np.empty((parts, count + 1, 2), np.int64)
        for part in range(parts):
            plan = &self.plans[part]
            plan[0] = Transposition(
                self.storage.values, self.storage.indices, self.storage.pointers,
                self.storage.kind, self.storage.wide_pointers, words, &hints[0], rare, columns[0],
                span, <Cursor*> address(cursors[part]), address(values),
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
        if first == last:
            return
        if self.plans[part].cursors:
            self.twice[part] |= copy_rows(&self.plans[part], first, last)
            return
        # All the rows as one line. A count is half as wide as a double.
        cdef Line rows = line_ahead(self, first, 2 * NEAR_UPDATES)
        rows.length = start_of(&self.storage, last) - start_of(&self.storage, first)
        count_indices(rows, &self.counting[part, 0])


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
