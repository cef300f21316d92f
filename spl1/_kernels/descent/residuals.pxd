from spl1._kernels.descent.weighted_columns cimport WeightedColumns
from spl1._kernels.runtime.threads cimport Index


cdef class Residual:
    cdef readonly object diagonal
    cdef Index outputs, count
    cdef void products(self, Index column, double* out, Index stride) noexcept nogil
    cdef double add(self, Index column, const double* step, Index stride) noexcept nogil
    cdef double settle(self, bint forced) noexcept nogil
    cdef double finish(self) except? -1


cdef class ProductResidual(Residual):
    cdef object matvec
    cdef double[::1] kept


cdef class GramResidual(ProductResidual):
    cdef const double[:, ::1] gram


cdef class ColumnResidual(Residual):
    cdef readonly WeightedColumns design
    cdef float[::1] u
    cdef float* entries  # u's, unless this residual stands for a thread's copy
    cdef double mean_component, unit
