"""Summarise scores, whose last axis is the folds, and choose among them."""

import numpy as np

from spl1._runtime.typing import Vector


def mean_and_error(scores: Vector) -> tuple[Vector, Vector]:
    """The mean over the folds, which are the last axis, and its standard error.

    A fold that has no score at any alpha is left out.
    """
    unscored = np.isnan(scores).reshape(-1, scores.shape[-1]).all(axis=0)
    scores = scores if unscored.all() else scores[..., ~unscored]
    with np.errstate(invalid="ignore"):  # a score may be infinite
        return scores.mean(-1), scores.std(-1) / np.sqrt(max(1, scores.shape[-1] - 1))


def choose(scores: Vector, rule: str) -> tuple[int, int]:
    """The place of the winner among scores of shape (l1 ratios, falling alphas, folds)."""
    means, errors = mean_and_error(scores)
    if not np.isfinite(means).any():
        raise ValueError("no alpha has a finite score on every fold: check scoring and cv")
    row, column = divmod(int(np.nanargmax(means)), means.shape[1])
    if rule == "1se":
        column = int(np.argmax(means[row] >= means[row, column] - errors[row, column]))
    return row, column
