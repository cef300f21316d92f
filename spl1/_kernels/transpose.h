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
    int rare;             /* whether most strides of entries have no hint */
    uint64_t low, span;   /* members lie in low <= j < low + span, unless the span is zero */
    Cursor *cursors;
    void *out_values;
    int32_t *out_rows;
} Transposition;

/* How many members come before a column, or -1 if it is no member. */
INLINE int64_t place_of(const Word *words, uint64_t column) {
    const Word word = words[column >> 5];
    uint32_t bits = word.members & ((1u << (column & 31)) - 1);
    int64_t place = word.before;
#ifdef __GNUC__
    place += __builtin_popcount(bits);
#else
    for (; bits; bits &= bits - 1) place++;
#endif
    return place | ((int64_t)(word.members >> (column & 31) & 1) - 1);
}

INLINE int64_t row_start(const Transposition *t, int64_t row) {
    return t->wide_pointers ? ((const int64_t *)t->pointers)[row]
                            : ((const int32_t *)t->pointers)[row];
}

/* Append the rows' members to their columns, and return whether a row had one twice.
 *
 * Entries are taken in runs, and a run in stages. Each stage is a short loop that asks for the
 * memory that the next one needs: the hardware cannot follow a stream for each column. Membership
 * cannot be predicted, so it is tested without a branch, unless members are rare. */
#define RUN 512
#define DEFINE_COPY_ROWS(suffix, X, I)                                                             \
    INLINE int list_hinted_##suffix(const Transposition t, const I *indices, int n, int *listed) { \
        int count = 0, e = 0;                                                                      \
        for (; e + STRIDE <= n; e += STRIDE) {                                                     \
            int hinted[STRIDE], any = 0;                                                           \
            PREFETCH_AT(indices, e + RUN);                                                         \
            for (int k = 0; k < STRIDE; k++)                                                       \
                any |= hinted[k] = t.hints[(uint32_t)indices[e + k] % HINTS];                      \
            if (t.rare && !any) continue;                                                          \
            for (int k = 0; t.span && k < STRIDE; k++)                                             \
                hinted[k] &= (uint64_t)indices[e + k] - t.low < t.span;                            \
            for (int k = 0; k < STRIDE; k++) listed[count] = e + k, count += hinted[k];            \
        }                                                                                          \
        while (e < n) listed[count++] = e++;                                                       \
        return count;                                                                              \
    }                                                                                              \
    INLINE int copy_rows_##suffix(const Transposition t, int64_t row, int64_t last_row) {          \
        const int64_t first = row_start(&t, row), last = row_start(&t, last_row);                  \
        int64_t row_end = row_start(&t, row + 1), targets[RUN];                                    \
        int listed[RUN], rows[RUN], twice = 0;                                                     \
        X *out_values = t.out_values;                                                              \
        for (int64_t start = first; start < last; start += RUN) {                                  \
            const X *values = (const X *)t.values + start;                                         \
            const I *indices = (const I *)t.indices + start;                                       \
            const int n = last - start < RUN ? (int)(last - start) : RUN;                          \
            const int hinted = list_hinted_##suffix(t, indices, n, listed);                        \
            int count = 0;                                                                         \
            for (int k = 0; k < hinted; k++) {                                                     \
                const int e = listed[k];                                                           \
                const int64_t place = place_of(t.words, indices[e]);                               \
                prefetch(values + (place < 0 ? 0 : e));                                            \
                listed[count] = e, targets[count] = place;                                         \
                count += place >= 0;                                                               \
            }                                                                                      \
            for (int k = 0; k < count; k++) {                                                      \
                Cursor *cursor = t.cursors + targets[k];                                           \
                while (start + listed[k] >= row_end) row_end = row_start(&t, ++row + 1);           \
                twice |= cursor->last_row == row;                                                  \
                cursor->last_row = rows[k] = (int)row;                                             \
                targets[k] = cursor->target++;                                                     \
                prefetch(out_values + targets[k]);                                                 \
                prefetch(t.out_rows + targets[k]);                                                 \
            }                                                                                      \
            for (int k = 0; k < count; k++) {                                                      \
                out_values[targets[k]] = values[listed[k]];                                        \
                t.out_rows[targets[k]] = rows[k];                                                  \
            }                                                                                      \
        }                                                                                          \
        return twice;                                                                              \
    }
FOR_ALL_TYPES(DEFINE_COPY_ROWS)

/* This is compiled for AVX2 as well only to get its one-instruction bit count. */
VECTORISED(int, copy_rows, (const Transposition *t, int64_t first, int64_t last),
           (t, first, last)) {
    return BY_TYPE(t->kind, copy_rows, *t, first, last);
}
