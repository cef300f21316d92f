"""Copy chosen columns out of a matrix that is stored by rows."""

from libc.stdint cimport int32_t, uint8_t

from .lines cimport (
    SINGLE, Line, Lines, LinesJob, address, chosen_line, index_at, start_of, value_at,
)
from .threads cimport Index, split_evenly

import numpy as np

cdef enum:
    RUN = 1024  # entries filtered at a time
    TILE = 16  # dense rows copied together, so that each cache line is written once
    CACHE_MISS = 20  # the time to move an entry to a random place, in entries read in order


cdef class Selection(LinesJob):
    """The entries of some columns of a sparse matrix. Building it counts them; `copy` moves them.

    Attributes
    ----------
    counts : the number of entries of each column, in each part of the rows.
    has_duplicates : whether some row lists one of the columns twice.
    """

    cdef readonly object counts
    cdef readonly bint has_duplicates
    cdef uint8_t[::1] wanted  # one bit for each column of the matrix
    cdef int32_t[::1] place  # of each wanted column among the wanted
    cdef Index[:, ::1] cursors
    cdef int32_t[:, ::1] last_row
    cdef void* values
    cdef int32_t* indices

    def __init__(self, Lines rows, const Index[::1] columns):
        LinesJob.__init__(self, rows)
        cdef Index k
        self.wanted = np.zeros(rows.storage.width // 8 + 1, np.uint8)
        self.place = np.empty(rows.storage.width, np.int32)
        for k in range(columns.shape[0]):
            self.wanted[columns[k] >> 3] |= 1 << (columns[k] & 7)
            self.place[columns[k]] = k
        self.cut(accumulates=True)
        self.cursors = self.counts = np.zeros((self.split.parts, columns.shape[0]), np.int64)
        self.last_row = np.full((self.split.parts, columns.shape[0]), -1, np.int32)
        self.execute(&self.split)

    def copy(self, const Index[::1] starts, values, int32_t[::1] indices):
        """Write the k-th column's entries, in the order of the rows, from starts[k] on."""
        if not indices.shape[0]:
            return
        self.cursors = np.asarray(starts) + (np.cumsum(self.counts, axis=0) - self.counts)
        self.values, self.indices = address(values), &indices[0]
        self.execute(&self.split)

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        # Whether an entry is wanted cannot be predicted, so first list a run's wanted entries
        # without a branch, and then go through the list.
        cdef Index listed[RUN]
        cdef Line entries = line_at_start(self)
        cdef Index start = start_of(&self.storage, first), stop = start_of(&self.storage, last)
        cdef Index row = first, row_end = start, entry, column, count, k, target
        cdef const uint8_t* wanted = &self.wanted[0]
        cdef int32_t place
        row -= 1
        while start < stop:
            count = 0
            for entry in range(start, min(start + RUN, stop)):
                column, listed[count] = index_at(entries, entry), entry
                count += (wanted[column >> 3] >> (column & 7)) & 1
            for k in range(count):
                entry = listed[k]
                while entry >= row_end:
                    row += 1
                    row_end = start_of(&self.storage, row + 1)
                place = self.place[index_at(entries, entry)]
                target = self.cursors[part, place]
                self.cursors[part, place] = target + 1
                if self.indices:
                    self.indices[target] = row
                    store(self.values, entries.kind, target, value_at(entries, entry))
                else:
                    if self.last_row[part, place] == row:
                        self.has_duplicates = True
                    self.last_row[part, place] = row
            start += RUN


cdef inline Line line_at_start(LinesJob job) noexcept nogil:
    """All the entries of a sparse matrix, as one line."""
    return Line(job.storage.values, job.storage.indices, 0, job.storage.kind)


cdef inline void store(void* values, int kind, Index target, double value) noexcept nogil:
    if kind & SINGLE:
        (<float*> values)[target] = <float> value
    else:
        (<double*> values)[target] = value


cdef class DenseCopy(LinesJob):
    cdef const Index[::1] columns
    cdef void* values

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index tile = first, k, row
        while tile < last:
            for k in range(self.columns.shape[0]):
                for row in range(tile, min(tile + TILE, last)):
                    store(self.values, self.storage.kind, k * self.count + row,
                          value_at(chosen_line(self, row), self.columns[k]))
            tile += TILE


def copy_dense_columns(Lines rows, const Index[::1] columns, values):
    """values[:] = X[:, columns].T.ravel()"""
    cdef DenseCopy job = DenseCopy(rows)
    job.columns, job.values = columns, address(values)
    job.execute_evenly(job.count, 4.0 * job.count * columns.shape[0])


cdef class Transposition(LinesJob):
    """A counting sort of every entry by column: several times quicker than selecting them all."""

    cdef Index* cursors
    cdef void* values
    cdef int32_t* indices  # NULL while counting

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index row, entry, target
        cdef Line line
        for row in range(first, last):
            line = chosen_line(self, row)
            for entry in range(line.length):
                target = self.cursors[index_at(line, entry)]
                self.cursors[index_at(line, entry)] = target + 1
                if self.indices:
                    self.indices[target] = row
                    store(self.values, line.kind, target, value_at(line, entry))


def copy_sparse_columns(Lines rows, values):
    """Fill in the values of X as CSC, and return its indices and pointers. Duplicates stay."""
    cdef Transposition job = Transposition(rows)
    indices, pointers = np.empty(len(values), np.int32), np.zeros(rows.storage.width + 2, np.int64)
    split_evenly(&job.split, job.count, 1, CACHE_MISS * len(values))
    # Column j is counted at pointers[j + 2]. Once summed, pointers[j + 1] is its start, and the
    # copy moves that on to its end.
    job.cursors = <Index*> address(pointers) + 2
    job.execute(&job.split)
    pointers.cumsum(out=pointers)
    job.cursors, job.values = job.cursors - 1, address(values)
    job.indices = <int32_t*> address(indices)
    job.execute(&job.split)
    return indices, pointers[: rows.storage.width + 1]
