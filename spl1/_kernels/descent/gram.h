/* The transposition of gram.pyx. */
#ifndef SPL1_GRAM_H
#define SPL1_GRAM_H

#include "runtime/simd.h"

enum { BLOCK_ROWS = 256, TILE = 8 }; /* a tile's row of doubles fills a cache line */

/* out[i * width + k] = columns[k][chosen[i]] for i < count and k < TILE, from the first n rows.
 * Compilers vectorise a transposition only if its stride is a constant, so it goes by a tile. */
VECTORISED(void, transpose_tile,
           (int64_t n, const float **columns, int64_t count, const int64_t *chosen, double *out,
            int64_t width),
           (n, columns, count, chosen, out, width)) {
    const float *from[TILE];
    float tile[BLOCK_ROWS][TILE];
    memcpy(from, columns, sizeof from);
    SIMD for (int64_t i = 0; i < n; i++) {
        UNROLLED(8) for (int k = 0; k < TILE; k++) tile[i][k] = from[k][i];
    }
    for (int64_t i = 0; i < count; i++) {
        SIMD for (int k = 0; k < TILE; k++) out[i * width + k] = tile[chosen[i]][k];
    }
}

#endif
