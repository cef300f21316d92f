# One target's path of alphas, as a part of coordinate_newton.pyx.


@cython.final
cdef class PathFollower:
    """Takes a descent on one target to each alpha in turn. It has begun with alpha = 1.

    Each fit starts a stride along the last change of the solution, and has no momentum after that.

    By the strong rule (Tibshirani et al., 2012), a slope seldom changes faster than its threshold.
    So a coefficient at zero is not visited until the two could have met.
    """

    cdef TargetDescent descent
    cdef SeparableKernel unit_penalty
    cdef double decrease_goal, gap_goal  # shares of the objective
    cdef int most_epochs
    cdef double[::1] momentum
    cdef double[::1] due  # for each coefficient, the alpha from which it is visited
    cdef Index[::1] visited
    cdef Index count  # of those
    # The point before the start, the start, and the solutions.
    cdef double[:, ::1] coefs
    cdef double[::1] intercepts
    cdef double[::1] centring  # the part of each intercept that centring the columns has caused

    def __init__(
        self, TargetDescent descent, double decrease_goal, double gap_goal, int most_epochs
    ):
        self.descent = descent
        self.decrease_goal = decrease_goal
        self.gap_goal = gap_goal
        self.most_epochs = most_epochs
        self.unit_penalty = descent.penalty
        self.due = np.full(descent.design.count, INFINITY)
        self.visited = np.empty(descent.design.count + 1, np.int64)
        self.momentum = np.zeros(1)
        descent.penalty = SeparableKernel(0, 0, *descent.penalty.arrays)
        descent.momenta = self.momentum

    def follow(self, const double[::1] alphas, const double[::1] strides, double loss):
        """Go on from a start with this loss, until an alpha takes too many epochs.

        Returns the solutions, how far the intercept has moved for each, and their epochs.
        """
        cdef TargetDescent descent = self.descent
        cdef int[::1] epochs = np.empty(len(alphas), np.intc)
        cdef Index j, done = 0
        cdef double penalty
        self.coefs = np.zeros((len(alphas) + 2, descent.design.count))
        self.intercepts, self.centring = np.zeros((2, len(alphas) + 2))
        self.intercepts[0] = descent.outputs.earlier_intercept
        for j in range(descent.design.count):
            self.coefs[0, j] = descent.coordinates[j].earlier
            self.coefs[1, j] = descent.w[j]
            self.centring[1] += descent.w[j] * descent.design.columns[j].centre
        with nogil:
            while done < alphas.shape[0]:
                penalty = self.prepare(done, alphas[done], &loss)
                self.momentum[0] = strides[done]
                descent.extrapolate(0)
                epochs[done] = self.converge(loss, penalty)
                if not epochs[done]:
                    break
                self.record(done + 2, alphas[done])
                done += 1
        shifts = np.subtract(self.intercepts, self.centring) + self.centring[1]
        return self.coefs.base[2:done + 2], shifts[2:done + 2], epochs.base[:done]

    cdef double prepare(self, Index earlier, double alpha, double* loss) noexcept nogil:
        """List the coefficients that are due, update the loss, and return the penalty at w."""
        cdef Term term
        cdef double w, penalty = 0
        cdef Index place, j, count = 0
        self.descent.penalty.terms.l1 = alpha * self.unit_penalty.terms.l1
        self.descent.penalty.terms.ridge = alpha * self.unit_penalty.terms.ridge
        for j in range(self.due.shape[0]):
            self.visited[count] = j
            count += alpha <= self.due[j]
        self.count = self.descent.outputs.active = count
        self.descent.outputs.earlier_intercept = self.intercepts[earlier]
        for place in range(count):
            j = self.descent.order[place] = self.visited[place]
            w = self.descent.w[j]
            self.descent.coordinates[j].earlier = self.coefs[earlier, j]
            term = term_at(&self.descent.penalty.terms, j)
            penalty += term_change(term, 0, w)
            if earlier:  # the loss has fallen by about what the penalty has risen by
                loss[0] = max(loss[0] - term_change(term, self.coefs[earlier, j], w), 0)
        return penalty

    cdef int converge(self, double loss, double penalty) noexcept nogil:
        """Returns the epochs that it took to meet the goals, or zero."""
        cdef double excess, gap, to_come, objective = loss + penalty
        cdef int epoch
        for epoch in range(1, self.most_epochs + 1):
            self.descent.visit_output(0)
            excess = self.descent.results[EXCESS, 0]
            gap = self.descent.results[SLACKNESS, 0] + excess * (penalty + excess * loss)
            gap = min(gap, self.descent.results[RIDGE_GAP, 0])
            to_come = 2 * self.descent.results[DECREASE, 0]
            if to_come <= self.decrease_goal * objective and gap <= self.gap_goal * objective:
                return epoch
        return 0

    cdef void record(self, Index row, double alpha) noexcept nogil:
        """Keep the solution at this alpha, and find when each of its zeros is next due."""
        cdef double w, threshold
        cdef Index place, j
        for place in range(self.count):
            j = self.visited[place]
            w = self.coefs[row, j] = self.descent.w[j]
            self.centring[row] += w * self.descent.design.columns[j].centre
            threshold = term_at(&self.descent.penalty.terms, j).l1
            self.due[j] = INFINITY
            if w == 0 and threshold > 0:
                self.due[j] = alpha * (1 + self.descent.coordinates[j].pull / threshold) / 2
        self.intercepts[row] = self.descent.outputs.intercept
