from libc.stdint cimport int64_t

ctypedef int64_t Index

cdef enum:
    MAX_PARTS = 256


cdef struct Split:
    # Part t owns the items cuts[t] <= item < cuts[t + 1].
    int parts
    double work  # in entries of a sparse matrix, or whatever takes as long
    Index cuts[MAX_PARTS + 1]


cdef struct RowBlock:
    # A job goes through its items once for each of 2 ** bits row blocks: see row_blocks.pxd.
    int number, bits


cdef class Job:
    cdef RowBlock row_block
    cdef void run(self, int part, Index first, Index last) noexcept nogil
    cdef int execute(self, const Split* split) except -1
    cdef int execute_evenly(self, Index count, double work) except -1


cdef int parts_for(double work) noexcept nogil
cdef int row_block_bits(Index size, double work_per_column) noexcept
cdef void split_evenly(Split* split, Index count, int parts, double work) noexcept nogil
