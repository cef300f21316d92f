"""Cox's partial likelihood with Breslow's ties.

Number the distinct event times of each stratum from the latest to the earliest, starting at one. A
row's *level* is the first of them at which it is at risk, or zero if there is none. So the risk set
of level k holds the rows of that level and the whole risk set of level k - 1. The loss is the sum
over the levels of

    deaths[k] * log(sum over the risk set of weight * exp(z)) - sum over its events of weight * z.

The model picks a row from a risk set in proportion to weight * exp(z). That is a Markov chain: at
level k it takes row i of that level with the chance own[i], and else goes on to level k - 1, with
the chance carry[k]. All sums over risk sets are recurrences in these chances. They take linear
time, and cannot overflow however far apart the predictions are.
"""

from libc.math cimport INFINITY

from spl1._kernels.runtime.threads cimport Index

import numpy as np

from spl1._kernels.matrix.major_axis import MajorAxisView


ctypedef const double* Vector

cdef extern from "losses/cox.h" nogil:
    double exp_floored(double)
    double log_of(double)
    double divergence(double mass, double total, double chance, double log_chance)
    void relative_risks(Index, const Index*, Vector, Vector, Vector, double*)
    double normalise_risks(Index, const Index*, Vector, Vector, Vector, Vector, Vector, double*)
    double row_divergences(
        Index, const Index*, Vector, Vector, Vector, Vector, Vector, double, double, Vector, Vector
    )
    double mass_sizes(Index, Vector, Vector, double, double*)

# A flow or a share that tends to zero may round to this far below it, relative to its terms.
cdef double ROUNDING = 2e-15


cdef class RiskSets:
    """`order` lists the rows that are ever at risk, by rising level.

    `first` marks level zero, and the latest level of each stratum.
    """

    cdef const Index[::1] levels
    cdef const unsigned char[::1] first
    cdef const double[::1] weights, log_weights  # in the sums over risk sets
    cdef const double[::1] events  # each event's weight, and zero for a censored row
    cdef object by_level  # the matrix of ones that adds up the rows of each level
    cdef readonly object deaths  # the sum of `events` over each level

    def __init__(self, levels, order, first, weights, events):
        self.levels = levels
        self.first = first.view(np.uint8)
        self.weights = np.where(levels > 0, weights, 0)
        self.log_weights = np.log(np.where(levels > 0, weights, 1))
        self.events = events
        starts = levels[order].searchsorted(np.arange(len(first) + 1))
        ones = np.ones(len(order), np.float32)
        self.by_level = MajorAxisView(len(first), len(levels), ones, order, starts)
        self.deaths = self.by_level.major_dot(events)


cdef class PartialLikelihood:
    """The loss at some predictions z.

    `expected` is each row's weighted number of events under the model. The gradient in z is that
    less the observed events, and the Hessian is diag(expected) less the sum over the levels of
    deaths * p p', where p holds the chances in the level's risk set.
    """

    cdef RiskSets sets
    cdef const double[::1] z, deaths
    cdef double[::1] own, carry, log_total
    cdef readonly double value
    cdef readonly object expected

    def __init__(self, RiskSets sets, const double[::1] z):
        cdef Index i, k, rows = len(z), count = len(sets.first)
        cdef const Index* levels = &sets.levels[0]
        # Each risk set's sum is held as total * exp(top), where top is its largest z.
        cdef double[::1] top = np.full(count, -INFINITY), total
        cdef double carried
        self.sets = sets
        self.z = z
        self.deaths = sets.deaths
        self.own = np.empty(rows)
        self.carry = np.zeros(count)
        self.log_total = np.zeros(count)
        with nogil:
            for i in range(rows):
                if z[i] > top[levels[i]]:
                    top[levels[i]] = z[i]
            for k in range(1, count):
                top[k] = top[k] if sets.first[k] else max(top[k], top[k - 1])
            relative_risks(rows, levels, &sets.weights[0], &z[0], &top[0], &self.own[0])
        total = sets.by_level.major_dot(self.own.base)
        with nogil:
            total[0] = 1
            for k in range(1, count):
                carried = 0 if sets.first[k] else total[k - 1]
                if carried and top[k - 1] < top[k]:
                    carried *= exp_floored(top[k - 1] - top[k])
                total[k] += carried
                self.carry[k] = carried / total[k]
                self.log_total[k] = log_of(total[k])
            self.value = normalise_risks(
                rows, levels, &sets.events[0], &z[0], &top[0], &total[0], &self.log_total[0],
                &self.own[0],
            )
            for k in range(1, count):
                self.log_total[k] += top[k]
        self.expected = self.spread(sets.deaths.copy())

    cdef spread(self, double[::1] masses):
        """The sum over the levels of mass * p. `masses` is overwritten."""
        cdef const Index[::1] levels = self.sets.levels
        cdef double[::1] out = np.empty(len(levels))
        cdef Index i, k
        with nogil:
            for k in range(masses.shape[0] - 1, 1, -1):
                masses[k - 1] += self.carry[k] * masses[k]
            for i in range(levels.shape[0]):
                out[i] = self.own[i] * masses[levels[i]]
        return out.base

    def coupling(self, change):
        """The sum over the levels of deaths * p p' @ change."""
        cdef double[::1] means = self.sets.by_level.major_dot(self.own.base * change)
        cdef double mean = 0
        cdef Index k
        with nogil:
            for k in range(means.shape[0]):
                mean = self.carry[k] * mean + means[k]
                means[k] = self.deaths[k] * mean
        return self.spread(means)

    def fenchel_young_gap(self, const double[::1] dual, double scale):
        """loss(z) + conjugate(u) - u @ z, at u = scale * dual, which sums to zero in each stratum.

        The conjugate of a sum is the least sum of conjugates over the ways to split u. Here a split
        shares each level's deaths among its risk set so that row i gets u[i] + events[i] in all,
        and its gap is the relative entropy of those shares to the model's. The best split is a
        Markov chain like the model's. Its flow from a level to the next is forced: it is the sum
        of u over the levels still to come. So the gap is exact, and is infinite if a flow or a
        row's share is negative.
        """
        cdef RiskSets sets = self.sets
        cdef double[::1] through = sets.by_level.major_dot(dual)
        cdef double gap = 0, flow = 0, largest = 0, rounding, mass, log_chance
        cdef Index k, rows = len(dual)
        with nogil:
            rounding = ROUNDING * mass_sizes(rows, &sets.events[0], &dual[0], scale, &largest)
            for k in range(1, through.shape[0]):
                flow = 0 if sets.first[k] else flow
                mass = scale * through[k]
                through[k] = max(flow + mass, 0) + self.deaths[k]
                if flow < -rounding:
                    gap = INFINITY
                elif not sets.first[k]:
                    log_chance = self.log_total[k - 1] - self.log_total[k]
                    gap += divergence(flow, through[k], self.carry[k], log_chance)
                flow += mass
            gap += row_divergences(
                rows, &sets.levels[0], &sets.events[0], &sets.log_weights[0], &self.z[0],
                &self.own[0], &dual[0], scale, -ROUNDING * largest, &through[0], &self.log_total[0],
            )
        return gap
