/* The vectorised loops of cox.pyx. `node`, `parent` and `child` index the tables of nodes. */
#ifndef SPL1_COX_H
#define SPL1_COX_H

#include "losses/elementary.h"

/* out = weight * exp(z - top[node]). Returns events @ (top[node] - z). */
VECTORISED(double, relative_risks,
           (int64_t n, const int64_t *node, const double *weight, const double *events,
            const double *z, const double *top, double *out),
           (n, node, weight, events, z, top, out)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double below = top[node[i]] - z[i];
        out[i] = weight[i] * exp_floored(-below);
        sum[lane] += events[i] * below);
    return lane_sum_d(sum);
}

/* out = exp(top[child] - top[parent]). Returns observed @ (top[parent] - top[child]). */
VECTORISED(double, edge_factors,
           (int64_t n, const int64_t *parent, const int64_t *child,
            const double *observed, const double *top, double *out),
           (n, parent, child, observed, top, out)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double below = top[parent[i]] - top[child[i]];
        out[i] = exp_floored(-below);
        sum[lane] += observed[i] * below);
    return lane_sum_d(sum);
}

/* top += log(total), and total = 1 / total. Returns deaths @ log(total). */
VECTORISED(double, take_logarithms,
           (int64_t n, const double *deaths, double *total, double *top),
           (n, deaths, total, top)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double log_total = log_of(total[i]);
        top[i] += log_total;
        total[i] = 1 / total[i];
        sum[lane] += deaths[i] * log_total);
    return lane_sum_d(sum);
}

/* log(a / b) for normal a and b > 0, by a / b = 2^k m with m near one, in a single division. */
INLINE double log_quotient(double a, double b) {
    const uint64_t exponent = (to_bits(a) - to_bits(b) + ((uint64_t)4097 << 51)) >> 52;
    const double k = from_bits(exponent | to_bits(0x1p52)) - (0x1p52 + 2048);
    const double near_a = from_bits(to_bits(b) + ((exponent - 2048) << 52));
    return k * LN2 + log_ratio((a - near_a) / (a + near_a));
}

/* mass * log(mass / m) - mass + m, for m = total * chance, which may have underflowed. It is
 * infinite if the mass is below `least`. */
INLINE double divergence(double mass, double least, double total, double chance, double log_chance) {
    const double model = total * chance, excess = mass - model;
    const int near = fabs(excess) < 0.25 * model;
    const double quotient = log_quotient(larger(mass, 1e-300), larger(near ? model : total, 1e-300));
    const double positive = mass * (quotient - (near ? 0 : log_chance)) - excess;
    return mass > 0 ? positive : mass >= least ? model : INFINITY;
}

/* The divergences of the pieces' flows from their shares of through[node]. */
VECTORISED(double, piece_divergences,
           (int64_t n, const int64_t *node, const double *log_weight, const double *z,
            const double *own, const double *flow, double least, const double *through,
            const double *log_total),
           (n, node, log_weight, z, own, flow, least, through, log_total)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double log_chance = log_weight[i] + z[i] - log_total[node[i]];
        sum[lane] += divergence(flow[i], least, through[node[i]], own[i], log_chance));
    return lane_sum_d(sum);
}

/* The same for the edges. */
VECTORISED(double, edge_divergences,
           (int64_t n, const int64_t *parent, const int64_t *child, const double *chance,
            const double *flow, double least, const double *through, const double *log_total),
           (n, parent, child, chance, flow, least, through, log_total)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double log_chance = log_total[child[i]] - log_total[parent[i]];
        sum[lane] += divergence(flow[i], least, through[parent[i]], chance[i], log_chance));
    return lane_sum_d(sum);
}

#endif
