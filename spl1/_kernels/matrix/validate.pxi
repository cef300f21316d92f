# A part of major_axis.pyx: the first pass over a matrix. It checks every entry, and gets X'v and
# the columns' norms on the way.
#
# A NaN or an infinity shows in its column's norm. An index is checked before it is used.

from spl1._kernels.runtime.simd cimport axpy_and_norms_d, axpy_and_norms_f
from spl1._kernels.runtime.threads cimport MAX_PARTS


cdef extern from "matrix/validate.h" nogil:
    bint validate_column(Line x, Index width, const double* vector, double* dot, double* norm)
    bint validate_row(Line x, Index width, double factor, double* pairs)


cdef class ValidationJob(MajorAxisJob):
    cdef const double* vector
    cdef bint invalid[MAX_PARTS]

    cdef bint found_invalid(self) noexcept:
        return any([self.invalid[part] for part in range(self.split.parts)])


cdef class ColumnValidation(ValidationJob):
    cdef double* products
    cdef double* norms

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index j, n = self.storage.width
        cdef bint valid = True
        if self.storage.kind & DENSE:
            dots_in_fours(self, first, last, self.vector, False, self.products, self.norms)
            return
        for j in range(first, last):
            valid &= validate_column(
                chosen_line(self, j), n, self.vector, self.products + j, self.norms + j
            )
        self.invalid[part] |= not valid


def validate_columns(MajorAxisView columns, const double[::1] vector):
    """X'v and abs(X).sum(axis=0), or None unless each column's indices increase within range."""
    cdef ColumnValidation job = ColumnValidation(columns)
    products = np.zeros(job.count)
    norms = np.zeros(job.count)
    cdef double[::1] product_view = products, norm_view = norms
    if job.count:
        job.vector = &vector[0] if vector.shape[0] else NULL
        job.products = &product_view[0]
        job.norms = &norm_view[0]
        job.cut(accumulates=False)
        job.execute(&job.split)
    return None if job.found_invalid() else (products, norms)


cdef class SortingCheck(ValidationJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item, entry
        cdef Line line
        cdef bint falls = False
        for item in range(first, last):
            line = chosen_line(self, item)
            for entry in range(1, line.length):
                falls |= index_at(line, entry) < index_at(line, entry - 1)
        self.invalid[part] |= falls


cdef class RowValidation(ValidationJob):
    cdef Accumulator sums

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef double* out = self.sums.of(part)
        cdef Index i, p = self.storage.width
        cdef Line x
        cdef double v
        cdef bint valid = True
        for i in range(first, last):
            x = prefetching_line(self, i, CACHED_UPDATES // 2)
            v = self.vector[i]
            if not x.kind & DENSE:
                valid &= validate_row(x, p, v, out)
            elif x.kind == DENSE:
                axpy_and_norms_d(p, v, <double*> x.values, out, out + p)
            else:
                axpy_and_norms_f(p, v, <float*> x.values, out, out + p)
        self.invalid[part] |= not valid


def validate_rows(MajorAxisView rows, const double[::1] vector):
    """X'v and abs(X).sum(axis=0), or None unless every index is in range."""
    cdef RowValidation job = RowValidation(rows)
    cdef Index width = rows.storage.width
    if not job.count or not width:
        return None if rows.entries else (np.zeros(width), np.zeros(width))
    job.cut(accumulates=True)
    job.vector = &vector[0]
    job.sums = Accumulator(job.split.parts, 2 * width)
    job.execute(&job.split)
    if job.found_invalid():
        return None
    sums = job.sums.total()
    return (sums[:width], sums[width:]) if rows.storage.kind & DENSE else (sums[::2], sums[1::2])
