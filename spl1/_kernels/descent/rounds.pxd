from libc.stdint cimport uint32_t

from spl1._kernels.descent.weighted_columns cimport Column, WeightedColumns
from spl1._kernels.penalties.separable cimport Terms
from spl1._kernels.runtime.threads cimport MAX_PARTS, Index, Job


cdef struct Subproblem:
    # The quadratic model and the penalty.
    const Column* columns
    Index n_rows
    const double* gradient
    Terms terms
    double inverse_omega  # one over the over-relaxation factor
    # The iterate, and its working residual. A round may leave u pointing at other memory.
    double* w
    const Index* members  # item k has those from starts[k] to starts[k + 1], or if NULL, just k
    const Index* starts
    float* u
    double mean_component
    double residual_scale
    # Progress.
    double decrease  # each round adds its own
    double* item_decreases  # from each item's latest update
    double* slopes  # from each coefficient's


cdef struct Round:
    # Thread t has the items order[cuts[t]:cuts[t + 1]].
    int number  # within the pass
    const Index* order
    int threads
    const Index* cuts
    Index end_of_next  # the position in `order` at which the next round ends
    double work


cdef class Updater:
    cdef Subproblem problem
    cdef double update_in_turn(
        self, int thread, const Index* items, Index count, float* u, double* mean_component
    ) noexcept nogil


cdef class SerialRounds(Job):
    cdef Updater updater
    cdef const Index* order
    cdef int perform(self, Updater updater, Round batch) except -1


cdef class ConcurrentRounds(Job):
    cdef double lost_share  # of the last kept round's separate decreases, to their overlap
    cdef double[::1] saved  # w before the round
    cdef bint attempt(self, Updater updater, Round batch) except -1
    cdef void copy(self, const Subproblem* problem, Round batch, double* to, double* of) noexcept
    cdef bint keeps(
        self, Subproblem* problem, Round batch, double separate, double overlap
    ) noexcept


cdef class MergeJob(Job):
    cdef const float* base
    cdef float** residuals
    cdef int count
    cdef double overlaps[MAX_PARTS]
    cdef double merge(self, const float* base, float** residuals, int count, Index n) except? -1


cdef class ParallelRounds(ConcurrentRounds):
    cdef float[:, ::1] copies
    cdef float* callers_u
    cdef MergeJob merger
    cdef Updater updater
    cdef const Index* order
    # For each thread.
    cdef float* residuals[MAX_PARTS]
    cdef bint copied[MAX_PARTS]
    cdef double mean_components[MAX_PARTS]
    cdef double decreases[MAX_PARTS]


cdef class RowBlockedProducts(Job):
    cdef WeightedColumns design
    cdef int blocks
    cdef uint32_t[:, ::1] cuts  # for each column, its first entry in each block, and its length
    cdef double[:, ::1] sums  # for each block, its share of each product
    cdef double squares[MAX_PARTS]  # for each block, its share of u @ u
    # The operands of `axpy_then_dot`.
    cdef float* u
    cdef const Index* columns
    cdef double* values
    cdef Index n_axpy, count
    cdef double axpy_then_dot(
        self, float* u, const Index* columns, double* values, Index n_axpy, Index count
    ) except? -1


cdef class RowBlockedRounds(ConcurrentRounds):
    cdef RowBlockedProducts products
    cdef double[::1] values  # by position in the order: a @ u, and then the multiple of a to add
    cdef int prepared  # the round whose products are in `values`, or -1
    cdef double squares  # u @ u when they were taken
