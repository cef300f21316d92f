"""Coordinate descent on  gradient @ d + d @ H @ d / 2 + penalty(start + d)."""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .packed cimport Column, PackedColumns, column_add, column_dot, column_work, split_columns
from .separable cimport SeparableKernel, Terms, relax, term_at
from .simd cimport axpy_dd, merge_change
from .threads cimport MAX_PARTS, Index, Job, Split, parts_for

import numpy as np

# Threads merge their work once each has swept this many entries for each row. Merging more often
# costs more than it saves; less often, and threads correct the same error twice.
cdef double DEPTH = 4
cdef int FEWEST_ROUNDS = 4, MOST_ROUNDS = 64
# Threads are given up once more than one round in this many has been undone.
cdef int UNDONE_COST = 3


def sweep_gram(
    const double[:, ::1] gram, SeparableKernel penalty, const double[::1] gradient, double[::1] w,
    double[::1] product, int sweeps,
):
    """Sweep with H given, keep product = H d up to date, and return the decrease."""
    cdef double step, gain = 0
    cdef Index j, count = w.shape[0]
    with nogil:
        for _ in range(sweeps):
            for j in range(count):
                step = relax(
                    term_at(&penalty.terms, j), &w[j], gradient[j] + product[j], gram[j, j], &gain
                )
                if step != 0:
                    axpy_dd(count, step, &gram[j, 0], &product[0])
    return gain


cdef class PackedSweeps(Job):
    """Sweeps with H = A'A, on the image of d.

    Each sweep takes the columns in a new random order. Where they share one strong direction, as
    word counts share the length of the document, that needs far fewer sweeps than a fixed order.

    A sweep goes in rounds. In each, every thread relaxes its own run of columns against its own
    copy of the image, and the changes are then added up. Changes that overlap gain less together
    than apart, by exactly their inner product. A round that loses over half of its gain that way
    is undone, and done again on one thread. So every sweep is a descent.
    """

    cdef readonly double work  # of one sweep
    cdef PackedColumns pack
    cdef Index count
    cdef Terms terms
    cdef int threads, rounds
    cdef Index patience  # with rounds that have to be undone
    cdef Index[::1] cuts, order
    cdef uint64_t random
    cdef float[:, ::1] copies
    cdef double[::1] saved
    cdef const double* gradient
    cdef double* w
    cdef const float* base
    cdef double unit
    cdef float* images[MAX_PARTS]
    cdef bint started[MAX_PARTS]
    cdef double alongs[MAX_PARTS]
    cdef double gains[MAX_PARTS]

    def __init__(self, PackedColumns pack, bint dense_only=False):
        cdef Index j
        self.pack, self.random, self.order = pack, pack.count, np.empty(pack.count + 1, np.int64)
        for j in range(pack.count):
            if not (dense_only and pack.columns[j].rows):
                self.order[self.count] = j
                self.count += 1
                self.work += column_work(pack.columns + j)
        cdef double depth = self.work / (pack.n_rows + 1)
        self.threads = <int> max(1, min(parts_for(self.work / FEWEST_ROUNDS), depth / 2))
        self.rounds = 1
        if self.threads > 1:
            self.rounds = <int> min(max(depth / (DEPTH * self.threads), FEWEST_ROUNDS), MOST_ROUNDS)
            self.copies = np.empty((self.threads, pack.n_rows), np.float32)
            self.saved = np.empty(pack.count + 1)
        self.patience = 2 * UNDONE_COST if self.threads > 1 else 0
        self.cuts = np.empty(self.rounds * self.threads + 1, np.int64)

    cdef void shuffle(self) noexcept:
        cdef Index j, other
        for j in range(1, self.count):
            self.random = self.random * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's
            other = ((self.random >> 32) * (j + 1)) >> 32
            self.order[j], self.order[other] = self.order[other], self.order[j]
        split_columns(
            self.pack.columns, &self.order[0], self.count, self.work, &self.cuts[0],
            self.rounds * self.threads,
        )

    def sweep(
        self, SeparableKernel penalty, const double[::1] gradient, double[::1] w, float[::1] u,
        double along, double unit,
    ):
        """Update w and u in place, and return the decrease and the image's new `along`."""
        cdef double gain = 0
        cdef int number
        self.terms, self.gradient, self.w, self.unit = penalty.terms, &gradient[0], &w[0], unit
        self.shuffle()
        for number in range(self.rounds):
            if self.patience > 0 and self.round_in_parallel(number, &u[0], along):
                self.patience += 1
            else:
                self.patience -= UNDONE_COST
                self.round_in_place(number, &u[0], along)
            gain, along = gain + self.gains[0], self.alongs[0]
        return gain, along

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef float* u = self.images[part]
        cdef double along = self.alongs[part], gain = 0, slope, step
        cdef const Column* column
        cdef Index j, place
        if not self.started[part]:
            memcpy(u, self.base, self.pack.n_rows * sizeof(float))
            self.started[part] = True
        for place in range(first, last):
            j = self.order[place]
            column = self.pack.columns + j
            slope = (column_dot(column, u) - column.along * along) * column.scale * self.unit
            step = relax(
                term_at(&self.terms, j), self.w + j, self.gradient[j] + slope, column.curvature,
                &gain,
            )
            if step != 0 and column.curvature > 0:
                step *= column.scale / self.unit
                column_add(column, step, u)
                along += step * column.along
        self.alongs[part] = along
        self.gains[part] += gain

    cdef int round_in_place(self, int number, float* u, double along) except -1:
        cdef Split split
        split.parts, split.work = 1, self.work / self.rounds
        split.cuts[0] = self.cuts[number * self.threads]
        split.cuts[1] = self.cuts[(number + 1) * self.threads]
        self.images[0], self.started[0], self.alongs[0], self.gains[0] = u, True, along, 0
        return self.execute(&split)

    cdef bint round_in_parallel(self, int number, float* u, double along) except -1:
        """Run a round on all threads. Unless it is undone, part 0 ends with the merged result."""
        cdef Split split
        cdef Index place, n = self.pack.n_rows
        cdef int part
        cdef double overlap = 0, gain = 0
        split.parts, split.work = self.threads, self.work / self.rounds
        for part in range(self.threads + 1):
            split.cuts[part] = self.cuts[number * self.threads + part]
        for place in range(split.cuts[0], split.cuts[self.threads]):
            self.saved[place] = self.w[self.order[place]]
        self.base = u
        for part in range(self.threads):
            self.images[part], self.started[part] = &self.copies[part, 0], False
            self.alongs[part], self.gains[part] = along, 0
        self.execute(&split)
        with nogil:
            gain = self.gains[0]
            for part in range(1, self.threads):
                overlap += merge_change(n, u, self.images[part], self.images[0])
                overlap -= (self.alongs[0] - along) * (self.alongs[part] - along)
                self.alongs[0] += self.alongs[part] - along
                gain += self.gains[part]
            self.gains[0] = gain - overlap * self.unit * self.unit
            if not self.gains[0] >= gain / 2:
                for place in range(split.cuts[0], split.cuts[self.threads]):
                    self.w[self.order[place]] = self.saved[place]
                return False
            memcpy(u, self.images[0], n * sizeof(float))
        return True
