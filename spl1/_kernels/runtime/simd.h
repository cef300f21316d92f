/* The innermost loops over contiguous memory, written so that compilers vectorise them.
 *
 * Sums run in LANES independent accumulators: that fixes the order of the additions in the source,
 * so no fast-math flag is needed.
 */
#ifndef SPL1_SIMD_H
#define SPL1_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "runtime/compiler.h"

#define LANES 16

/* Run the statements for each i in the whole blocks of LANES below n, with lane = i % LANES. */
#define WHOLE_LANES(n, ...)                                       \
    for (int64_t block = 0; block + LANES <= (n); block += LANES) \
        SIMD for (int lane = 0; lane < LANES; lane++) {           \
            const int64_t i = block + lane;                       \
            __VA_ARGS__;                                          \
        }

/* The same for each i < n. */
#define EACH_LANE(n, ...)                                \
    do {                                                 \
        WHOLE_LANES(n, __VA_ARGS__)                      \
        for (int lane = 0; lane < (n) % LANES; lane++) { \
            const int64_t i = (n) - (n) % LANES + lane;  \
            __VA_ARGS__;                                 \
        }                                                \
    } while (0)

/* LANE_MASKS + count keeps the last `count` lanes. */
static const float LANE_MASKS[2 * LANES] = {[LANES] = 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};

/* Pairwise, so that a short column does not wait for a chain of additions. It spoils the lanes. */
#define DEFINE_LANE_SUM(name, T)                                    \
    INLINE double name(T *lanes) {                                  \
        SIMD for (int k = 0; k < 8; k++) lanes[k] += lanes[k + 8];  \
        SIMD for (int k = 0; k < 4; k++) lanes[k] += lanes[k + 4];  \
        return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);       \
    }
DEFINE_LANE_SUM(lane_sum_f, float)
DEFINE_LANE_SUM(lane_sum_d, double)

/* Products are compiled for x and for abs(x): their macros apply F, this or fabs, to each entry. */
#define IDENTITY(x) (x)

/* A suffix names the types of x and y: f is float and d is double. */
#define DEFINE_PAIR(suffix, X, F)                                                                 \
    /* F(x) @ y */                                                                                \
    VECTORISED(double, dot_##suffix, (int64_t n, const X *x, const double *y), (n, x, y)) {       \
        double sum[LANES] = {0};                                                                  \
        EACH_LANE(n, sum[lane] += F(x[i]) * y[i]);                                                \
        return lane_sum_d(sum);                                                                   \
    }                                                                                             \
    /* y += a * F(x) */                                                                           \
    VECTORISED(void, axpy_##suffix, (int64_t n, double a, const X *x, double *y), (n, a, x, y)) { \
        EACH_LANE(n, y[i] += a * F(x[i]));                                                        \
    }
DEFINE_PAIR(fd, float, IDENTITY)
DEFINE_PAIR(dd, double, IDENTITY)
DEFINE_PAIR(abs_fd, float, fabs)
DEFINE_PAIR(abs_dd, double, fabs)

/* In float32, columns are often short and in the cache. So the entries that are left over get whole
 * lanes under a mask, and two sets of sums hide the time that an addition takes. */
VECTORISED(double, dot_ff, (int64_t n, const float *x, const float *y), (n, x, y)) {
    float sum[LANES] = {0}, other[LANES] = {0};
    if (n < LANES) {
        for (int i = 0; i < n; i++) sum[0] += x[i] * y[i];
        return sum[0];
    }
    for (; n > 2 * LANES; n -= 2 * LANES, x += 2 * LANES, y += 2 * LANES)
        WHOLE_LANES(LANES, sum[i] += x[i] * y[i]; other[i] += x[LANES + i] * y[LANES + i]);
    if (n > LANES) WHOLE_LANES(LANES, sum[i] += x[i] * y[i]);
    const float *mask = LANE_MASKS + (n > LANES ? n - LANES : n);
    WHOLE_LANES(LANES, sum[i] += other[i] + mask[i] * x[n - LANES + i] * y[n - LANES + i]);
    return lane_sum_f(sum);
}

VECTORISED(void, axpy_ff, (int64_t n, float a, const float *x, float *y), (n, a, x, y)) {
    SIMD for (int64_t i = 0; i < n; i++) y[i] += a * x[i];
}

#define DEFINE_FOUR_DOTS(suffix, X, F)                                                      \
    /* dots[c] = F(x[c]) @ y and norms[c] = abs(x[c]).sum() for c < 4. Memory delivers four \
     * streams at once a third faster than one. */                                          \
    VECTORISED(void, four_dots_##suffix,                                                    \
               (int64_t n, const void **x, const double *y, double *dots, double *norms),   \
               (n, x, y, dots, norms)) {                                                    \
        double sum[4][4] = {{0}}, size[4][4] = {{0}};                                       \
        int64_t i = 0;                                                                      \
        for (; i + 4 <= n; i += 4) {                                                        \
            for (int c = 0; c < 4; c++) {                                                   \
                SIMD for (int k = 0; k < 4; k++) {                                          \
                    const double value = ((const X *)x[c])[i + k];                          \
                    sum[c][k] += F(value) * y[i + k];                                       \
                    size[c][k] += fabs(value);                                              \
                }                                                                           \
            }                                                                               \
        }                                                                                   \
        for (int c = 0; c < 4; c++) {                                                       \
            dots[c] = (sum[c][0] + sum[c][2]) + (sum[c][1] + sum[c][3]);                    \
            norms[c] = (size[c][0] + size[c][2]) + (size[c][1] + size[c][3]);               \
            for (int64_t rest = i; rest < n; rest++) {                                      \
                dots[c] += F(((const X *)x[c])[rest]) * y[rest];                            \
                norms[c] += fabs(((const X *)x[c])[rest]);                                  \
            }                                                                               \
        }                                                                                   \
    }
