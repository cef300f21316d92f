# A part of cox.pyx: Efron's method, for the times at which m > 1 events are tied.
#
# Such a time has a node for its whole risk set, and one for the rows that survive it. Its r-th
# event, counted from zero, has 1 / m of the deaths, and the total (1 - g) * whole + g * survivors,
# for g = r / m. So the chain from that event goes to the survivors' node with some chance c[r], and
# else to the whole one. The events need no nodes of their own, as a few sums over c say all.

from libc.math cimport fabs, log


cdef struct Tie:
    Index whole, survivors, count
    double deaths

cdef struct Chances:
    # Sums over the events, each weighted by its deaths.
    double c, c_squared, odds  # the odds are c / (1 - c)
    double largest_odds


TIE = np.dtype([("whole", "i8"), ("survivors", "i8"), ("count", "i8"), ("deaths", "f8")])
cdef object CHANCES = np.dtype("f8, f8, f8, f8")


cdef double weigh_tie(Tie tie, double ratio, Chances* sums) noexcept nogil:
    """Find the sums, given survivors / whole, and return the loss beyond Breslow's."""
    cdef double each = tie.deaths / tie.count, step = 1.0 / tie.count
    cdef double logs = 0, product = 1, c_sum = 0, c_squared = 0, odds = 0
    cdef double to_whole, to_survivors, c
    cdef Index r
    for r in range(1, tie.count):
        to_whole = (tie.count - r) * step
        to_survivors = r * step * ratio
        c = to_survivors / (to_whole + to_survivors)
        c_sum += c
        c_squared += c * c
        odds += to_survivors / to_whole
        product *= to_whole + to_survivors
        if product < 1e-200:  # one logarithm serves many factors
            logs += log(product)
            product = 1
    sums[0] = Chances(each * c_sum, each * c_squared, each * odds, (tie.count - 1) * ratio)
    return each * (logs + log(product))


cdef inline void weigh_means(Tie tie, Chances sums, Vector means, double* out) noexcept nogil:
    """Mend `out` from deaths * mean to the sums of deaths * chance * each event's own mean."""
    cdef double whole = means[tie.whole], apart = means[tie.survivors] - whole
    cdef double to_survivors = sums.c * whole + sums.c_squared * apart
    out[tie.whole] += sums.c * apart - to_survivors
    out[tie.survivors] += to_survivors


cdef inline double tie_divergence(
    Chances sums, double apart, double scale, double least
) noexcept nogil:
    """A bound on the events' divergences, if the survivors' mean is `apart` from the whole's.

    An event's flow to the survivors is q = scale * c * (1 + (1 - c) * apart), and the rest goes to
    the whole. The divergence is at most Pearson's (q - c)^2 / (c (1 - c)), which is a sum of the
    known sums. By Taylor's theorem it is also at most that over 2 h, if neither of the two flows is
    below h <= 1 times the model's.
    """
    cdef double short = 1 - scale, largest = sums.largest_odds / (1 + sums.largest_odds)
    if not (0 <= scale <= 1 and sums.c * (1 + apart) >= least and largest * apart <= 1):
        return INFINITY
    cdef double pearson = (
        short * short * sums.odds
        - 2 * short * scale * apart * sums.c
        + scale * scale * apart * apart * (sums.c - sums.c_squared)
    )
    return pearson / max(2 * scale * (1 - fabs(apart)), 1)
