/* The loops over one sparse weighted column: `n` float values in distinct rows. */
#ifndef SPL1_WEIGHTED_COLUMNS_H
#define SPL1_WEIGHTED_COLUMNS_H

#include "matrix/sparse.h"

DEFINE_GATHER(packed, float, uint32_t, float, IDENTITY, NEAR_AHEAD)

/* Load a row block of u into the cache. The reads are far apart, because a cache may decline to
 * keep what it takes for a stream. */
INLINE void fetch_rows(int64_t n, const float *u) {
    const int64_t cache_line = 16, stride = 67 * cache_line;
    for (int64_t first = 0; first < stride; first += cache_line)
        for (int64_t i = first; i < n; i += stride) (void)((const volatile float *)u)[i];
}

/* out[rows] += factor * values. It goes backwards, as a gather has just cached the last rows. */
INLINE void scatter_packed(int64_t n, const float *values, const uint32_t *rows, float factor,
                           float *out) {
    if (n < UNROLL) {
        for (int64_t e = 0; e < n; e++) out[rows[e]] += factor * values[e];
        return;
    }
    for (; n > UNROLL; n -= UNROLL)
        for (int k = 1; k <= UNROLL; k++) out[rows[n - k]] += factor * values[n - k];
    const float *mask = TAIL_MASKS + 2 * UNROLL - n;
    for (int k = 0; k < UNROLL; k++) out[rows[k]] += factor * mask[k] * values[k];
}

/* The weight is applied before the factor, so that a row of weight zero cannot overflow. Lanes
 * would cost short columns too much, so here the compiler chooses the order of the sums. */
#define DEFINE_PACK(suffix, X, I)                                                            \
    INLINE double pack_##suffix(int64_t n, const X *values, const I *indices, double factor, \
                                const float *sqrt_weights, float *out, uint32_t *rows,       \
                                double *mean_component) {                                    \
        double squares = 0, sum = 0;                                                         \
        SIMD_REDUCTION(+ : squares, sum) for (int64_t e = 0; e < n; e++) {                   \
            const double weight = sqrt_weights[indices[e]], a = values[e] * weight * factor; \
            out[e] = (float)a;                                                               \
            squares += a * a;                                                                \
            sum += a * weight;                                                               \
        }                                                                                    \
        for (int64_t e = 0; (const void *)rows != indices && e < n; e++)                     \
            rows[e] = (uint32_t)indices[e];                                                  \
        *mean_component += sum;                                                              \
        return squares;                                                                      \
    }
FOR_ALL_TYPES(DEFINE_PACK)

/* rows = x.indices, unless they are the same memory; out = x.values * sqrt_weights[rows] * factor;
 * mean_component += out @ sqrt_weights[rows]; returns out @ out */
VECTORISED(double, pack_line,
           (Line x, double factor, const float *sqrt_weights, float *out, uint32_t *rows,
            double *mean_component),
           (x, factor, sqrt_weights, out, rows, mean_component)) {
    return BY_TYPE(x.kind, pack, x.length, x.values, x.indices, factor, sqrt_weights, out, rows,
                   mean_component);
}

/* values *= pairs[rows, 0]; mean_component += values @ pairs[rows, 1]; returns values @ values */
VECTORISED(double, reweight_sparse,
           (int64_t n, const uint32_t *rows, const float *pairs, float *values,
            double *mean_component),
           (n, rows, pairs, values, mean_component)) {
    double squares[UNROLL] = {0}, sums[UNROLL] = {0};
    int64_t e = 0;
    for (; e + UNROLL <= n; e += UNROLL) {
        float found[UNROLL][2];
        for (int k = 0; k < UNROLL; k++) memcpy(found[k], pairs + 2 * (size_t)rows[e + k], 8);
        SIMD for (int k = 0; k < UNROLL; k++) {
            values[e + k] *= found[k][0];
            const double a = values[e + k];
            squares[k] += a * a;
            sums[k] += a * found[k][1];
        }
    }
    double total = 0, sum = 0;
    for (int k = 0; k < UNROLL; k++) {
        total += squares[k];
        sum += sums[k];
    }
    for (; e < n; e++) {
        values[e] *= pairs[2 * (size_t)rows[e]];
        const double a = values[e];
        total += a * a;
        sum += a * pairs[2 * (size_t)rows[e] + 1];
    }
    *mean_component += sum;
    return total;
}

#endif
