"""Three ways to run a round of coordinate descent: one update of each item in a batch.

An item is a column, or a group of them. Only columns can be taken by row blocks.

`SerialRounds` is the textbook method. `ParallelRounds` and `RowBlockedRounds` compute several steps
from the same residual. If steps change the residual by r_1, r_2, ..., their joint decrease is the
sum of their separate decreases less their overlap, the sum of r_i @ r_j over i < j. Both compute
this exactly, and undo a round that loses too much by it.

weighted_columns.pyx defines the stored vector `a` of a column, and the working residual.
"""

from libc.string cimport memcpy, memset

from spl1._kernels.descent.weighted_columns cimport (
    column_add, column_dot, column_work, fetch_rows, first_entry_from, prefetch_column,
)
from spl1._kernels.matrix.row_blocks cimport Segment
from spl1._kernels.penalties.separable cimport relax, term_at
from spl1._kernels.runtime.simd cimport merge_change, squared_distance
from spl1._kernels.runtime.threads cimport Split, split_evenly

import numpy as np

# A concurrent round is kept if it achieves this share of the sum of its separate decreases.
cdef double MIN_DECREASE_SHARE = 0.5

cdef enum:
    PREFETCH_COLUMNS = 2  # how far ahead a row block's entries are prefetched
    SEARCH_WORK = 100  # of finding a row in a column, in entries


cdef inline double update_coordinate(
    const Subproblem* problem, Index j, double product, double* mean_component, double* decrease
) noexcept nogil:
    """Update w[j], given product = a @ u. Return the multiple of a that the caller must add to u.

    The step's effects are added to `mean_component` and `decrease`.
    """
    cdef const Column* column = problem.columns + j
    cdef double centred = product - column.mean_component * mean_component[0]
    cdef double slope = problem.gradient[j] + centred * column.scale * problem.residual_scale
    problem.slopes[j] = slope
    problem.item_decreases[j] = 0
    cdef double step = relax(
        term_at(&problem.terms, j), problem.w + j, slope, column.curvature, problem.inverse_omega,
        problem.item_decreases + j,
    )
    decrease[0] += problem.item_decreases[j]
    if step == 0 or not column.curvature > 0:
        return 0
    step *= column.scale / problem.residual_scale
    mean_component[0] += step * column.mean_component
    return step


cdef class Updater:
    """Updates the items of a subproblem. Unless a subclass says otherwise, they are columns."""

    cdef double update_in_turn(
        self, int thread, const Index* items, Index count, float* u, double* mean_component
    ) noexcept nogil:
        """Update these one after another, and with them a residual. Return the decrease."""
        cdef const Subproblem* problem = &self.problem
        cdef double mean = mean_component[0]  # a local copy, as threads' slots share a cache line
        cdef double factor, decrease = 0
        cdef const Column* column
        cdef Segment whole
        cdef Index j, k
        for k in range(count):
            j = items[k]
            column = problem.columns + j
            whole = Segment(0, column.length)
            factor = update_coordinate(problem, j, column_dot(column, whole, u), &mean, &decrease)
            if factor != 0:
                column_add(column, whole, factor, u)
        mean_component[0] = mean
        return decrease


cdef class SerialRounds(Job):
    """Gauss-Seidel: each update sees all those before it."""

    cdef int perform(self, Updater updater, Round batch) except -1:
        cdef Split split
        split.parts = 1
        split.work = batch.work
        split.cuts[0] = batch.cuts[0]
        split.cuts[1] = batch.cuts[batch.threads]
        self.updater = updater
        self.order = batch.order
        try:
            return self.execute(&split)
        finally:
            self.updater = None  # which owns this job

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Subproblem* problem = &self.updater.problem
        problem.decrease += self.updater.update_in_turn(
            0, self.order + first, last - first, problem.u, &problem.mean_component
        )


