# A part of cox.pyx: the pairs of Harrell's concordance index, counted in one sweep through time.
#
# The rows that are known to outlive the present time are leaves of a binary tree of weights, in
# order of stratum and then of risk. A node is recomputed from its children and never subtracted
# from, so a heavy row leaves no rounding error behind when it goes.

cdef enum:
    LEAVES, JOINS, COMPARES

LEAVE, JOIN, COMPARE = LEAVES, JOINS, COMPARES


def weigh_pairs(
    const Index[::1] actions, const Index[::1] places, const double[::1] weights,
    new_stratum, new_risk,
):
    """The weights of the pairs in which the survivor has a lower, an equal and a higher risk.

    Each action is done to the row at its place among the leaves. The two masks mark the first leaf
    of each stratum, and of each run of equal risks.
    """
    cdef const Index[::1] stratum_start, stratum_end, tie_start, tie_end
    cdef Index i, place, node, leaves = len(weights)
    cdef double[::1] tree = np.zeros(2 * leaves)
    cdef double lower = 0, tied = 0, higher = 0, weight
    stratum_start, stratum_end = _runs(new_stratum)
    tie_start, tie_end = _runs(new_risk)
    with nogil:
        for i in range(actions.shape[0]):
            place = places[i]
            weight = weights[place]
            if actions[i] == COMPARES:
                lower += weight * between(tree, stratum_start[place], tie_start[place])
                tied += weight * between(tree, tie_start[place], tie_end[place])
                higher += weight * between(tree, tie_end[place], stratum_end[place])
                continue
            node = leaves + place
            tree[node] = weight if actions[i] == JOINS else 0
            while node > 1:
                node >>= 1
                tree[node] = tree[2 * node] + tree[2 * node + 1]
    return lower, tied, higher


def _runs(is_first):
    """Where the run of each place starts and ends."""
    edges = np.append(np.flatnonzero(is_first), len(is_first)).astype(np.int64)
    run = is_first.cumsum()
    return edges[run - 1], edges[run]


cdef inline double between(const double[::1] tree, Index start, Index end) noexcept nogil:
    """The sum of the leaves from start up to end."""
    cdef double total = 0
    start += tree.shape[0] >> 1
    end += tree.shape[0] >> 1
    while start < end:
        total += (start & 1) * tree[start] + (end & 1) * tree[end - 1]
        start = (start + 1) >> 1
        end >>= 1
    return total
