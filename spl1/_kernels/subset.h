/* A sorted subset of the columns, small enough to stay in the cache: two bits for each column. */
#ifndef SPL1_SUBSET_H
#define SPL1_SUBSET_H

#include "simd.h"

typedef struct {
    uint32_t members; /* one bit for each of 32 columns */
    uint32_t before;  /* how many members come before these */
} Word;

INLINE uint32_t is_member(const Word *words, int64_t column) {
    return words[column >> 5].members >> (column & 31) & 1;
}

/* How many members come before a column. */
INLINE int64_t place_of(const Word *words, int64_t column) {
    uint32_t bits = words[column >> 5].members & ((1u << (column & 31)) - 1);
#ifdef __GNUC__
    return words[column >> 5].before + __builtin_popcount(bits);
#else
    int64_t place = words[column >> 5].before;
    for (; bits; bits &= bits - 1) place++;
    return place;
#endif
}

/* Membership cannot be predicted, so members are first listed without a branch. */
#define RUN 512
#define EACH_MEMBER(first, last, ...)                                             \
    for (int64_t start = (first); start < (last); start += RUN) {                 \
        const int64_t stop = (last) < start + RUN ? (last) : start + RUN;         \
        int64_t listed[RUN], count = 0;                                           \
        for (int64_t e = start; e < stop; e++) {                                  \
            listed[count] = e;                                                    \
            count += is_member(words, indices[e]);                                \
        }                                                                         \
        for (int64_t k = 0; k < count; k++) {                                     \
            const int64_t e = listed[k], place = place_of(words, indices[e]);     \
            __VA_ARGS__                                                           \
        }                                                                         \
    }

#ifdef __GNUC__
#define prepare_to_write(address) __builtin_prefetch(address, 1)
#else
#define prepare_to_write(address)
#endif

typedef struct {
    int64_t target;   /* where the column's next entry goes */
    int64_t last_row; /* of its latest entry */
} Cursor;

typedef struct {
    const void *values, *indices, *pointers; /* of the CSR matrix */
    int single, wide, wide_pointers;
    const Word *words;
    Cursor *cursors;
    void *out_values;
    int32_t *out_rows;
} Transposition;

INLINE int64_t row_start(const Transposition *t, int64_t row) {
    return t->wide_pointers ? ((const int64_t *)t->pointers)[row]
                            : ((const int32_t *)t->pointers)[row];
}

#define DEFINE_ROW_LOOPS(suffix, X, I)                                                             \
    /* Append the rows' members to their columns, and return whether a row had one twice. The      \
     * hardware cannot follow so many streams, so each one's next entries are asked for here. */   \
    INLINE int copy_rows_##suffix(const Transposition t, int64_t row, int64_t last_row) {          \
        const X *values = t.values;                                                                \
        const I *indices = t.indices;                                                              \
        const Word *words = t.words;                                                               \
        X *out_values = t.out_values;                                                              \
        const int64_t first = row_start(&t, row), last = row_start(&t, last_row);                  \
        int64_t row_end = first;                                                                   \
        int twice = 0;                                                                             \
        row--;                                                                                     \
        EACH_MEMBER(first, last,                                                                   \
            while (e >= row_end) row_end = row_start(&t, ++row + 1);                               \
            const int64_t at = t.cursors[place].target++;                                          \
            twice |= t.cursors[place].last_row == row;                                             \
            t.cursors[place].last_row = row;                                                       \
            prepare_to_write(out_values + at + 4);                                                 \
            prepare_to_write(t.out_rows + at + 6);                                                 \
            out_values[at] = values[e];                                                            \
            t.out_rows[at] = (int32_t)row;)                                                        \
        return twice;                                                                              \
    }                                                                                              \
    /* out += factor * row[members] */                                                             \
    INLINE void add_row_##suffix(int64_t length, const X *values, const I *indices,                \
                                 const Word *words, double factor, double *out) {                  \
        EACH_MEMBER(0, length, out[place] += factor * values[e];)                                  \
    }
DEFINE_ROW_LOOPS(d32, double, int32_t)
DEFINE_ROW_LOOPS(f32, float, int32_t)
DEFINE_ROW_LOOPS(d64, double, int64_t)
DEFINE_ROW_LOOPS(f64, float, int64_t)

#define BY_TYPE(name, ...)                                                                         \
    (wide ? (single ? name##_f64(__VA_ARGS__) : name##_d64(__VA_ARGS__))                           \
          : (single ? name##_f32(__VA_ARGS__) : name##_d32(__VA_ARGS__)))

/* These two are compiled for AVX2 as well only to get its one-instruction bit count. */
VECTORISED(int, copy_rows, (const Transposition *t, int64_t first, int64_t last), (t, first, last)) {
    const int single = t->single, wide = t->wide;
    return BY_TYPE(copy_rows, *t, first, last);
}

VECTORISED(void, add_row,
           (int single, int wide, int64_t length, const void *values, const void *indices,
            const Word *words, double factor, double *out),
           (single, wide, length, values, indices, words, factor, out)) {
    BY_TYPE(add_row, length, values, indices, words, factor, out);
}

#endif
