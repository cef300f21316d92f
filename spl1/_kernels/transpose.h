/* Copy a sorted subset of the columns out of sparse rows. */
#include "sparse.h"

#define DEFINE_COUNT(suffix, X, I)                         \
    INLINE void count_##suffix(Line x, uint32_t *counts) { \
        const I *indices = x.indices;                      \
        EACH_ENTRY(x.length, x.ahead, indices, counts, 1,  \
            PREFETCH_AT(indices, e + 256);                 \
            counts[indices[e]]++);                         \
    }
FOR_ALL_TYPES(DEFINE_COUNT)

/* np.add.at(counts, x.indices, 1) */
INLINE void count_indices(Line x, uint32_t *counts) {
    BY_TYPE(x.kind, count, x, counts);
}

/* The subset takes two bits for each column, so that it stays in the cache. */
typedef struct {
    uint32_t members; /* one bit for each of 32 columns */
    uint32_t before;  /* how many members come before these */
} Word;

typedef struct {
    int64_t target;   /* where the column's next entry goes */
    int64_t last_row; /* of its latest entry */
} Cursor;

#define HINTS 65536

typedef struct {
    const void *values, *indices, *pointers; /* of the CSR matrix */
    int kind, wide_pointers;
    const Word *words;
    const uint8_t *hints; /* hints[j % HINTS] is one for every member j, and mostly else zero */
    Cursor *cursors;
    void *out_values;
    int32_t *out_rows;
} Transposition;

/* How many members come before a column, or -1 if it is no member. */
INLINE int64_t place_of(const Word *words, uint64_t column) {
    const Word word = words[column >> 5];
    uint32_t bits = word.members & ((1u << (column & 31)) - 1);
    if (!(word.members >> (column & 31) & 1)) return -1;
#ifdef __GNUC__
    return word.before + __builtin_popcount(bits);
#else
    int64_t place = word.before;
    for (; bits; bits &= bits - 1) place++;
    return place;
#endif
}

INLINE int64_t row_start(const Transposition *t, int64_t row) {
    return t->wide_pointers ? ((const int64_t *)t->pointers)[row]
                            : ((const int32_t *)t->pointers)[row];
}

/* Append the rows' members to their columns, and return whether a row had one twice.
 *
 * Membership cannot be predicted, so the likely members in a run of entries are first listed
 * without a branch. The hardware cannot follow a stream for each column, so each is prefetched. */
#define RUN 512
#define DEFINE_COPY_ROWS(suffix, X, I)                                                    \
    INLINE int copy_rows_##suffix(const Transposition t, int64_t row, int64_t last_row) { \
        const X *values = t.values;                                                       \
        const I *indices = t.indices;                                                     \
        X *out_values = t.out_values;                                                     \
        const int64_t first = row_start(&t, row), last = row_start(&t, last_row);         \
        int64_t row_end = first, listed[RUN];                                             \
        int twice = 0;                                                                    \
        row--;                                                                            \
        for (int64_t start = first; start < last; start += RUN) {                         \
            const int64_t stop = last < start + RUN ? last : start + RUN;                 \
            int64_t count = 0;                                                            \
            _Pragma("GCC unroll 8") for (int64_t e = start; e < stop; e++) {              \
                listed[count] = e;                                                        \
                count += t.hints[(uint32_t)indices[e] % HINTS];                           \
            }                                                                             \
            for (int64_t k = 0; k < count; k++) {                                         \
                const int64_t e = listed[k], place = place_of(t.words, indices[e]);       \
                PREFETCH_AT(values, e + RUN / 2);                                         \
                if (place < 0) continue;                                                  \
                Cursor *cursor = t.cursors + place;                                       \
                const int64_t at = cursor->target++;                                      \
                while (e >= row_end) row_end = row_start(&t, ++row + 1);                  \
                twice |= cursor->last_row == row;                                         \
                cursor->last_row = row;                                                   \
                prefetch(out_values + at + 4);                                            \
                prefetch(t.out_rows + at + 6);                                            \
                out_values[at] = values[e];                                               \
                t.out_rows[at] = (int32_t)row;                                            \
            }                                                                             \
        }                                                                                 \
        return twice;                                                                     \
    }
FOR_ALL_TYPES(DEFINE_COPY_ROWS)

/* This is compiled for AVX2 as well only to get its one-instruction bit count. */
VECTORISED(int, copy_rows, (const Transposition *t, int64_t first, int64_t last),
           (t, first, last)) {
    return BY_TYPE(t->kind, copy_rows, *t, first, last);
}
