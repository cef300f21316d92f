"""The group penalties, one group at a time."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, nextafter, sqrt

from spl1._kernels.runtime.threads cimport Job, Split, parts_for, split_evenly

import numpy as np

cdef int MOST_NEWTON_STEPS = 50
cdef double GROUP_COST = 8  # of starting on a group, in entries of a sparse matrix


cdef enum Operation:
    NORM, DUAL_NORM, CHANGE, PROX, SUBGRADIENT, MULTIPLIERS


cdef enum:
    MOST_VECTORS = 3


cdef double norm_of(const double* x, Index size, int order) noexcept nogil:
    """The L1 or L2 norm, or for an order of zero the largest magnitude."""
    cdef double total = 0
    cdef Index j
    for j in range(size):
        if order == 2:
            total += x[j] * x[j]
        else:
            total = total + fabs(x[j]) if order else max(total, fabs(x[j]))
    return sqrt(total) if order == 2 else total


cdef inline double soft_threshold(double x, double threshold) noexcept nogil:
    return x - min(max(x, -threshold), threshold)


cdef double group_change(GroupTerm term, const double* old, const double* new) noexcept nogil:
    """term(new) - term(old), without cancellation."""
    cdef int order = 0 if term.linf else 2
    cdef double before = norm_of(old, term.size, order), after = norm_of(new, term.size, order)
    cdef double squares = 0, separable = 0
    cdef Index j
    for j in range(term.size):
        squares += (new[j] - old[j]) * (new[j] + old[j])
        separable += fabs(new[j]) - fabs(old[j])
    separable = term.l1 * separable + term.ridge / 2 * squares
    if term.linf or before + after == 0:
        return separable + term.radius * (after - before)
    return separable + term.radius / (before + after) * squares


cdef double water_level(
    const double* heights, const double* widths, Index size, double volume, bint signed
) noexcept nogil:
    """The t with widths @ max(h - t, 0) = volume, where h is `heights` or else their magnitudes.

    Michelot's iteration: drop the entries below the level that the rest would give. It ends within
    as many rounds as there are entries, and in practice within a few.
    """
    cdef double level = -INFINITY, total, weighted, height
    cdef Index j
    while True:
        total = 0
        weighted = -volume
        for j in range(size):
            height = heights[j] if signed else fabs(heights[j])
            if height >= level:
                total += widths[j]
                weighted += widths[j] * height
        if not (total > 0 and weighted / total > level):
            return level
        level = weighted / total


cdef void shrink(GroupTerm term, const double* curvature, double* v) noexcept nogil:
    """Replace u by the v that minimises curvature @ v**2 / 2 - u @ v + radius * norm(v), in place.

    The curvature must be above zero.
    """
    cdef double excess = norm_of(v, term.size, 1 if term.linf else 2) - term.radius
    cdef double t, u, inverse, squares, slope
    cdef Index j
    if not excess > 0:
        for j in range(term.size):
            v[j] = 0
    elif term.linf:
        for j in range(term.size):
            v[j] /= curvature[j]
        t = water_level(v, curvature, term.size, term.radius, False) if term.radius else INFINITY
        t = max(t, 0)
        for j in range(term.size):
            v[j] = min(max(v[j], -t), t)
    else:
        # A solution of length t is t * u / (curvature * t + radius), where the quotient has norm 1.
        # As one over its length is concave in t, Newton's method rises to the root from below.
        t = excess / norm_of(curvature, term.size, 0)
        for _ in range(MOST_NEWTON_STEPS):
            squares = slope = 0
            for j in range(term.size):
                inverse = 1 / (curvature[j] * t + term.radius)
                u = v[j] * inverse
                squares += u * u
                slope += u * u * curvature[j] * inverse
            if not squares > 1 + 1e-14:
                break
            t += (sqrt(squares) - 1) * squares / slope
        for j in range(term.size):
            v[j] *= t / (curvature[j] * t + term.radius)


cdef inline double capped(
    GroupTerm term, Index j, double u, double curvature, double norm
) noexcept nogil:
    """An entry of `shrink_within_bounds`, if the solution is known to have this norm."""
    if term.linf:
        u = min(max(u / curvature, -norm), norm)
    else:
        u *= norm / (curvature * norm + term.radius)
    return min(max(u, term.lower[j]), term.upper[j])


cdef void shrink_within_bounds(GroupTerm term, const double* curvature, double* u) noexcept nogil:
    """`shrink` where the bounds bind, by bisection on the solution's norm t.

    A Euclidean norm is too small if the entries that it implies are longer than t. A largest
    magnitude is too small if the entries that it caps pull harder than the radius.
    """
    cdef double low = 0, high = 0, t, total, free
    cdef Index j
    for j in range(term.size):
        high += fabs(min(max(u[j] / curvature[j], term.lower[j]), term.upper[j]))
        low = max(low, max(term.lower[j], -term.upper[j]))
    low = nextafter(low, 0)  # so that the least norm that the bounds allow is a candidate
    while True:
        t = low + (high - low) / 2
        if not low < t < high:
            break
        total = 0
        for j in range(term.size):
            if term.linf:
                free = min(max(u[j] / curvature[j], term.lower[j]), term.upper[j])
                total += fabs(u[j]) - curvature[j] * t if fabs(free) > t else 0
            else:
                total += (capped(term, j, u[j], curvature[j], t) / t) ** 2
        if total > (term.radius if term.linf else 1):
            low = t
        else:
            high = t
    for j in range(term.size):
        u[j] = capped(term, j, u[j], curvature[j], high) if high > 0 else 0


cdef inline double pull(
    GroupTerm term, Index j, double w, double slope, double curvature
) noexcept nogil:
    """The u of `shrink`. A bound at zero acts like an infinite threshold on that side."""
    cdef double u = soft_threshold(curvature * w - slope, term.l1)
    return 0 if term.lower and (term.upper[j] <= 0 if u > 0 else term.lower[j] >= 0) else u


cdef void group_minimiser(
    GroupTerm term, const double* w, const double* slope, double* curvature, double* out
) noexcept nogil:
    """argmin over v of slope @ (v - w) + curvature @ (v - w)**2 / 2 + term(v)

    An entry with no curvature takes the group's largest. If there is none, the group goes as near
    to zero as it may if the penalty outweighs the slope, and else stays where it is.
    `curvature` is overwritten.
    """
    cdef double largest = norm_of(curvature, term.size, 0)
    cdef bint curved = largest + term.ridge > 0, feasible = True
    cdef Index j
    for j in range(term.size):
        curvature[j] = curvature[j] if curvature[j] > 0 else largest
        out[j] = pull(term, j, w[j], slope[j], curvature[j])
        curvature[j] += term.ridge
    if curved:
        shrink(term, curvature, out)
        if term.lower:
            for j in range(term.size):
                feasible &= term.lower[j] <= out[j] <= term.upper[j]
        if not feasible:
            for j in range(term.size):
                out[j] = pull(term, j, w[j], slope[j], curvature[j] - term.ridge)
            shrink_within_bounds(term, curvature, out)
    elif term.radius + term.l1 and norm_of(out, term.size, 1 if term.linf else 2) <= term.radius:
        for j in range(term.size):
            out[j] = min(max(0, term.lower[j]), term.upper[j]) if term.lower else 0
    else:
        for j in range(term.size):
            out[j] = w[j]


cdef inline bint at_bound(GroupTerm term, Index j, double w, bint upper) noexcept nogil:
    return w == (term.upper[j] if upper else term.lower[j])


cdef void add_multipliers(GroupTerm term, const double* w, double* slope) noexcept nogil:
    """Add the bounds' Lagrange multipliers to the smooth part's slope.

    They are the vector normal to the bounds at w that brings it nearest to the slope that would
    be optimal without bounds.
    """
    cdef double norm = norm_of(w, term.size, 0 if term.linf else 2), ideal, outward
    # Under the largest magnitude, the tied entries share the radius. Those inside their bounds take
    # what they ask for, and those that press on a bound take the rest.
    cdef double rest = term.radius, asked = 0, share
    cdef Index j
    for j in range(term.size):
        if term.linf and norm and fabs(w[j]) == norm:
            outward = max(-copysign(1, w[j]) * slope[j] - term.l1 - term.ridge * norm, 0)
            if at_bound(term, j, w[j], w[j] > 0):
                asked += outward
            else:
                rest -= outward
    share = min(max(rest, 0) / asked, 1) if asked else 0
    rest = max(rest - asked, 0)  # which an entry whose bounds keep it from shrinking can take
    for j in range(term.size):
        if w[j] != term.lower[j] and w[j] != term.upper[j]:
            continue
        ideal = term.l1 + term.ridge * fabs(w[j])
        if not term.linf and norm:
            ideal += term.radius * fabs(w[j]) / norm
        elif norm and fabs(w[j]) == norm:
            outward = max(-copysign(1, w[j]) * slope[j] - ideal, 0)
            ideal += outward * (share if at_bound(term, j, w[j], w[j] > 0) else 1)
            if at_bound(term, j, w[j], w[j] < 0):
                ideal += rest
                rest = 0
        ideal = -copysign(ideal, w[j]) if w[j] else 0
        if at_bound(term, j, w[j], slope[j] < ideal):
            slope[j] = ideal


cdef void least_subgradient(
    GroupTerm term, const double* w, double* slope, double* spare
) noexcept nogil:
    """Replace the smooth part's slope by the whole subgradient of least norm."""
    cdef double norm = norm_of(w, term.size, 0 if term.linf else 2), level
    cdef Index j
    if term.lower:
        add_multipliers(term, w, slope)
    for j in range(term.size):
        if w[j]:
            slope[j] += copysign(term.l1, w[j]) + term.ridge * w[j]
        else:
            slope[j] = soft_threshold(slope[j], term.l1)
        spare[j] = 1 if norm == 0 else fabs(w[j]) == norm
    if norm == 0:
        shrink(term, spare, slope)
    elif term.linf:
        # The norm's subgradients are the convex combinations of the signed unit vectors of the
        # largest entries, so the least one comes from a projection on a simplex.
        for j in range(term.size):
            slope[j] *= -copysign(1, w[j])
        level = water_level(slope, spare, term.size, term.radius, True)
        for j in range(term.size):
            slope[j] = -copysign(1, w[j]) * (min(slope[j], level) if spare[j] else slope[j])
    else:
        for j in range(term.size):
            slope[j] += term.radius * w[j] / norm


