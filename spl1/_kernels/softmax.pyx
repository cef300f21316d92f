"""The multinomial loss, on tables of shape (classes, rows). softmax.h has the formulas."""

from .threads cimport MAX_PARTS, Index, Job

import numpy as np


cdef extern from "softmax.h" nogil:
    const Index RUN
    ctypedef struct Run:
        Index n
        Index classes
        Index stride
        const double* label
        const double* weight
    double softmax_rows(
        Run, const double*, const double*, const double*, double*, double*, double*, double*
    )
    void softmax_product_rows(Run, const double*, const double*, const double*, double*)
    double softmax_slack_rows(Run, const double*, const double*, double)


cdef class TableJob(Job):
    """A job that takes the rows in runs short enough to stay in cache, and adds up a number."""

    cdef Run whole
    cdef const double* table
    cdef const double* change
    cdef const double* shift
    cdef double sums[MAX_PARTS]

    cdef double on_run(self, Run run, Index first) noexcept nogil:
        return 0

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Run run = self.whole
        while first < last:
            run.n = min(RUN, last - first)
            run.label, run.weight = self.whole.label + first, self.whole.weight + first
            self.sums[part] += self.on_run(run, first)
            first += run.n

    cdef total(
        self, const double[::1] labels, const double[::1] weights, const double[:, ::1] table,
        const double[:, ::1] change,
    ):
        cdef Index classes = table.shape[0], rows = table.shape[1]
        self.whole = Run(rows, classes, rows, &labels[0], &weights[0])
        self.table, self.change = &table[0, 0], &change[0, 0]
        parts = self.execute_evenly(rows, 3.0 * classes * rows)
        return sum([self.sums[part] for part in range(parts)])


cdef class EvaluateJob(TableJob):
    cdef double[:, :, ::1] out

    cdef double on_run(self, Run run, Index first) noexcept nogil:
        return softmax_rows(
            run, self.table + first, self.change + first, self.shift, &self.out[0, 0, first],
            &self.out[1, 0, first], &self.out[2, 0, first], &self.out[3, 0, first],
        )


def evaluate(labels, weights, base, change, const double[::1] shift):
    """The loss at base + change + shift[:, None], then log(p), p, the slopes and the curvatures."""
    cdef EvaluateJob job = EvaluateJob()
    job.out = tables = np.empty((4, *base.shape))
    job.shift = &shift[0]
    return job.total(labels, weights, base, change), *tables


cdef class ProductJob(TableJob):
    cdef double[:, ::1] out

    cdef double on_run(self, Run run, Index first) noexcept nogil:
        softmax_product_rows(
            run, self.table + first, self.change + first, self.shift, &self.out[0, first]
        )
        return 0


def product(labels, weights, p, change, const double[::1] shift):
    """Each row's Hessian times its column of change + shift[:, None]."""
    cdef ProductJob job = ProductJob()
    job.out = result = np.empty(p.shape)
    job.shift = &shift[0]
    job.total(labels, weights, p, change)
    return result


cdef class SlackJob(TableJob):
    cdef double scale

    cdef double on_run(self, Run run, Index first) noexcept nogil:
        return softmax_slack_rows(run, self.table + first, self.change + first, self.scale)


def slack(labels, weights, log_p, dual, double scale):
    """The sum that `softmax_slack_rows` defines."""
    cdef SlackJob job = SlackJob()
    job.scale = scale
    return job.total(labels, weights, log_p, dual)
