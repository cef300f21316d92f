cimport cython

from spl1._kernels.runtime.threads cimport Index


cdef struct GroupTerm:
    # A group of `size` coefficients costs radius * norm(w) + l1 * abs(w).sum() + ridge * w @ w / 2.
    Index size
    double radius
    double l1
    double ridge
    bint linf  # whether the norm is the largest magnitude, or the Euclidean one
    const double* lower  # NULL, like upper, for no bounds
    const double* upper


@cython.final
cdef class GroupKernel:
    cdef bint linf
    cdef double l1
    cdef const double[::1] radii, ridges
    cdef const double[::1] lower, upper  # in the order of `members`, or None
    cdef Index[::1] starts, members  # group g has members[starts[g]:starts[g + 1]], which rise
    cdef Index largest  # the size of the largest group
    cdef GroupTerm term_at(self, Index group) noexcept nogil
    cdef void gather(self, Index group, const double* values, double* out) noexcept nogil
    cdef void scatter(self, Index group, const double* values, double* out) noexcept nogil


cdef double group_change(GroupTerm term, const double* old, const double* new) noexcept nogil
cdef double dual_norm(GroupTerm term, const double* slope) noexcept nogil
cdef void group_minimiser(
    GroupTerm term, const double* w, const double* slope, double* curvature, double* out
) noexcept nogil
