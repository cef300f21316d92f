# A *line* is one vector along the major axis of a matrix: a row of CSR or of a C-ordered array, or
# a column of CSC or of a Fortran-ordered array. All the kernels use the word in this sense.

from cpython.buffer cimport PyBUF_ANY_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t

from spl1._kernels.matrix.row_blocks cimport Segment, segment_of
from spl1._kernels.runtime.simd cimport (
    axpy_abs_dd, axpy_abs_fd, axpy_dd, axpy_fd, dot_abs_dd, dot_abs_fd, dot_dd, dot_fd,
    four_dots_abs_d, four_dots_abs_f, four_dots_d, four_dots_f,
)
from spl1._kernels.runtime.threads cimport MAX_PARTS, RowBlock, Index, Job, Split


cdef extern from "matrix/sparse.h" nogil:
    enum:
        SINGLE, INDEX64, DENSE
    ctypedef struct Line:
        const void* values
        const void* indices
        Index length
        int kind
        Index lookahead
    void prefetch_start(const void* array, Index size)
    double sparse_dot(Line x, const double* vector)
    void sparse_add(Line x, double factor, double* out)
    double sparse_dot_abs(Line x, const double* vector)
    void sparse_add_abs(Line x, double factor, double* out)


cdef enum:
    # The longest vectors of doubles that are used without prefetching. Scattered updates stall once
    # the vector outgrows a core's own cache. Reads overlap better, and stall only once it outgrows
    # that core's share of the common cache too.
    CACHED_UPDATES = 1 << 17
    CACHED_READS = 1 << 19
    QUEUE_LENGTH = 8  # segments prefetched together: enough cache misses to keep the memory busy


cdef struct QueuedSegment:
    Line line  # its segment in the current row block
    Index item


cdef struct Storage:
    const char* values
    const char* indices
    const void* pointers
    bint pointers64  # whether the pointers have 64 bits
    int kind
    Index count  # of lines
    Index width  # of each line, zeros included
    Index entries
    bint equal_values  # if so, every line reads the first few, which stay in the cache
    bint has_sorted_indices  # set only for columns, which can then be taken by row blocks


cdef class MajorAxisView:
    cdef Storage storage
    cdef readonly tuple arrays  # keeps the memory alive
    cdef object rises  # whether every line's indices do, once that has been asked
    cdef bint is_sorted(self) except -1


cdef class MajorAxisJob(Job):
    cdef Storage storage
    cdef const Index* chosen  # NULL for all lines
    cdef Index count
    cdef Split split
    cdef void cut(self, bint accumulates, Index vector_bytes=*) noexcept


cdef class Accumulator(Job):
    cdef int parts
    cdef Index length
    cdef list copies
    cdef double* pointers[MAX_PARTS]
    cdef bint cleared[MAX_PARTS]
    cdef bint clearing  # whether its job is to clear the copies, or to add them up
    cdef double* of(self, int part) noexcept nogil
    cdef clear(self)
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
    if storage.pointers64:
        return (<const int64_t*> storage.pointers)[line]
    return (<const int32_t*> storage.pointers)[line]


cdef inline Line line_at(const Storage* storage, Index number) noexcept nogil:
    cdef Line line
    cdef Index start = start_of(storage, number)
    line.kind = storage.kind
    line.length = start_of(storage, number + 1) - start
    line.values = storage.values
    if not storage.equal_values:
        line.values = storage.values + start * (4 if line.kind & SINGLE else 8)
    line.indices = NULL
    line.lookahead = 0
    if not line.kind & DENSE:
        line.indices = storage.indices + start * (8 if line.kind & INDEX64 else 4)
    return line


cdef inline Line chosen_line(MajorAxisJob job, Index item) noexcept nogil:
    return line_at(&job.storage, job.chosen[item] if job.chosen else item)


cdef inline Line line_segment(Line line, Segment segment) noexcept nogil:
    line.values = <char*> line.values + segment.start * (4 if line.kind & SINGLE else 8)
    if not line.kind & DENSE:
        line.indices = <char*> line.indices + segment.start * (8 if line.kind & INDEX64 else 4)
    line.length = segment.length
    return line


cdef inline Line prefetching_line(MajorAxisJob job, Index item, Index cached) noexcept nogil:
    """A chosen line. It prefetches if it is wider than `cached` and all lines are taken in turn."""
    cdef Line line = chosen_line(job, item)
    if job.storage.width > cached and not job.chosen:
        line.lookahead = job.storage.entries - start_of(&job.storage, item)
    return line


