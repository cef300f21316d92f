"""Products with a matrix that is stored line by line.

major_axis.pxd defines a line. `major_dot` is X'v if the lines are columns and Xv if they are rows,
and `major_axpy` is the other product of each.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.string cimport memset

from spl1._kernels.runtime.simd cimport axpy_dd
from spl1._kernels.runtime.threads cimport row_block_bits, parts_for

import numpy as np

from spl1._kernels.runtime import routes
from spl1._kernels.runtime.arrays import fault_in

# Starting on a line costs as much as this many entries: mostly the mispredicted end of its loop.
cdef Index LINE_COST = 12
# A dense entry needs no index and goes through vector instructions.
cdef double DENSE_COST = 0.3
# A part gets a sum of its own for so many entries of each index. That is a ninth of their memory.
cdef double ENTRIES_PER_SUM = 6
# Shorter dense lines are read one after another, as the hardware cannot prefetch them side by side.
cdef Index LEAST_STREAM = 1024
# A line is cut into ranges only if each gets this many entries, to pay for searching for its ends.
cdef double LEAST_RANGE = 64
cdef Index SAMPLED_INDICES = 4096  # from which the ranges' ends are chosen


cdef class MajorAxisView:
    """A view of `count` lines of length `width`. Dense lines have no indices and no pointers.

    The arrays must be contiguous, aligned and native, and the pointers must be sorted, start at
    zero and lie within the arrays. The indices must pass validate.pxi before any other use.
    `rising` says that the lines are columns with sorted indices, which can be taken by row blocks.
    Sparse lines with `equal_values`, such as indicators, need only as many as the longest has.
    """

    def __init__(
        self, Index count, Index width, values, indices=None, pointers=None, *, bint rising=False,
        bint equal_values=False,
    ):
        self.arrays = values, indices, pointers
        self.storage.count = count
        self.storage.width = width
        self.storage.values = address(values)
        self.storage.kind = SINGLE if values.itemsize == 4 else 0
        if indices is None:
            self.storage.kind |= DENSE
        else:
            self.storage.kind |= INDEX64 if indices.itemsize == 8 else 0
            self.storage.indices = address(indices)
            self.storage.pointers = address(pointers)
            self.storage.pointers64 = pointers.itemsize == 8
            self.storage.has_sorted_indices = rising
            self.storage.equal_values = equal_values
        self.storage.entries = start_of(&self.storage, count)

    @property
    def entries(self):
        return self.storage.entries

    @property
    def equal_values(self):
        return self.storage.equal_values

    cdef bint is_sorted(self) except -1:
        if self.storage.has_sorted_indices or self.storage.kind & DENSE:
            return True
        if self.rises is None:
            job = SortingCheck(self)
            job.cut(accumulates=False)
            job.execute(&job.split)
            self.rises = not job.found_invalid()
        return self.rises

    def major_dot(self, const double[::1] vector, const Index[::1] chosen=None):
        """lines[chosen] @ vector"""
        return DotJob(self, chosen).compute(vector, absolute=False)

    def major_abs_dot(self, const double[::1] vector, const Index[::1] chosen=None):
        """abs(lines[chosen]) @ vector"""
        return DotJob(self, chosen).compute(vector, absolute=True)

    def major_axpy(self, const double[::1] factors, const Index[::1] chosen=None):
        """factors @ lines[chosen]"""
        return AxpyJob(self, chosen).compute(self, factors, absolute=False)

    def major_abs_axpy(self, const double[::1] factors, const Index[::1] chosen=None):
        """factors @ abs(lines[chosen])"""
        return AxpyJob(self, chosen).compute(self, factors, absolute=True)

    def moments(self, const double[::1] weights, double total, const Index[::1] chosen=None):
        """Each chosen line's weighted mean, and its weighted sum of squares about that mean.

        `total` is weights.sum(). If it is given as zero, the means are taken to be zero.
        """
        cdef MomentsJob job = MomentsJob(self, chosen)
        result = np.zeros((2, job.count))
        cdef double[:, ::1] out = result
        if job.count and self.storage.width:
            job.vector = &weights[0]
            job.total = total
            job.out = &out[0, 0]
            job.cut(accumulates=False)
            job.execute(&job.split)
        return result[0], result[1]


cdef inline Index cost_before(
    const Storage* storage, const Index* chosen, Index count
) noexcept nogil:
    """The cost of the first `count` chosen lines."""
    cdef Index item, cost = LINE_COST * count
    if not chosen:
        return cost + start_of(storage, count)
    for item in range(count):
        cost += start_of(storage, chosen[item] + 1) - start_of(storage, chosen[item])
    return cost


cdef class MajorAxisJob(Job):
    """A loop over the chosen lines. Item k is the line chosen[k]."""

    def __init__(self, MajorAxisView lines, const Index[::1] chosen=None):
        self.storage = lines.storage
        self.count = lines.storage.count if chosen is None else chosen.shape[0]
        self.chosen = &chosen[0] if chosen is not None and self.count else NULL

    cdef void cut(self, bint accumulates, Index vector_bytes=0) noexcept:
        """Split the lines into parts of equal cost.

        A job `accumulates` if each part adds into a vector of its own. One that can work by row
        blocks gives `vector_bytes`, the bytes that it looks up for each index.
        """
        cdef const Storage* storage = &self.storage
        cdef Index total = cost_before(storage, self.chosen, self.count), cost = 0, item = 0, high
        cdef double work = total * (DENSE_COST if storage.kind & DENSE else 1)
        cdef double per_index = total / (storage.width + 1.0)
        cdef int part, parts = parts_for(work)
        if storage.has_sorted_indices:
            self.row_block.bits = row_block_bits(
                vector_bytes * storage.width, total / (self.count + 1.0)
            )
        if accumulates:
            # Each part needs a sum of its own: keep those to a small share of the lines' memory.
            parts = 1 if per_index < 2 else <int> min(parts, max(2, per_index / ENTRIES_PER_SUM))
        elif parts > 1:
            # Spare parts let a thread that finishes early take more.
            parts = min(4 * parts, MAX_PARTS)
        for part in range(parts):
            if self.chosen:
                while cost * parts < total * part:
                    cost += cost_before(storage, self.chosen + item, 1)
                    item += 1
            else:
                high = self.count
                while item < high:
                    if cost_before(storage, NULL, (item + high) // 2) * parts < total * part:
                        item = (item + high) // 2 + 1
                    else:
                        high = (item + high) // 2
            self.split.cuts[part] = item
        self.split.cuts[parts] = self.count
        self.split.parts = parts
        self.split.work = work


@cython.final
cdef class DotJob(MajorAxisJob):
    cdef const double* vector
    cdef double* out
    cdef bint absolute

    cdef compute(self, const double[::1] vector, bint absolute):
        result = np.zeros(self.count)
        cdef double[::1] out = result
        if self.count and self.storage.width:
            self.vector = &vector[0]
            self.out = &out[0]
            self.absolute = absolute
            self.cut(accumulates=False, vector_bytes=8)
            self.execute(&self.split)
        return result

    cdef inline double dot(self, Line x) noexcept nogil:
        return line_abs_dot(x, self.vector) if self.absolute else line_dot(x, self.vector)

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef bint in_fours = self.storage.kind & DENSE and self.storage.width >= LEAST_STREAM
        cdef Index item, rest = last - (last - first) % 4 if in_fours else first
        cdef QueuedSegment queue[QUEUE_LENGTH]
        cdef int k
        while self.row_block.bits and rest < last:
            for k in range(queue_segments(self, &rest, last, queue)):
                self.out[queue[k].item] += self.dot(queue[k].line)
        if in_fours:
            dots_in_fours(self, first, rest, self.vector, self.absolute, self.out, NULL)
        for item in range(rest, last):
            self.out[item] = self.dot(prefetching_line(self, item, CACHED_READS))


cdef class MomentsJob(MajorAxisJob):
    cdef const double* vector
    cdef double* out
    cdef double total

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item
        cdef Line line
        cdef double mean, squares
        for item in range(first, last):
            line = chosen_line(self, item)
            mean = line_dot(line, self.vector) / self.total if self.total else 0
            squares = self.squares_about(line, mean)
            if squares < 1e-14 * self.total * mean * mean:  # nearly constant
                mean = refined_mean(line, self.vector, self.total, mean)
                squares = self.squares_about(line, mean)
            self.out[item] = mean
            self.out[self.count + item] = squares

    cdef double squares_about(self, Line line, double mean) noexcept nogil:
        cdef double squares = 0, covered = 0, weight, deviation
        cdef Index entry
        for entry in range(line.length):
            weight = self.vector[index_at(line, entry)]
            deviation = value_at(line, entry) - mean if weight != 0 else 0  # it could overflow
            squares += weight * deviation * deviation
            covered += weight
        # The zeros that are not stored deviate too, unless their weight is lost in rounding.
        if line.length < self.storage.width:
            if self.total - covered > DBL_EPSILON * (line.length + 100) * self.total:
                squares += (self.total - covered) * mean * mean
        return squares


@cython.final
cdef class AxpyJob(MajorAxisJob):
    """Parts may divide the lines, and then each needs a sum of its own. Or they may divide the
    indices into ranges, if the lines are long and sorted. Item r * count + k is line k on range r.
    """

    cdef const double* factors
    cdef Accumulator sums
    cdef bint absolute
    cdef bint by_ranges
    cdef Index[::1] ends  # of the ranges

    cdef compute(self, MajorAxisView lines, const double[::1] factors, bint absolute):
        if not self.count or not self.storage.width:
            return np.zeros(self.storage.width)
        self.cut(accumulates=True, vector_bytes=8)
        self.factors = &factors[0]
        self.absolute = absolute
        self.sums = Accumulator(self.split.parts, self.storage.width)
        cdef int wanted = parts_for(self.split.work) // self.split.parts
        cdef int ranges = <int> min(wanted, self.split.work / (LEAST_RANGE * self.count))
        if ranges > 1 and routes.taken("ranges") and lines.is_sorted():
            self.cut_into_ranges(lines, ranges)
        self.execute(&self.split)
        return self.sums.total()

    cdef cut_into_ranges(self, MajorAxisView lines, int ranges):
        """Repeat the split of the lines for each of these ranges, which have equal entries."""
        cdef int part, copies = self.split.parts
        ends = np.arange(ranges + 1) * self.storage.width // ranges
        if not self.storage.kind & DENSE:
            indices = lines.arrays[1][:self.storage.entries]
            sample = np.sort(indices[::1 + self.storage.entries // SAMPLED_INDICES])
            ends[1:ranges] = sample[np.arange(1, ranges) * len(sample) // ranges]
        self.ends = ends
        self.by_ranges = True
        self.row_block.bits = 0
        self.split.parts *= ranges
        for part in range(copies + 1, self.split.parts + 1):
            self.split.cuts[part] = self.split.cuts[part - copies] + self.count
        self.sums.clear()

    cdef void add_on_range(self, int part, Index first, Index last) noexcept nogil:
        cdef double* out = self.sums.of(part % self.sums.parts)
        cdef Index item, start, number = part // self.sums.parts
        cdef Index low = self.ends[number], high = self.ends[number + 1]
        cdef Line line
        for item in range(first - number * self.count, last - number * self.count):
            if self.factors[item] != 0:
                line = chosen_line(self, item)
                start = entries_before(line, low)
                line = line_segment(line, Segment(start, entries_before(line, high) - start))
                self.add(line, self.factors[item], out + (low if line.kind & DENSE else 0))

    cdef inline void add(self, Line x, double factor, double* out) noexcept nogil:
        if self.absolute:
            line_abs_add(x, factor, out)
        else:
            line_add(x, factor, out)

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        if self.by_ranges:
            self.add_on_range(part, first, last)
            return
        cdef double* out = self.sums.of(part)
        cdef QueuedSegment queue[QUEUE_LENGTH]
        cdef Index item, k
        while self.row_block.bits and first < last:
            for k in range(queue_segments(self, &first, last, queue)):
                self.add(queue[k].line, self.factors[queue[k].item], out)
        for item in range(first, last):
            if self.factors[item] != 0:
                self.add(prefetching_line(self, item, CACHED_UPDATES), self.factors[item], out)


cdef class Accumulator(Job):
    """A vector to which each part adds in a copy of its own."""

    def __init__(self, int parts, Index length):
        cdef double[::1] view
        cdef int part
        self.parts = parts
        self.length = length
        self.copies = [np.empty(length) for _ in range(parts)]
        for part in range(parts):
            fault_in(self.copies[part])
            view = self.copies[part]
            self.pointers[part] = &view[0]

    cdef double* of(self, int part) noexcept nogil:
        """The part's copy. Its own thread clears it, so that it starts in that thread's cache."""
        if not self.cleared[part]:
            memset(self.pointers[part], 0, self.length * sizeof(double))
            self.cleared[part] = True
        return self.pointers[part]

    cdef clear(self):
        """Clear every copy now, for a job in which several parts share one."""
        cdef int part
        self.clearing = True
        self.execute_evenly(self.length, 0.5 * self.length * self.parts)
        self.clearing = False
        for part in range(self.parts):
            self.cleared[part] = True

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef int other
        if self.clearing:
            for other in range(self.parts):
                memset(self.pointers[other] + first, 0, (last - first) * sizeof(double))
            return
        for other in range(1, self.parts):
            axpy_dd(last - first, 1, self.pointers[other] + first, self.pointers[0] + first)

    cdef total(self):
        self.execute_evenly(self.length, 0.5 * self.length * (self.parts - 1))
        return self.copies[0]


include "validate.pxi"
