"""OWL-QN, a baseline: Andrew and Gao, Scalable training of L1-regularized log-linear models (2007).

L-BFGS steps along the least subgradient, aligned with it and projected on the current orthant.
"""

from collections import deque

import numpy as np

SUFFICIENT_DECREASE = 1e-4


def owlqn(value_and_gradient, size, alpha, memory=20):
    """Yield each iterate from zero on, with its objective, until no step lowers it."""
    w, pairs = np.zeros(size), deque(maxlen=memory)
    objective, gradient = value_and_gradient(w)
    while True:
        yield w, objective
        steepest = -np.where(w != 0, gradient + alpha * np.sign(w), _shrunk(gradient, alpha))
        if not steepest.any():
            return
        direction = _inverse_hessian_times(steepest, pairs)
        direction[direction * steepest <= 0] = 0
        orthant = np.sign(np.where(w != 0, w, steepest))
        for halvings in range(50):
            trial = w + direction / 2**halvings
            trial[trial * orthant < 0] = 0
            value, trial_gradient = value_and_gradient(trial)
            trial_objective = value + alpha * np.abs(trial).sum()
            if trial_objective < objective - SUFFICIENT_DECREASE * (steepest @ (trial - w)):
                break
        else:
            return
        step, response = trial - w, trial_gradient - gradient
        if (curvature := step @ response) > 0:
            pairs.append((step, response, curvature))
        w, objective, gradient = trial, trial_objective, trial_gradient


def _shrunk(values, amount):
    return values - values.clip(-amount, amount)


def _inverse_hessian_times(vector, pairs):
    """The two-loop recursion. With no pairs, a step of length one."""
    if not pairs:
        return vector / np.linalg.norm(vector)
    result, shares = vector.copy(), []
    for step, response, curvature in reversed(pairs):
        shares.append(step @ result / curvature)
        result -= shares[-1] * response
    _, response, curvature = pairs[-1]
    result *= curvature / (response @ response)
    for (step, response, curvature), share in zip(pairs, reversed(shares), strict=True):
        result += (share - response @ result / curvature) * step
    return result
