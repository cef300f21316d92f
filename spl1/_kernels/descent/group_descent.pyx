"""Block coordinate descent on the subproblem of a proximal Newton step, for group penalties:

    minimise over w    gradient @ d + d @ H @ d / 2 + penalty(w),    where d = w - start.

A visit takes one proximal step in a group, under the diagonal of H times a factor of the group's
own (Tseng and Yun, "A coordinate gradient descent method for nonsmooth separable minimization",
2009). The diagonal makes the columns' scales harmless. Applying the step reveals its true
curvature, which sets the next factor, and cuts the step back if it went too far.
"""

cimport cython
from libc.stdint cimport uint64_t

from spl1._kernels.descent.residuals cimport Residual
from spl1._kernels.penalties.groups cimport (
    GroupKernel, GroupTerm, dual_norm, group_change, group_minimiser,
)
from spl1._kernels.runtime.random cimport random_below
from spl1._kernels.runtime.threads cimport Index, Job, Split, split_evenly

import numpy as np

# A group at zero is left out while its slope was below this share of what would move it. Every so
# many epochs, all groups are visited.
cdef double SHRINK_BELOW = 0.95
cdef Index EPOCHS_PER_FULL_PASS = 6


@cython.final
cdef class GroupDescent(Job):
    """Visits the groups in a new random order in each epoch. `slopes` are from the last visits."""

    cdef GroupKernel penalty
    cdef Residual residual
    cdef const double[::1] gradient, diagonal
    cdef double[::1] w
    cdef readonly object slopes
    cdef double[::1] factors, last_slopes
    cdef double[:, ::1] spare
    cdef Index[::1] order
    cdef Index active, epochs  # the groups that are visited come first in the order
    cdef unsigned char[::1] idle
    cdef uint64_t seed
    cdef double relaxation, decrease

    def __init__(self, GroupKernel penalty, diagonal):
        self.diagonal = diagonal
        self.factors = np.ones(len(penalty.radii))
        self.last_slopes = self.slopes = np.zeros(len(diagonal))
        self.order = np.arange(len(penalty.radii))
        self.idle = np.zeros(len(penalty.radii), np.uint8)
        self.spare = np.empty((6, penalty.largest))

    def sweep(
        self, GroupKernel penalty, gradient, w, Residual residual, double relaxation, bint alone
    ):
        """As `CoordinateDescent.sweep`. One that stands `alone` visits every group."""
        cdef Split serial
        if alone or penalty is not self.penalty or self.epochs == EPOCHS_PER_FULL_PASS:
            self.active = len(self.order)
            self.epochs = 0
        self.penalty = penalty
        self.gradient = gradient
        self.w = w
        self.residual = residual
        self.relaxation = relaxation
        self.decrease = 0
        self.epochs += 1
        split_evenly(&serial, self.active, 1, residual.work)
        self.execute(&serial)
        self.shrink()
        return self.decrease + residual.settle(True)

    cdef void shrink(self) noexcept:
        cdef Index place, group
        for place in range(self.active - 1, -1, -1):
            group = self.order[place]
            if self.idle[group]:
                self.active -= 1
                self.order[place] = self.order[self.active]
                self.order[self.active] = group

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index place, other, group
        for place in range(first, last):
            other = place + random_below(&self.seed, self.active - place)
            group = self.order[other]
            self.order[other] = self.order[place]
            self.order[place] = group
            self.decrease += self.visit(group) + self.residual.settle(False)

    cdef double visit(self, Index group) noexcept nogil:
        cdef GroupTerm term = self.penalty.term_at(group)
        cdef const Index* members = &self.penalty.members[self.penalty.starts[group]]
        cdef Index j, columns = term.size // self.residual.outputs
        cdef double* old = &self.spare[0, 0]
        cdef double* new = &self.spare[1, 0]
        cdef double* slope = &self.spare[2, 0]
        cdef double* metric = &self.spare[3, 0]
        cdef double* step = &self.spare[4, 0]
        cdef double factor = self.factors[group] / self.relaxation
        cdef double linear = 0, diagonal_form = 0, form, share, decrease
        cdef bint moves = False, zero = True
        for j in range(columns):
            self.residual.products(members[j], slope + j, columns)
        for j in range(term.size):
            old[j] = self.w[members[j]]
            slope[j] += self.gradient[members[j]]
            self.last_slopes[members[j]] = slope[j]
            metric[j] = factor * self.diagonal[members[j]]
            zero &= old[j] == 0
        self.idle[group] = zero and dual_norm(term, slope) < SHRINK_BELOW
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
        form = self.apply(members, columns, step, slope)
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
                self.residual.add(members[j], step + j, columns)
            decrease = -share * (linear + share * form / 2) - group_change(term, old, new)
        self.penalty.scatter(group, new, &self.w[0])
        return decrease

    cdef double apply(
        self, const Index* members, Index columns, const double* step, const double* slope
    ) noexcept nogil:
        """Add a group's step to the residual, and return step @ H @ step.

        The terms across columns show in how each one's slope has changed by its turn.
        """
        cdef double* moved = &self.spare[5, 0]
        cdef double form = 0
        cdef Index column, k, j
        for column in range(columns):
            if column:
                self.residual.products(members[column], moved + column, columns)
                for k in range(self.residual.outputs):
                    j = k * columns + column
                    form += 2 * step[j] * (moved[j] + self.gradient[members[j]] - slope[j])
            form += self.residual.add(members[column], step + column, columns)
        return form
