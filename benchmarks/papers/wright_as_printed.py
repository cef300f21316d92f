"""Algorithm 1 of Wright (2012) with the choices of his section 5.2, and with none of spl1's.

The intercept is one more variable, so the columns are not centred. mu, the damping, the cubic tests
and the tolerance have their printed, absolute values. The loss is the logistic one.
"""

import numpy as np
from scipy.special import expit, logit

TOL = 1e-6
MU_MIN = 1e-3
GAMMA = 1e-3
SHORTEST_CUT = 1e-2
MOST_ADJUSTMENTS = 20  # the paper names no number
# A run is given up beyond these. The second keeps a reduced Hessian within 200 MB.
MOST_EVALUATIONS = 1500
LARGEST_MANIFOLD = 5000


class OverBudget(Exception):
    """The run needs too many evaluations, or too large a Hessian."""


class Wright:
    """One run from the solution at tau_max, which has only an intercept.

    The intercept is the last of the `variables`, and is in every relaxation set.
    `gradient_fraction` is the paper's |G| / n, and `hessian_fraction` its |S| / m, or None for no
    Newton step. `functions` and `gradients` are its nf and ng.
    """

    def __init__(self, X, y, gradient_fraction, hessian_fraction, biased, adjust):
        self.X = X
        self.y = y
        self.drawn = max(1, round(gradient_fraction * X.shape[1]))
        self.hessian_fraction = hessian_fraction
        self.biased = biased
        self.adjust = adjust and hessian_fraction
        self.rng = np.random.default_rng(0)
        self.variables = np.arange(X.shape[1] + 1)
        self.x = np.zeros(X.shape[1] + 1)
        self.x[-1] = logit(np.mean(y > 0))
        self.z = np.full(len(y), self.x[-1])
        self.mu = 1.0
        self.tau = np.inf
        self.functions = 0
        self.gradients = 0.0

    def solve(self, tau):
        self.tau = tau * (self.variables < self.X.shape[1])
        self.value = self.evaluate(self.x)[0]
        if self.adjust:
            self.adjustment()
        while True:
            block = self.relaxation_set()
            gradient = self.gradient(block, self.z)
            if np.linalg.norm(self.subgradient(block, self.x, gradient)) < TOL:
                if len(block) < len(self.variables):
                    block = self.variables
                    gradient = self.gradient(block, self.z)
                if np.linalg.norm(self.subgradient(block, self.x, gradient)) < TOL:
                    return
            x, value, z = self.prox_linear_step(block, gradient)
            if self.hessian_fraction:
                x, value, z = self.enhanced(x, value, z)
            self.x, self.value, self.z = x, value, z

    def relaxation_set(self):
        drawn = self.rng.choice(self.X.shape[1], self.drawn, replace=False)
        return np.union1d(drawn, self.manifold(self.x) if self.biased else self.variables[-1:])

    def prox_linear_step(self, block, gradient):
        self.mu = max(MU_MIN, 0.8 * self.mu)
        while True:
            x = self.x.copy()
            target = x[block] - gradient / self.mu
            x[block] = target - target.clip(-self.tau[block] / self.mu, self.tau[block] / self.mu)
            value, z = self.evaluate(x)
            if value <= self.value - np.linalg.norm(x - self.x) ** 3:  # (3.1)
                return x, value, z
            self.mu *= 2

    def enhanced(self, x, value, z):
        step, cut, _ = self.newton_step(x, z)
        if cut >= SHORTEST_CUT:
            trial = x + cut * step
            trial[(self.tau > 0) & (np.abs(trial) <= 1e-12 * np.abs(x))] = 0  # it has been cut here
            new, new_z = self.evaluate(trial)
            if new <= min(value, self.value - GAMMA * np.linalg.norm(trial - self.x) ** 3):
                return trial, new, new_z  # (3.2) and (3.3)
        return x, value, z

    def adjustment(self):
        x, value, z = self.x, self.value, self.z
        for _ in range(MOST_ADJUSTMENTS):
            step, cut, norm = self.newton_step(x, z)
            if norm < TOL:
                break
            if cut < 1:
                return
            new, new_z = self.evaluate(x + step)
            if not new < value:
                break
            x, value, z = x + step, new, new_z
        self.x, self.value, self.z = x, value, z

    def newton_step(self, x, z):
        """The damped step, the share of it that keeps the signs, and the subgradient's norm."""
        if len(free := self.manifold(x)) > LARGEST_MANIFOLD:
            raise OverBudget
        slope = self.subgradient(free, x, self.gradient(free, z))
        rows = self.rng.permutation(len(z))[: round(self.hessian_fraction * len(z))]
        rows.sort()
        A = np.c_[self.X[:, free[:-1]][rows], np.ones(len(rows))]
        hessian = (A.T * (expit(z[rows]) * expit(-z[rows]))) @ A / len(rows)
        norm = np.linalg.norm(slope)
        step = np.zeros(len(x))
        step[free] = -np.linalg.solve(hessian + 10 * norm * np.eye(len(free)), slope)
        closing = (self.tau > 0) & (x * step < 0)
        return step, (-x[closing] / step[closing]).min(initial=1), norm

    def manifold(self, x):
        return np.append(np.flatnonzero(x[:-1]), len(x) - 1)

    def evaluate(self, x):
        if self.functions == MOST_EVALUATIONS:
            raise OverBudget
        self.functions += 1
        z = np.full(len(self.y), x[-1])
        for j in self.manifold(x)[:-1]:
            z += x[j] * self.X[:, j]
        return np.logaddexp(0, -self.y * z).mean() + self.tau @ np.abs(x), z

    def gradient(self, block, z):
        """On these variables, of which the intercept is the last."""
        self.gradients += (len(block) - 1) / self.X.shape[1]
        slopes = -self.y * expit(-self.y * z) / len(z)
        if len(block) == len(self.variables):
            return np.append(slopes @ self.X, slopes.sum())
        return np.array([*(slopes @ self.X[:, j] for j in block[:-1]), slopes.sum()])

    def subgradient(self, block, x, gradient):
        tau = self.tau[block]
        return gradient + np.where(x[block], tau * np.sign(x[block]), -gradient.clip(-tau, tau))
