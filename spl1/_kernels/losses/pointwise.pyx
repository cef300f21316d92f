"""Loops over the rows: the built-in separable losses, and a little arithmetic.

The operands are vectors with an entry for each row, or tables of shape (outputs, rows). Sums come
back as floats for vectors, and as arrays with an entry for each output for tables. Row weights
are always a vector.

NumPy would hand `dot` to a threaded BLAS, whose spinning threads fight OpenMP's for the cores.
"""

from spl1._kernels.runtime.simd cimport (
    count_apart, distance_and_size, dot_dd, has_avx2, has_avx512,
)
from spl1._kernels.runtime.threads cimport MAX_PARTS, Index, Job, Split, parts_for, split_evenly

import numpy as np


cdef extern from "losses/pointwise.h" nogil:
    const LossRows squared_rows, logistic_rows, poisson_rows, probit_rows
    const GapRows squared_gap_rows, logistic_gap_rows, poisson_gap_rows, probit_gap_rows
    const LossRows huber_rows, squared_hinge_rows, tweedie_rows, binomial_rows
    const GapRows huber_gap_rows, squared_hinge_gap_rows, tweedie_gap_rows, binomial_gap_rows
    double logistic_secant_rows(Index, const double*, const double*, const double*, double*)

VECTOR_INSTRUCTIONS = "AVX-512" if has_avx512() else "AVX2 and FMA" if has_avx2() else None

# The time that one row takes, in entries of a sparse matrix.
cdef double ARITHMETIC = 0.5, TRANSCENDENTAL = 5


cdef enum:
    SUMS = 3  # the most that a job adds up for each output


cdef struct Operand:
    double* values
    Index stride  # from one output to the next: zero for a vector that all outputs share


cdef class RowJob(Job):
    """A job over the rows of each output in turn, which may add up a few numbers for each."""

    cdef Index rows, outputs
    cdef bint is_table
    cdef const double[::1] numbers  # a parameter for each output of a table
    cdef double number  # or the one parameter of a vector
    cdef double* sums  # of shape (parts, outputs, SUMS)
    cdef double vector_sums[MAX_PARTS * SUMS]

    def __init__(self, array, parameter=0.0):
        self.is_table = array.ndim == 2
        self.outputs = len(array) if self.is_table else 1
        self.rows = array.shape[array.ndim - 1]
        if self.is_table:
            self.numbers = np.full(self.outputs, parameter, float)
        else:
            self.number = parameter

    cdef Operand operand(self, array) except *:
        """A view of a contiguous float64 array, which the caller keeps alive. None gives NULL."""
        cdef const double[::1] vector
        cdef const double[:, ::1] table
        if array is None or not array.size:
            return Operand(NULL, 0)
        if array.ndim == 1:
            vector = array
            if vector.shape[0] == self.rows:
                return Operand(<double*> &vector[0], 0)
        else:
            table = array
            if table.shape[0] == self.outputs and table.shape[1] == self.rows:
                return Operand(<double*> &table[0, 0], self.rows)
        raise ValueError(f"shape {array.shape} does not fit {self.outputs} x {self.rows} rows")

    cdef inline double parameter(self, Index k) noexcept nogil:
        return self.numbers[k] if self.is_table else self.number

    cdef void on_rows(self, Index k, Index first, Index count, double* sums) noexcept nogil:
        """Do `count` rows of output k, from row `first` on."""

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index k, row, count
        while first < last:
            k = first // self.rows
            row = first - k * self.rows
            count = min(last - first, self.rows - row)
            self.on_rows(k, row, count, self.sums + (part * self.outputs + k) * SUMS)
            first += count

    cdef tuple totals(self, double cost):
        """Run the job, at this cost for each row, and return its sums."""
        cdef Split split
        cdef double[:, :, ::1] table_sums
        cdef Index size = self.rows * self.outputs
        cdef int part, item
        split_evenly(&split, size, parts_for(size * cost), size * cost)
        self.sums = self.vector_sums
        if self.is_table:
            table_sums = np.zeros((split.parts, self.outputs, SUMS))
            self.sums = &table_sums[0, 0, 0]
        self.execute(&split)
        if self.is_table:
            return tuple(table_sums.base.sum(axis=0).T.copy())
        for part in range(1, split.parts):
            for item in range(SUMS):
                self.sums[item] += self.sums[part * SUMS + item]
        return self.sums[0], self.sums[1], self.sums[2]


cdef inline double* at(Operand operand, Index k, Index row) noexcept nogil:
    return operand.values + k * operand.stride + row if operand.values else NULL


cdef class LossJob(RowJob):
    cdef LossKernel kernel
    cdef Operand y, weight, z, gradient, hessian

    cdef void on_rows(self, Index k, Index i, Index count, double* sums) noexcept nogil:
        self.kernel.rows(
            count, self.kernel.parameter, at(self.y, k, i), at(self.weight, k, i), at(self.z, k, i),
            at(self.gradient, k, i), at(self.hessian, k, i), sums,
        )


cdef class GapJob(LossJob):
    cdef void on_rows(self, Index k, Index i, Index count, double* sums) noexcept nogil:
        sums[0] += self.kernel.gap_rows(
            count, self.kernel.parameter, at(self.y, k, i), at(self.weight, k, i), at(self.z, k, i),
            at(self.gradient, k, i), self.parameter(k),
        )


