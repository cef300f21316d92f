"""Loops over the rows for the built-in separable losses. Row weights are always a vector."""

from spl1._kernels.runtime.arrays cimport Operand, RowJob, at
from spl1._kernels.runtime.threads cimport Index


cdef extern from "losses/pointwise.h" nogil:
    const LossRows squared_rows, logistic_rows, poisson_rows, probit_rows
    const GapRows squared_gap_rows, logistic_gap_rows, poisson_gap_rows, probit_gap_rows
    const LossRows huber_rows, squared_hinge_rows, tweedie_rows, binomial_rows
    const GapRows huber_gap_rows, squared_hinge_gap_rows, tweedie_gap_rows, binomial_gap_rows
    double logistic_secant_rows(Index, const double*, const double*, const double*, double*)

# The time that one row takes, in entries of a sparse matrix.
cdef double ARITHMETIC = 0.5, TRANSCENDENTAL = 5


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
