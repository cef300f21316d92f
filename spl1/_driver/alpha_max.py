"""Where a path begins."""

import numpy as np

from spl1._driver.loop import Driver
from spl1._problem.problem import Problem
from spl1._problem.rounding import without_rounding_error
from spl1._problem.smooth import Point
from spl1.solvers._base import Run
from spl1.solvers._prox_newton.outer import ProxNewton

_NO_TOP = "there is no alpha_max when {}, so alpha, or a list of alphas, must be given"


def alpha_max_and_solution(problem: Problem, start: Point, run: Run) -> tuple[float, Point]:
    """The least alpha at which every penalised coefficient is zero, and the solution there."""
    penalty = problem.penalty
    free = problem.penalty.unpenalised
    if penalty.l1_ratio == 0:
        raise ValueError(_NO_TOP.format("l1_ratio=0"))
    if len(np.setdiff1d(penalty.excluding_zero(), free)):
        raise ValueError(_NO_TOP.format("bounds exclude zero for a penalised column"))
    if len(free):
        driver = Driver(ProxNewton(), Run(1e-14, run.rng, run.deadline), ProxNewton._max_iter)
        start = driver.solve(problem.restricted(free), start)[0]
    gradient = without_rounding_error(start)
    return float(penalty.dual_norm(gradient).max()) / penalty.l1_ratio, start
