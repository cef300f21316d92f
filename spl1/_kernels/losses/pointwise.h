/* The built-in separable losses over a run of rows.
 *
 * Each has two functions, with the same parameters for all losses. NAME_rows writes the weighted
 * first and second derivatives, and adds the weighted sums of the loss and of those two to `sums`.
 * NAME_gap_rows returns the weighted sum of loss + conjugate(u) - u z, at u = scale * dual / weight.
 * A binary loss's labels are -1 and 1, and its gap leaves out the loss, which is already known.
 * `parameter` is Huber's delta or Tweedie's power.
 */
#ifndef SPL1_POINTWISE_H
#define SPL1_POINTWISE_H

#include "losses/elementary.h"

#define LOSS_ROWS(name)                                                                    \
    VECTORISED(void, name##_rows,                                                          \
               (int64_t n, double parameter, const double *y, const double *weight,        \
                const double *z, double *slope, double *curvature, double *sums),          \
               (n, parameter, y, weight, z, slope, curvature, sums))
#define GAP_ROWS(name)                                                                     \
    VECTORISED(double, name##_gap_rows,                                                    \
               (int64_t n, double parameter, const double *y, const double *weight,        \
                const double *z, const double *dual, double scale),                        \
               (n, parameter, y, weight, z, dual, scale))

/* Run statements that set row i's derivatives and its weighted `value`, and add them up. */
#define SUM_ROWS(...)                                                                \
    double values[LANES] = {0}, slopes[LANES] = {0}, curvatures[LANES] = {0};        \
    EACH_LANE(n, double value; __VA_ARGS__; values[lane] += value;                   \
              slopes[lane] += slope[i]; curvatures[lane] += curvature[i]);           \
    sums[0] += lane_sum_d(values);                                                   \
    sums[1] += lane_sum_d(slopes);                                                   \
    sums[2] += lane_sum_d(curvatures)

#define DUAL_AT(i) (scale * dual[i] / (weight[i] > 0 ? weight[i] : 1))

/* The second derivatives are the weights, and are not written: SUM_ROWS only reads them. */
LOSS_ROWS(squared) {
    curvature = (double *)weight;
    SUM_ROWS(
        slope[i] = weight[i] * (z[i] - y[i]);
        value = slope[i] * (z[i] - y[i]) / 2);
}

GAP_ROWS(squared) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double miss = z[i] - y[i] - DUAL_AT(i);
        sum[lane] += weight[i] * miss * miss);
    return lane_sum_d(sum) / 2;
}

/* The straight parts get the floor that `Loss._evaluate` gives any other loss. */
LOSS_ROWS(huber) {
    SUM_ROWS(
        const double residual = weight[i] > 0 ? z[i] - y[i] : 0;
        const double clipped = smaller(larger(residual, -parameter), parameter);
        const double floored = 0.01 * parameter / (larger(fabs(residual), parameter) - parameter / 2);
        slope[i] = weight[i] * clipped;
        curvature[i] = weight[i] * (residual == clipped ? 1 : floored);
        value = slope[i] * (residual - clipped / 2));
}

/* The conjugate is u^2 / 2 + u y, and infinite unless |u| <= delta, to rounding. */
GAP_ROWS(huber) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double residual = weight[i] > 0 ? z[i] - y[i] : 0;
        const double clipped = smaller(larger(residual, -parameter), parameter);
        const double u = DUAL_AT(i);
        const double gap = weight[i] * (clipped - u) * (residual - clipped + (clipped - u) / 2);
        sum[lane] += fabs(u) <= parameter * (1 + 0x1p-50) ? gap : INFINITY);
    return lane_sum_d(sum);
}

LOSS_ROWS(squared_hinge) {
    SUM_ROWS(
        const double shortfall = weight[i] > 0 ? larger(1 - y[i] * z[i], 0) : 0;
        slope[i] = -2 * weight[i] * y[i] * shortfall;
        curvature[i] = shortfall > 0 ? 2 * weight[i] : 0;
        value = z[i] == z[i] ? weight[i] * shortfall * shortfall : INFINITY);
}