cdef double dual_norm(GroupTerm term, const double* slope) noexcept nogil:
    """The least t at which soft_threshold(slope, t * l1) has a dual norm of at most t * radius.

    The excess is convex and falls with t, so Newton's method rises to its root from below.
    """
    cdef double t = norm_of(slope, term.size, 0 if term.l1 else 1 if term.linf else 2)
    cdef double entry, total, squares, count, step
    cdef Index j
    if not t:
        return 0
    t /= term.radius + term.l1
    if not (term.l1 and term.radius):
        return t
    for _ in range(MOST_NEWTON_STEPS):
        total = squares = count = 0
        for j in range(term.size):
            entry = max(fabs(slope[j]) / t - term.l1, 0)
            total += entry
            squares += entry * entry
            count += entry > 0
        if term.linf:
            step = (total - term.radius) / (term.l1 * count + term.radius)
        else:
            step = (sqrt(squares) - term.radius) / (term.l1 * total / sqrt(squares) + term.radius)
        if not step > 1e-16:
            break
        t += t * step
    return t


def renumbered(const Index[::1] labels, Index count):
    """Number the groups by first appearance. Returns the new labels, and the old number of each."""
    cdef int[::1] numbers = np.zeros(count, np.intc)  # one more than the new number
    cdef Index[::1] new = np.empty(len(labels), np.int64), old = np.empty(len(labels), np.int64)
    cdef Index j, found = 0
    for j in range(labels.shape[0]):
        if not numbers[labels[j]]:
            old[found] = labels[j]
            found += 1
            numbers[labels[j]] = found
        new[j] = numbers[labels[j]] - 1
    return new.base, old.base[:found]


