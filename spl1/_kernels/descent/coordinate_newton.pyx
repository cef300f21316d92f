"""Coordinate descent on the loss itself, for several outputs, in float32.

Each visit takes a Newton step in one coefficient, with derivatives from the current predictions:
CDN (Yuan, Chang, Hsieh and Lin, "A comparison of optimization methods and software for large-scale
L1-regularized linear classification", JMLR 2010). There is no quadratic model to go stale, and
no table of rows by outputs to compute between steps, which is most of a Newton method's time when
the outputs are many and each has few columns.

The intercept moves with each coefficient, so as to stay at its best to first order. That centres
the column at its mean under the current curvatures, without filling it in.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, log, sqrt
from libc.stdint cimport uint32_t, uint64_t

from spl1._kernels.descent.weighted_columns cimport (
    Column, WeightedColumns, column_add, column_work, prefetch_column,
)
from spl1._kernels.matrix.major_axis cimport address, prefetch_start
from spl1._kernels.matrix.row_blocks cimport Segment
from spl1._kernels.penalties.separable cimport (
    SeparableKernel, Term, term_at, term_change, term_minimiser,
)
from spl1._kernels.runtime.random cimport random_below
from spl1._kernels.runtime.threads cimport Index, Job, Split, parts_for, split_evenly

import numpy as np

from spl1._kernels.runtime import routes


cdef extern from "descent/coordinate_newton.h" nogil:
    ctypedef struct ColumnSums:
        double r
        double a_r
        double c
        double a_c
        double a_a_c
    ColumnSums column_sums(
        bint, Index, const float*, const uint32_t*, const float*, const float*, float, float
    )
    float peak_of(Index, const float*)

# After each pass come greedy (Gauss-Southwell) passes over the coordinates that gained this many
# times the mean for their work, for as long as one gains at this share of the whole pass's pace.
cdef double GREEDY_SCORE = 2, LEAST_PACE = 0.3
cdef int MOST_GREEDY_PASSES = 10
# The logistic curvature changes by a factor of at most exp(t) when a prediction moves by t. So
# Newton's step needs no check if it moves none by more than this.
cdef double SAFE_MOVE = 0.5
# The intercept's derivatives are computed anew once steps may have changed them by this share.
cdef double MOST_DRIFT = 0.5
# Centring may take at most this share off a curvature: on a dense column because of rounding, and
# on a sparse one because the intercept's curvature is a little stale.
cdef double DENSE_CENTRING = 0.9999, SPARSE_CENTRING = 0.98
cdef double ENTRY_COST = 3  # of a visit, and of a class's row, in entries of a sparse product


cdef enum:  # what `epoch` returns
    DECREASE, ALIGNMENT, EXCESS, SLACKNESS, RIDGE_GAP


cdef enum:
    AHEAD = 3  # coordinates, by which a column is prefetched. Its record comes twice as early.


cdef struct Coordinate:
    double earlier  # the coefficient before the last extrapolation
    double start  # and after it
    double curvature  # at the last visit
    double peak  # the column's largest stored entry, once it has been needed
    double gain  # the decrease at the last visit, or -1 once the coordinate is shrunk away
    double pull  # the slope's size at the last visit, if that did not move the coefficient


cdef struct Output:
    float* z  # the predictions over `unit`, but for `shift`
    const float* weights
    double unit
    double shift
    double intercept  # the change of it so far, for the columns as they are stored
    double earlier_intercept
    double curvature  # the intercept's
    double drift
    double allowance  # see `epoch`
    double excess  # in the current pass, likewise
    double slackness
    double ridge_gap
    double work  # of its last epoch
    Index first  # its coordinates are first <= j < last
    Index last
    Index active  # how many of them are still visited
    uint64_t seed
    char padding[64]  # so that threads share no cache line


cdef class TargetDescent(Job):
    """Descent on separate targets, which threads take whole. It changes `w` in place."""

    cdef WeightedColumns design
    cdef SeparableKernel penalty
    cdef bint logistic, centred, is_greedy
    cdef double weight_unit
    # A coefficient at zero is not visited again if its slope is below this share of its threshold.
    cdef public double shrink_below
    cdef double[::1] w
    cdef float[:, ::1] z
    cdef const float[::1] constant  # a column that is the same on all rows that have weight
    cdef Index[::1] order, greedy
    cdef Coordinate* coordinates
    cdef Output* outputs
    cdef list memory
    cdef const double[::1] momenta
    cdef double[:, ::1] results

    def __init__(
        self, WeightedColumns design, const Index[::1] cuts, z, const float[:, :] weights,
        double weight_unit, bint centred, const double[::1] units=None,
    ):
        """Output k has the columns from cuts[k] to cuts[k + 1], stored with equal row weights.

        The true row weights are weight_unit * abs(weights). Without `units` the loss is logistic.
        With them it is the squared loss of the residuals units[:, None] * z.
        """
        cdef Index k, count = len(z)
        self.z = np.array(z, np.float32, order="C")
        self.design = design
        self.constant = design.sqrt_weights
        self.logistic = units is None
        self.centred = centred
        self.is_greedy = routes.taken("greedy_passes")
        self.weight_unit = weight_unit
        self.order = np.arange(design.count + 1)
        self.greedy = np.empty(design.count + 1, np.int64)
        self.memory = [
            np.zeros((design.count + 1) * sizeof(Coordinate), np.uint8),
            np.zeros(count * sizeof(Output), np.uint8), weights,
        ]
        self.coordinates = <Coordinate*> address(self.memory[0])
        self.outputs = <Output*> address(self.memory[1])
        for k in range(count):
            self.outputs[k].z = &self.z[k, 0]
            self.outputs[k].weights = &weights[k, 0]
            self.outputs[k].unit = 1 if self.logistic else units[k]
            self.outputs[k].first = cuts[k]
            self.outputs[k].last = cuts[k + 1]
            self.outputs[k].active = cuts[k + 1] - cuts[k]
            self.outputs[k].seed = k
        self.results = np.zeros((5, count))

    def begin(self, SeparableKernel penalty, w, const double[::1] trend, shifts):
        """Start at w, where the predictions are those given. The first epoch's momentum will move
        it along `trend`, and the intercepts along `shifts`."""
        cdef Index j, k
        cdef Output* output
        cdef double shift
        self.penalty = penalty
        self.w = w
        for k in range(self.results.shape[1]):
            output = self.outputs + k
            shift = shifts[k]
            for j in range(output.first, output.last):
                self.coordinates[j].earlier = self.w[j] - trend[j]
                shift += trend[j] * self.design.columns[j].centre
            output.earlier_intercept = -min(max(shift, -output.unit), output.unit)

    def epoch(self, const double[::1] momenta, const double[::1] allowances):
        """Extrapolate each output by its momentum, and visit its coordinates. NaN leaves it out.

        A slope's *excess* is the share by which it is larger than dual feasibility allows. An
        output with an allowance above zero steps only where the excess is larger than that.

        Returns five numbers for each output:

        - the decrease after the extrapolation;
        - the inner product of that further step with the whole one, which is negative if the
          momentum has overshot;
        - the largest excess that was met;
        - the sum of abs(w * subgradient), which measures complementary slackness;
        - the sum of subgradient**2 / (2 * ridge), which is the gap if the dual point is not shrunk.
        """
        cdef Index k
        for k in range(len(allowances)):
            self.outputs[k].allowance = allowances[k]
        self.momenta = momenta
        self.results[:] = 0
        self.visit_outputs()
        return self.results.base

    def shifts(self, const double[::1] start):
        """How far the intercepts have moved since w was at the start."""
        cdef double[::1] shifts = np.empty(self.results.shape[1])
        cdef Index j, k
        for k in range(len(shifts)):
            shifts[k] = self.outputs[k].intercept
            for j in range(self.outputs[k].first, self.outputs[k].last):
                shifts[k] -= (self.w[j] - start[j]) * self.design.columns[j].centre
        return shifts.base

    cdef int visit_outputs(self) except -1:
        cdef Split split
        cdef Index count = self.results.shape[1]
        cdef double work = ENTRY_COST * self.design.work
        split_evenly(&split, count, min(count, 64) if parts_for(work) > 1 else 1, work)
        return self.execute(&split)

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index k
        for k in range(first, last):
            if self.momenta[k] >= 0:
                self.extrapolate(k)
                self.visit_output(k)

    @cython.final
    cdef void extrapolate(self, Index k) noexcept nogil:
        """A coefficient stops at zero or at a bound."""
        cdef Output* output = self.outputs + k
        cdef Coordinate* own
        cdef Term term
        cdef double old, new, momentum = self.momenta[k]
        cdef double shift = momentum * (output.intercept - output.earlier_intercept)
        cdef Index place, j
        output.earlier_intercept = output.intercept
        self.move_intercept(output, shift / output.unit)
        for place in range(output.first, output.first + output.active):
            self.prefetch(&self.order[place], output.first + output.active - place)
            j = self.order[place]
            own = self.coordinates + j
            term = term_at(&self.penalty.terms, j)
            old = self.w[j]
            new = min(max(old + momentum * (old - own.earlier), term.lower), term.upper)
            own.earlier = old
            own.start = new if new * old > 0 or term.l1 == 0 else 0
            self.move(output, j, own.start)

    @cython.final
    cdef void visit_output(self, Index k) noexcept nogil:
        """A pass over the output's coordinates, and then greedy ones."""
        cdef Output* output = self.outputs + k
        cdef Index* order = &self.order[output.first]
        cdef Index* greedy = &self.greedy[output.first]
        cdef Coordinate* own
        cdef Index place, j, kept = 0, count = 0
        cdef double work = 1, greedy_work = 0, decrease, pace, gain, further
        output.drift = INFINITY
        decrease = self.settle_intercept(output)
        output.excess = output.slackness = output.ridge_gap = 0
        gain = self.one_pass(output, order, output.active)
        self.results[EXCESS, k] = output.excess
        self.results[SLACKNESS, k] = output.slackness
        self.results[RIDGE_GAP, k] = output.ridge_gap
        decrease += gain
        for place in range(output.active):
            if self.coordinates[order[place]].gain >= 0:
                work += column_work(self.design.columns + order[place])
                order[kept] = order[place]
                kept += 1
        output.active = kept
        output.work = work
        pace = gain / work
        for place in range(kept):
            work = column_work(self.design.columns + order[place])
            if self.coordinates[order[place]].gain > GREEDY_SCORE * pace * work:
                greedy[count] = order[place]
                greedy_work += work
                count += 1
        if count > 1 and self.is_greedy:
            for _ in range(MOST_GREEDY_PASSES):
                gain = self.one_pass(output, greedy, count)
                output.work += greedy_work
                decrease += gain
                if not gain > LEAST_PACE * pace * greedy_work:
                    break
        self.results[DECREASE, k] = decrease
        for place in range(kept):
            j = order[place]
            own = self.coordinates + j
            further = self.w[j] - own.start
            self.results[ALIGNMENT, k] += own.curvature * further * (self.w[j] - own.earlier)

    @cython.final
    cdef double one_pass(self, Output* output, Index* order, Index count) noexcept nogil:
        """Visit these coordinates in a new random order, and return the decrease."""
        cdef Index place, other
        cdef double decrease = 0
        for place in range(count):
            other = place + random_below(&output.seed, count - place)
            order[place], order[other] = order[other], order[place]
        for place in range(count):
            self.prefetch(order + place, count - place)
            decrease += self.visit(output, order[place]) + self.settle_intercept(output)
        return decrease

    @cython.final
    cdef inline void prefetch(self, const Index* coming, Index count) noexcept nogil:
        cdef const Column* column
        if count > 2 * AHEAD:
            prefetch_start(self.design.columns + coming[2 * AHEAD], 2 * sizeof(Column))
            prefetch_start(self.coordinates + coming[2 * AHEAD], 2 * sizeof(Coordinate))
            prefetch_start(&self.w[coming[2 * AHEAD]], sizeof(double))
            column = self.design.columns + coming[AHEAD]
            prefetch_column(column, Segment(0, min(column.length, 32)))

    @cython.final
    cdef double settle_intercept(self, Output* output) noexcept nogil:
        """If the intercept may have drifted, take Newton steps in it. Returns the decrease."""
        cdef ColumnSums sums
        cdef double decrease = 0
        if not (self.centred and output.drift > MOST_DRIFT):
            return 0
        for _ in range(10):
            sums = column_sums(
                self.logistic, self.design.n_rows, &self.constant[0], NULL, output.z,
                output.weights, output.shift, 0,
            )
            decrease += self.step_intercept(output, sums)
            if not output.drift > MOST_DRIFT:
                break
        return decrease

    @cython.final
    cdef double step_intercept(self, Output* output, ColumnSums sums) noexcept nogil:
        """`sums` are over all the rows."""
        cdef double step = -sums.r / sums.c if sums.c > 0 else 0
        if self.logistic:
            step = min(max(step, -1), 1)
        output.curvature = sums.c
        output.drift = self.logistic * fabs(step)
        self.move_intercept(output, step)
        return -step * (sums.r + sums.c * step / 2) * self.weight_unit * output.unit * output.unit

    @cython.final
    cdef double visit(self, Output* output, Index j) noexcept nogil:
        """Step in one coefficient and the intercept, and return the decrease."""
        cdef const Column* column = self.design.columns + j
        cdef Coordinate* own = self.coordinates + j
        cdef Term term = term_at(&self.penalty.terms, j)
        cdef ColumnSums sums = self.sums_at(output, column, 0, 0)
        cdef double w = self.w[j], mean = 0, new, step, slope, excess, curvature, decrease = 0
        cdef double subgradient
        cdef double scale = column.scale / output.unit  # from w to the multiple of `a` in z
        cdef double slope_unit = self.weight_unit * output.unit * column.scale
        if self.centred and sums.c > 0:
            mean = sums.a_c / (max(output.curvature, sums.c) if column.rows else sums.c)
        slope = slope_unit * (sums.a_r - (0 if column.rows else mean * sums.r))
        curvature = sums.a_a_c - mean * sums.a_c * (
            SPARSE_CENTRING if column.rows else DENSE_CENTRING
        )
        own.curvature = curvature = slope_unit * scale * max(curvature, 0)
        new = term_minimiser(term, w, slope, curvature)
        own.pull = INFINITY
        if new == w or not curvature > 0:
            own.pull = fabs(slope)
            own.gain = -1 if w == 0 and fabs(slope) < self.shrink_below * term.l1 else 0
            return 0
        output.slackness += fabs(w * (new - w)) * curvature
        subgradient = (new - w) * (curvature + term.ridge)
        output.ridge_gap += subgradient * subgradient / (2 * term.ridge) if term.ridge else INFINITY
        if term.l1 > 0:
            excess = (fabs(slope) - term.ridge * fabs(w)) / term.l1 - 1
            output.excess = max(output.excess, excess)
            if output.allowance and excess <= output.allowance:
                own.gain = 0
                return 0
        if self.logistic and not own.peak:
            own.peak = peak_of(column.length, column.values)
        if fabs((new - w) * scale) * own.peak > SAFE_MOVE:
            curvature = self.secant(output, j, sums, mean, slope, new - w)
            new = term_minimiser(term, w, slope, curvature)
        elif self.centred and not column.rows:
            decrease = self.step_intercept(output, sums)
        self.move(output, j, new)
        step = new - w
        self.move_intercept(output, -mean * scale * step)
        output.drift += self.logistic * fabs(mean * scale * step)
        own.gain = max(-step * (slope + curvature * step / 2) - term_change(term, w, new), 0)
        return decrease + own.gain

    @cython.final
    cdef double secant(
        self, Output* output, Index j, ColumnSums here, double mean, double slope, double step
    ) noexcept nogil:
        """A curvature that gives a safe step, where Newton's `step` moves some prediction far.

        It is that of the secant to a trial step, once the two steps agree to within a factor.
        """
        cdef const Column* column = self.design.columns + j
        cdef Term term = term_at(&self.penalty.terms, j)
        cdef ColumnSums there
        cdef double w = self.w[j], unit = self.weight_unit * column.scale, rise, curvature, ratio
        # The rows that the column lacks move with the intercept alone, which is taken to be little.
        cdef double outside = max(output.curvature - SPARSE_CENTRING * here.c, 0) * mean * mean
        # If the curvature grew exponentially along the way, this would be the step to the minimum.
        cdef double move = fabs(step * column.scale) * sqrt(here.a_a_c / here.c)
        if move > 1:
            step *= (1 + log(move)) / move
        for _ in range(30):
            there = self.sums_at(output, column, mean, step * column.scale)
            rise = there.a_r - here.a_r - mean * (there.r - here.r)
            curvature = unit * (rise / step + (outside * column.scale if column.rows else 0))
            ratio = (term_minimiser(term, w, slope, max(curvature, 0)) - w) / step
            if ratio > 0.7 or not curvature > 0:
                break
            step *= max(sqrt(ratio), 0.2)
        output.drift += fabs(there.c - here.c) / output.curvature if self.centred else 0
        if ratio > 1.2 or not curvature > 0:  # do not go much further than the trial has seen
            curvature = -(slope + copysign(term.l1, w + step) + term.ridge * w) / step - term.ridge
        return max(curvature, 1e-300)

    @cython.final
    cdef inline ColumnSums sums_at(
        self, Output* output, const Column* column, double mean, double step
    ) noexcept nogil:
        return column_sums(
            self.logistic, column.length, column.values, column.rows, output.z, output.weights,
            output.shift - mean * step, step,
        )

    @cython.final
    cdef inline void move(self, Output* output, Index j, double new) noexcept nogil:
        cdef const Column* column = self.design.columns + j
        cdef double step = (new - self.w[j]) * column.scale / output.unit
        if step != 0:
            column_add(column, Segment(0, column.length), step, output.z)
        self.w[j] = new

    @cython.final
    cdef inline void move_intercept(self, Output* output, double step) noexcept nogil:
        output.shift += step
        output.intercept += step * output.unit


include "class_descent.pxi"
include "path_follower.pxi"