/* With p = -y u the conjugate is p^2 / 4 - p, and infinite unless p >= 0, to the rounding of z. */
GAP_ROWS(squared_hinge) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double raw = -y[i] * DUAL_AT(i);
        const double p = larger(raw, 0);
        const double term = weight[i] > 0 ? weight[i] * p * (p / 4 - (1 - y[i] * z[i])) : 0;
        sum[lane] += raw >= -0x1p-50 ? term : INFINITY);
    return lane_sum_d(sum);
}

/* A row far on the wrong side has a slope but no curvature to speak of. The floor keeps a Newton
 * step on such rows finite. */
LOSS_ROWS(logistic) {
    SUM_ROWS(
        const double margin = y[i] * z[i];
        const double odds = exp_floored(-fabs(margin));
        const double likely = 1 / (1 + odds);
        const double unlikely = odds * likely;
        const double wrong = weight[i] * (margin < 0 ? likely : unlikely);
        const double right = margin < 0 ? unlikely : likely;
        slope[i] = -y[i] * wrong;
        curvature[i] = wrong * (right < 1e-10 ? 1e-10 : right);
        value = weight[i] * (log1p_unit(odds) - (margin < 0 ? margin : 0)));
}

/* With p = -y u the conjugate is p log(p) + (1 - p) log(1 - p), and infinite unless 0 <= p <= 1,
 * to rounding. */
GAP_ROWS(logistic) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double raw = -y[i] * DUAL_AT(i);
        const double p = smaller(larger(raw, 0), 1);
        const double q = 1 - p;
        const double lost = (1 - q) - p; /* the rounding error of q, which matters for tiny p */
        const double term = x_log_x(p) + x_log_x(q) + lost + p * y[i] * z[i];
        sum[lane] += ((raw >= -0x1p-70) & (raw <= 1 + 0x1p-50)) ? weight[i] * term : INFINITY);
    return lane_sum_d(sum);
}

/* The mean curvature of the logistic loss between the points where it has `slope` and `aimed`,
 * written over `aimed`; returns its sum. With p and q the two chances of the wrong label, that is
 * the logarithmic mean of p (1 - q) and q (1 - p), which a mix of their geometric and arithmetic
 * means matches closely. q may come 8 times nearer than p to 0 or to 1, and be 64 times larger. */
VECTORISED(double, logistic_secant_rows,
           (int64_t n, const double *y, const double *weight, const double *slope, double *aimed),
           (n, y, weight, slope, aimed)) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double sign = -y[i] / (weight[i] > 0 ? weight[i] : 1);
        const double p = smaller(sign * slope[i], 1 - 1e-10);
        const double high = smaller(64 * p, 1 - (1 - p) / 8);
        const double q = smaller(larger(sign * aimed[i], p / 8), high);
        const double a = p * (1 - q);
        const double b = q * (1 - p);
        aimed[i] = weight[i] * (4 * sqrt(a * b) + a + b) * (1. / 6);
        sum[lane] += aimed[i]);
    return lane_sum_d(sum);
}

/* size (exp(x) - 1 - x), given grown = size exp(x). It has a series where it would cancel. */
INLINE double above_tangent(double size, double x, double grown) {
    return fabs(x) < LN2 / 2 ? size * exp_remainder(x) : grown - size - size * x;
}

/* exp(z) - y z + y log(y) - y, given mean = exp(z) */
INLINE double half_deviance(double y, double z, double mean) {
    return above_tangent(y, z - log_of(larger(y, 1e-300)), mean);
}

INLINE double exp_or_infinity(double z) { return z > 709 ? INFINITY : exp_floored(smaller(z, 709)); }

/* A row of no weight may overflow. The curvature is floored like the logistic one. */
LOSS_ROWS(poisson) {
    SUM_ROWS(
        const double mean = exp_or_infinity(weight[i] > 0 ? z[i] : 0);
        slope[i] = weight[i] * (mean - y[i]);
        curvature[i] = weight[i] * larger(mean, 1e-10 * y[i]);
        value = weight[i] > 0 ? weight[i] * half_deviance(y[i], z[i], mean) : 0);
}

/* With q = y + u the gap is exp(z) - q z + q log(q) - q, the loss of the count q. That must not be
 * negative, to rounding. */
