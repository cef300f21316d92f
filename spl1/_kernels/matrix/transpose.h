/* Copy a sorted subset of the columns out of sparse rows. */
#ifndef SPL1_TRANSPOSE_H
#define SPL1_TRANSPOSE_H

#include "matrix/sparse.h"

#define DEFINE_COUNT(suffix, X, I)                                   \
    INLINE void count_##suffix(Line x, uint32_t *counts) {           \
        const I *indices = x.indices;                                \
        EACH_SPARSE_ENTRY(x.length, x.lookahead, indices, counts, 1, \
            PREFETCH_AT(indices, e + 256);                           \
            counts[indices[e]]++);                                   \
    }
FOR_ALL_TYPES(DEFINE_COUNT)

/* np.add.at(counts, x.indices, 1) */
INLINE void count_indices(Line x, uint32_t *counts) {
    BY_TYPE(x.kind, count, x, counts);
}

#define FILTER_SIZE 65536

/* What one thread needs to copy its rows. */
typedef struct {
    const void *values, *indices, *pointers; /* of the CSR matrix */
    int kind, pointers64;
    /* These point just past the wanted columns' entries, which thus have negative positions. */
    void *out_values; /* NULL if only the rows are wanted */
    int32_t *out_rows;
    int32_t *cursors;      /* negative for a wanted column: its next position. Others are kept. */
    int64_t discard;       /* the position to which all other columns' entries are written */
    const uint8_t *filter; /* a Bloom filter with one hash: one at j % FILTER_SIZE if j is wanted */
    int rare;              /* whether most unrolled steps have no entry that passes the filter */
    uint64_t low, span;    /* wanted columns lie in low <= j < low + span, unless span is zero */
} Transposition;

/* Where a column's next entry goes. A branch on whether it is wanted would be mispredicted. */
INLINE int64_t next_position(const Transposition t, int64_t column) {
    const int64_t cursor = t.cursors[column], wanted = -(cursor < 0);
    t.cursors[column] = (int32_t)(cursor - wanted);
    return t.discard ^ ((cursor ^ t.discard) & wanted);
}

INLINE int64_t row_start(const Transposition t, int64_t row) {
    return t.pointers64 ? ((const int64_t *)t.pointers)[row]
                        : ((const int32_t *)t.pointers)[row];
}

/* Append the rows' wanted entries to their columns. The hardware cannot follow a stream for each
 * column, so both loops prefetch what they are going to write.
 *
 * With a filter, entries are taken in batches, and a batch in three short stages: list those that
 * pass the filter, find their positions, and copy them. */
#define COPY_BATCH 512
#define DEFINE_COPY_ROWS(suffix, X, I)                                                             \
    INLINE void copy_every_##suffix(const Transposition t, int64_t row, int64_t last_row) {        \
        const X *values = t.values;                                                                \
        const I *indices = t.indices;                                                              \
        X *out_values = t.out_values;                                                              \
        for (int64_t e = row_start(t, row); row < last_row; row++)                                 \
            for (const int64_t end = row_start(t, row + 1); e < end; e++) {                        \
                const int64_t position = next_position(t, indices[e]);                             \
                PREFETCH_LINE(values, indices, e);                                                 \
                PREFETCH_AT(t.out_rows, position + 16);                                            \
                t.out_rows[position] = (int32_t)row;                                               \
                if (!out_values) continue;                                                         \
                PREFETCH_AT(out_values, position + 8);                                             \
                out_values[position] = values[e];                                                  \
            }                                                                                      \
    }                                                                                              \
    INLINE int list_passed_##suffix(const Transposition t, const I *indices, int n, int *listed) { \
        int count = 0, e = 0;                                                                      \
        for (; e + UNROLL <= n; e += UNROLL) {                                                     \
            int passed[UNROLL], any = 0;                                                           \
            PREFETCH_AT(indices, e + COPY_BATCH);                                                  \
            for (int k = 0; k < UNROLL; k++) {                                                     \
                passed[k] = t.filter[(uint32_t)indices[e + k] % FILTER_SIZE];                      \
                any |= passed[k];                                                                  \
            }                                                                                      \
            if (t.rare && !any) continue;                                                          \
            for (int k = 0; t.span && k < UNROLL; k++)                                             \
                passed[k] &= (uint64_t)indices[e + k] - t.low < t.span;                            \
            for (int k = 0; k < UNROLL; k++) {                                                     \
                listed[count] = e + k;                                                             \
                count += passed[k];                                                                \
            }                                                                                      \
        }                                                                                          \
        while (e < n) listed[count++] = e++;                                                       \
        return count;                                                                              \
    }                                                                                              \
    INLINE void copy_filtered_##suffix(const Transposition t, int64_t row, int64_t last_row) {     \
        const int64_t first = row_start(t, row), last = row_start(t, last_row);                    \
        int64_t row_end = row_start(t, row + 1), positions[COPY_BATCH];                            \
        int listed[COPY_BATCH];                                                                    \
        X *out_values = t.out_values;                                                              \
        for (int64_t start = first; start < last; start += COPY_BATCH) {                           \
            const X *values = (const X *)t.values + start;                                         \
            const I *indices = (const I *)t.indices + start;                                       \
            const int n = last - start < COPY_BATCH ? (int)(last - start) : COPY_BATCH;            \
            const int count = list_passed_##suffix(t, indices, n, listed);                         \
            for (int k = 0; k < count; k++) {                                                      \
                positions[k] = next_position(t, indices[listed[k]]);                               \
                prefetch(t.out_rows + positions[k]);                                               \
                if (!out_values) continue;                                                         \
                prefetch(values + listed[k]);                                                      \
                prefetch(out_values + positions[k]);                                               \
            }                                                                                      \
            for (int k = 0; k < count; k++) {                                                      \
                while (start + listed[k] >= row_end) row_end = row_start(t, ++row + 1);            \
                if (out_values) out_values[positions[k]] = values[listed[k]];                      \
                t.out_rows[positions[k]] = (int32_t)row;                                           \
            }                                                                                      \
        }                                                                                          \
    }
FOR_ALL_TYPES(DEFINE_COPY_ROWS)

INLINE void copy_rows(const Transposition *t, int64_t first, int64_t last) {
    if (t->filter) BY_TYPE(t->kind, copy_filtered, *t, first, last);
    else BY_TYPE(t->kind, copy_every, *t, first, last);
}

/* (rows[1:] == rows[:-1]).any() */
INLINE int has_repeats(int64_t n, const int32_t *rows) {
    int found = 0;
    for (int64_t e = 1; e < n; e++) found |= rows[e] == rows[e - 1];
    return found;
}

#endif
