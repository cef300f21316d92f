"""The caller's grid of alphas."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from spl1._runtime.typing import Vector
from spl1._validation import arguments as check
from spl1._validation.limits import MOST_ALPHAS, check_limit

RIDGE_L1_RATIO = 1e-3  # ridge has no alpha_max, so its grids start at this l1 ratio's, as in glmnet


class Grid(NamedTuple):
    """Falling alphas, which are in units of `alpha_max` if `relative`."""

    alphas: Vector
    relative: bool


def checked_grid(alphas: Any, min_ratio: Any) -> Grid:
    """From a list of alphas, or from a count of them to space geometrically."""
    if isinstance(alphas, numbers.Integral):
        least = check.checked_positive("min_ratio", min_ratio, 1)
        count = check.checked_count("alphas", alphas, 1)
        check_limit("the path", count, "alphas", MOST_ALPHAS)
        return Grid(np.geomspace(1, least, count), relative=True)
    array = check.checked_finite("alphas", alphas)
    if array.ndim != 1 or not len(array) or array.min() < 0:
        raise ValueError("alphas must be a count, or a non-empty list of numbers, none negative")
    check_limit("the path", len(array), "alphas", MOST_ALPHAS)
    return Grid(np.sort(array)[::-1], relative=False)