GAP_ROWS(poisson) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double count = y[i] + DUAL_AT(i);
        const double gap = half_deviance(larger(count, 0), z[i], exp_or_infinity(z[i]));
        sum[lane] += count >= -0x1p-50 * y[i] ? (weight[i] > 0 ? weight[i] * gap : 0) : INFINITY);
    return lane_sum_d(sum);
}

/* Half the binomial deviance of the shares y and rest = 1 - y, as that of two Poisson counts. Their
 * means, p = 1 / (1 + exp(-z)) and q = 1 - p, are both found without cancellation. */
typedef struct { double p, q, value; } Binomial;

INLINE Binomial binomial_at(double y, double rest, double z) {
    const double odds = exp_floored(-fabs(z)), likely = 1 / (1 + odds), log_sum = log1p_unit(odds);
    Binomial at;
    at.p = z < 0 ? odds * likely : likely;
    at.q = z < 0 ? likely : odds * likely;
    at.value = half_deviance(y, smaller(z, 0) - log_sum, at.p)
             + half_deviance(rest, smaller(-z, 0) - log_sum, at.q);
    return at;
}

/* The curvature is floored like the logistic one. */
LOSS_ROWS(binomial) {
    SUM_ROWS(
        const Binomial at = binomial_at(y[i], 1 - y[i], weight[i] > 0 ? z[i] : 0);
        slope[i] = weight[i] * (at.p * (1 - y[i]) - at.q * y[i]);
        curvature[i] = larger(weight[i] * at.p * at.q, 1e-10 * fabs(slope[i]));
        value = weight[i] * at.value);
}

/* The gap is the loss of the share y + u. That must lie from 0 to 1, to rounding. */
GAP_ROWS(binomial) {
    double sum[LANES] = {0};
    EACH_LANE(n,
        const double share = y[i] + DUAL_AT(i), rest = (1 - y[i]) - DUAL_AT(i);
        const double gap = binomial_at(larger(share, 0), larger(rest, 0), z[i]).value;
        const double room = smaller(share + 0x1p-50 * y[i], rest + 0x1p-50 * (1 - y[i]));
        sum[lane] += room >= -0x1p-70 ? (weight[i] > 0 ? weight[i] * gap : 0) : INFINITY);
    return lane_sum_d(sum);
}

/* Tweedie's loss is the sum of two exponentials in z and a constant, with the rates 2 - power >= 0
 * and 1 - power < 0. Its slope is `rising - falling`. */
typedef struct { double rising, falling, curvature; } Tweedie;

INLINE Tweedie tweedie_at(double power, double y, double z) {
    Tweedie at;
    at.rising = exp_or_infinity((2 - power) * z);
    at.falling = y > 0 ? y * exp_or_infinity((1 - power) * z) : 0;
    at.curvature = (2 - power) * at.rising + (power - 1) * at.falling;
    return at;
}

/* With x = z - log(y), each exponential adds y^(2 - power) (exp(rate x) - 1 - rate x) / |rate|. */
LOSS_ROWS(tweedie) {
    const double up = 2 - parameter, down = 1 - parameter, over_up = up > 0 ? 1 / up : 0;
    SUM_ROWS(
        const Tweedie at = tweedie_at(parameter, y[i], weight[i] > 0 ? z[i] : 0);
        const double log_y = log_of(larger(y[i], 1e-300));
        const double size = y[i] > 0 ? exp_floored(up * log_y) : 0;
        const double x = z[i] - log_y;
        const double loss = above_tangent(size, up * x, at.rising) * over_up
                          - above_tangent(size, down * x, at.falling) / down;
        slope[i] = weight[i] * (at.rising - at.falling);
        curvature[i] = weight[i] * larger(at.curvature, 1e-10 * at.rising);
        value = weight[i] > 0 ? weight[i] * loss : 0);
}

/* (1 + s) log(1 + s) - s, which is infinite unless s >= -1, to rounding. Where it would cancel,
 * the first three terms of its series bound it from above. */
INLINE double relative_entropy(double s) {
    const double series = s * s * (0.5 - s * (1. / 6 - s / 11));
    const double direct = x_log_x(larger(1 + s, 0)) - s;
    return s >= -1 - 0x1p-50 ? (fabs(s) < 1e-3 ? series : direct) : INFINITY;
}

