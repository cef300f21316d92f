"""The working set's Hessian A'A, written out in float64. Rows of weight zero are skipped.

Part of it may be known from an earlier working set. places[j] is column j's place in that matrix,
or -1 if it is new, and only the products with new columns are computed.

The caller holds BLAS to one thread: the parts already run side by side.
"""

from libc.stdint cimport int32_t, uint8_t
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from spl1._kernels.descent.weighted_columns cimport Column, WeightedColumns, first_entry_from
from spl1._kernels.matrix.major_axis cimport Accumulator
from spl1._kernels.runtime.threads cimport Index, Job, Split, parts_for, split_evenly

import numpy as np


cdef extern from "descent/gram.h" nogil:
    enum:
        BLOCK_ROWS  # transposed at a time, so that they stay in the cache
        TILE
    void transpose_tile(Index, const float**, Index, const Index*, double*, Index)


cdef enum:
    MOST_BLAS_CALLERS = 64  # as in softmax.pyx


def gram_work(WeightedColumns design, const Index[::1] places, double uses=1):
    """An estimate of the time that `gram` takes, in sparse entries.

    That of the products is shared among the `uses` that they will have.
    """
    cdef Index j
    cdef double dense = 0, sparse = 0, old_dense = 0, old_sparse = 0, n = max(design.n_rows, 1)
    for j in range(design.count):
        if design.columns[j].rows:
            sparse += design.columns[j].length
            old_sparse += design.columns[j].length * (places[j] >= 0)
        else:
            dense += 1
            old_dense += places[j] >= 0
    cdef double copying = (4 + design.count / 500.0) * design.count * design.count  # and using it
    if dense == old_dense and sparse == old_sparse:
        return copying
    cdef double transposing = 2 * n + 8 * sparse + n * dense
    # Sparse products are scattered over the sums, and slow down as those outgrow the cache.
    cdef double scattering = 1 + design.count / 800.0
    cdef double products = (
        scattering * (sparse * sparse - old_sparse * old_sparse) / n
        + (sparse * dense - old_sparse * old_dense) / 4
        + n * (dense * dense - old_dense * old_dense) / 25
    )
    return copying + transposing + products / uses


cdef class GramJob(Job):
    """Transposes one block of rows at a time, and adds up the rows' outer products.

    Columns are renumbered: the dense old, the dense new, the sparse new and the sparse old. The
    sums have a row for each new column. The product of two new ones is in just one of their rows.
    """

    cdef WeightedColumns design
    cdef const uint8_t[::1] needed  # marks the rows on which some new column may not be zero
    cdef Index[::1] order
    cdef Index first_new, n_dense, last_new, block, dense_stride
    cdef Accumulator sums
    # Scratch for the current block, with a row for each part.
    cdef Index[:, ::1] chosen_rows  # those of its rows that are needed
    cdef double[:, ::1] dense  # the dense columns on those rows, in C order
    cdef Index[:, ::1] cursors  # each sparse column's next entry
    # The sparse columns by rows. Row i runs from i * (the number of sparse columns) to ends[i].
    cdef Index[:, ::1] ends
    cdef int32_t[:, ::1] indices
    cdef double[:, ::1] values

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef double* gram = self.sums.of(part)
        cdef Index j
        for j in range(self.n_dense, self.design.count):
            self.cursors[part, j] = first_entry_from(self.design.columns + self.order[j], first)
        while first < last:
            self.add_dense(part, first, min(first + self.block, last), gram)
            self.add_sparse(part, first, min(first + self.block, last), gram)
            first += self.block

    cdef void add_dense(self, int part, Index first, Index last, double* gram) noexcept nogil:
        cdef int count = 0, width = self.n_dense, stride = self.design.count
        cdef int old = self.first_new, new = width - old, padded = self.dense_stride
        cdef double one = 1
        cdef double* dense = &self.dense[part, 0]
        cdef Index* chosen_rows = &self.chosen_rows[part, 0]
        cdef const float* values[TILE]
        cdef Index i, j = 0, k
        for i in range(first, last):
            chosen_rows[count] = i - first
            count += self.needed[i]
        while count and j < width:
            for k in range(TILE):  # the last tile is filled up with copies
                values[k] = self.design.columns[self.order[min(j + k, width - 1)]].values + first
            transpose_tile(last - first, values, count, chosen_rows, dense + j, padded)
            j += TILE
        if count and new:
            dsyrk("U", "N", &new, &count, &one, dense + old, &padded, &one, gram + old, &stride)
        if count and new and old:
            dgemm(
                "N", "T", &old, &new, &count, &one, dense, &padded, dense + old, &padded, &one,
                gram, &stride,
            )

    cdef void add_sparse(self, int part, Index first, Index last, double* gram) noexcept nogil:
        cdef Index* ends = &self.ends[part, 0]
        cdef int32_t* indices = &self.indices[part, 0]
        cdef double* values = &self.values[part, 0]
        cdef const double* dense = &self.dense[part, 0]
        cdef const Column* column
        cdef Index i, j, e, f, start, capacity = self.design.count - self.n_dense
        cdef double* target
        cdef double value
        for i in range(last - first):
            ends[i] = i * capacity
        for j in range(self.n_dense, self.design.count):
            column = self.design.columns + self.order[j]
            e = self.cursors[part, j]
            while e < column.length and column.rows[e] < last:
                if self.needed[column.rows[e]]:
                    i = column.rows[e] - first
                    indices[ends[i]] = j
                    values[ends[i]] = column.values[e]
                    ends[i] += 1
                e += 1
            self.cursors[part, j] = e
        for i in range(last - first):
            start = i * capacity
            for e in range(start, ends[i]):
                value = values[e]
                if indices[e] >= self.last_new:
                    target = gram + indices[e]
                    for f in range(self.first_new, self.n_dense):
                        target[(f - self.first_new) * self.design.count] += value * dense[f]
                    continue
                target = gram + (indices[e] - self.first_new) * self.design.count
                for f in range(self.n_dense):
                    target[f] += value * dense[f]
                for f in range(e, ends[i]):
                    target[indices[f]] += value * values[f]
            if self.needed[first + i]:
                dense += self.dense_stride