cdef inline int queue_segments(
    MajorAxisJob job, Index* first, Index last, QueuedSegment* queue
) noexcept nogil:
    """Queue the next few lines' segments in the current row block, and move `first` past them.

    Each starts with a cache miss. Prefetched together, the misses overlap. Returns their number.
    """
    cdef Storage storage = job.storage
    cdef const Index* chosen = job.chosen
    cdef RowBlock block = job.row_block
    cdef Index number, item = first[0]
    cdef int count = 0
    cdef Segment s
    while item < last and count < QUEUE_LENGTH:
        number = chosen[item] if chosen else item
        s = segment_of(block, start_of(&storage, number + 1) - start_of(&storage, number))
        if s.length:
            queue[count] = QueuedSegment(line_segment(line_at(&storage, number), s), item)
            prefetch_start(queue[count].line.values, 256)
            prefetch_start(queue[count].line.indices, 128)
            count += 1
        item += 1
    first[0] = item
    return count


# Entry by entry, for loops that are not worth a copy for each pair of types. The tests on `kind`
# do not change within a loop, and compilers lift them out of it.
cdef inline double value_at(Line line, Index entry) noexcept nogil:
    if line.kind & SINGLE:
        return (<const float*> line.values)[entry]
    return (<const double*> line.values)[entry]


cdef inline Index index_at(Line line, Index entry) noexcept nogil:
    if line.kind & DENSE:
        return entry
    if line.kind & INDEX64:
        return (<const int64_t*> line.indices)[entry]
    return (<const int32_t*> line.indices)[entry]


cdef inline Index entries_before(Line line, Index index) noexcept nogil:
    """How many of a sorted line's entries have a smaller index."""
    cdef Index low = 0, high = line.length
    while low < high:
        if index_at(line, (low + high) // 2) < index:
            low = (low + high) // 2 + 1
        else:
            high = (low + high) // 2
    return low


cdef inline double line_dot(Line x, const double* vector) noexcept nogil:
    """x @ vector"""
    if not x.kind & DENSE:
        return sparse_dot(x, vector)
    if x.kind == DENSE:
        return dot_dd(x.length, <double*> x.values, vector)
    return dot_fd(x.length, <float*> x.values, vector)


cdef inline double line_abs_dot(Line x, const double* vector) noexcept nogil:
    """abs(x) @ vector"""
    if not x.kind & DENSE:
        return sparse_dot_abs(x, vector)
    if x.kind == DENSE:
        return dot_abs_dd(x.length, <double*> x.values, vector)
    return dot_abs_fd(x.length, <float*> x.values, vector)


cdef inline void dots_in_fours(
    MajorAxisJob job, Index first, Index last, const double* vector, bint absolute, double* dots,
    double* norms,
) noexcept nogil:
    """The products of chosen dense lines with a vector, and their L1 norms unless that is NULL.

    If `absolute`, the products are with the lines' absolute values.
    """
    cdef const void* lines[4]
    cdef double found[2][4]
    cdef Index k
    while first < last:
        for k in range(4):
            lines[k] = chosen_line(job, min(first + k, last - 1)).values
        if absolute:
            (four_dots_abs_f if job.storage.kind & SINGLE else four_dots_abs_d)(
                job.storage.width, lines, vector, found[0], found[1]
            )
        else:
            (four_dots_f if job.storage.kind & SINGLE else four_dots_d)(
                job.storage.width, lines, vector, found[0], found[1]
            )
        for k in range(min(4, last - first)):
            dots[first + k] = found[0][k]
            if norms:
                norms[first + k] = found[1][k]
        first += 4


cdef inline double refined_mean(
    Line x, const double* weights, double total, double mean
) noexcept nogil:
    """The weighted mean of a nearly constant line, without the rounding error of its long sum."""
    cdef double excess = 0
    cdef Index entry
    for entry in range(x.length):
        if weights[index_at(x, entry)] != 0:
            excess += weights[index_at(x, entry)] * (value_at(x, entry) - mean)
    return mean + excess / total


cdef inline void line_add(Line x, double factor, double* out) noexcept nogil:
    """out += factor * x"""
    if not x.kind & DENSE:
        sparse_add(x, factor, out)
    elif x.kind == DENSE:
        axpy_dd(x.length, factor, <double*> x.values, out)
    else:
        axpy_fd(x.length, factor, <float*> x.values, out)


cdef inline void line_abs_add(Line x, double factor, double* out) noexcept nogil:
    """out += factor * abs(x)"""
    if not x.kind & DENSE:
        sparse_add_abs(x, factor, out)
    elif x.kind == DENSE:
        axpy_abs_dd(x.length, factor, <double*> x.values, out)
    else:
        axpy_abs_fd(x.length, factor, <float*> x.values, out)
