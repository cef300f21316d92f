"""Arithmetic on long arrays, and new memory for them.

The operands are vectors with an entry for each row, or tables of shape (outputs, rows). Sums come
back as floats for vectors, and as arrays with an entry for each output for tables.

NumPy would hand `dot` to a threaded BLAS, whose spinning threads fight OpenMP's for the cores.
"""

from libc.stdint cimport uint8_t, uintptr_t

from spl1._kernels.runtime.simd cimport (
    count_apart, distance_and_size, dot_dd, has_avx2, has_avx512,
)
from spl1._kernels.runtime.threads cimport Index, Job, Split, parts_for, split_evenly

import numpy as np

VECTOR_INSTRUCTIONS = "AVX-512" if has_avx512() else "AVX2 and FMA" if has_avx2() else None

# The time that one row takes, in entries of a sparse matrix.
cdef double ARITHMETIC = 0.5
cdef Index PAGE = 4096
# On a virtual machine, a page fault takes as long as up to this many entries of a sparse matrix.
cdef Index PAGE_COST = 1000
# The faults of this many pages are too brief to delay Ctrl-C.
cdef Index FEW_PAGES = 8192
# NumPy asks for transparent huge pages under arrays of at least twice this size.
cdef Index HUGE_PAGE = 1 << 21


cdef class RowJob(Job):
    """A job over the rows of each output in turn, which may add up a few numbers for each."""

    def __init__(self, array, parameter=0.0):
        self.is_table = array.ndim == 2
        self.outputs = len(array) if self.is_table else 1
        self.rows = array.shape[array.ndim - 1]
        if self.is_table:
            self.numbers = np.full(self.outputs, parameter, float)
        else:
            self.number = parameter

    cdef Operand operand(self, array) except *:
        """A view of a contiguous float64 array, which the caller keeps alive. None gives NULL."""
        cdef const double[::1] vector
        cdef const double[:, ::1] table
        if array is None or not array.size:
            return Operand(NULL, 0)
        if array.ndim == 1:
            vector = array
            if vector.shape[0] == self.rows:
                return Operand(<double*> &vector[0], 0)
        else:
            table = array
            if table.shape[0] == self.outputs and table.shape[1] == self.rows:
                return Operand(<double*> &table[0, 0], self.rows)
        raise ValueError(f"shape {array.shape} does not fit {self.outputs} x {self.rows} rows")

    cdef void on_rows(self, Index k, Index first, Index count, double* sums) noexcept nogil:
        """Do `count` rows of output k, from row `first` on."""

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index k, row, count
        while first < last:
            k = first // self.rows
            row = first - k * self.rows
            count = min(last - first, self.rows - row)
            self.on_rows(k, row, count, self.sums + (part * self.outputs + k) * SUMS)
            first += count

    cdef tuple totals(self, double cost):
        """Run the job, at this cost for each row, and return its sums."""
        cdef Split split
        cdef double[:, :, ::1] table_sums
        cdef Index size = self.rows * self.outputs
        cdef int part, item
        split_evenly(&split, size, parts_for(size * cost), size * cost)
        self.sums = self.vector_sums
        if self.is_table:
            table_sums = np.zeros((split.parts, self.outputs, SUMS))
            self.sums = &table_sums[0, 0, 0]
        self.execute(&split)
        if self.is_table:
            return tuple(table_sums.base.sum(axis=0).T.copy())
        for part in range(1, split.parts):
            for item in range(SUMS):
                self.sums[item] += self.sums[part * SUMS + item]
        return self.sums[0], self.sums[1], self.sums[2]


cdef class DotJob(RowJob):
    cdef Operand x, y

    cdef void on_rows(self, Index k, Index i, Index count, double* sums) noexcept nogil:
        sums[0] += dot_dd(count, at(self.x, k, i), at(self.y, k, i))


def dots(x, y):
    """(x * y).sum(axis=-1), where either may be a table."""
    cdef DotJob job = DotJob(y)
    job.x = job.operand(x)
    job.y = job.operand(y)
    if len(x) != len(y) and not (x.size and y.size):
        raise ValueError(f"cannot multiply vectors of lengths {len(x)} and {len(y)}")
    return job.totals(ARITHMETIC)[0]


dot = dots  # of two vectors, which is a float


cdef class AdvanceJob(RowJob):
    cdef Operand base, change, factor, out

    cdef void on_rows(self, Index k, Index first, Index count, double* sums) noexcept nogil:
        cdef const double* base = at(self.base, k, first)
        cdef const double* change = at(self.change, k, first)
        cdef const double* factor = at(self.factor, k, first)
        cdef double* out = at(self.out, k, first)
        cdef double step, shift = self.parameter(k)
        cdef Index i
        for i in range(count):
            step = shift + change[i] if change else shift
            out[i] = base[i] + (step * factor[i] if factor else step)


def advance(base, change, shift, factor=None):
    """base + factor * (change + shift), where None is no change or no factor."""
    cdef AdvanceJob job = AdvanceJob(base, shift)
    result = np.empty(base.shape)
    job.base = job.operand(base)
    job.change = job.operand(change)
    job.factor = job.operand(factor)
    job.out = job.operand(result)
    job.totals(ARITHMETIC)
    return result


def within_ratio(const double[::1] x, const double[::1] y, double ratio):
    """Whether no entry of one non-negative vector is over `ratio` times that of the other."""
    cdef Index first, count = x.shape[0]
    for first in range(0, count, 4096):  # in pieces, as the answer is often plain from the first
        if count_apart(min(4096, count - first), &x[first], &y[first], (ratio - 1) / (ratio + 1)):
            return False
    return True


def max_abs_change(x, y):
    """abs(x - y).max(axis=-1) and abs(x).max(axis=-1)"""
    cdef RowJob job = RowJob(x)
    cdef Operand new = job.operand(x), old = job.operand(y)
    cdef double[:, ::1] out = np.zeros((2, job.outputs))
    cdef Index k
    with nogil:
        for k in range(job.outputs):
            out[0, k] = distance_and_size(job.rows, at(new, k, 0), at(old, k, 0), &out[1, k])
    return tuple(out.base) if job.is_table else (out[0, 0], out[1, 0])


def long_array(Index length, dtype):
    """np.empty(length, dtype), aligned to a huge page if it spans two or more.

    The allocator has already written its header into the first 2 MB, which therefore fault in as
    512 small pages. Skipping them can waste a huge page, so this suits only a few long arrays.
    """
    cdef Index size = length * np.dtype(dtype).itemsize
    if size < 2 * HUGE_PAGE:
        return np.empty(length, dtype)
    padded = np.empty(size + HUGE_PAGE, np.uint8)
    cdef uint8_t[::1] view = padded
    cdef Index start = HUGE_PAGE - <uintptr_t> &view[0] % HUGE_PAGE
    return padded[start:start + size].view(dtype)


cdef class FaultJob(Job):
    cdef uint8_t[::1] memory

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index page
        for page in range(first, last):
            self.memory[page * PAGE] = 0


def fault_in(array):
    """Write to each page of a long array whose contents do not matter, checking for Ctrl-C.

    A kernel that scatters into new memory would otherwise take every page fault in its first
    chunk, before it checks for signals.
    """
    cdef Index pages = array.nbytes // PAGE
    cdef FaultJob job
    if pages > FEW_PAGES:
        job = FaultJob()
        job.memory = array.view(np.uint8)
        job.execute_evenly(pages, pages * PAGE_COST)