cdef rows_of_new_columns(WeightedColumns design, const Index[::1] places):
    """Marks the rows of positive weight that they store."""
    cdef uint8_t[::1] stored = np.zeros(design.n_rows, np.uint8)
    cdef const Column* column
    cdef Index j, e
    weighted = (design.sqrt_weights > 0).view(np.uint8)
    for j in range(design.count):
        column = design.columns + j
        if places[j] < 0:
            if not column.rows:
                return weighted
            for e in range(column.length):
                stored[column.rows[e]] = True
    return stored.base & weighted


cdef GramJob summed(WeightedColumns design, places):
    """A finished job, for a matrix that has new columns."""
    cdef GramJob job = GramJob()
    cdef Split split
    cdef Index count = design.count
    kinds = np.where(design.table["rows"] != 0, 2 + (places >= 0), places < 0)
    job.design = design
    job.needed = rows_of_new_columns(design, places)
    job.order = np.argsort(kinds, kind="stable")
    job.first_new, job.n_dense, job.last_new, _ = np.bincount(kinds, minlength=4).cumsum()
    job.block = min(design.n_rows, BLOCK_ROWS)
    cdef Index size = (job.last_new - job.first_new) * count
    cdef double work = gram_work(design, places)
    cdef int parts = <int> min(parts_for(work), MOST_BLAS_CALLERS, 1 + work / (16.0 * size))
    job.sums = Accumulator(parts, size)
    job.dense_stride = (job.n_dense + TILE - 1) // TILE * TILE
    job.dense = np.empty((parts, job.block * job.dense_stride + 1))
    job.chosen_rows = np.empty((parts, job.block + 1), np.int64)
    job.cursors = np.empty((parts, count), np.int64)
    job.ends = np.empty((parts, job.block), np.int64)
    job.indices = np.empty((parts, job.block * (count - job.n_dense) + 1), np.int32)
    job.values = np.empty((parts, job.block * (count - job.n_dense) + 1))
    split_evenly(&split, design.n_rows, parts, work)
    job.execute(&split)
    return job


cdef class CopyJob(Job):
    """Copies what is known. The rest of each of its rows is written later."""

    cdef const double[:, ::1] known
    cdef const Index[::1] places
    cdef double[:, ::1] out

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef const double* row
        cdef Index j, k
        for j in range(first, last):
            if self.places[j] >= 0:
                row = &self.known[self.places[j], 0]
                for k in range(self.places.shape[0]):
                    self.out[j, k] = row[max(self.places[k], 0)]


def gram(WeightedColumns design, known, places):
    """A'A"""
    cdef Index count = design.count
    cdef CopyJob copying = CopyJob()
    cdef double[:, ::1] out = np.empty((count, count))
    copying.known = known
    copying.places = places
    copying.out = out
    copying.execute_evenly(count, np.count_nonzero(places >= 0) * count)
    if (places >= 0).all():
        return out.base

    cdef GramJob job = summed(design, places)
    cdef double[:, ::1] sums = job.sums.total().reshape(-1, count)
    cdef const Column* a
    cdef const Column* b
    cdef double product
    cdef Index j, k
    with nogil:
        for j in range(job.first_new, job.last_new):
            a = design.columns + job.order[j]
            for k in range(count):
                if j < k < job.last_new:
                    continue
                b = design.columns + job.order[k]
                product = sums[j - job.first_new, k] - a.mean_component * b.mean_component
                if job.first_new <= k < j:
                    product += sums[k - job.first_new, j]
                product *= a.scale * b.scale
                if k == j:
                    product = max(product, a.curvature)
                out[job.order[j], job.order[k]] = product
                out[job.order[k], job.order[j]] = product
    return out.base
