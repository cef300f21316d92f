/* One column against a float32 table of rows by outputs. `width` is a multiple of WIDTH, and `rows`
 * is NULL for a dense column. */
#ifndef SPL1_RESIDUALS_H
#define SPL1_RESIDUALS_H

#include "runtime/simd.h"

INLINE Floats load(const float *from) { Floats x; memcpy(&x, from, sizeof x); return x; }
INLINE void store(float *to, Floats x) { memcpy(to, &x, sizeof x); }

INLINE float sum_of(Floats vector) {
    float x[8] = {0};
    store(x, vector);
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

#define ROW_OF(table, e) ((table) + (rows ? rows[e] : (e)) * width)

/* The sums of `count` vectors of outputs stay in registers. */
INLINE void some_products(const int count, int64_t length, const float *a, const uint32_t *rows,
                          const float *table, int64_t width, int squared, float *out) {
    Floats sums[4] = {0};
    for (int64_t e = 0; e < length; e++) {
        const float value = squared ? a[e] * a[e] : a[e];
        for (int k = 0; k < count; k++) sums[k] += value * load(ROW_OF(table, e) + k * WIDTH);
    }
    for (int k = 0; k < count; k++) store(out + k * WIDTH, sums[k]);
}

/* out = a @ table, or a**2 @ table */
VECTORISED(void, table_product,
           (int64_t length, const float *a, const uint32_t *rows, const float *table, int64_t width,
            int squared, float *out),
           (length, a, rows, table, width, squared, out)) {
    for (int64_t k = 0; k < width; k += 4 * WIDTH) {
#define SOME(count) some_products(count, length, a, rows, table + k, width, squared, out + k)
        const int64_t left = (width - k) / WIDTH;
        left == 1 ? SOME(1) : left == 2 ? SOME(2) : left == 3 ? SOME(3) : SOME(4);
    }
}

/* Add a * D @ step to each row of the table, and return the sum of a**2 * step @ D @ step.
 *
 * A row's Hessian D is weight * diag(p), less weight * p p' if the outputs are `coupled` classes.
 * Without a table of p, D is the weight. */
VECTORISED(double, table_add,
           (int64_t length, const float *a, const uint32_t *rows, const float *weight,
            const float *p, int coupled, const float *step, float *table, int64_t width),
           (length, a, rows, weight, p, coupled, step, table, width)) {
    Floats form = {0};
    if (!p) {
        float squares = 0;
        for (int64_t e = 0; e < length; e++) {
            const float factor = a[e] * weight[rows ? rows[e] : e];
            float *row = ROW_OF(table, e);
            for (int64_t k = 0; k < width; k += WIDTH) store(row + k, load(row + k) + factor * load(step + k));
            squares += factor * a[e];
        }
        for (int64_t k = 0; k < width; k += WIDTH) form += load(step + k) * load(step + k);
        return (double)squares * sum_of(form);
    }
    for (int64_t e = 0; e < length; e++) {
        const float factor = a[e] * weight[rows ? rows[e] : e], *own = ROW_OF(p, e);
        float *row = ROW_OF(table, e);
        Floats terms = {0}, own_form = {0};
        for (int64_t k = 0; coupled && k < width; k += WIDTH) terms += load(own + k) * load(step + k);
        const float mean = sum_of(terms);
        for (int64_t k = 0; k < width; k += WIDTH) {
            const Floats centred = load(step + k) - mean, change = factor * load(own + k) * centred;
            store(row + k, load(row + k) + change);
            own_form += change * centred;
        }
        form += a[e] * own_form;
    }
    return sum_of(form);
}

#endif
