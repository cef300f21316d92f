from libc.stdint cimport int64_t


cdef extern from "runtime/simd.h" nogil:
    bint has_avx2()
    bint has_avx512()
    double dot_ff(int64_t n, const float* x, const float* y)
    double dot_fd(int64_t n, const float* x, const double* y)
    double dot_dd(int64_t n, const double* x, const double* y)
    void axpy_ff(int64_t n, float a, const float* x, float* y)
    void axpy_fd(int64_t n, double a, const float* x, double* y)
    void axpy_dd(int64_t n, double a, const double* x, double* y)
    void four_dots_f(int64_t n, const void** x, const double* y, double* dots, double* norms)
    void four_dots_d(int64_t n, const void** x, const double* y, double* dots, double* norms)
    double dot_abs_fd(int64_t n, const float* x, const double* y)
    double dot_abs_dd(int64_t n, const double* x, const double* y)
    void axpy_abs_fd(int64_t n, double a, const float* x, double* y)
    void axpy_abs_dd(int64_t n, double a, const double* x, double* y)
    void four_dots_abs_f(int64_t n, const void** x, const double* y, double* dots, double* norms)
    void four_dots_abs_d(int64_t n, const void** x, const double* y, double* dots, double* norms)
    void axpy_and_norms_f(int64_t n, double a, const float* x, double* y, double* norms)
    void axpy_and_norms_d(int64_t n, double a, const double* x, double* y, double* norms)
    double centre_f(
        int64_t n, const float* x, double mean, double factor, const float* sqrt_weights, float* out
    )
    double centre_d(
        int64_t n, const double* x, double mean, double factor, const float* sqrt_weights,
        float* out,
    )
    double distance_and_size(int64_t n, const double* x, const double* y, double* size)
    double merge_change(int64_t n, const float* base, const float* other, float* merged)
    double squared_distance(int64_t n, const float* x, double a, const float* y)
    double count_apart(int64_t n, const double* x, const double* y, double share)
    void square_roots(int64_t n, const double* x, double factor, double floor, float* out)
    double divide_by_roots(
        int64_t n, const double* x, double factor, const float* roots, float* out
    )
    double reweight_dense(int64_t n, const float* pairs, float* y, double* mean_component)
