"""Tune a classifier's threshold for F1, on the held-out predictions of the chosen model."""

from functools import partial

import numpy as np

from spl1._fit import Controls
from spl1._matrix.wide import as_sparse
from spl1._results import Fit
from spl1._runtime.typing import Columns, PerOutput, Vector
from spl1._select.held_out import map_targets
from spl1._select.search import Choice
from spl1._task import Task

TUNED = "f1_micro", "f1_macro"
# The candidates are evenly spaced in log-odds, from 0.0001 to 0.99. Probabilities are only counted
# between them, so no table of rows by labels is kept.
CANDIDATES = 1 / (1 + np.exp(-np.arange(-92, 47) / 10))


def tuned_threshold(choice: Choice, average: str, weights: Vector, controls: Controls) -> PerOutput:
    """One for all labels, or one each. A label whose held-out F1 is always zero gets the former.

    The rows count by these `weights`, since the task's may include those of the classes.
    """
    found = choice.on_folds(partial(_counts, weights), controls)
    if not (counts := [each for each in found if each is not None]):
        return 0.5
    pooled = np.sum(counts, axis=0)
    shared = _best(pooled.sum(axis=0), 0.5)
    if average == "f1_micro" or not choice.task.many_targets:
        return shared
    return np.array([_best(own, shared) for own in pooled])


def _counts(weights: Vector, task: Task, model: Fit, rows: Columns) -> Vector:
    """For each label, the weight of the rows without and with it that exceed so many candidates."""
    weights = weights[rows]
    bins = len(CANDIDATES) + 1

    def of_labels(y: Vector, z: Vector) -> Vector:
        cells = (y != 0) * bins + CANDIDATES.searchsorted(task.family.mean(z))
        return np.array([np.bincount(own, weights, 2 * bins) for own in cells])

    outputs = as_sparse(model.coef), np.atleast_1d(model.intercept)
    return np.concatenate(map_targets(of_labels, task, *outputs, rows)).reshape(-1, 2, bins)


def _best(counts: Vector, fallback: float) -> float:
    """The candidate with the highest F1, and of several the middle one."""
    false, true = counts[:, :0:-1].cumsum(axis=1)[:, ::-1]  # of the rows above each candidate
    if not true.any():
        return fallback
    f1 = 2 * true / (true + false + counts[1].sum())
    winners = np.flatnonzero(f1 == f1.max())
    return float(CANDIDATES[winners[len(winners) // 2]])