cdef class ConcurrentRounds(Job):
    """Rounds that are undone if their steps overlap too much."""

    def __init__(self, WeightedColumns design):
        self.saved = np.empty(design.count + 1)

    cdef bint attempt(self, Updater updater, Round batch) except -1:
        """Run a round, and return whether it was kept. A pass's rounds must come in order."""
        raise NotImplementedError

    cdef void copy(self, const Subproblem* problem, Round batch, double* to, double* of) noexcept:
        """Copy the coefficients of a round's items."""
        cdef Index k, item, place
        for k in range(batch.cuts[0], batch.cuts[batch.threads]):
            item = batch.order[k]
            if not problem.members:
                to[item] = of[item]
                continue
            for place in range(problem.starts[item], problem.starts[item + 1]):
                to[problem.members[place]] = of[problem.members[place]]

    cdef bint keeps(
        self, Subproblem* problem, Round batch, double separate, double overlap
    ) noexcept:
        """Count a round's joint decrease, or if that is too small, restore its coefficients."""
        cdef double joint = separate - overlap * problem.residual_scale * problem.residual_scale
        if joint >= MIN_DECREASE_SHARE * separate:
            problem.decrease += joint
            self.lost_share = 1 - joint / separate if separate else 0
            return True
        self.copy(problem, batch, problem.w, &self.saved[0])
        return False


cdef class ParallelRounds(ConcurrentRounds):
    """Each thread updates its own items on its own copy of u, and the changes are then added."""

    def __init__(self, WeightedColumns design, int threads):
        ConcurrentRounds.__init__(self, design)
        self.copies = np.empty((threads, design.n_rows), np.float32)
        self.merger = MergeJob()

    cdef bint attempt(self, Updater updater, Round batch) except -1:
        cdef Subproblem* problem = &updater.problem
        cdef Split split
        cdef int part
        cdef double before = problem.mean_component
        self.copy(problem, batch, &self.saved[0], problem.w)
        self.order = batch.order
        split.parts = batch.threads
        split.work = batch.work
        memcpy(split.cuts, batch.cuts, (batch.threads + 1) * sizeof(Index))
        for part in range(batch.threads):
            self.residuals[part] = &self.copies[part, 0]
            self.copied[part] = False
            self.mean_components[part] = before
            self.decreases[part] = 0
        # Thread 0's copy becomes u. To save copying it back, it alternates with the caller's array.
        if problem.u == self.residuals[0]:
            self.residuals[0] = self.callers_u
        else:
            self.callers_u = problem.u
        self.updater = updater
        try:
            self.execute(&split)
        finally:
            self.updater = None  # which owns this job

        cdef double overlap = self.merger.merge(
            problem.u, self.residuals, batch.threads, problem.n_rows
        )
        cdef double mean_component = self.mean_components[0]
        cdef double separate = self.decreases[0]
        for part in range(1, batch.threads):
            overlap -= (mean_component - before) * (self.mean_components[part] - before)
            mean_component += self.mean_components[part] - before
            separate += self.decreases[part]
        if not self.keeps(problem, batch, separate, overlap):
            return False
        problem.u = self.residuals[0]
        problem.mean_component = mean_component
        return True

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef float* u = self.residuals[part]
        if not self.copied[part]:
            memcpy(u, self.updater.problem.u, self.updater.problem.n_rows * sizeof(float))
            self.copied[part] = True
        self.decreases[part] += self.updater.update_in_turn(
            part, self.order + first, last - first, u, &self.mean_components[part]
        )


cdef class MergeJob(Job):
    cdef double merge(self, const float* base, float** residuals, int count, Index n) except? -1:
        """Add the other residuals' changes from `base` to the first, and return the overlap."""
        cdef double total = 0
        cdef int part
        self.base = base
        self.residuals = residuals
        self.count = count
        memset(self.overlaps, 0, sizeof(self.overlaps))
        cdef int parts = self.execute_evenly(n, 0.5 * n * (count - 1))
        for part in range(parts):
            total += self.overlaps[part]
        return total

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef float* merged = self.residuals[0] + first
        cdef int other
        for other in range(1, self.count):
            self.overlaps[part] += merge_change(
                last - first, self.base + first, self.residuals[other] + first, merged
            )


