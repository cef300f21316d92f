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

/* Membership cannot be predicted, so it is first gathered into a mask, without a branch. */
#define EACH_MEMBER(first, last, ...)                                                  \
    for (int64_t start = (first); start < (last); start += 64) {                       \
        uint64_t mask = 0;                                                             \
        _Pragma("GCC unroll 8")                                                        \
        for (int64_t e = ((last) < start + 64 ? (last) : start + 64) - 1; e >= start; e--) \
            mask = 2 * mask + is_member(words, indices[e]);                            \
        for (; mask; mask &= mask - 1) {                                               \
            const int64_t e = start + __builtin_ctzll(mask);                           \
            const int64_t place = place_of(words, indices[e]);                         \
            __VA_ARGS__                                                                \
        }                                                                              \
    }

/* Writing entries straight to thousands of columns misses the cache and the TLB every time. So
 * they wait in a tray, and go out TRAY at a time. */
#define TRAY 16

typedef struct {
    int64_t target;   /* where the column's next entry goes, not counting those in its tray */
    int32_t last_row; /* of its latest entry */
    int32_t waiting;
} Cursor;

typedef struct {
    const void *values, *indices, *pointers; /* of the CSR matrix */
    int single, wide, wide_pointers;
    const Word *words;
    Cursor *cursors;
    void *tray_values, *out_values; /* without trays, entries go straight out */
    int32_t *tray_rows, *out_rows;
} Transposition;

INLINE int64_t row_start(const Transposition *t, int64_t row) {
    return t->wide_pointers ? ((const int64_t *)t->pointers)[row]
                            : ((const int32_t *)t->pointers)[row];
}

INLINE void empty_tray(const Transposition *t, int64_t place, int64_t count, int64_t size) {
    Cursor *cursor = t->cursors + place;
    memcpy((char *)t->out_values + cursor->target * size,
           (char *)t->tray_values + place * TRAY * size, count * size);
    memcpy(t->out_rows + cursor->target, t->tray_rows + place * TRAY, count * sizeof(int32_t));
    cursor->target += count;
    cursor->waiting = 0;
}

#define DEFINE_ROW_LOOPS(suffix, X, I)                                                             \
    /* Append the rows' members to their columns, and return whether a row had one twice. */       \
    INLINE int copy_rows_##suffix(const Transposition t, int64_t row, int64_t last_row) {          \
        const X *values = t.values;                                                                \
        const I *indices = t.indices;                                                              \
        const Word *words = t.words;                                                               \
        X *to_values = t.tray_rows ? t.tray_values : t.out_values;                                 \
        int32_t *to_rows = t.tray_rows ? t.tray_rows : t.out_rows;                                 \
        const int64_t first = row_start(&t, row), last = row_start(&t, last_row);                  \
        int twice = 0;                                                                             \
        EACH_MEMBER(first, last,                                                                   \
            while (e >= row_start(&t, row + 1)) row++;                                             \
            Cursor *cursor = t.cursors + place;                                                    \
            twice |= cursor->last_row == row;                                                      \
            cursor->last_row = (int32_t)row;                                                       \
            const int64_t at = t.tray_rows ? place * TRAY + cursor->waiting++ : cursor->target++;  \
            to_values[at] = values[e];                                                             \
            to_rows[at] = (int32_t)row;                                                            \
            if (cursor->waiting == TRAY) empty_tray(&t, place, TRAY, sizeof(X));)                  \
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