cdef class LossKernel:
    """One loss's two functions in pointwise.h, which says what they compute."""

    def given(self, double parameter):
        """The kernel of a family of losses, for one of them."""
        cdef LossKernel kernel = loss_kernel(self.rows, self.gap_rows, self.cost)
        kernel.parameter = parameter
        return kernel

    def evaluate(self, y, weight, z, raw_grad, raw_hessian):
        return self._run(LossJob(z), y, weight, z, raw_grad, raw_hessian)

    def fenchel_young_gap(self, y, weight, z, dual, scale):
        return self._run(GapJob(z, scale), y, weight, z, dual, None)[0]

    def _run(self, LossJob job, y, weight, z, gradient, hessian):
        job.kernel = self
        job.y = job.operand(y)
        job.weight = job.operand(weight)
        job.z = job.operand(z)
        job.gradient = job.operand(gradient)
        job.hessian = job.operand(hessian)
        return job.totals(self.cost)


cdef LossKernel loss_kernel(LossRows rows, GapRows gap_rows, double cost):
    cdef LossKernel kernel = LossKernel()
    kernel.rows = rows
    kernel.gap_rows = gap_rows
    kernel.cost = cost
    return kernel


SQUARED = loss_kernel(squared_rows, squared_gap_rows, ARITHMETIC)
LOGISTIC = loss_kernel(logistic_rows, logistic_gap_rows, TRANSCENDENTAL)
POISSON = loss_kernel(poisson_rows, poisson_gap_rows, TRANSCENDENTAL)
BINOMIAL = loss_kernel(binomial_rows, binomial_gap_rows, 2 * TRANSCENDENTAL)
PROBIT = loss_kernel(probit_rows, probit_gap_rows, 3 * TRANSCENDENTAL)
HUBER = loss_kernel(huber_rows, huber_gap_rows, 2 * ARITHMETIC)
SQUARED_HINGE = loss_kernel(squared_hinge_rows, squared_hinge_gap_rows, ARITHMETIC)
TWEEDIE = loss_kernel(tweedie_rows, tweedie_gap_rows, 2 * TRANSCENDENTAL)


cdef class SecantJob(LossJob):
    cdef void on_rows(self, Index k, Index i, Index count, double* sums) noexcept nogil:
        sums[0] += logistic_secant_rows(
            count, at(self.y, k, i), at(self.weight, k, i), at(self.gradient, k, i),
            at(self.hessian, k, i),
        )


def logistic_secant(y, weight, raw_grad, predicted):
    """Overwrite the predicted derivatives by the secant curvatures to them, and return the sum."""
    cdef SecantJob job = SecantJob(y)
    job.y = job.operand(y)
    job.weight = job.operand(weight)
    job.gradient = job.operand(raw_grad)
    job.hessian = job.operand(predicted)
    return job.totals(TRANSCENDENTAL / 2)[0]


cdef class DotJob(RowJob):
    cdef Operand x, y

    cdef void on_rows(self, Index k, Index i, Index count, double* sums) noexcept nogil:
        sums[0] += dot_dd(count, at(self.x, k, i), at(self.y, k, i))


def dot(x, y):
    """(x * y).sum(axis=-1)"""
    cdef DotJob job = DotJob(y)
    job.x = job.operand(x)
    job.y = job.operand(y)
    if len(x) != len(y) and not (x.size and y.size):
        raise ValueError(f"cannot multiply vectors of lengths {len(x)} and {len(y)}")
    return job.totals(ARITHMETIC)[0]


cdef class AdvanceJob(RowJob):
    cdef Operand base, change, factor, out

    cdef void on_rows(self, Index k, Index first, Index count, double* sums) noexcept nogil:
        cdef const double* base = at(self.base, k, first)
        cdef const double* change = at(self.change, k, first)
        cdef const double* factor = at(self.factor, k, first)
        cdef double* out = at(self.out, k, first)
        cdef double step, shift = self.parameter(k)
        cdef Index i
        for i in range(count):
            step = shift + change[i] if change else shift
            out[i] = base[i] + (step * factor[i] if factor else step)


def advance(base, change, shift, factor=None):
    """base + factor * (change + shift), where None is no change or no factor."""
    cdef AdvanceJob job = AdvanceJob(base, shift)
    result = np.empty(base.shape)
    job.base = job.operand(base)
    job.change = job.operand(change)
    job.factor = job.operand(factor)
    job.out = job.operand(result)
    job.totals(ARITHMETIC)
    return result


def within_ratio(const double[::1] x, const double[::1] y, double ratio):
    """Whether no entry of one non-negative vector is over `ratio` times that of the other."""
    cdef Index first, count = x.shape[0]
    for first in range(0, count, 4096):  # in pieces, as the answer is often plain from the first
        if count_apart(min(4096, count - first), &x[first], &y[first], (ratio - 1) / (ratio + 1)):
            return False
    return True


def max_abs_change(x, y):
    """abs(x - y).max(axis=-1) and abs(x).max(axis=-1)"""
    cdef RowJob job = RowJob(x)
    cdef Operand new = job.operand(x), old = job.operand(y)
    cdef double[:, ::1] out = np.zeros((2, job.outputs))
    cdef Index k
    with nogil:
        for k in range(job.outputs):
            out[0, k] = distance_and_size(job.rows, at(new, k, 0), at(old, k, 0), &out[1, k])
    return tuple(out.base) if job.is_table else (out[0, 0], out[1, 0])
