"""The loops of one scan of `Screen`. They do not branch on which columns pass."""

from libc.math cimport fabs
from libc.stdint cimport uint8_t

from .threads cimport Index

import numpy as np


cdef class Sieve:
    """Compares the live columns' gradients with level * weights. Those at `kept` always pass."""

    cdef const Index[::1] live
    cdef const double[::1] norms, weights
    cdef double[::1] known, doubt
    cdef double level
    cdef uint8_t[::1] kept
    cdef Index[::1] places  # of the columns that may pass
    cdef Index count

    def __init__(self, live, norms, known, doubt, double level, weights, const Index[::1] kept):
        cdef Index k
        self.live, self.norms, self.known, self.doubt = live, norms, known, doubt
        self.level, self.weights = level, weights
        self.kept, self.places = np.zeros(len(live), np.uint8), np.empty(len(live) + 1, np.int64)
        for k in range(kept.shape[0]):
            self.kept[kept[k]] = True

    cdef inline bint passes(self, Index k, double size) noexcept nogil:
        if self.weights is None:
            return (size > self.level) | self.kept[k]
        return (size > self.level * self.weights[self.live[k]]) | self.kept[k]

    def doubtful(self, double drift, double size):
        """Add the vector's drift to the doubts, and list the columns that must be computed."""
        result = np.empty(self.live.shape[0] + 1, np.int64)
        cdef Index[::1] out = result
        cdef Index k, item, count = 0, stale = 0
        cdef double doubt
        with nogil:
            for k in range(self.live.shape[0]):
                self.doubt[k] = doubt = self.doubt[k] + drift * self.norms[k]
                self.places[count] = k
                count += self.passes(k, min(fabs(self.known[k]) + doubt, size * self.norms[k]))
            for item in range(count):
                out[stale] = self.live[self.places[item]]
                stale += self.doubt[self.places[item]] > 0
        self.count = count
        return result[:stale]

    def learn(self, const double[::1] gradient):
        """Take in the gradient on the doubtful columns."""
        cdef Index k, item, stale = 0
        with nogil:
            for item in range(self.count):
                k = self.places[item]
                if self.doubt[k] > 0:
                    self.known[k], self.doubt[k] = gradient[stale], 0
                    stale += 1

    def above(self):
        """The columns that pass, and their gradient."""
        columns, gradient = np.empty(self.count + 1, np.int64), np.empty(self.count + 1)
        cdef Index[::1] column_view = columns
        cdef double[::1] gradient_view = gradient
        cdef Index k, item, count = 0
        with nogil:
            for item in range(self.count):
                k = self.places[item]
                column_view[count], gradient_view[count] = self.live[k], self.known[k]
                count += self.passes(k, fabs(self.known[k]))
        return columns[:count].copy(), gradient[:count].copy()
