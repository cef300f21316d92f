"""The last two solutions of a path, and the line through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import lookup
from spl1._problem.smooth import Iterate, Point
from spl1._runtime.typing import Columns, Vector

LONGEST_STRIDE = 2.0  # two solutions say little about a third that is much further away


class Trend(NamedTuple):
    """The latest is last. They are in the problem's units, and hold nothing of the size of X."""

    alphas: tuple[float, ...] = ()
    solutions: tuple[Iterate, ...] = ()

    def after(self, alpha: float, solution: Iterate) -> "Trend":
        return Trend((*self.alphas[-1:], alpha), (*self.solutions[-1:], solution))

    def strides(self, alphas: Sequence[float], quadratic: bool) -> Vector:
        """For each coming alpha, the multiple of the last change that should lead on to it.

        For a quadratic loss the path is piecewise linear in alpha. For a loss with exponential
        tails it is nearer to linear in log(alpha).
        """
        grid = np.array([*self.alphas, *alphas])
        if len(grid) < 3 or not routes.taken("extrapolation"):
            return np.zeros(len(alphas))
        changes = np.diff(grid if quadratic or not grid.min() > 0 else np.log(grid))
        ratios = np.zeros(len(grid))
        np.divide(changes[1:], changes[:-1], out=ratios[2:], where=changes[:-1] != 0)
        return np.minimum(ratios[len(self.alphas) :], LONGEST_STRIDE)

    def stride_to(self, alpha: float, quadratic: bool) -> float:
        """`strides`, for the next alpha."""
        return float(self.strides([alpha], quadratic)[0])

    def last_change(self, point: Point, columns: Columns) -> tuple[Vector, Vector]:
        """How these coefficients and the intercepts changed on the way to the last solution."""
        if len(self.solutions) < 2:
            return np.zeros(len(columns)), np.zeros(np.size(point.intercept))
        far = self.solutions[0]
        change = point.coefficients(columns) - lookup(far.support, far.values, columns)
        return change, np.atleast_1d(point.intercept - far.intercept)
