"""Coordinate descent on the subproblem of a proximal Newton step:

    minimise over w    gradient @ d + d @ H @ d / 2 + penalty(w),    where d = w - start.

The penalty is separable, so each coordinate's minimiser is a soft threshold. With H = A'A, the
working residual A d is kept up to date: glmnet's naive updates.

A sweep over those columns, or over the groups of group_descent.pyx, is

1. one pass over all the columns but those that are idle at zero, and then
2. a few passes over the greedy subset: the columns with the largest recent decrease for their work.
   This approximates the Gauss-Southwell rule (Nutini, Schmidt, Laradji, Friedlander and Koepke,
   "Coordinate descent converges faster with the Gauss-Southwell rule than random selection", ICML
   2015). It pays because slow convergence is nearly always due to a few columns, such as the
   commonest words or near copies of each other.

Each pass takes its columns in a new random order. Where they share one strong direction, as word
counts share the length of the document, that needs far fewer epochs than a cyclic order.

A pass is cut into rounds, which rounds.pyx runs serially, on several threads, or by row blocks. The
last two update columns concurrently. If that goes badly, the round is undone and repeated serially,
so every pass decreases the objective.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from spl1._kernels.descent.residuals cimport ColumnResidual
from spl1._kernels.descent.rounds cimport ParallelRounds, RowBlockedRounds
from spl1._kernels.descent.weighted_columns cimport WeightedColumns
from spl1._kernels.matrix.major_axis cimport address
from spl1._kernels.penalties.separable cimport SeparableKernel, term_at
from spl1._kernels.runtime.random cimport random_below
from spl1._kernels.runtime.threads cimport row_block_bits, parts_for

import numpy as np

from spl1._kernels.runtime import routes

# Tuning constants. Work is counted in sparse entries, as in `column_work`.

# Neighbouring sparse columns are shuffled as one span of this much work, to read memory in streams.
cdef double SPAN_WORK = 8000
# One sweep in so many visits the idle items too.
cdef int SWEEPS_PER_FULL_PASS = 4
# The greedy subset has at most this share of the work. It gets up to 1 / GREEDY_SHARE passes, which
# together cost no more than the full pass.
cdef double GREEDY_SHARE = 0.1
# Those passes stop once their decrease per unit of time is below this share of the full pass's.
cdef double MIN_GREEDY_RATE = 0.3
# Scores average about one. A column that scores less than this is not worth a greedy pass.
cdef double MIN_SCORE = 1e-6
# With its merges, a pass needs this many times the work of other jobs to pay for a thread.
cdef double THREAD_OVERHEAD = 4
# Threads merge once each has done MERGE_WORK_PER_ROW * n_rows + MERGE_WORK. Merging more often
# costs more than it saves; less often, and threads correct the same error twice.
cdef double MERGE_WORK_PER_ROW = 1.5
cdef double MERGE_WORK = 30000
cdef int MAX_PARALLEL_ROUNDS = 64  # bounds the merges in a pass
# A row-blocked round has this much work for each row. With less, fetching the residual costs more
# than using it; with more, the columns' steps interfere. It is one span of neighbouring columns,
# since the levels of one factor lie side by side, and never interfere.
cdef double BATCH_WORK_PER_ROW = 1
# Each row block gets at least this much of an average column, to pay for starting on it.
cdef double MIN_SEGMENT_WORK = 8
# A kept round earns one credit, and an undone round, which is run twice, costs this many. When the
# credit runs out, half as many threads step at once from then on. Row blocks go straight to serial.
cdef int UNDO_COST = 3
cdef int INITIAL_CREDIT = 2 * UNDO_COST
# With more than two threads, a round that is kept but loses this share of its gain to overlap
# costs a credit too. On correlated columns, such rounds add as many sweeps as the threads save.
cdef double MOST_LOST_SHARE = 0.1


cdef class Sweeper(Updater):
    """Sweeps over items, each with its work. `slopes` are from the last visits.

    Neighbours that are `streamed` may stay together. Only a `ColumnResidual` can be shared among
    threads, or taken by row `blocks`.
    """

    def __init__(self, Residual residual, works, streamed, int blocks):
        cdef WeightedColumns design = None
        cdef int threads = 1
        if isinstance(residual, ColumnResidual):
            design = residual.design
            self.problem.columns = design.columns
            self.problem.n_rows = design.n_rows
            threads = 1 if blocks > 1 else threads_for(design.work, design.n_rows)
        self.greedy = GreedySubset(works)
        self.schedule = Schedule(works, streamed, self.problem.n_rows, threads, blocks > 1)
        self.serial = SerialRounds()
        if blocks > 1:
            self.concurrent = RowBlockedRounds(design, blocks)
        elif threads > 1:
            self.concurrent = ParallelRounds(design, threads)
        self.at_once = 2 if blocks > 1 else threads
        self.credit = INITIAL_CREDIT
        self.is_greedy = routes.taken("greedy_passes")
        self.awake = np.empty(len(works) + 1)
        self.slopes = np.zeros(len(residual.diagonal))
        self.problem.slopes = <double*> address(self.slopes)
        self.problem.item_decreases = &self.greedy.decreases[0]

    cdef bint is_idle(self, Index item) noexcept nogil:
        return False

    cdef double run_sweep(self, Residual residual, bint alone) except? -1:
        """Return the decrease. One that stands `alone` is a single pass over all the items."""
        cdef ColumnResidual shared = residual if isinstance(residual, ColumnResidual) else None
        cdef bint full = alone or not self.until_full_pass
        cdef Index item
        if shared is not None:
            self.problem.u = &shared.u[0]
            self.problem.mean_component = shared.mean_component
            self.problem.residual_scale = shared.unit
        self.until_full_pass = (SWEEPS_PER_FULL_PASS if full else self.until_full_pass) - 1
        with nogil:
            for item in range(self.schedule.works.shape[0]):
                self.awake[item] = full or not self.is_idle(item)
            self.schedule.select(&self.awake[0], 1)

        cdef double total = self.run_pass()
        cdef double min_rate = MIN_GREEDY_RATE * self.rate(total)
        if total > 0 and self.is_greedy and not alone:
            with nogil:
                self.greedy.update_scores(total)
            self.schedule.select(&self.greedy.scores[0], self.greedy.threshold())
            if self.schedule.count:
                total += self.run_greedy_passes(min_rate)

        if shared is not None:
            if self.problem.u != &shared.u[0]:
                memcpy(&shared.u[0], self.problem.u, self.problem.n_rows * sizeof(float))
            shared.mean_component = self.problem.mean_component
        return total + residual.finish()

    cdef double run_greedy_passes(self, double min_rate) except? -1:
        """Pass over the selected items while they gain at this rate, and return the decrease."""
        cdef double decrease, total = 0
        for _ in range(<int> (1 / GREEDY_SHARE)):
            decrease = self.run_pass()
            total += decrease
            if not self.rate(decrease) > min_rate:
                break
        return total

    cdef double rate(self, double decrease) noexcept:
        """A pass's decrease per unit of time."""
        return decrease * min(self.schedule.threads, self.at_once) / self.schedule.work

    cdef double run_pass(self) except? -1:
        """Update each selected item once, and return the decrease."""
        cdef Round batch
        cdef int number, share
        self.schedule.shuffle()
        self.problem.decrease = 0
        for number in range(self.schedule.rounds):
            share = 0
            while share < self.schedule.threads:
                batch = self.schedule.round_at(number, share, self.at_once)
                self.run_round(batch)
                share += batch.threads
        return self.problem.decrease

    cdef int run_round(self, Round batch) except -1:
        if self.at_once == 1 or not (batch.threads > 1 or self.schedule.by_row_blocks):
            return self.serial.perform(self, batch)
        if not self.concurrent.attempt(self, batch):
            self.serial.perform(self, batch)
            self.credit -= UNDO_COST
        elif batch.threads > 2 and self.concurrent.lost_share > MOST_LOST_SHARE:
            self.credit -= 1
        else:
            self.credit += 1
        if self.credit <= 0:
            self.at_once //= 2
            self.credit = INITIAL_CREDIT
        return 0


