"""The first pass over a matrix: check every entry, and get X'v and the columns' norms on the way.

A NaN or an infinity shows in its column's norm. An index is compared before it is used.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t

from .lines cimport (
    DENSE, SINGLE, WIDE, Accumulator, Line, Lines, LinesJob, chosen_line, index_t, value_t,
)
from .simd cimport axpy_and_norms_d, axpy_and_norms_f, dot_and_norm_d, dot_and_norm_f
from .threads cimport MAX_PARTS, Index

import numpy as np


cdef class SurveyJob(LinesJob):
    cdef const double* vector
    cdef bint faulty[MAX_PARTS]

    cdef bint found_fault(self) noexcept:
        return any([self.faulty[part] for part in range(self.split.parts)])


cdef inline bint survey_column(
    Index length, const value_t* values, const index_t* indices, Index width,
    const double* vector, double* product, double* norm,
) noexcept nogil:
    cdef double even = 0, odd = 0, size = 0
    cdef Index e = 0, before = -1, first, second
    while e + 2 <= length:
        first, second = indices[e], indices[e + 1]
        if first <= before or second <= first or second >= width:
            return False
        even += values[e] * vector[first]
        odd += values[e + 1] * vector[second]
        size += fabs(values[e]) + fabs(values[e + 1])
        before = second
        e += 2
    if e < length:
        if indices[e] <= before or indices[e] >= width:
            return False
        even += values[e] * vector[indices[e]]
        size += fabs(values[e])
    product[0], norm[0] = even + odd, size
    return True


cdef class ColumnSurvey(SurveyJob):
    cdef double* products
    cdef double* norms

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index j, n = self.storage.width
        cdef Line x
        cdef bint sound = True
        cdef const double* v = self.vector
        cdef double* product
        cdef double* norm
        for j in range(first, last):
            x, product, norm = chosen_line(self, j), self.products + j, self.norms + j
            if x.kind == 0:
                sound &= survey_column(
                    x.length, <double*> x.values, <int32_t*> x.indices, n, v, product, norm)
            elif x.kind == SINGLE:
                sound &= survey_column(
                    x.length, <float*> x.values, <int32_t*> x.indices, n, v, product, norm)
            elif x.kind == WIDE:
                sound &= survey_column(
                    x.length, <double*> x.values, <int64_t*> x.indices, n, v, product, norm)
            elif x.kind == SINGLE | WIDE:
                sound &= survey_column(
                    x.length, <float*> x.values, <int64_t*> x.indices, n, v, product, norm)
            elif x.kind == DENSE:
                product[0] = dot_and_norm_d(n, <double*> x.values, v, norm)
            else:
                product[0] = dot_and_norm_f(n, <float*> x.values, v, norm)
        self.faulty[part] |= not sound


def survey_columns(Lines columns, const double[::1] vector):
    """X'v and abs(X).sum(axis=0), or None unless each column's indices rise and are in range."""
    cdef ColumnSurvey job = ColumnSurvey(columns)
    products, norms = np.zeros(job.count), np.zeros(job.count)
    cdef double[::1] product_view = products, norm_view = norms
    if job.count:
        job.vector = &vector[0] if vector.shape[0] else NULL
        job.products, job.norms = &product_view[0], &norm_view[0]
        job.cut(accumulates=False)
        job.execute(&job.split)
    return None if job.found_fault() else (products, norms)


cdef inline bint survey_row(
    Index length, const value_t* values, const index_t* indices, Index width, double factor,
    double* pairs,
) noexcept nogil:
    # A column's product and norm lie side by side, so that an entry touches one cache line.
    cdef Index e
    cdef double value
    cdef double* pair
    for e in range(length):
        if <uint64_t> indices[e] >= <uint64_t> width:
            return False
        value, pair = values[e], pairs + 2 * <Index> indices[e]
        pair[0], pair[1] = pair[0] + factor * value, pair[1] + fabs(value)
    return True


cdef class RowSurvey(SurveyJob):
    cdef Accumulator sums

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef double* out = self.sums.of(part)
        cdef Index i, p = self.storage.width
        cdef Line x
        cdef double v
        cdef bint sound = True
        for i in range(first, last):
            x, v = chosen_line(self, i), self.vector[i]
            if x.kind == 0:
                sound &= survey_row(x.length, <double*> x.values, <int32_t*> x.indices, p, v, out)
            elif x.kind == SINGLE:
                sound &= survey_row(x.length, <float*> x.values, <int32_t*> x.indices, p, v, out)
            elif x.kind == WIDE:
                sound &= survey_row(x.length, <double*> x.values, <int64_t*> x.indices, p, v, out)
            elif x.kind == SINGLE | WIDE:
                sound &= survey_row(x.length, <float*> x.values, <int64_t*> x.indices, p, v, out)
            elif x.kind == DENSE:
                axpy_and_norms_d(p, v, <double*> x.values, out, out + p)
            else:
                axpy_and_norms_f(p, v, <float*> x.values, out, out + p)
        self.faulty[part] |= not sound


def survey_rows(Lines rows, const double[::1] vector):
    """X'v and abs(X).sum(axis=0), or None unless every index is in range."""
    cdef RowSurvey job = RowSurvey(rows)
    cdef Index width = rows.storage.width
    if not job.count or not width:
        return None if rows.entries else (np.zeros(width), np.zeros(width))
    job.cut(accumulates=True)
    job.vector, job.sums = &vector[0], Accumulator(job.split.parts, 2 * width)
    job.execute(&job.split)
    if job.found_fault():
        return None
    sums = job.sums.total()
    return (sums[:width], sums[width:]) if rows.storage.kind & DENSE else (sums[::2], sums[1::2])