@cython.final
cdef class GroupKernel:
    """The loops of `GroupPenalty`, whose methods document them."""

    def __init__(
        self, radii, ridges, bint linf, const Index[::1] labels, l1=0, lower=None, upper=None
    ):
        cdef Index j, group, count = len(radii)
        self.radii = radii
        self.l1 = l1
        self.ridges = ridges
        self.linf = linf
        self.starts = np.zeros(count + 2, np.int64)
        self.members = np.empty(len(labels) + 1, np.int64)
        self.largest = 1
        for j in range(labels.shape[0]):  # a counting sort, in which each start moves up one place
            self.starts[labels[j] + 2] += 1
        for group in range(count):
            self.largest = max(self.largest, self.starts[group + 2])
            self.starts[group + 2] += self.starts[group + 1]
        for j in range(labels.shape[0]):
            self.members[self.starts[labels[j] + 1]] = j
            self.starts[labels[j] + 1] += 1
        self.lower = None if lower is None else lower.take(self.members.base[:len(labels)])
        self.upper = None if upper is None else upper.take(self.members.base[:len(labels)])

    def with_terms(self, radii, ridges, l1):
        """The same groups and bounds, with other factors."""
        cdef GroupKernel other = GroupKernel.__new__(GroupKernel)
        other.radii, other.ridges, other.l1 = radii, ridges, l1
        other.starts, other.members, other.largest = self.starts, self.members, self.largest
        other.linf, other.lower, other.upper = self.linf, self.lower, self.upper
        return other

    cdef GroupTerm term_at(self, Index group) noexcept nogil:
        cdef Index first = self.starts[group], size = self.starts[group + 1] - first
        cdef GroupTerm term = GroupTerm(
            size, self.radii[group], self.l1, self.ridges[group], self.linf, NULL, NULL
        )
        if self.lower is not None:
            term.lower = &self.lower[first]
            term.upper = &self.upper[first]
        return term

    cdef void gather(self, Index group, const double* values, double* out) noexcept nogil:
        cdef Index j, first = self.starts[group]
        for j in range(first, self.starts[group + 1]):
            out[j - first] = values[self.members[j]]

    cdef void scatter(self, Index group, const double* values, double* out) noexcept nogil:
        cdef Index j, first = self.starts[group]
        for j in range(first, self.starts[group + 1]):
            out[self.members[j]] = values[j - first]

    def norms(self, values, int order):
        """Each group's norm of order one or two, or for zero its largest magnitude."""
        return EachGroup(self, NORM, (values,), order).compute(len(self.radii))

    def dual_norms(self, gradient, radii, double l1):
        """Each group's, for the norm radius * norm(w) + l1 * abs(w).sum()."""
        other = self.with_terms(radii, self.ridges, l1)
        return EachGroup(other, DUAL_NORM, (gradient,)).compute(len(radii))

    def change(self, old, new):
        """`old` may be None for zeros."""
        return float(EachGroup(self, CHANGE, (old, new)).compute(len(self.radii)).sum())

    def prox(self, w, gradient, curvature):
        return EachGroup(self, PROX, (w, gradient, curvature)).compute(len(w))

    def subgradient(self, w, gradient):
        return EachGroup(self, SUBGRADIENT, (w, gradient)).compute(len(w))

    def with_multipliers(self, w, gradient):
        if self.lower is None:
            return gradient
        return EachGroup(self, MULTIPLIERS, (w, gradient)).compute(len(w))