@cython.final
cdef class CoordinateDescent(Sweeper):
    """Its items are the columns of A."""

    def __init__(self, ColumnResidual residual):
        super().__init__(residual, *residual.costs(), row_blocks_for(residual.design))

    def sweep(
        self, SeparableKernel penalty, const double[::1] gradient, double[::1] w,
        ColumnResidual residual, double relaxation, bint alone,
    ):
        """Change w and its residual in place, and return the decrease.

        Steps go `relaxation` times as far as each coordinate's minimiser: the omega of SOR.
        """
        if not len(w):
            return 0.0
        self.problem.terms = penalty.terms
        self.problem.gradient = &gradient[0]
        self.problem.inverse_omega = 1 / relaxation
        self.problem.w = &w[0]
        return self.run_sweep(residual, alone)

    cdef bint is_idle(self, Index j) noexcept nogil:
        cdef double idle_below = IDLE_PERCENT / 100.0 * term_at(&self.problem.terms, j).l1
        return self.problem.w[j] == 0 and fabs(self.problem.slopes[j]) < idle_below


@cython.final
cdef class GreedySubset:
    """Gauss-Southwell scores: a moving average of each item's decrease per unit of work."""

    def __init__(self, works):
        self.works = works
        self.work = works.sum()
        self.scores, self.decreases = np.zeros((2, len(works) + 1))

    cdef void update_scores(self, double total) noexcept nogil:
        """Halve the scores, and add those of a full pass whose decrease was `total`."""
        cdef double normaliser = self.work / total
        cdef Index j
        cdef float score
        cdef uint32_t bits
        memset(self.histogram, 0, sizeof(self.histogram))
        for j in range(self.works.shape[0]):
            self.scores[j] = self.scores[j] / 2 + self.decreases[j] * normaliser / self.works[j]
            score = self.scores[j] if self.scores[j] > MIN_SCORE else 0
            memcpy(&bits, &score, 4)
            self.histogram[bits >> BIN_SHIFT] += self.works[j]

    cdef double threshold(self) noexcept:
        """The least score in the subset."""
        cdef double work = 0
        cdef float score
        cdef uint32_t bits
        cdef int b
        for b in range(BINS - 2, 0, -1):
            work += self.histogram[b]
            if work > GREEDY_SHARE * self.work:
                bits = (b + 1) << BIN_SHIFT
                memcpy(&score, &bits, 4)
                return score
        return MIN_SCORE


