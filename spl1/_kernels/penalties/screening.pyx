"""The loops of screening, which finds the columns with |x_j @ v| > threshold * weights[j].

A candidate's gradient x_j @ v is cached from an earlier v, with a bound on its error. By Hoelder's
inequality, a change in v adds at most max|change| times the L1 norm of x_j to that error. Only the
columns that might exceed the threshold are recomputed.

Which candidates pass is unpredictable, so each is written to the list, and counted only if it does.
"""

from libc.math cimport fabs, sqrt
from libc.stdint cimport uint8_t

from spl1._kernels.matrix.major_axis cimport address
from spl1._kernels.runtime.threads cimport MAX_PARTS, Index, Job, Split, parts_for, split_evenly

import numpy as np

cdef double CANDIDATE_COST = 3  # in entries of a sparse matrix


cdef enum Stage:
    LIST_STALE, LIST_SURVIVORS, LIST_NEAR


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
    uint8_t* stale  # marks those that may pass, but whose cached gradient is not exact


cdef inline double limit_of(Table t, Index k) noexcept nogil:
    return t.threshold * t.weights[t.candidates[k]] if t.weights else t.threshold


cdef class ScreeningTest(Job):
    """One test: `to_recompute`, and then `survivors`. They update the cache and bounds in place.

    Each part lists its own range of the candidates, at the start of that range of `listed`.
    """

    cdef Table table
    cdef Stage stage
    cdef Split split
    cdef Index[::1] listed
    cdef Index ends[MAX_PARTS]  # of the parts' lists
    cdef const double* computed[MAX_PARTS]  # each part's next one
    cdef double max_abs_change, max_abs, reach
    cdef object candidates, cached_gradient, kept
    cdef tuple arrays  # keeps the other memory alive

    def __init__(
        self, candidates, const double[::1] norms, cached_gradient, error_bound, double threshold,
        const double[::1] weights,
    ):
        cdef double work = CANDIDATE_COST * len(candidates)
        self.candidates = candidates
        self.cached_gradient = cached_gradient
        self.kept, stale = np.zeros((2, len(candidates) + 1), bool)
        self.arrays = norms, error_bound, weights, stale
        self.listed = np.empty(len(candidates) + 1, np.int64)
        split_evenly(&self.split, len(candidates), parts_for(work), work)
        if len(candidates):
            self.table = Table(
                threshold, NULL, <Index*> address(candidates), &norms[0],
                <double*> address(cached_gradient), <double*> address(error_bound),
                <uint8_t*> address(self.kept), <uint8_t*> address(stale),
            )
        if weights is not None:
            self.table.weights = &weights[0]

    def to_recompute(self, kept, double max_abs_change, double max_abs):
        """The columns that may pass, but whose cached gradient is not exact.

        Those at the positions `kept` always pass. The others are max|v - previous v| and max|v|.
        """
        self.kept[kept] = True
        self.max_abs_change = max_abs_change
        self.max_abs = max_abs
        return self.listing(LIST_STALE)

    def survivors(self, computed):
        """The columns that pass and their gradient, given the gradient on `to_recompute`."""
        # A loop reads its next one before it knows whether that is needed.
        cdef const double[::1] values = np.append(computed, 0.0)
        cdef Index done = 0
        cdef int part
        for part in range(self.split.parts):
            self.computed[part] = &values[done]
            done += self.ends[part] - self.split.cuts[part]
        return self.columns_at(self.listing(LIST_SURVIVORS))

    def near(self, double reach):
        """The columns whose gradient is exact, and within reach * sqrt(norm) of passing."""
        self.reach = reach
        return self.columns_at(self.listing(LIST_NEAR))

    cdef tuple columns_at(self, places):
        return self.candidates.take(places), self.cached_gradient.take(places)

    cdef listing(self, Stage stage):
        cdef int part
        self.stage = stage
        for part in range(self.split.parts):
            self.ends[part] = self.split.cuts[part]
        self.execute(&self.split)
        listed = self.listed.base
        return np.concatenate(
            [listed[self.split.cuts[part]:self.ends[part]] for part in range(self.split.parts)]
        )

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        if self.stage == LIST_STALE:
            self.ends[part] = self.list_stale(first, last, self.ends[part])
        elif self.stage == LIST_SURVIVORS:
            self.ends[part] = self.list_survivors(part, first, last, self.ends[part])
        else:
            self.ends[part] = self.list_near(first, last, self.ends[part])

    cdef Index list_stale(self, Index first, Index last, Index end) noexcept nogil:
        cdef Table t = self.table
        cdef Index* listed = &self.listed[0]
        cdef double error, largest, max_abs_change = self.max_abs_change, max_abs = self.max_abs
        cdef bint stale
        cdef Index k
        for k in range(first, last):
            error = t.error_bound[k] + max_abs_change * t.norms[k]
            largest = min(fabs(t.cached_gradient[k]) + error, max_abs * t.norms[k])
            stale = ((largest > limit_of(t, k)) | t.kept[k]) & (error != 0)
            t.error_bound[k] = error
            t.stale[k] = stale
            listed[end] = t.candidates[k]
            end += stale
        return end

    cdef Index list_survivors(self, int part, Index first, Index last, Index end) noexcept nogil:
        cdef Table t = self.table
        cdef Index* listed = &self.listed[0]
        cdef const double* computed = self.computed[part]
        cdef double gradients[2]  # tables for a choice by `stale`, where a branch would cost more
        cdef double errors[2]
        cdef Index k
        errors[1] = 0
        for k in range(first, last):
            gradients[0] = t.cached_gradient[k]
            gradients[1] = computed[0]
            errors[0] = t.error_bound[k]
            computed += t.stale[k]
            t.cached_gradient[k] = gradients[t.stale[k]]
            t.error_bound[k] = errors[t.stale[k]]
            listed[end] = k
            end += (t.error_bound[k] == 0) & (
                (fabs(t.cached_gradient[k]) > limit_of(t, k)) | t.kept[k]
            )
        self.computed[part] = computed
        return end

    cdef Index list_near(self, Index first, Index last, Index end) noexcept nogil:
        cdef Table t = self.table
        cdef Index* listed = &self.listed[0]
        cdef double room, reach = self.reach
        cdef Index k
        for k in range(first, last):
            room = limit_of(t, k) - fabs(t.cached_gradient[k])
            listed[end] = k
            end += (t.error_bound[k] == 0) & (room < reach * sqrt(t.norms[k]))
        return end


