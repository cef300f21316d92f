"""The elastic-net penalty with weights and bounds, one coefficient at a time."""

from libc.math cimport isinf

from itertools import pairwise

import numpy as np


cdef const double* first_of(const double[::1] array):
    return &array[0] if array is not None and array.shape[0] else NULL


cdef inline double least_subgradient(Term term, double w, double slope) noexcept nogil:
    """The subgradient of least size, where the smooth part has this slope."""
    slope += term.ridge * w
    cdef double upward = slope + (term.l1 if w >= 0 else -term.l1)
    cdef double downward = slope + (term.l1 if w > 0 else -term.l1)
    if upward < 0 and w < term.upper:
        return upward
    if downward > 0 and w > term.lower:
        return downward
    return 0


cdef class SeparableKernel:
    """The loops of `SeparablePenalty`, whose methods document them.

    Every array has one entry for each of the penalty's coefficients. With `cuts`, target t owns the
    coefficients from cuts[t] to cuts[t + 1], and sums come back for each target.
    """

    def __init__(self, double l1, double ridge, weights, lower, upper, damping, cuts=None):
        self.arrays = weights, lower, upper, damping
        self.spans = None if cuts is None else list(pairwise(cuts.tolist()))
        self.terms = Terms(
            l1, ridge, first_of(weights), first_of(lower), first_of(upper), first_of(damping)
        )

    def change(self, const double[::1] old, const double[::1] new):
        """`old` may be None for zeros."""
        cdef const double* start = first_of(old)
        if self.spans is None:
            return change_of(&self.terms, start, new, 0, new.shape[0])
        return np.array([change_of(&self.terms, start, new, a, b) for a, b in self.spans])

    def prox(self, const double[::1] w, const double[::1] gradient, curvature):
        cdef const double[:] curvatures = np.broadcast_to(np.asarray(curvature, float), len(w))
        result = np.empty(w.shape[0])
        cdef double[::1] out = result
        cdef Index j
        with nogil:
            for j in range(w.shape[0]):
                out[j] = term_minimiser(term_at(&self.terms, j), w[j], gradient[j], curvatures[j])
        return result

    def subgradient(self, const double[::1] w, const double[::1] gradient):
        result = np.empty(w.shape[0])
        cdef double[::1] out = result
        cdef Index j
        with nogil:
            for j in range(w.shape[0]):
                out[j] = least_subgradient(term_at(&self.terms, j), w[j], gradient[j])
        return result

    def dual_rescaling(self, const double[::1] w, const double[::1] gradient):
        if self.spans is None:
            return rescaling_of(&self.terms, w, gradient, 0, w.shape[0])
        factors = [rescaling_of(&self.terms, w, gradient, a, b) for a, b in self.spans]
        return tuple(np.array(factors).T)

    def fenchel_young_gap(self, const double[::1] w, const double[::1] gradient, scale):
        if self.spans is None:
            return gap_of(&self.terms, w, gradient, scale, 0, w.shape[0])
        spans = zip(scale, self.spans)
        return np.array([gap_of(&self.terms, w, gradient, own, a, b) for own, (a, b) in spans])


cdef double change_of(
    const Terms* terms, const double* old, const double[::1] new, Index first, Index last
) noexcept:
    cdef double total = 0
    cdef Index j
    with nogil:
        for j in range(first, last):
            total += term_change(term_at(terms, j), old[j] if old else 0, new[j])
    return total


cdef (double, double) rescaling_of(
    const Terms* terms, const double[::1] w, const double[::1] gradient, Index first, Index last
) noexcept:
    cdef double feasible = 1, balanced = 1, bound, size, allowed
    cdef bint distant
    cdef Term term
    cdef Index j
    with nogil:
        for j in range(first, last):
            term = term_at(terms, j)
            size = fabs(gradient[j])
            bound = term.upper if gradient[j] < 0 else term.lower  # which w is pushed towards
            allowed = term.l1 + term.ridge * fabs(w[j])
            if size * feasible > term.l1 and term.ridge == 0 and isinf(bound):
                feasible = term.l1 / size
            distant = isinf(bound) or (allowed > 0 and fabs(bound - w[j]) > fabs(w[j]))
            if size * balanced > allowed and distant:
                balanced = allowed / size
    return feasible, balanced


cdef double gap_of(
    const Terms* terms, const double[::1] w, const double[::1] gradient, double scale,
    Index first, Index last,
) noexcept:
    """The sum of term(w) + g w - min over v of (term(v) + g v), for g = scale * gradient.

    The scale is a feasible one, so a minimum at infinity can only come from rounding.
    """
    cdef double total = 0, g, v
    cdef Term term
    cdef Index j
    with nogil:
        for j in range(first, last):
            term = term_at(terms, j)
            g = scale * gradient[j]
            v = term.upper if g < 0 else term.lower
            if term.ridge > 0 or isinf(v) or fabs(g) <= term.l1 * (1 + 1e-15):
                v = min(max(term_minimiser(term, 0, g, 0), term.lower), term.upper)
            total += term_change(term, v, w[j]) + g * (w[j] - v)
    return total
