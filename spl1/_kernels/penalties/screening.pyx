"""The loops of `GradientScreen`, which finds the columns with |x_j @ v| > threshold * weights[j].

A candidate's gradient x_j @ v is cached from an earlier v, with a bound on its error. By Hoelder's
inequality, a change in v adds at most max|change| times the L1 norm of x_j to that error. Only the
columns that might exceed the threshold are recomputed.

Threads mark the candidates, and NumPy lists those that are marked.
"""

from libc.math cimport fabs
from libc.stdint cimport uint8_t

from spl1._kernels.matrix.major_axis cimport address
from spl1._kernels.runtime.threads cimport Index, Job

import numpy as np


cdef struct Table:
    # A loop works on its own copy of this, which the compiler can then keep in registers.
    double threshold
    const double* weights  # of all columns, or NULL for ones
    # One entry for each candidate.
    const Index* candidates
    const double* norms
    double* cached_gradient
    double* error_bound
    uint8_t* kept
    uint8_t* undecided  # marks those that may pass
    uint8_t* stale  # and of them, those whose cached gradient is not exact


cdef inline bint passes(Table t, Index k, double magnitude) noexcept nogil:
    cdef double limit = t.threshold * t.weights[t.candidates[k]] if t.weights else t.threshold
    return (magnitude > limit) | t.kept[k]


cdef class ScreeningTest(Job):
    """One test: `to_recompute`, and then `survivors`. They update the cache and bounds in place.

    The candidates at the positions `kept` always pass.
    """

    cdef Table table
    cdef double max_abs_change, max_abs
    cdef object candidates, cached_gradient, error_bound, kept, undecided, stale
    cdef tuple arrays  # keeps the other memory alive

    def __init__(
        self, candidates, const double[::1] norms, cached_gradient, error_bound, double threshold,
        const double[::1] weights, kept,
    ):
        self.candidates = candidates
        self.cached_gradient = cached_gradient
        self.error_bound = error_bound
        self.kept, self.undecided, self.stale = np.zeros((3, len(candidates)), bool)
        self.kept[kept] = True
        self.arrays = norms, weights
        if len(candidates):
            self.table = Table(
                threshold, NULL, <Index*> address(candidates), &norms[0],
                <double*> address(cached_gradient), <double*> address(error_bound),
                <uint8_t*> address(self.kept), <uint8_t*> address(self.undecided),
                <uint8_t*> address(self.stale),
            )
        if weights is not None:
            self.table.weights = &weights[0]

    def to_recompute(self, double max_abs_change, double max_abs):
        """The columns that may pass, but whose cached gradient is not exact.

        The arguments are max|v - previous v| and max|v|.
        """
        self.max_abs_change = max_abs_change
        self.max_abs = max_abs
        self.execute_evenly(len(self.candidates), len(self.candidates))
        self.stale = np.flatnonzero(self.stale)
        return self.candidates.take(self.stale)

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Table t = self.table
        cdef double error, largest, max_abs_change = self.max_abs_change, max_abs = self.max_abs
        cdef Index k
        for k in range(first, last):
            error = t.error_bound[k] + max_abs_change * t.norms[k]
            largest = min(fabs(t.cached_gradient[k]) + error, max_abs * t.norms[k])
            t.error_bound[k] = error
            t.undecided[k] = passes(t, k, largest)
            t.stale[k] = t.undecided[k] & (error > 0)

    def survivors(self, computed):
        """The columns that pass and their gradient, given the gradient on `to_recompute`."""
        self.cached_gradient.put(self.stale, computed)
        self.error_bound.put(self.stale, 0)
        cdef Index[::1] places = np.flatnonzero(self.undecided)
        cdef Table t = self.table
        cdef Index k, item, count = 0
        with nogil:
            # Which pass is unpredictable, so each is written, and counted only if it does.
            for item in range(places.shape[0]):
                k = places[count] = places[item]
                count += passes(t, k, fabs(t.cached_gradient[k]))
        passed = places.base[:count]
        return self.candidates.take(passed), self.cached_gradient.take(passed)
