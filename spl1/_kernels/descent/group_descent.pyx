"""Block coordinate descent on the subproblem of a proximal Newton step, for group penalties:

    minimise over w    gradient @ d + d @ H @ d / 2 + penalty(w),    where d = w - start.

A visit takes one proximal step in a group, under the diagonal of H times a factor of the group's
own (Tseng and Yun, "A coordinate gradient descent method for nonsmooth separable minimization",
2009). The diagonal makes the columns' scales harmless. Applying the step reveals its true
curvature, which sets the next factor, and cuts the step back if it went too far.
"""

cimport cython
from cpython.object cimport PyObject

from spl1._kernels.descent.coordinate_descent cimport IDLE_PERCENT, Sweeper
from spl1._kernels.descent.residuals cimport ColumnResidual, Residual
from spl1._kernels.penalties.groups cimport (
    GroupKernel, GroupTerm, dual_norm, group_change, group_minimiser,
)
from spl1._kernels.runtime.threads cimport MAX_PARTS, Index

import numpy as np


@cython.final
cdef class GroupDescent(Sweeper):
    """Its items are the groups."""

    cdef GroupKernel penalty
    cdef const double[::1] diagonal
    cdef double[::1] factors
    cdef unsigned char[::1] idle
    # For each thread: scratch, and a residual that stands for its copy of the rows.
    cdef double[:, :, ::1] spare
    cdef list residuals
    cdef PyObject* pointers[MAX_PARTS]

    def __init__(self, GroupKernel penalty, Residual residual):
        column_works, sparse = residual.costs()
        sizes = np.diff(penalty.starts[:len(penalty.radii) + 1])
        groups = np.arange(len(sizes)).repeat(sizes)
        columns = np.asarray(penalty.members)[:len(groups)] % max(residual.count, 1)
        # A visit reads each column about three times, where one to a coordinate reads it twice.
        works = 1.5 * np.bincount(groups, column_works[columns], len(sizes)) / residual.outputs
        streamed = np.bincount(groups, sparse[columns], len(sizes)) == sizes
        super().__init__(residual, works, streamed.view(np.uint8), 1)
        self.diagonal = residual.diagonal
        self.factors = np.ones(len(sizes))
        self.idle = np.zeros(len(sizes), np.uint8)
        self.spare = np.empty((self.schedule.max_threads, 6, penalty.largest + 8))

    def sweep(
        self, GroupKernel penalty, const double[::1] gradient, double[::1] w, Residual residual,
        double relaxation, bint alone,
    ):
        """As `CoordinateDescent.sweep`."""
        if not len(w):
            return 0.0
        if penalty is not self.penalty:
            self.until_full_pass = 0
        self.penalty = penalty
        self.problem.members = &penalty.members[0]
        self.problem.starts = &penalty.starts[0]
        self.problem.gradient = &gradient[0]
        self.problem.inverse_omega = 1 / relaxation
        self.problem.w = &w[0]
        self.residuals = [residual]
        if isinstance(residual, ColumnResidual):
            shared = residual.design, residual.diagonal, (<ColumnResidual> residual).unit
            self.residuals = [ColumnResidual(*shared) for _ in range(self.schedule.max_threads)]
        for thread, own in enumerate(self.residuals):
            self.pointers[thread] = <PyObject*> own
        return self.run_sweep(residual, alone)

    cdef bint is_idle(self, Index group) noexcept nogil:
        cdef Index place
        for place in range(self.penalty.starts[group], self.penalty.starts[group + 1]):
            if not self.idle[group] or self.problem.w[self.penalty.members[place]] != 0:
                return False
        return True

    cdef double update_in_turn(
        self, int thread, const Index* groups, Index count, float* u, double* mean_component
    ) noexcept nogil:
        cdef PyObject* residual = self.pointers[thread]
        cdef double* decreases = self.problem.item_decreases
        cdef double decrease = 0
        cdef Index k
        if u:
            (<ColumnResidual> residual).entries = u
            (<ColumnResidual> residual).mean_component = mean_component[0]
        for k in range(count):
            decreases[groups[k]] = self.visit(groups[k], <Residual> residual, thread)
            decrease += decreases[groups[k]] + (<Residual> residual).settle(False)
        if u:
            mean_component[0] = (<ColumnResidual> residual).mean_component
        return decrease

    cdef double visit(self, Index group, Residual residual, int thread) noexcept nogil:
        cdef GroupTerm term = self.penalty.term_at(group)
        cdef const Index* members = &self.penalty.members[self.penalty.starts[group]]
        cdef Index j, columns = term.size // residual.outputs
        cdef double* old = &self.spare[thread, 0, 0]
        cdef double* new = &self.spare[thread, 1, 0]
        cdef double* slope = &self.spare[thread, 2, 0]
        cdef double* metric = &self.spare[thread, 3, 0]
        cdef double* step = &self.spare[thread, 4, 0]
        cdef double factor = self.factors[group] * self.problem.inverse_omega
        cdef double linear = 0, diagonal_form = 0, form, share, decrease
        cdef bint moves = False, zero = True
        for j in range(columns):
            residual.products(members[j], slope + j, columns)
        for j in range(term.size):
            old[j] = self.problem.w[members[j]]
            slope[j] += self.problem.gradient[members[j]]
            self.problem.slopes[members[j]] = slope[j]
            metric[j] = factor * self.diagonal[members[j]]
            zero &= old[j] == 0
        self.idle[group] = zero and dual_norm(term, slope) < IDLE_PERCENT / 100.0
        if self.idle[group]:
            return 0
        group_minimiser(term, old, slope, metric, new)
        for j in range(term.size):
            step[j] = new[j] - old[j]
            moves |= step[j] != 0
            linear += step[j] * slope[j]
            diagonal_form += step[j] * step[j] * self.diagonal[members[j]]
        if not moves:
            return 0
        form = self.apply(residual, members, columns, step, slope, &self.spare[thread, 5, 0])
        decrease = -linear - form / 2 - group_change(term, old, new)
        if diagonal_form > 0:
            self.factors[group] = max(form / diagonal_form, self.factors[group] / 2)
        if decrease < 0 and form > 1.5 * factor * diagonal_form > 0:
            # The penalty is convex, so this share of the step is sure to descend.
            share = factor * diagonal_form / form
            for j in range(term.size):
                new[j] = old[j] + share * step[j]
                step[j] *= share - 1
            for j in range(columns):
                residual.add(members[j], step + j, columns)
            decrease = -share * (linear + share * form / 2) - group_change(term, old, new)
        self.penalty.scatter(group, new, self.problem.w)
        return decrease

    cdef double apply(
        self, Residual residual, const Index* members, Index columns, const double* step,
        const double* slope, double* moved,
    ) noexcept nogil:
        """Add a group's step to the residual, and return step @ H @ step.

        The terms across columns show in how each one's slope has changed by its turn.
        """
        cdef const double* gradient = self.problem.gradient
        cdef double form = 0
        cdef Index column, k, j
        for column in range(columns):
            if column:
                residual.products(members[column], moved + column, columns)
                for k in range(residual.outputs):
                    j = k * columns + column
                    form += 2 * step[j] * (moved[j] + gradient[members[j]] - slope[j])
            form += residual.add(members[column], step + column, columns)
        return form
