/* The loops over rows of coordinate_newton.pyx, in float32. */
#ifndef SPL1_COORDINATE_NEWTON_H
#define SPL1_COORDINATE_NEWTON_H

#include "losses/elementary.h"

/* Sums over a column a, of the rows' weighted first and second derivatives r and c. */
typedef struct { double r, a_r, c, a_c, a_a_c; } ColumnSums;

/* Float32 sums over this many entries keep six digits. */
#define RUN (64 * LANES)
/* So many entries go through three short loops, which keep the processor busier than one long
 * chain of dependent operations. */
#define STAGE (8 * LANES)
/* Larger margins count as this one, which keeps products clear of slow subnormal numbers. */
#define LARGEST_MARGIN 30

/* For at least LANES entries. The last lanes overlap those before, with a mask on their weights. */
INLINE ColumnSums sums_of(const int logistic, int64_t length, const float *a, const uint32_t *rows,
                          const float *z, const float *weight, float shift, float step) {
    ColumnSums sums = {0};
    float entries[STAGE], moved[STAGE], weights[STAGE];
    for (int64_t e = 0; e < length;) {
        float r[LANES] = {0}, a_r[LANES] = {0}, c[LANES] = {0}, a_c[LANES] = {0}, a_a_c[LANES] = {0};
        for (const int64_t end = e + RUN < length ? e + RUN : length; e < end;) {
            int count = 0;
            for (; count < STAGE && e < end; count += LANES, e += LANES) {
                const int64_t at = e + LANES < length ? e : length - LANES;
                SIMD for (int lane = 0; lane < LANES; lane++) {
                    const int64_t row = rows ? rows[at + lane] : at + lane;
                    entries[count + lane] = a[at + lane];
                    weights[count + lane] = weight[row] * LANE_MASKS[LANES - (e - at) + lane];
                    moved[count + lane] = z[row] + (shift + step * a[at + lane]);
                }
            }
            if (logistic) /* the odds of the right label */
                WHOLE_LANES(count,
                    moved[i] = exp_clipped(moved[i] * copysignf(1, weights[i]), LARGEST_MARGIN));
            WHOLE_LANES(count,
                const float wrong = 1 / (1 + moved[i]);
                const float first = logistic ? -weights[i] * wrong : weights[i] * moved[i];
                const float second = logistic ? fabsf(first) * (moved[i] * wrong) : weights[i];
                r[lane] += first;
                a_r[lane] += entries[i] * first;
                c[lane] += second;
                a_c[lane] += entries[i] * second;
                a_a_c[lane] += entries[i] * (entries[i] * second));
        }
        sums.r += lane_sum_f(r);
        sums.a_r += lane_sum_f(a_r);
        sums.c += lane_sum_f(c);
        sums.a_c += lane_sum_f(a_c);
        sums.a_a_c += lane_sum_f(a_a_c);
    }
    return sums;
}

/* The sums at the predictions z + shift + step * a. `rows` is NULL for a dense column.
 *
 * The logistic loss takes each row's label from the sign of its weight. The squared loss takes z
 * to be the residual. */
VECTORISED(ColumnSums, column_sums,
           (int logistic, int64_t length, const float *a, const uint32_t *rows, const float *z,
            const float *weight, float shift, float step),
           (logistic, length, a, rows, z, weight, shift, step)) {
    float padded[3][LANES];
    if (length < LANES) {
        memset(padded, 0, sizeof padded);
        for (int e = 0; e < length; e++) {
            padded[0][e] = a[e];
            padded[1][e] = z[rows ? rows[e] : e];
            padded[2][e] = weight[rows ? rows[e] : e];
        }
        length = LANES, a = padded[0], rows = NULL, z = padded[1], weight = padded[2];
    }
    if (logistic && rows) return sums_of(1, length, a, rows, z, weight, shift, step);
    if (logistic) return sums_of(1, length, a, NULL, z, weight, shift, step);
    if (rows) return sums_of(0, length, a, rows, z, weight, shift, step);
    return sums_of(0, length, a, NULL, z, weight, shift, step);
}

/* abs(a).max() */
VECTORISED(float, peak_of, (int64_t n, const float *a), (n, a)) {
    float peak = 0;
    SIMD_REDUCTION(max : peak) for (int64_t i = 0; i < n; i++)
        peak = fabsf(a[i]) > peak ? fabsf(a[i]) : peak;
    return peak;
}

/* The multinomial loss. A class's exponential is exp(z - top), where top is the row's largest z. */

#define LARGEST_EXPONENT 60
#define EACH_ROW(n) SIMD for (int64_t i = 0; i < (n); i++)

VECTORISED(void, raise_to, (int64_t n, const float *z, float *top), (n, z, top)) {
    EACH_ROW(n) top[i] = top[i] > z[i] ? top[i] : z[i];
}

/* out = sum + the class's exponential */
VECTORISED(void, add_exponential,
           (int64_t n, const float *z, const float *top, const float *sum, float *out),
           (n, z, top, sum, out)) {
    EACH_ROW(n) out[i] = sum[i] + exp_clipped(z[i] - top[i], LARGEST_EXPONENT);
}

/* Turn a class's z into its log odds, given the summed exponentials of the classes `before` and
 * `after` it. What was taken off z is written over `after`. */
VECTORISED(void, to_log_odds,
           (int64_t n, const float *top, const float *before, float *after, float *z),
           (n, top, before, after, z)) {
    EACH_ROW(n) {
        after[i] = top[i] + log_single(before[i] + after[i]);
        z[i] -= after[i];
    }
}

/* Undo that, add a shift, and write the class's new exponential over what was `taken`. */
VECTORISED(void, from_log_odds, (int64_t n, const float *top, float *taken, float shift, float *z),
           (n, top, taken, shift, z)) {
    EACH_ROW(n) {
        z[i] += shift + taken[i];
        taken[i] = exp_clipped(z[i] - top[i], LARGEST_EXPONENT);
    }
}

#endif
