from libc.stdint cimport uint32_t

from spl1._kernels.matrix.major_axis cimport Line, prefetch_start
from spl1._kernels.matrix.row_blocks cimport Segment
from spl1._kernels.runtime.simd cimport axpy_ff, dot_ff
from spl1._kernels.runtime.threads cimport Index


cdef extern from "descent/weighted_columns.h" nogil:
    float gather_packed(Index n, const float* values, const uint32_t* rows, const float* vector)
    void scatter_packed(Index n, const float* values, const uint32_t* rows, float a, float* out)
    void fetch_rows(Index n, const float* u)
    double pack_line(
        Line x, double factor, const float* sqrt_weights, float* out, uint32_t* rows,
        double* mean_component,
    )
    double reweight_sparse(
        Index n, const uint32_t* rows, const float* pairs, float* values, double* mean_component
    )


cdef struct Column:
    # The column of A is scale * (a - mean_component * sqrt_weights), where a is stored.
    float* values  # of a
    uint32_t* rows  # NULL if every row is stored
    Index length
    double scale
    double mean_component  # a @ sqrt_weights, or zero without centring
    double centre  # what was taken off X's entries before they were stored
    double curvature  # the squared norm of the column of A: the Hessian's diagonal
    double mean_abs_entry  # of X's stored entries in a sparse column; zero in a dense one


cdef class WeightedColumns:
    cdef readonly object table
    cdef readonly object sqrt_weights
    cdef readonly object memory  # keeps the entries alive
    cdef readonly double work
    cdef Column* columns
    cdef Index count
    cdef Index n_rows


cdef inline double column_work(const Column* column) noexcept nogil:
    """The time that a product with the column takes, in sparse entries."""
    return 24 + (column.length if column.rows else column.length / 4)


cdef inline double column_dot(const Column* column, Segment s, const float* vector) noexcept nogil:
    """a @ vector, over a segment of a's entries"""
    if column.rows:
        return gather_packed(s.length, column.values + s.start, column.rows + s.start, vector)
    return dot_ff(s.length, column.values + s.start, vector + s.start)


cdef inline void column_add(
    const Column* column, Segment s, float factor, float* out
) noexcept nogil:
    """out += factor * a, over a segment of a's entries"""
    if column.rows:
        scatter_packed(s.length, column.values + s.start, column.rows + s.start, factor, out)
    else:
        axpy_ff(s.length, factor, column.values + s.start, out + s.start)


cdef inline void prefetch_column(const Column* column, Segment s) noexcept nogil:
    """Prefetch a segment's first entries. Its own loop prefetches the rest."""
    cdef Index size = 4 * min(s.length + 15, 128)
    if column.rows:
        prefetch_start(column.values + s.start, size)
        prefetch_start(column.rows + s.start, size)


cdef inline Index first_entry_from(const Column* column, Index row) noexcept nogil:
    """How many of the column's entries lie before this row."""
    cdef Index low = 0, high = column.length
    if not column.rows:
        return min(row, high)
    while low < high:
        if column.rows[(low + high) // 2] < row:
            low = (low + high) // 2 + 1
        else:
            high = (low + high) // 2
    return low
