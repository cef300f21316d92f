from cpython.buffer cimport PyBUF_ANY_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t

from .simd cimport axpy_dd, axpy_fd, dot_dd, dot_fd
from .threads cimport MAX_PARTS, Index, Job, Split

ctypedef fused value_t:
    float
    double

ctypedef fused index_t:
    int32_t
    int64_t


cdef enum Kind:
    # Which types a line's pointers have. SINGLE and WIDE are flags.
    SINGLE = 1  # float values, not double
    WIDE = 2  # 64-bit indices, not 32-bit
    DENSE = 4  # no indices


cdef struct Storage:
    const char* values
    const char* indices
    const void* pointers
    bint wide_pointers
    int kind
    Index count  # of lines
    Index width  # of each line, zeros included


cdef struct Line:
    const void* values
    const void* indices
    Index length
    int kind


cdef class Lines:
    cdef Storage storage
    cdef tuple arrays  # keeps the memory alive


cdef class LinesJob(Job):
    cdef Storage storage
    cdef const Index* chosen  # NULL for all lines
    cdef Index count
    cdef Split split
    cdef void cut(self, bint accumulates) noexcept


cdef class Accumulator(Job):
    cdef int parts
    cdef Index length
    cdef list copies
    cdef double* pointers[MAX_PARTS]
    cdef bint cleared[MAX_PARTS]
    cdef double* of(self, int part) noexcept nogil
    cdef total(self)


cdef inline char* address(array) except? NULL:
    """Where an array of any type begins."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_ANY_CONTIGUOUS)
    cdef char* start = <char*> view.buf
    PyBuffer_Release(&view)
    return start


cdef inline Index start_of(const Storage* storage, Index line) noexcept nogil:
    if storage.kind & DENSE:
        return line * storage.width
    if storage.wide_pointers:
        return (<const int64_t*> storage.pointers)[line]
    return (<const int32_t*> storage.pointers)[line]


cdef inline Line line_at(const Storage* storage, Index number) noexcept nogil:
    cdef Line line
    cdef Index start = start_of(storage, number)
    line.kind, line.length = storage.kind, start_of(storage, number + 1) - start
    line.values = storage.values + start * (4 if line.kind & SINGLE else 8)
    line.indices = NULL
    if not line.kind & DENSE:
        line.indices = storage.indices + start * (8 if line.kind & WIDE else 4)
    return line


cdef inline Line chosen_line(LinesJob job, Index item) noexcept nogil:
    return line_at(&job.storage, job.chosen[item] if job.chosen else item)


# Entry by entry, for loops that are not worth a copy for each pair of types. The tests on `kind`
# do not change within a loop, and compilers lift them out of it.
cdef inline double value_at(Line line, Index entry) noexcept nogil:
    if line.kind & SINGLE:
        return (<const float*> line.values)[entry]
    return (<const double*> line.values)[entry]


cdef inline Index index_at(Line line, Index entry) noexcept nogil:
    if line.kind & DENSE:
        return entry
    if line.kind & WIDE:
        return (<const int64_t*> line.indices)[entry]
    return (<const int32_t*> line.indices)[entry]


cdef inline double sparse_dot(
    Index length, const value_t* values, const index_t* indices, const double* vector
) noexcept nogil:
    # values @ vector[indices], in four sums so that the additions overlap
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Index e = 0
    while e + 4 <= length:
        a += values[e] * vector[indices[e]]
        b += values[e + 1] * vector[indices[e + 1]]
        c += values[e + 2] * vector[indices[e + 2]]
        d += values[e + 3] * vector[indices[e + 3]]
        e += 4
    while e < length:
        a += values[e] * vector[indices[e]]
        e += 1
    return (a + b) + (c + d)


cdef inline void sparse_add(
    Index length, const value_t* values, const index_t* indices, double factor, double* out
) noexcept nogil:
    # np.add.at(out, indices, factor * values)
    cdef Index e
    for e in range(length):
        out[indices[e]] += factor * values[e]


cdef inline double line_dot(Line x, const double* vector) noexcept nogil:
    """x @ vector"""
    if x.kind == 0:
        return sparse_dot(x.length, <double*> x.values, <int32_t*> x.indices, vector)
    if x.kind == SINGLE:
        return sparse_dot(x.length, <float*> x.values, <int32_t*> x.indices, vector)
    if x.kind == WIDE:
        return sparse_dot(x.length, <double*> x.values, <int64_t*> x.indices, vector)
    if x.kind == SINGLE | WIDE:
        return sparse_dot(x.length, <float*> x.values, <int64_t*> x.indices, vector)
    if x.kind == DENSE:
        return dot_dd(x.length, <double*> x.values, vector)
    return dot_fd(x.length, <float*> x.values, vector)


cdef inline double refined_mean(
    Line x, const double* weights, double total, double mean
) noexcept nogil:
    """The weighted mean of a nearly constant line, without the rounding error of its long sum."""
    cdef double excess = 0
    cdef Index entry
    for entry in range(x.length):
        excess += weights[index_at(x, entry)] * (value_at(x, entry) - mean)
    return mean + excess / total


cdef inline void line_add(Line x, double factor, double* out) noexcept nogil:
    """out += factor * x"""
    if x.kind == 0:
        sparse_add(x.length, <double*> x.values, <int32_t*> x.indices, factor, out)
    elif x.kind == SINGLE:
        sparse_add(x.length, <float*> x.values, <int32_t*> x.indices, factor, out)
    elif x.kind == WIDE:
        sparse_add(x.length, <double*> x.values, <int64_t*> x.indices, factor, out)
    elif x.kind == SINGLE | WIDE:
        sparse_add(x.length, <float*> x.values, <int64_t*> x.indices, factor, out)
    elif x.kind == DENSE:
        axpy_dd(x.length, factor, <double*> x.values, out)
    else:
        axpy_fd(x.length, factor, <float*> x.values, out)
