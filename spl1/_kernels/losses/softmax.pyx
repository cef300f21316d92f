"""The multinomial loss, on tables of shape (classes, rows). softmax.h has the formulas."""

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dsyrk

from spl1._kernels.runtime.threads cimport Index, Job, Split, parts_for, split_evenly

import numpy as np


cdef extern from "losses/softmax.h" nogil:
    enum: SOFTMAX_ROWS
    ctypedef struct SoftmaxRows:
        Index n
        Index classes
        Index stride
        const double* label
        const double* weight
    double softmax_rows(
        SoftmaxRows, const double*, const double*, const double*, double*, double*, double*, double*
    )
    void softmax_product_rows(
        SoftmaxRows, const double*, const double*, const double*, const double*, double*, double*
    )
    void softmax_curvature_rows(SoftmaxRows, const double*, const double*, double*)
    double softmax_gap_rows(SoftmaxRows, const double*, const double*, double, double)

# The time that one class of one row takes, in entries of a sparse matrix.
cdef double ENTRY_COST = 3
# SciPy's OpenBLAS is built for this many threads, and has buffers for only so many callers at once.
cdef int MOST_BLAS_CALLERS = 64


cdef inline double* table_of(const double[:, ::1] table):
    return NULL if table is None else <double*> &table[0, 0]


cdef inline double* after(const double* array, Index row) noexcept nogil:
    return <double*> array + row if array else NULL


cdef class BlockJob(Job):
    """Takes the rows in blocks that stay in the cache, and adds up one number and a vector."""

    cdef SoftmaxRows whole
    cdef Split split
    cdef const double* table
    cdef const double* change
    cdef const double* shift
    cdef double* wrong
    cdef double* out
    cdef double[:, ::1] sums  # for each part, an entry for each class and then the one number

    def __init__(
        self, const double[::1] labels, const double[::1] weights, const double[:, ::1] table
    ):
        cdef Index classes = table.shape[0], rows = table.shape[1]
        cdef double work = ENTRY_COST * classes * rows
        self.whole = SoftmaxRows(rows, classes, rows, &labels[0], &weights[0])
        self.table = &table[0, 0]
        split_evenly(&self.split, rows, parts_for(work), work)
        self.sums = np.zeros((self.split.parts, classes + 1))

    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        return 0

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef SoftmaxRows rows = self.whole
        cdef double number
        while first < last:
            rows.n = min(SOFTMAX_ROWS, last - first)
            rows.label = self.whole.label + first
            rows.weight = self.whole.weight + first
            number = self.on_block(part, rows, first)
            self.sums[part, rows.classes] += number
            first += rows.n

    cdef tuple totals(self):
        self.execute(&self.split)
        sums = self.sums.base.sum(axis=0)
        return float(sums[self.whole.classes]), sums[:self.whole.classes]


cdef class EvaluateJob(BlockJob):
    cdef double* p

    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        return softmax_rows(
            rows, self.table + first, after(self.change, first), self.shift, self.out + first,
            self.p + first, self.wrong + first, &self.sums[part, 0],
        )


def evaluate(labels, weights, base, change, const double[::1] shift):
    """At base + change + shift[:, None]: the loss, each class's slope, log(p), p and `wrong`."""
    cdef EvaluateJob job = EvaluateJob(labels, weights, base)
    cdef double[::1] wrong = np.empty(len(labels))
    log_p = np.empty(base.shape)
    p = np.empty(base.shape)
    job.change = table_of(change)
    job.shift = &shift[0]
    job.out = table_of(log_p)
    job.p = table_of(p)
    job.wrong = &wrong[0]
    return *job.totals(), log_p, p, wrong.base


cdef class ProductJob(BlockJob):
    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        softmax_product_rows(
            rows, self.table + first, after(self.wrong, first), after(self.change, first),
            self.shift, after(self.out, first), &self.sums[part, 0],
        )
        return 0


def product(labels, weights, p, change, const double[::1] shift, out, const double[::1] wrong=None):
    """Write what `softmax_product_rows` defines to `out`, and return its sum for each class."""
    cdef ProductJob job = ProductJob(labels, weights, p)
    job.change = table_of(change)
    job.shift = &shift[0]
    job.out = table_of(out)
    job.wrong = NULL if wrong is None else <double*> &wrong[0]
    return job.totals()[1]


cdef class CurvatureJob(BlockJob):
    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        softmax_curvature_rows(rows, self.table + first, self.wrong + first, self.out + first)
        return 0


def curvatures(labels, weights, p, const double[::1] wrong):
    """The diagonals of the rows' Hessians."""
    cdef CurvatureJob job = CurvatureJob(labels, weights, p)
    result = np.empty(p.shape)
    job.wrong = <double*> &wrong[0]
    job.out = table_of(result)
    job.totals()
    return result


cdef class OverlapJob(BlockJob):
    cdef double[:, :, ::1] scaled, products

    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        cdef double roots[SOFTMAX_ROWS]
        cdef double one = 1
        cdef double* scaled = &self.scaled[part, 0, 0]
        cdef const double* p = self.table + first
        cdef int classes = rows.classes, n = rows.n
        cdef Index i, k
        for i in range(n):
            roots[i] = sqrt(rows.weight[i])
        for k in range(classes):
            for i in range(n):
                scaled[k * n + i] = roots[i] * p[k * rows.stride + i]
        dsyrk("U", "T", &classes, &n, &one, scaled, &n, &one, &self.products[part, 0, 0], &classes)
        return 0


def overlaps(labels, weights, p):
    """(p * weights) @ p.T, with zeros on the diagonal. The caller holds BLAS to one thread."""
    cdef OverlapJob job = OverlapJob(labels, weights, p)
    split_evenly(&job.split, job.whole.n, min(job.split.parts, MOST_BLAS_CALLERS), job.split.work)
    job.scaled = np.empty((job.split.parts, len(p), SOFTMAX_ROWS))
    job.products = np.zeros((job.split.parts, len(p), len(p)))
    job.totals()
    lower = np.tril(job.products.base.sum(axis=0), -1)
    return lower + lower.T


cdef class GapJob(BlockJob):
    cdef double scale, rounding

    cdef double on_block(self, int part, SoftmaxRows rows, Index first) noexcept nogil:
        return softmax_gap_rows(
            rows, self.table + first, self.change + first, self.scale, self.rounding
        )


def fenchel_young_gap(labels, weights, log_p, dual, double scale, double rounding):
    """The sum that `softmax_gap_rows` defines."""
    cdef GapJob job = GapJob(labels, weights, log_p)
    job.change = table_of(dual)
    job.scale = scale
    job.rounding = rounding
    return job.totals()[0]
