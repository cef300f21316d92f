"""The scale against which ABCR's constants are measured, so that no unit of X or y matters."""

import math

import numpy as np

from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.arrays import dot
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import EPSILON, Vector

# The estimate of a hidden curvature falls by at most this factor at a step.
FASTEST_FALL = 10


class Units:
    """Each column is measured by its entry of the Hessian's diagonal D, the objective by a size F.

    Attributes
    ----------
    lowest : the objective at alpha, of the best point so far.
    curvature : stands in for a diagonal that is hidden. It is that along the last proximal step.
    """

    def __init__(self, problem: Problem, start: Point, workspace: Workspace) -> None:
        self.problem = problem
        self.workspace = workspace
        self.lowest = problem.objective(start)
        self.curvature = 0.0

    def measure(self, point: Point, kkt: KKTCheck) -> tuple[Vector, float]:
        """D on the KKT check's columns, level within each group, and F.

        F is the null model's objective, or w'Dw if that is more. The damping and the cubic tests
        keep d'Dd to a share of F, so a distant solution is reached in geometrically growing steps.
        """
        smooth = self.problem.smooth
        size = max(abs(total(smooth.null.value)), abs(self.lowest))
        diagonal = point.fast_hessian(kkt.columns, self.workspace).diagonal
        if diagonal is not None and not smooth.quadratic and not diagonal.all():
            # All a column's rows may lie where the loss is flat. No mu would then shorten its step.
            at_null = smooth.null.hessian(kkt.columns).diagonal
            diagonal = diagonal if at_null is None else np.where(diagonal > 0, diagonal, at_null)
        if diagonal is not None and smooth.has_conjugate:
            metric = kkt.penalty.by_group(diagonal)
        else:
            slope = kkt.penalty.subgradient(kkt.w, kkt.gradient)
            if diagonal is None:  # at first, that for which a gradient step would gain about F
                self.curvature = self.curvature or dot(slope, slope) / (size or 1) or 1.0
                diagonal = np.full(len(slope), self.curvature)
            metric = kkt.penalty.by_group(diagonal)
            # The value of a caller's function says little of its range: it may be zero at zero.
            size = max(size, dot(slope, slope / np.where(metric > 0, metric, np.inf)) / 2)
        return metric, max(size, dot(kkt.w, metric * kkt.w)) or 1.0

    def learn(self, step: Vector, excess: float) -> None:
        """Take note that the smooth part rose over this step by `excess` more than its tangent."""
        if self.curvature and (squared_length := dot(step, step)):
            self.curvature = max(2 * excess / squared_length, self.curvature / FASTEST_FALL)

    def note(self, point: Point) -> bool:
        """Take note of an iterate. Returns whether it is visibly better than all before it."""
        objective = self.problem.objective(point)
        better = objective < self.lowest - 16 * EPSILON * abs(self.lowest)
        self.lowest = min(self.lowest, objective)
        return better


def cubed(squared: float, size: float) -> float:
    """|d|^3 in the objective's units, from |d|^2 in those units and F."""
    return squared * math.sqrt(abs(squared) / size)
