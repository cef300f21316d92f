"""FISTA and parallel coordinate descent, the baselines of Fountoulakis and Gondzio (2016).

Both minimise mean(loss(y, X w)) + alpha |w|_1 from zero, with no intercept. Each is a generator
that yields w and X w after about one pass over X, and may change them afterwards.
"""

import numba
import numpy as np
import scipy.sparse as sp
from scipy.special import expit


def mean_loss(loss, y, z):
    return np.mean((z - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, -y * z))


def fista(X, y, alpha, loss):
    """Beck and Teboulle (2009). The step is found by backtracking, and may also grow again."""
    w, z = np.zeros(X.shape[1]), np.zeros(len(y))
    ahead, z_ahead, momentum = w, z, 1.0
    lipschitz = X.power(2).sum(axis=0).max() / len(y)
    while True:
        raw_grad = z_ahead - y if loss == "squared" else -y * expit(-y * z_ahead)
        gradient, value = X.T @ raw_grad / len(y), mean_loss(loss, y, z_ahead)
        lipschitz *= 0.9
        while True:
            target = ahead - gradient / lipschitz
            new = target - target.clip(-alpha / lipschitz, alpha / lipschitz)
            z_new, step = X @ new, new - ahead
            bound = value + step @ (gradient + lipschitz / 2 * step)
            if mean_loss(loss, y, z_new) <= bound + 1e-15 * value:
                break
            lipschitz *= 2
        momentum, earlier = (1 + np.sqrt(1 + 4 * momentum**2)) / 2, momentum
        share = (earlier - 1) / momentum
        ahead, z_ahead = new + share * (new - w), z_new + share * (z_new - z)
        w, z = new, z_new
        yield w, z


def pcdm(X, y, alpha, loss, processors=24):
    """Richtárik and Takáč (2012): so many random coordinates step at once, from the same point.

    One thread does the work of all the processors. The steps are shortened by a factor that grows
    with the longest row, which makes them safe to take together.
    """
    X, (rows, columns) = sp.csc_array(X), X.shape
    overlap = 1 + (processors - 1) * (np.bincount(X.indices).max() - 1) / (columns - 1)
    curvatures = overlap * X.power(2).sum(axis=0) * (1 if loss == "squared" else 1 / 4)
    matrix, rng = (X.data, X.indices, X.indptr), np.random.default_rng(0)
    w, z = np.zeros(columns), np.zeros(rows)
    while True:
        batches = rng.permutation(columns)[: columns - columns % processors].reshape(-1, processors)
        _step_together(matrix, y, alpha * rows, loss == "squared", curvatures, batches, w, z)
        yield w, z


@numba.njit
def _step_together(matrix, y, tau, squared, curvatures, batches, w, z):
    values, indices, pointers = matrix
    steps = np.zeros(batches.shape[1])
    for batch in batches:
        for place, j in enumerate(batch):
            slope = 0.0
            for entry in range(pointers[j], pointers[j + 1]):
                i = indices[entry]
                row_slope = z[i] - y[i] if squared else -y[i] / (1 + np.exp(y[i] * z[i]))
                slope += values[entry] * row_slope
            argument = curvatures[j] * w[j] - slope
            new = (
                (argument - np.sign(argument) * tau) / curvatures[j] if abs(argument) > tau else 0.0
            )
            steps[place], w[j] = new - w[j], new
        for place, j in enumerate(batch):
            if steps[place]:
                for entry in range(pointers[j], pointers[j + 1]):
                    z[indices[entry]] += steps[place] * values[entry]