/* The conjugate has no closed form. But any split of u between the two exponentials bounds it by
 * the sum of theirs. The split that a Newton step to the slope u gives is best to second order. */
GAP_ROWS(tweedie) {
    const double up = 2 - parameter, down = 1 - parameter, over_up = up > 0 ? 1 / up : 0;
    double sum[LANES] = {0};
    EACH_LANE(n,
        const Tweedie at = tweedie_at(parameter, y[i], z[i]);
        const double step = (DUAL_AT(i) - (at.rising - at.falling)) / at.curvature;
        const double gap = at.rising * relative_entropy(up * step) * over_up
                         - at.falling * relative_entropy(y[i] > 0 ? down * step : 0) / down;
        sum[lane] += weight[i] > 0 ? weight[i] * gap : 0);
    return lane_sum_d(sum);
}

/* At a margin m: the loss -log(Phi(m)), the hazard phi(m) / Phi(m), its logarithm, and its decay,
 * which is minus the derivative of that. Far out the decay would cancel, and a series takes over. */
typedef struct { double value, hazard, log_hazard, decay; } Probit;

INLINE Probit probit_at(double m) {
    const double ratio = scaled_normal_tail(fabs(m)), height = exp_floored(-m * m / 2);
    const double tail = ratio * height, inverse = 1 / smaller(m, -1e3);
    const double log_rest = log1p_unit(tail / (1 - tail)), log_ratio = log_of(ratio);
    Probit at;
    at.value = m < 0 ? m * m / 2 - log_ratio : log_rest;
    at.hazard = NORMAL_PEAK * (m < 0 ? 1 : height) / (m < 0 ? ratio : 1 - tail);
    at.log_hazard = LOG_NORMAL_PEAK + (m < 0 ? -log_ratio : log_rest - m * m / 2);
    at.decay = m < -1e3 ? (2 * inverse * inverse - 1) * inverse : at.hazard + m;
    return at;
}

LOSS_ROWS(probit) {
    SUM_ROWS(
        const Probit at = probit_at(weight[i] > 0 ? y[i] * z[i] : 0);
        slope[i] = -y[i] * weight[i] * at.hazard;
        curvature[i] = weight[i] * at.hazard * at.decay;
        value = weight[i] * at.value);
}

/* With p = -y u the conjugate is log(Phi(m)) - p m, at the margin m whose hazard is p.
 * `Probit.conjugate` explains how Newton's method finds it. Here it starts from the prediction. */
GAP_ROWS(probit) {
    enum { BLOCK = 8 * LANES };
    double sum[LANES] = {0}, p[BLOCK], log_p[BLOCK], bound[BLOCK], m[BLOCK];
    for (; n > 0; n -= BLOCK, y += BLOCK, weight += BLOCK, z += BLOCK, dual += BLOCK) {
        const int count = n < BLOCK ? (int)n : BLOCK;
        EACH_LANE(count,
            p[i] = larger(-y[i] * DUAL_AT(i), 1e-300);
            log_p[i] = log_of(p[i]);
            bound[i] = p[i] > 1 ? 1 - p[i] : sqrt(larger(-2 * log_p[i], 0));
            m[i] = weight[i] > 0 ? smaller(y[i] * z[i], bound[i]) : bound[i]);
        for (int steps = 0; steps < 50; steps++) {
            double moving[LANES] = {0};
            EACH_LANE(count,
                const Probit at = probit_at(m[i]);
                const double step = (at.log_hazard - log_p[i]) / at.decay;
                m[i] = smaller(m[i] + step, bound[i]);
                moving[lane] += fabs(step) > 1e-4 * (1 + fabs(m[i])) ? weight[i] : 0);
            if (!(lane_sum_d(moving) > 0)) break;
        }
        EACH_LANE(count,
            const double term = p[i] * (y[i] * z[i] - m[i]) - probit_at(m[i]).value;
            sum[lane] += y[i] * dual[i] > 0 ? INFINITY : weight[i] > 0 ? weight[i] * term : 0);
    }
    return lane_sum_d(sum);
}

#endif
