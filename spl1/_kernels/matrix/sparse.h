/* The innermost loops over one sparse line: `n` values, with their indices into a dense vector.
 *
 * Gather instructions are no faster than single loads, so these need no AVX2 copies. If the vector
 * is in the cache, their time goes on instructions and branches. If not, it goes on waiting for
 * memory, unless they prefetch.
 */
#ifndef SPL1_SPARSE_H
#define SPL1_SPARSE_H

#include "runtime/simd.h"

enum { SINGLE = 1, INDEX64 = 2, DENSE = 4 }; /* float values; 64-bit indices; no indices */

/* One row of CSR or column of CSC, or the same of a dense array. */
typedef struct {
    const void *values, *indices;
    int64_t length;
    int kind;
    int64_t lookahead; /* how many indices may be read for prefetching; zero turns it off */
} Line;

/* A loop is compiled for each pair of types, and a line's kind picks one. */
#define FOR_ALL_TYPES(DEFINE)                                \
    DEFINE(d32, double, int32_t) DEFINE(f32, float, int32_t) \
    DEFINE(d64, double, int64_t) DEFINE(f64, float, int64_t)
#define BY_TYPE(kind, name, ...)                                                              \
    ((kind) & INDEX64 ? ((kind) & SINGLE ? name##_f64(__VA_ARGS__) : name##_d64(__VA_ARGS__)) \
                      : ((kind) & SINGLE ? name##_f32(__VA_ARGS__) : name##_d32(__VA_ARGS__)))

/* The address is worked out as an integer, since it may lie beyond the array. */
#define PREFETCH_AT(array, place) \
    prefetch((void *)((uintptr_t)(array) + sizeof *(array) * (uintptr_t)(place)))
/* A line's own entries, further on than the hardware looks by itself. X comes from main memory,
 * and the working columns mostly from the shared cache. */
enum { FAR_AHEAD = 1024, NEAR_AHEAD = 192 };
#define PREFETCH_ENTRY(values, indices, e) \
    do {                                   \
        PREFETCH_AT(values, e);            \
        PREFETCH_AT(indices, e);           \
    } while (0)
#define PREFETCH_LINE(values, indices, e) PREFETCH_ENTRY(values, indices, (e) + FAR_AHEAD)

/* The start of an array, which the hardware cannot predict. */
INLINE void prefetch_start(const void *array, int64_t bytes) {
    for (int64_t offset = 0; offset < bytes; offset += 64) PREFETCH_AT((const char *)array, offset);
}

/* Loops are unrolled. A loop over the few entries left over would cost a mispredicted branch, so
 * they get a whole unrolled step with a mask: TAIL_MASKS + count keeps the last `count` entries,
 * and TAIL_MASKS + 2 * UNROLL - count the first. */
#define UNROLL 8
static const float TAIL_MASKS[3 * UNROLL] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};

/* F(values) @ vector[indices], for a cached vector. Compilers keep the sums in memory, so each is
 * added to only once for two entries. */
#define DEFINE_GATHER(suffix, X, I, V, F, AHEAD)                                                \
    INLINE V gather_##suffix(int64_t n, const X *values, const I *indices, const V *vector) {   \
        enum { half = UNROLL / 2 };                                                             \
        V sum[half] = {0}, few = 0;                                                             \
        int64_t e = 0;                                                                          \
        if (n < UNROLL) {                                                                       \
            for (; e < n; e++) few += F(values[e]) * vector[indices[e]];                        \
            return few;                                                                         \
        }                                                                                       \
        for (; e + UNROLL < n; e += UNROLL) {                                                   \
            PREFETCH_ENTRY(values, indices, e + AHEAD);                                         \
            SIMD for (int k = 0; k < half; k++)                                                 \
                sum[k] += F(values[e + k]) * vector[indices[e + k]]                             \
                        + F(values[e + half + k]) * vector[indices[e + half + k]];              \
        }                                                                                       \
        const float *mask = TAIL_MASKS + (n - e);                                               \
        e = n - UNROLL;                                                                         \
        SIMD for (int k = 0; k < half; k++)                                                     \
            sum[k] += mask[k] * F(values[e + k]) * vector[indices[e + k]]                       \
                    + mask[half + k] * F(values[e + half + k]) * vector[indices[e + half + k]]; \
        return (sum[0] + sum[2]) + (sum[1] + sum[3]);                                           \
    }

/* Run a statement for each e < n. With a lookahead, the `width` items of the vector that an entry
 * needs are prefetched PREFETCH_ENTRIES entries early. */
#define PREFETCH_ENTRIES 32
#define EACH_SPARSE_ENTRY(n, lookahead, indices, vector, width, ...)                   \
    do {                                                                               \
        const int64_t limit = (lookahead) - PREFETCH_ENTRIES;                          \
        const int64_t early = (n) < limit ? (n) : limit;                               \
        int64_t e = 0;                                                                 \
        for (; e < early; e++) {                                                       \
            PREFETCH_AT(vector, (width) * (uintptr_t)(indices)[e + PREFETCH_ENTRIES]); \
            __VA_ARGS__;                                                               \
        }                                                                              \
        for (; e < (n); e++) {                                                         \
            __VA_ARGS__;                                                               \
        }                                                                              \
    } while (0)

#define DEFINE_PRODUCTS_OF(suffix, X, I, F)                                                       \
    DEFINE_GATHER(suffix, X, I, double, F, FAR_AHEAD)                                             \
    INLINE double sparse_dot_##suffix(Line x, const double *vector) {                             \
        const X *values = x.values;                                                               \
        const I *indices = x.indices;                                                             \
        double sum = 0;                                                                           \
        if (!x.lookahead) return gather_##suffix(x.length, values, indices, vector);              \
        EACH_SPARSE_ENTRY(x.length, x.lookahead, indices, vector, 1,                              \
            PREFETCH_LINE(values, indices, e);                                                    \
            sum += F(values[e]) * vector[indices[e]]);                                            \
        return sum;                                                                               \
    }                                                                                             \
    INLINE void sparse_add_##suffix(Line x, double factor, double *out) {                         \
        const X *values = x.values;                                                               \
        const I *indices = x.indices;                                                             \
        /* Unroll only a line that is long enough to pay for leaving a second loop. */            \
        if (!x.lookahead && x.length > 6 * UNROLL) {                                              \
            for (; x.length >= UNROLL; x.length -= UNROLL, values += UNROLL, indices += UNROLL) { \
                PREFETCH_LINE(values, indices, 0);                                                \
                for (int k = 0; k < UNROLL; k++) out[indices[k]] += factor * F(values[k]);        \
            }                                                                                     \
        }                                                                                         \
        EACH_SPARSE_ENTRY(x.length, x.lookahead, indices, out, 1,                                 \
            PREFETCH_LINE(values, indices, e);                                                    \
            out[indices[e]] += factor * F(values[e]));                                            \
    }
#define DEFINE_PRODUCTS(suffix, X, I) \
    DEFINE_PRODUCTS_OF(suffix, X, I, IDENTITY) DEFINE_PRODUCTS_OF(abs_##suffix, X, I, fabs)
FOR_ALL_TYPES(DEFINE_PRODUCTS)

/* x @ vector */
INLINE double sparse_dot(Line x, const double *vector) {
    return BY_TYPE(x.kind, sparse_dot, x, vector);
}

/* out += factor * x */
INLINE void sparse_add(Line x, double factor, double *out) {
    BY_TYPE(x.kind, sparse_add, x, factor, out);
}

/* The same two, with abs(x) for x. */
INLINE double sparse_dot_abs(Line x, const double *vector) {
    return BY_TYPE(x.kind, sparse_dot_abs, x, vector);
}

INLINE void sparse_add_abs(Line x, double factor, double *out) {
    BY_TYPE(x.kind, sparse_add_abs, x, factor, out);
}

#endif