cdef class RowBlockedRounds(ConcurrentRounds):
    """Jacobi, for a residual that is too long for the cache: all of a round's columns step at once.

    One traversal of the row blocks then applies this round's steps and takes the next one's
    products. Threads divide the rows, not the columns, so a round has a single share of columns.
    """

    def __init__(self, WeightedColumns design, int blocks):
        ConcurrentRounds.__init__(self, design)
        self.products = RowBlockedProducts(design, blocks)
        self.values = np.zeros(design.count + 1)

    cdef bint attempt(self, Updater updater, Round batch) except -1:
        cdef Subproblem* problem = &updater.problem
        cdef Index k, first = batch.cuts[0], count = batch.cuts[1] - first
        cdef const Index* columns = batch.order + first
        cdef double* values = &self.values[first]
        cdef const Column* column
        cdef double before = problem.mean_component
        cdef double product, unmoved, mean_component = before, separate = 0
        if batch.number == 0:
            self.prepared = -1
        if not count:
            return True
        if self.prepared != batch.number:
            self.squares = self.products.axpy_then_dot(problem.u, columns, values, 0, count)
        self.copy(problem, batch, &self.saved[0], problem.w)

        # What the residual's squared norm would become if the steps did not overlap.
        cdef double expected = self.squares - before * before
        for k in range(count):
            column = problem.columns + columns[k]
            product = values[k]
            unmoved = before
            values[k] = update_coordinate(problem, columns[k], product, &unmoved, &separate)
            mean_component += values[k] * column.mean_component
            expected += 2 * values[k] * (product - column.mean_component * before)
            expected += column.curvature * (values[k] / column.scale) ** 2
        self.squares = self.products.axpy_then_dot(
            problem.u, columns, values, count, batch.end_of_next - first
        )

        cdef double overlap = (self.squares - mean_component * mean_component - expected) / 2
        if not self.keeps(problem, batch, separate, overlap):
            for k in range(count):
                values[k] = -values[k]
            self.products.axpy_then_dot(problem.u, columns, values, count, count)
            return False
        self.prepared = batch.number + 1
        problem.mean_component = mean_component
        return True


cdef class RowBlockedProducts(Job):
    """Products by row blocks. The blocks are cut exactly, so threads can share u without locks."""

    def __init__(self, WeightedColumns design, int blocks):
        cdef FindBlocksJob job = FindBlocksJob()
        self.design = design
        self.blocks = blocks
        self.cuts = np.empty((design.count, blocks + 1), np.uint32)
        self.sums = np.empty((blocks, design.count))
        job.products = self
        job.execute_evenly(design.count, SEARCH_WORK * blocks * design.count)

    cdef double axpy_then_dot(
        self, float* u, const Index* columns, double* values, Index n_axpy, Index count
    ) except? -1:
        """Add some columns to u, take others' products with the result, and return the new u @ u.

        u += a[:, columns[:n_axpy]] @ values[:n_axpy]
        values[n_axpy:count] = a[:, columns[n_axpy:count]].T @ u
        """
        cdef Split split
        cdef Index k
        cdef int block
        cdef double squares = 0, work = self.design.n_rows / 4.0
        self.u = u
        self.columns = columns
        self.values = values
        self.n_axpy = n_axpy
        self.count = count
        for k in range(count):
            work += column_work(self.design.columns + columns[k])
        # Each part is a block, and item block * count + k is the k-th column's segment in it.
        split_evenly(&split, self.blocks * count, self.blocks, work)
        self.execute(&split)
        for block in range(self.blocks):
            squares += self.squares[block]
            for k in range(n_axpy, count):
                values[k] = self.sums[block, k] + (values[k] if block else 0)
        return squares

    cdef void run(self, int block, Index first, Index last) noexcept nogil:
        cdef Index j, k, row = first_row(self, block), rows = first_row(self, block + 1) - row
        cdef const Column* column
        for k in range(first - block * self.count, last - block * self.count):
            if k == 0:
                fetch_rows(rows, self.u + row)
            if k + PREFETCH_COLUMNS < self.count:
                j = self.columns[k + PREFETCH_COLUMNS]
                prefetch_column(self.design.columns + j, segment_in(self, block, j))
            j = self.columns[k]
            column = self.design.columns + j
            if k >= self.n_axpy:
                self.sums[block, k] = column_dot(column, segment_in(self, block, j), self.u)
            elif self.values[k] != 0:
                column_add(column, segment_in(self, block, j), self.values[k], self.u)
            if k == self.count - 1:
                self.squares[block] = squared_distance(rows, self.u + row, 0, self.u + row)


cdef class FindBlocksJob(Job):
    """Finds where each row block starts in each column."""

    cdef RowBlockedProducts products

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index j
        cdef int block
        for j in range(first, last):
            for block in range(self.products.blocks + 1):
                self.products.cuts[j, block] = first_entry_from(
                    self.products.design.columns + j, first_row(self.products, block)
                )


cdef inline Index first_row(RowBlockedProducts products, int block) noexcept nogil:
    return products.design.n_rows * block // products.blocks


cdef inline Segment segment_in(RowBlockedProducts products, int block, Index j) noexcept nogil:
    return Segment(products.cuts[j, block], products.cuts[j, block + 1] - products.cuts[j, block])