DEFINE_FOUR_DOTS(f, float, IDENTITY)
DEFINE_FOUR_DOTS(d, double, IDENTITY)
DEFINE_FOUR_DOTS(abs_f, float, fabs)
DEFINE_FOUR_DOTS(abs_d, double, fabs)

#define DEFINE_DENSE_LOOPS(suffix, X)                                                         \
    /* y += a * x; norms += abs(x) */                                                         \
    VECTORISED(void, axpy_and_norms_##suffix,                                                 \
               (int64_t n, double a, const X *x, double *y, double *norms),                   \
               (n, a, x, y, norms)) {                                                         \
        EACH_LANE(n, y[i] += a * x[i];                                                        \
                  norms[i] += fabs((double)x[i]));                                            \
    }                                                                                         \
    /* out = (x - mean) * factor * sqrt_weights, rounded to float; returns out @ out */       \
    VECTORISED(double, centre_##suffix,                                                       \
               (int64_t n, const X *x, double mean, double factor, const float *sqrt_weights, \
                float *out),                                                                  \
               (n, x, mean, factor, sqrt_weights, out)) {                                     \
        double sum[LANES] = {0};                                                              \
        EACH_LANE(n, double a = (x[i] - mean) * factor * sqrt_weights[i];                     \
                  a = sqrt_weights[i] > 0 ? a : 0; /* even if the product overflowed */       \
                  out[i] = (float)a;                                                          \
                  sum[lane] += a * a);                                                        \
        return lane_sum_d(sum);                                                               \
    }
DEFINE_DENSE_LOOPS(f, float)
DEFINE_DENSE_LOOPS(d, double)

/* abs(x - y).max(), and size = abs(x).max() */
VECTORISED(double, distance_and_size,
           (int64_t n, const double *x, const double *y, double *size), (n, x, y, size)) {
    double apart[LANES] = {0}, large[LANES] = {0}, distance = 0;
    EACH_LANE(n, double a = fabs(x[i] - y[i]);
              double b = fabs(x[i]);
              apart[lane] = a > apart[lane] ? a : apart[lane];
              large[lane] = b > large[lane] ? b : large[lane]);
    *size = 0;
    for (int lane = 0; lane < LANES; lane++) {
        distance = fmax(distance, apart[lane]);
        *size = fmax(*size, large[lane]);
    }
    return distance;
}

/* (abs(x - y) > share * (x + y)).sum() */
VECTORISED(double, count_apart, (int64_t n, const double *x, const double *y, double share),
           (n, x, y, share)) {
    double sum[LANES] = {0};
    EACH_LANE(n, sum[lane] += fabs(x[i] - y[i]) > share * (x[i] + y[i]) ? 1. : 0.);
    return lane_sum_d(sum);
}

/* y *= pairs[:, 0]; mean_component += y @ pairs[:, 1]; returns y @ y */
VECTORISED(double, reweight_dense,
           (int64_t n, const float *pairs, float *y, double *mean_component),
           (n, pairs, y, mean_component)) {
    double squares[LANES] = {0}, sums[LANES] = {0};
    EACH_LANE(n, y[i] *= pairs[2 * i];
              double a = y[i];
              squares[lane] += a * a;
              sums[lane] += a * pairs[2 * i + 1]);
    *mean_component += lane_sum_d(sums);
    return lane_sum_d(squares);
}

/* out = sqrt(factor * x), or zero where factor * x is below the floor */
VECTORISED(void, square_roots,
           (int64_t n, const double *x, double factor, double floor, float *out),
           (n, x, factor, floor, out)) {
    EACH_LANE(n, double share = factor * x[i];
              out[i] = sqrtf((float)(share > floor ? share : 0)));
}

/* out = factor * x / roots, or zero where those are; returns out @ roots */
VECTORISED(double, divide_by_roots,
           (int64_t n, const double *x, double factor, const float *roots, float *out),
           (n, x, factor, roots, out)) {
    double sum[LANES] = {0};
    EACH_LANE(n, const float share = roots[i] > 0 ? (float)(factor * x[i]) : 0;
              out[i] = share / (roots[i] > 0 ? roots[i] : 1);
              sum[lane] += share);
    return lane_sum_d(sum);
}

/* ((x - a * y) ** 2).sum(), in double */
VECTORISED(double, squared_distance, (int64_t n, const float *x, double a, const float *y),
           (n, x, a, y)) {
    double sum[LANES] = {0};
    EACH_LANE(n, double difference = x[i] - a * y[i];
              sum[lane] += difference * difference);
    return lane_sum_d(sum);
}

/* Fold another thread's change into `merged`, and return how far the two changes overlap:
 * (merged - base) @ (other - base), before merged += other - base. */
VECTORISED(double, merge_change,
           (int64_t n, const float *base, const float *other, float *merged),
           (n, base, other, merged)) {
    float sum[LANES] = {0};
    EACH_LANE(n, float change = other[i] - base[i];
              sum[lane] += (merged[i] - base[i]) * change;
              merged[i] += change);
    return lane_sum_f(sum);
}

#endif