cdef class EachGroup(Job):
    """An operation on each group's entries of some vectors. None stands for zeros.

    It gives a number for each group, or from PROX on, one for each coefficient.
    """

    cdef GroupKernel kernel
    cdef Operation operation
    cdef int order, count
    cdef const double* vectors[MOST_VECTORS]
    cdef tuple arrays  # keeps their memory alive
    cdef double[:, :, ::1] spare  # for each part, the group's entries of each vector, and one more
    cdef double[::1] out

    def __init__(self, GroupKernel kernel, Operation operation, tuple arrays, int order=0):
        cdef const double[::1] vector
        self.kernel = kernel
        self.operation = operation
        self.order = order
        self.arrays = arrays
        for vector in arrays:
            self.vectors[self.count] = &vector[0] if vector is not None and len(vector) else NULL
            self.count += 1

    cdef compute(self, Index length):
        cdef Index groups = len(self.kernel.radii)
        cdef double work = GROUP_COST * groups + self.count * len(self.kernel.members)
        cdef Split split
        split_evenly(&split, groups, parts_for(work), work)
        # Eight more entries keep the threads off each other's cache lines.
        self.spare = np.zeros((split.parts, MOST_VECTORS + 1, self.kernel.largest + 8))
        self.out = np.empty(length)
        self.execute(&split)
        return self.out.base

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef double* own[MOST_VECTORS + 1]
        cdef GroupTerm term
        cdef Index group
        cdef int k
        for k in range(MOST_VECTORS + 1):
            own[k] = &self.spare[part, k, 0]
        for group in range(first, last):
            term = self.kernel.term_at(group)
            for k in range(self.count):
                if self.vectors[k]:
                    self.kernel.gather(group, self.vectors[k], own[k])
            if self.operation == NORM:
                self.out[group] = norm_of(own[0], term.size, self.order)
            elif self.operation == DUAL_NORM:
                self.out[group] = dual_norm(term, own[0])
            elif self.operation == CHANGE:
                self.out[group] = group_change(term, own[0], own[1])
            elif self.operation == PROX:
                group_minimiser(term, own[0], own[1], own[2], own[3])
                self.kernel.scatter(group, own[3], &self.out[0])
            elif self.operation == SUBGRADIENT:
                least_subgradient(term, own[0], own[1], own[2])
                self.kernel.scatter(group, own[1], &self.out[0])
            else:
                add_multipliers(term, own[0], own[1])
                self.kernel.scatter(group, own[1], &self.out[0])
