"""Two ways to improve w where the subproblem's Hessian H is written out, for a separable penalty.

`GramDescent` is coordinate descent with glmnet's covariance updates. It finds the coefficients that
should leave zero. `ActiveSet` takes them to the minimum on their face, however ill-conditioned that
is (Osborne, Presnell and Turlach, "A new approach to variable selection in least squares problems",
2000).
"""

cimport cython
from libc.math cimport copysign, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf

from spl1._kernels.descent.residuals cimport GramResidual
from spl1._kernels.penalties.separable cimport SeparableKernel, Term, relax, term_at, term_change
from spl1._kernels.runtime.simd cimport axpy_dd, dot_dd
from spl1._kernels.runtime.threads cimport Index

import numpy as np

# The factor is that of H plus the first of these shares of its diagonal that makes it definite. On
# a singular face, Newton's step then runs along a flat direction until a coefficient meets an edge,
# which is a pivot of the simplex method.
RIDGES = 1e-12, 1e-9, 1e-6, 1e-3, 1
# LAPACK factorises anew in the time of updates for this share of the columns.
cdef double MOST_UPDATED = 0.1
cdef double ENTRIES_PER_CHECK = 3e7  # read from the factor between checks for an interruption


@cython.final
cdef class GramDescent:
    """Cyclic sweeps. `slopes` are those at the end of the last."""

    cdef public object slopes
    cdef int repeats

    def __init__(self, Index count):
        self.repeats = 1 + min(20, 100_000 // (count * count + 1))  # to outweigh the call's cost

    def sweep(
        self, SeparableKernel penalty, const double[::1] gradient, double[::1] w,
        GramResidual residual, double relaxation, bint alone,
    ):
        """As `CoordinateDescent.sweep`."""
        cdef double step, decrease = 0
        cdef Index j
        with nogil:
            for _ in range(1 if alone else self.repeats):
                for j in range(w.shape[0]):
                    step = relax(
                        term_at(&penalty.terms, j), &w[j], gradient[j] + residual.kept[j],
                        residual.gram[j, j], 1 / relaxation, &decrease,
                    )
                    if step != 0:
                        axpy_dd(w.shape[0], step, &residual.gram[j, 0], &residual.kept[0])
        self.slopes = gradient.base + residual.product()
        return decrease


cdef inline Term face_of(Term term, double w) noexcept nogil:
    """The term where it is smooth around w: `l1` is signed, and zero is one of the bounds."""
    if term.l1 > 0 and w >= 0:
        term.lower = max(term.lower, 0)
    if term.l1 > 0 and w <= 0:
        term.upper = min(term.upper, 0)
    term.l1 = copysign(term.l1, w)
    return term


@cython.final
cdef class ActiveSet:
    """Keeps the Cholesky factor R of the free coefficients' Hessian as they come and go.

    Row i of R belongs to the coefficient members[i]. One that leaves becomes a hole, marked -1,
    whose row and column are those of the identity.
    """

    cdef const double[:, ::1] gram
    cdef SeparableKernel penalty
    cdef double[:, ::1] R
    cdef Index[::1] members
    cdef Index size
    cdef double ridge
    cdef double[::1] forward  # R' @ forward is minus the objective's gradient along the face
    cdef double[::1] spare

    def __init__(self, gram, SeparableKernel penalty):
        self.gram = gram
        self.penalty = penalty
        self.members = np.empty(0, np.int64)

    def descend(self, const double[::1] gradient, w, GramResidual residual, interrupted):
        """Take Newton steps, each to an edge of the face or to its minimum. Return the decrease."""
        cdef double[::1] old = w, new = w.copy()
        cdef Index i, j
        cdef Term face
        cdef bint arrived = False
        self.follow(w)
        with nogil:
            for i in range(self.size):
                self.forward[i] = 0
                if (j := self.members[i]) >= 0:
                    face = self.face(j, old[j])
                    self.forward[i] -= gradient[j] + residual.kept[j]
                    self.forward[i] -= face.l1 + face.ridge * old[j]
            self.solve_transposed(&self.forward[0])
        while self.size and not arrived:
            with nogil:
                for _ in range(1 + <Index> (ENTRIES_PER_CHECK / (self.size * self.size))):
                    if arrived := self.newton_step(&old[0], &new[0]):
                        break
            arrived = arrived or interrupted()
        return self.move_if_better(gradient, old, new, residual)

    cdef inline Term face(self, Index j, double w) noexcept nogil:
        return face_of(term_at(&self.penalty.terms, j), w)

    cdef inline double curvature(self, Index j) noexcept nogil:
        return self.gram[j, j] + term_at(&self.penalty.terms, j).ridge

    cdef follow(self, w):
        """Make the members those that are free at w."""
        cdef const double[::1] values = w
        cdef unsigned char[::1] free = np.zeros(len(w), np.uint8)
        cdef Index i, j, count = 0, changes = 0
        cdef Term face
        for j in range(values.shape[0]):
            face = self.face(j, values[j])
            free[j] = face.lower < values[j] < face.upper and self.curvature(j) > 0
            count += free[j]
        cdef Index entering = count
        for i in range(self.size):
            if (j := self.members[i]) >= 0:
                entering -= free[j]
                changes += not free[j]
        if changes + entering >= MOST_UPDATED * count or self.size + entering > len(self.members):
            # Small coefficients are the likeliest to leave, which costs least from the end.
            columns = np.flatnonzero(free)
            sizes = np.abs(w[columns]) * np.abs(self.gram.base.diagonal()[columns]) ** 0.5
            return self.factorise(columns[np.argsort(-sizes, kind="stable")])
        with nogil:
            for i in range(self.size - 1, -1, -1):
                if (j := self.members[i]) >= 0:
                    if not free[j]:
                        self.remove(i)
                    free[j] = False
            for j in range(values.shape[0]):
                if free[j]:
                    self.append(j)

    cdef factorise(self, const Index[::1] columns):
        """The caller holds BLAS to one thread."""
        cdef int failed, size = len(columns), room = size + size // 4 + 8
        cdef Index i, k
        if len(self.members) < size + size // 8 + 1:
            self.R = np.empty((room, room))
            self.members = np.empty(room, np.int64)
            self.forward, self.spare = np.zeros((2, room))
        room = len(self.members)
        self.members[:size] = columns
        for self.ridge in RIDGES:
            with nogil:
                for i in range(size):
                    for k in range(i, size):
                        self.R[i, k] = self.gram[columns[i], columns[k]]
                    self.R[i, i] = (1 + self.ridge) * self.curvature(columns[i])
                dpotrf("L", &size, &self.R[0, 0], &room, &failed)
            if not failed:
                break
        self.size = 0 if failed else size

    cdef void append(self, Index j) noexcept nogil:
        cdef double* column = &self.spare[0]
        cdef double least = self.ridge * self.curvature(j)
        cdef Index i
        for i in range(self.size):
            column[i] = self.gram[j, self.members[i]] if self.members[i] >= 0 else 0
        self.solve_transposed(column)
        for i in range(self.size):
            self.R[i, self.size] = column[i]
        cdef double rest = self.curvature(j) - dot_dd(self.size, column, column)
        self.R[self.size, self.size] = sqrt(least + max(rest, 0))
        self.members[self.size] = j
        self.size += 1

    cdef void remove(self, Index place) noexcept nogil:
        """Fold a row of R into those below it by Givens rotations, and `forward` likewise."""
        cdef double* folded = &self.R[place, 0]
        cdef double* row
        cdef double norm, cosine, sine, value
        cdef Index i, k
        for i in range(place + 1, self.size):
            if folded[i] == 0:
                continue
            row = &self.R[i, 0]
            norm = sqrt(row[i] * row[i] + folded[i] * folded[i])
            cosine = row[i] / norm
            sine = folded[i] / norm
            for k in range(i, self.size):
                value = row[k]
                row[k] = cosine * value + sine * folded[k]
                folded[k] = cosine * folded[k] - sine * value
            value = self.forward[i]
            self.forward[i] = cosine * value + sine * self.forward[place]
            self.forward[place] = cosine * self.forward[place] - sine * value
        memset(folded + place, 0, (self.size - place) * sizeof(double))
        for i in range(place):
            self.R[i, place] = 0
        folded[place] = 1
        self.forward[place] = 0
        self.members[place] = -1

    cdef void solve_transposed(self, double* vector) noexcept nogil:
        cdef Index i
        for i in range(self.size):
            vector[i] /= self.R[i, i]
            if vector[i] != 0:
                axpy_dd(self.size - i - 1, -vector[i], &self.R[i, i] + 1, vector + i + 1)

    cdef bint newton_step(self, const double* old, double* w) noexcept nogil:
        """Step on the face of `old`, and return whether w has reached its minimum."""
        cdef double* direction = &self.spare[0]
        cdef double edge, step = 1, blocking_edge = 0
        cdef Index i, j, blocked = -1
        cdef Term face
        for i in range(self.size - 1, -1, -1):
            direction[i] = 0
            if (j := self.members[i]) < 0:
                continue
            direction[i] = (
                self.forward[i] - dot_dd(self.size - i - 1, &self.R[i, i] + 1, direction + i + 1)
            ) / self.R[i, i]
            face = self.face(j, old[j])
            if not face.lower <= w[j] + step * direction[i] <= face.upper:
                edge = face.upper if direction[i] > 0 else face.lower
                step = (edge - w[j]) / direction[i]
                blocked = i
                blocking_edge = edge
        for i in range(self.size):
            if (j := self.members[i]) >= 0:
                face = self.face(j, old[j])
                w[j] = min(max(w[j] + step * direction[i], face.lower), face.upper)
                self.forward[i] *= 1 - step
        if blocked < 0:
            return True
        w[self.members[blocked]] = blocking_edge
        self.remove(blocked)
        return False

    cdef double move_if_better(
        self, const double[::1] gradient, double[::1] w, double[::1] new, GramResidual residual
    ):
        """Rounding in a nearly singular factor can spoil a step, so its decrease is measured."""
        cdef double[::1] kept = residual.kept.copy()
        cdef double slope, decrease = 0
        cdef Index j, count = w.shape[0]
        with nogil:
            for j in range(count):
                if new[j] != w[j]:
                    axpy_dd(count, new[j] - w[j], &self.gram[j, 0], &kept[0])
            for j in range(count):
                slope = gradient[j] + (residual.kept[j] + kept[j]) / 2
                decrease -= slope * (new[j] - w[j])
                decrease -= term_change(term_at(&self.penalty.terms, j), w[j], new[j])
            if decrease > 0:
                memcpy(&w[0], &new[0], count * sizeof(double))
                memcpy(&residual.kept[0], &kept[0], count * sizeof(double))
        return decrease if decrease > 0 else 0
