from spl1._kernels.runtime.threads cimport MAX_PARTS, Index, Job

cdef enum:
    SUMS = 3  # the most that a job adds up for each output


cdef struct Operand:
    double* values
    Index stride  # from one output to the next: zero for a vector that all outputs share


cdef class RowJob(Job):
    cdef Index rows, outputs
    cdef bint is_table
    cdef const double[::1] numbers  # a parameter for each output of a table
    cdef double number  # or the one parameter of a vector
    cdef double* sums  # of shape (parts, outputs, SUMS)
    cdef double vector_sums[MAX_PARTS * SUMS]

    cdef Operand operand(self, array) except *
    cdef void on_rows(self, Index k, Index first, Index count, double* sums) noexcept nogil
    cdef tuple totals(self, double cost)

    cdef inline double parameter(self, Index k) noexcept nogil:
        return self.numbers[k] if self.is_table else self.number


cdef inline double* at(Operand operand, Index k, Index row) noexcept nogil:
    return operand.values + k * operand.stride + row if operand.values else NULL
