"""Which alphas the default search scores.

Scores have the shape (falling alphas, folds), and higher is better.
"""

from collections.abc import Callable

import numpy as np

from spl1._runtime.typing import Vector
from spl1._select.scores import mean_and_error

# The default grid falls to this share of alpha_max in so many alphas, and may go on at that pace.
DEFAULT_COUNT = 30
DEFAULT_MIN_RATIO = 1e-3
STEP = DEFAULT_MIN_RATIO ** (1 / (DEFAULT_COUNT - 1))
# Beyond this many alphas, which is 1e-12 of alpha_max, the penalty is lost in rounding.
MOST_ALPHAS = 117

FIRST_STRETCH = 8  # alphas. Their models are small, and cost less than starting a path does.
LONGEST_STRETCH = 6
# A drop in the score is clear if it is this many standard errors of the folds' own drops.
STANDARD_ERRORS = 2
# Over this many alphas, a gain of less than this share of the whole gain is a plateau. In
# regression the error that is left counts instead if it is smaller, down to a share of the gain.
PLATEAU_LENGTH = 4
PLATEAU_SHARE = 1e-3
LEAST_UNEXPLAINED = 1e-6
TARGET_SHARE = 0.05  # of one target's loss: the gain for which all the targets go on
MANY_NONZEROS = 20  # more than the few columns that may be in large units


def next_stretch(
    scores: Vector, sizes: Vector, patience: int, norm_ratio: Callable[[], float], regression: bool
) -> int:
    """How many more alphas to score before looking again. Zero ends the search.

    Parameters
    ----------
    sizes : the mean number of nonzeros, and their mean L1 norm, at each alpha.
    patience : the alphas that must follow the best before the score counts as having turned.
    norm_ratio : the least norm of a column that no model uses yet, over the largest of any column.
        It takes a pass over X, and most searches end without it.
    regression : whether the score is of numbers, where a small error can be much smaller still.
    """
    means = mean_and_error(scores)[0]
    if np.isnan(means[-1]) or not np.isfinite(means).any():
        return 0
    best = int(np.nanargmax(means))
    since = len(means) - 1 - best
    # Overfitting shows in a model that grows as it gets worse: in its nonzeros, or once the classes
    # are separated, in its norm. While a few columns in large units are fitted alone, the score may
    # sag too, but the rest have yet to be tried.
    learnt = _clearly_above(scores[best], scores[0])
    nonzeros, norms = sizes.T
    grown = nonzeros[-1] >= 1.2 * nonzeros[best] + 3
    grown |= learnt and nonzeros[-1] >= MANY_NONZEROS and norms[-1] >= 1.1 * norms[best]
    depth = STEP ** (len(means) - 1)
    if since >= patience and grown and learnt and _clearly_above(scores[best], scores[-1]):
        return 0
    if len(means) >= DEFAULT_COUNT:
        recent_gain = means[best] - np.nanmax(means[:-PLATEAU_LENGTH])
        scale = means[best] - means[0]
        if regression:  # the loss of separable classes would fall in proportion for ever
            scale = np.clip(abs(means[best]), LEAST_UNEXPLAINED * scale, scale)
        improving = recent_gain > PLATEAU_SHARE * scale
        # A column in smaller units enters at an alpha that is smaller in proportion.
        if not improving and (grown or depth <= DEFAULT_MIN_RATIO * norm_ratio()):
            return 0
    limit = DEFAULT_COUNT if len(means) < DEFAULT_COUNT else MOST_ALPHAS
    return min(_steps_past_peak(means, since, patience), limit - len(means))


def _clearly_above(better: Vector, worse: Vector) -> bool:
    with np.errstate(invalid="ignore"):
        drop, error = mean_and_error((better - worse)[None])
    return bool(drop[0] == np.inf or drop[0] > STANDARD_ERRORS * error[0])


def _steps_past_peak(means: Vector, since: int, patience: int) -> int:
    """The alphas until the score should have turned, by the parabola through its last three."""
    if since:
        return patience - since if since < patience else min(since, LONGEST_STRETCH)
    earlier, latest = np.diff(means[-3:])
    to_peak = latest / (earlier - latest) if earlier > latest else LONGEST_STRETCH
    return int(min(to_peak + patience, LONGEST_STRETCH))


def in_common_units(scores: Vector) -> Vector:
    """Each target's scores over its first mean loss. The last axes are (alphas, folds, targets)."""
    first = np.abs(np.nan_to_num(scores[..., :1, :, :], posinf=0, neginf=0)).mean(-2, keepdims=True)
    return scores / np.where(first > 0, first, 1)


def stretch_for_targets(scores: Vector) -> int:
    """More alphas, if some target is at its best and still gains clearly, whatever the rest do.

    The scores are `in_common_units`, of shape (alphas, folds, targets).
    """
    scores = np.nan_to_num(scores, neginf=-1e100)
    gain, error = mean_and_error((scores[-1] - scores[-1 - PLATEAU_LENGTH]).T)
    means = scores.mean(axis=1)
    at_best = means.argmax(axis=0) == len(means) - 1
    worthwhile = gain > TARGET_SHARE * np.maximum(-means[-1], LEAST_UNEXPLAINED)
    gaining = at_best & worthwhile & (gain > STANDARD_ERRORS * error)
    # The loss of a separable label would fall in proportion for ever.
    return min(PLATEAU_LENGTH, max(DEFAULT_COUNT - len(scores), 0)) if gaining.any() else 0