cdef class TableTest(Job):
    """Each output lists its entries in its own row of `numbers` and `values`."""

    cdef const double[:, ::1] table
    cdef const Index[::1] columns, kept
    cdef const Index[::1] first_kept  # for each output, and one more
    cdef const double[::1] weights
    cdef Index width
    cdef double level
    cdef Index[:, ::1] numbers
    cdef double[:, ::1] values
    cdef Index[::1] counts

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index k
        for k in range(first, last):
            self.counts[k] = self.list_output(k)

    cdef Index list_output(self, Index k) noexcept nogil:
        cdef const double* row = &self.table[k, 0]
        cdef const double* weights = NULL if self.weights is None else &self.weights[0]
        cdef Index j, number, count = 0, place = self.first_kept[k], end = self.first_kept[k + 1]
        cdef Index next_kept = self.kept[place] if place < end else -1, start = k * self.width
        cdef double level = self.level
        for j in range(self.columns.shape[0]):
            number = start + self.columns[j]
            if number == next_kept:
                place += 1
                next_kept = self.kept[place] if place < end else -1
            elif not fabs(row[j]) > (level * weights[number] if weights else level):
                continue
            self.numbers[k, count] = number
            self.values[k, count] = row[j]
            count += 1
        return count


def entries_above(table, columns, Index width, double level, weights, kept):
    """The entries of a table on some of X's `width` columns that exceed level * weights.

    Entry (k, j) is numbered k * width + columns[j], and `weights` may be None for ones. Entries
    whose numbers are in `kept` are always listed. Returns their rising numbers and their values.
    """
    cdef TableTest job = TableTest()
    cdef Index k, total = 0
    job.table, job.columns, job.kept, job.weights = table, columns, kept, weights
    job.width, job.level = width, level
    job.first_kept = kept.searchsorted(width * np.arange(len(table) + 1))
    job.numbers = np.empty(table.shape, np.int64)  # only the start of each row is written
    job.values = np.empty(table.shape)
    job.counts = np.zeros(len(table), np.int64)
    if table.size:
        job.execute_evenly(len(table), table.size)
    cdef Index[::1] numbers = np.empty(job.counts.base.sum(), np.int64)
    cdef double[::1] values = np.empty(len(numbers))
    for k in range(len(table)):
        numbers[total:total + job.counts[k]] = job.numbers[k, :job.counts[k]]
        values[total:total + job.counts[k]] = job.values[k, :job.counts[k]]
        total += job.counts[k]
    return numbers.base, values.base