@cython.final
cdef class Schedule:
    """The items of a pass, their random order, and its division into rounds."""

    def __init__(self, works, streamed, Index n_rows, int max_threads, bint row_blocked):
        cdef Index count = len(works)
        self.works = works
        self.streamed = streamed
        self.n_rows = n_rows
        self.max_threads = max_threads
        self.row_blocked = row_blocked
        self.is_random = routes.taken("random_order")
        self.random_state = count
        self.spans = np.empty((count + 1, 2), np.int64)
        self.chosen, self.order = np.empty((2, count + 1), np.int64)
        self.cuts = np.empty(max(max_threads * MAX_PARALLEL_ROUNDS, count) + 1, np.int64)

    cdef void select(self, const double* scores, double min_score) noexcept nogil:
        """Make the coming passes cover the items that score at least `min_score`."""
        cdef Index j, k
        cdef double span_work = 0, most
        cdef bint joins
        self.count = 0
        self.work = 0
        for j in range(self.works.shape[0]):
            if scores[j] >= min_score:
                self.chosen[self.count] = j
                self.count += 1
                self.work += self.works[j]
        self.plan_rounds()
        most = self.work / self.rounds if self.by_row_blocks else SPAN_WORK
        self.n_spans = 0
        for k in range(self.count):
            j = self.chosen[k]
            joins = k and self.streamed[j] and (self.by_row_blocks or self.chosen[k - 1] == j - 1)
            if span_work >= most or not joins:
                self.spans[self.n_spans, 0] = k
                self.n_spans += 1
                span_work = 0
            self.spans[self.n_spans - 1, 1] = k + 1
            span_work += self.works[j]
        if self.by_row_blocks:
            self.rounds = self.n_spans

    cdef void plan_rounds(self) noexcept nogil:
        cdef Index n = self.n_rows
        cdef double merges
        self.threads = min(threads_for(self.work, n), self.max_threads)
        self.by_row_blocks = self.row_blocked and batches_for(self.work, n) > 0
        self.rounds = 1
        if self.by_row_blocks:
            self.rounds = <int> min(batches_for(self.work, n), self.count)
        elif self.threads > 1:
            merges = self.work / (self.threads * (MERGE_WORK_PER_ROW * n + MERGE_WORK))
            self.rounds = <int> min(max(merges, 1), MAX_PARALLEL_ROUNDS)

    cdef void shuffle(self) noexcept nogil:
        """Permute the spans (Fisher-Yates), and cut the new order into shares of equal work."""
        cdef Index place, k, other, position = 0, share = 0, shares = self.rounds * self.threads
        cdef double work = 0
        if self.is_random:
            for k in range(1, self.n_spans):
                other = random_below(&self.random_state, k + 1)
                swap(&self.spans[k, 0], &self.spans[other, 0])
                swap(&self.spans[k, 1], &self.spans[other, 1])
        for k in range(self.n_spans):
            for place in range(self.spans[k, 0], self.spans[k, 1]):
                while share < shares and (
                    share == k if self.by_row_blocks else work * shares >= self.work * share
                ):
                    self.cuts[share] = position
                    share += 1
                self.order[position] = self.chosen[place]
                work += self.works[self.chosen[place]]
                position += 1
        for k in range(share, shares + 1):
            self.cuts[k] = position

    cdef Round round_at(self, int number, int first, int most) noexcept:
        """A round's shares from the first on, up to so many of them."""
        cdef int threads = min(most, self.threads - first)
        return Round(
            number=number,
            order=&self.order[0],
            threads=threads,
            cuts=&self.cuts[number * self.threads + first],
            end_of_next=self.cuts[min(number + 2, self.rounds) * self.threads],
            work=self.work * threads / (self.rounds * self.threads),
        )


cdef inline void swap(Index* a, Index* b) noexcept nogil:
    cdef Index old = a[0]
    a[0] = b[0]
    b[0] = old


cdef int threads_for(double work, Index n_rows) noexcept nogil:
    """Threads pay only if each has more entries to update than rows to copy and merge."""
    return <int> max(1, min(parts_for(work / THREAD_OVERHEAD), work / (2 * n_rows + 2)))


cdef Index batches_for(double work, Index n_rows) noexcept nogil:
    """The number of row-blocked rounds that this much work fills."""
    return <Index> (work / (BATCH_WORK_PER_ROW * n_rows))


cdef int row_blocks_for(WeightedColumns design) noexcept:
    """The number of row blocks. It is one if the residual fits in the cache, or A is too sparse."""
    cdef double mean_work = design.work / (design.count + 1)
    cdef int blocks = 1 << row_block_bits(4 * design.n_rows, mean_work)
    if blocks == 1 or not batches_for(design.work, design.n_rows):
        return 1
    # Twice as many, because the threads keep different blocks in the cache that they share.
    return <int> max(2 * blocks, min(parts_for(design.work), mean_work / MIN_SEGMENT_WORK))
