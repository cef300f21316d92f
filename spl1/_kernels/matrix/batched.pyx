"""Products of X with one vector for each of several outputs. X is by columns, if not stated.

The `rmatmat` functions interleave the vectors, so that one reading of an entry of X serves several.
Where each output has columns of its own, `matvec_each` and `rmatvec_each` take them one by one:
output k has columns[cuts[k]:cuts[k + 1]].
"""

from libc.string cimport memset

from spl1._kernels.matrix.major_axis cimport (
    SINGLE, Accumulator, Line, MajorAxisJob, MajorAxisView, address, chosen_line, line_add,
    line_dot,
)
from spl1._kernels.runtime.threads cimport Index, Job, Split, parts_for, split_evenly

import numpy as np


cdef extern from "matrix/batched.h" nogil:
    enum:
        SPARSE_TILE, DENSE_TILE
    void four_columns_f(Index, const void**, const double*, double*)
    void four_columns_d(Index, const void**, const double*, double*)
    void add_rows_product_f(Index, Index, const float*, Index, const double*, double*)
    void add_rows_product_d(Index, Index, const double*, Index, const double*, double*)
    void sparse_tile_product(Line, const double*, int, int, double*, Index)


cdef enum:
    BLOCK_ROWS = 16  # read side by side: about as many streams as the hardware can prefetch
    BLOCK_COLUMNS = 2048


cdef class InterleaveJob(Job):
    cdef const double[:, ::1] vectors
    cdef double* table
    cdef int width

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index i, k, count = self.vectors.shape[0], rows = self.vectors.shape[1]
        cdef const double* vectors = &self.vectors[0, 0]
        cdef double* row
        for i in range(first, last):
            row = self.table + i * self.width
            for k in range(self.width):
                row[k] = vectors[min(k, count - 1) * rows + i]


cdef class TileJob(MajorAxisJob):
    """Multiplies the chosen columns by a tile of the vectors at a time."""

    cdef InterleaveJob tile
    cdef double[::1] memory
    cdef double[:, ::1] out

    cdef int load(self, vectors, int width) except -1:
        """Interleave some vectors, in a table that starts on a cache line."""
        cdef Index rows = self.storage.width
        if self.tile is None:
            self.tile = InterleaveJob()
            self.memory = np.empty(rows * width + 8)
            self.tile.table = &self.memory[0] + (64 - <size_t> &self.memory[0] % 64) // 8
        self.tile.vectors = vectors
        self.tile.width = width
        return self.tile.execute_evenly(rows, rows * width)


