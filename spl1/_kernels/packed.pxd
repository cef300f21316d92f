from libc.stdint cimport uint32_t

from .simd cimport axpy_ff, dot_ff
from .threads cimport Index


cdef struct Column:
    # scale * (a - along * root) is the column of X, centred and multiplied by the square root of
    # each row's curvature; `a` is the stored vector and `root` the pack's unit vector.
    float* values
    uint32_t* rows  # NULL if every row is stored
    Index length
    double scale
    double along
    double curvature  # the squared norm of that product: the Hessian's diagonal
    double typical  # the mean size of X's stored entries in a sparse column; zero in a dense one


cdef class PackedColumns:
    cdef readonly object table
    cdef readonly object root
    cdef readonly object memory  # keeps the entries alive
    cdef readonly double work
    cdef Column* columns
    cdef Index count
    cdef Index n_rows


cdef inline double column_work(const Column* column) noexcept nogil:
    """The time that a product with the column takes, in sparse entries."""
    return 12 + (column.length if column.rows else column.length / 6)


cdef inline double column_dot(const Column* column, const float* vector) noexcept nogil:
    """a @ vector"""
    cdef const float* values = column.values
    cdef const uint32_t* rows = column.rows
    cdef Index e = 0, length = column.length
    cdef float a = 0, b = 0, c = 0, d = 0
    if not rows:
        return dot_ff(length, values, vector)
    while e + 4 <= length:
        a += values[e] * vector[rows[e]]
        b += values[e + 1] * vector[rows[e + 1]]
        c += values[e + 2] * vector[rows[e + 2]]
        d += values[e + 3] * vector[rows[e + 3]]
        e += 4
    while e < length:
        a += values[e] * vector[rows[e]]
        e += 1
    return (a + b) + (c + d)


cdef inline void column_add(const Column* column, float factor, float* out) noexcept nogil:
    """out += factor * a"""
    cdef const float* values = column.values
    cdef const uint32_t* rows = column.rows
    cdef Index e = 0, length = column.length
    cdef float a, b, c, d
    cdef size_t i, j, k, m
    if not rows:
        axpy_ff(length, factor, values, out)
        return
    while e + 4 <= length:  # a column's rows differ, so four loads may precede four stores
        i, j, k, m = rows[e], rows[e + 1], rows[e + 2], rows[e + 3]
        a, b = out[i] + factor * values[e], out[j] + factor * values[e + 1]
        c, d = out[k] + factor * values[e + 2], out[m] + factor * values[e + 3]
        out[i], out[j], out[k], out[m] = a, b, c, d
        e += 4
    while e < length:
        out[rows[e]] += factor * values[e]
        e += 1


cdef inline void split_columns(
    const Column* columns, const Index* order, Index count, double total, Index* cuts, int parts
) noexcept nogil:
    """Cut columns[order[:count]], whose work is `total`, into equal runs. NULL is 0, 1, 2..."""
    cdef Index place = 0
    cdef double work = 0
    cdef int part
    for part in range(parts):
        while place < count and work * parts < total * part:
            work += column_work(columns + (order[place] if order else place))
            place += 1
        cuts[part] = place
    cuts[parts] = count