cdef class SparseTileJob(TileJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item
        for item in range(first, last):
            sparse_tile_product(
                chosen_line(self, item), self.tile.table, self.tile.width, self.out.shape[0],
                &self.out[0, item], self.count,
            )


def sparse_rmatmat(MajorAxisView X, vectors, const Index[::1] chosen=None):
    """vectors @ X[:, chosen]"""
    cdef SparseTileJob job = SparseTileJob(X, chosen)
    result = np.empty((len(vectors), job.count))
    if not job.count:
        return result
    job.cut(accumulates=False)
    job.split.work *= 1 + min(len(vectors), SPARSE_TILE) / 8
    for first in range(0, len(vectors), SPARSE_TILE):
        some = vectors[first:first + SPARSE_TILE]
        job.load(some, 4 if len(some) <= 4 else (len(some) + 7) // 8 * 8)
        job.out = result[first:first + SPARSE_TILE]
        job.execute(&job.split)
    return result


cdef class DenseTileJob(TileJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef const void* columns[4]
        cdef Index four, c
        for four in range(first, last):
            for c in range(4):
                columns[c] = chosen_line(self, min(4 * four + c, self.count - 1)).values
            (four_columns_f if self.storage.kind & SINGLE else four_columns_d)(
                self.storage.width, columns, self.tile.table, &self.out[4 * four, 0]
            )


def dense_rmatmat(MajorAxisView X, vectors, const Index[::1] chosen=None):
    """vectors @ X[:, chosen]"""
    cdef DenseTileJob job = DenseTileJob(X, chosen)
    cdef Index fours = (job.count + 3) // 4
    result = np.empty((len(vectors), job.count))
    if not job.count:
        return result
    job.cut(accumulates=False)
    split_evenly(&job.split, fours, job.split.parts, 2 * job.split.work)
    job.out = out = np.empty((4 * fours, DENSE_TILE))
    for first in range(0, len(vectors), DENSE_TILE):
        some = vectors[first:first + DENSE_TILE]
        job.load(some, DENSE_TILE)
        job.execute(&job.split)
        result[first:first + DENSE_TILE] = out[:job.count, :len(some)].T
    return result


cdef class DenseRowsJob(Job):
    """Takes blocks of columns, whose sums stay in the cache while the rows go by.

    The parts divide the columns, or if those are few, the rows.
    """

    cdef MajorAxisView X
    cdef const double[:, ::1] vectors
    cdef Accumulator sums
    cdef double* out  # unless each part has its own sums

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        if not self.out:
            self.add_block(first, last, 0, self.X.storage.width, self.sums.of(part))
        while self.out and first < last:
            self.add_block(
                0, self.X.storage.count, first, min(last - first, BLOCK_COLUMNS), self.out
            )
            first += BLOCK_COLUMNS

    cdef void add_block(
        self, Index row, Index end, Index column, Index n, double* out
    ) noexcept nogil:
        cdef Index i, k, height, start, width = self.X.storage.width
        cdef const char* values = self.X.storage.values
        cdef double table[BLOCK_ROWS * DENSE_TILE]
        memset(table, 0, sizeof(table))
        while row < end:
            height = min(end - row, BLOCK_ROWS)
            for k in range(self.vectors.shape[0]):
                for i in range(height):
                    table[i * DENSE_TILE + k] = self.vectors[k, row + i]
            start = row * width + column
            if self.X.storage.kind & SINGLE:
                add_rows_product_f(n, height, <float*> values + start, width, table, out + column)
            else:
                add_rows_product_d(n, height, <double*> values + start, width, table, out + column)
            row += height


def dense_rows_rmatmat(MajorAxisView X, vectors):
    """vectors @ X, for a dense X that is stored by rows."""
    cdef DenseRowsJob job = DenseRowsJob()
    cdef Index width = X.storage.width
    cdef Split split
    cdef bint narrow = width <= BLOCK_COLUMNS
    cdef double work = X.storage.entries
    if not work:
        return np.zeros((len(vectors), width))
    split_evenly(&split, X.storage.count if narrow else width, parts_for(work), work)
    result = np.zeros((len(vectors) + DENSE_TILE, width))
    job.X = X
    for first in range(0, len(vectors), DENSE_TILE):
        job.vectors = vectors[first:first + DENSE_TILE]
        tile = result[first:first + DENSE_TILE]
        if narrow:
            job.sums = Accumulator(split.parts, tile.size)
            job.execute(&split)
            tile.flat = job.sums.total()
        else:
            job.out = <double*> address(tile)
            job.execute(&split)
    return result[:len(vectors)]


cdef class EachOutputJob(MajorAxisJob):
    cdef const Index[::1] cuts
    cdef double* table
    cdef double* numbers  # one for each chosen column


cdef class MatvecJob(EachOutputJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index k, item
        cdef double* out
        for k in range(first, last):
            out = self.table + k * self.storage.width
            memset(out, 0, self.storage.width * sizeof(double))
            for item in range(self.cuts[k], self.cuts[k + 1]):
                if self.numbers[item] != 0:
                    line_add(chosen_line(self, item), self.numbers[item], out)


def matvec_each(MajorAxisView X, cuts, const Index[::1] columns, const double[::1] values):
    """The table whose k-th row is output k's columns times its values."""
    cdef MatvecJob job = MatvecJob(X, columns)
    cdef Index outputs = len(cuts) - 1
    cdef double[:, ::1] table = np.empty((outputs, X.storage.width))
    job.cuts = cuts
    job.table = &table[0, 0]
    job.numbers = <double*> &values[0] if job.count else NULL
    job.cut(accumulates=False)
    work = job.split.work + table.size / 4
    split_evenly(&job.split, outputs, min(outputs, job.split.parts), work)
    job.execute(&job.split)
    return table.base


cdef class RmatvecJob(EachOutputJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item, k = 0
        for item in range(first, last):
            while item >= self.cuts[k + 1]:
                k += 1
            self.numbers[item] = line_dot(
                chosen_line(self, item), self.table + k * self.storage.width
            )


def rmatvec_each(MajorAxisView X, cuts, const Index[::1] columns, const double[:, ::1] vectors):
    """The product of each column with the vector of its own output."""
    cdef RmatvecJob job = RmatvecJob(X, columns)
    cdef double[::1] out = np.empty(job.count + 1)
    job.cuts = cuts
    job.table = <double*> &vectors[0, 0]
    job.numbers = &out[0]
    job.cut(accumulates=False)
    job.execute(&job.split)
    return out.base[:job.count]
