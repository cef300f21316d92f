"""Solve for a falling sequence of alphas, each from the solution before it."""

from collections.abc import Iterator, Sequence

import numpy as np

from spl1._driver import Driver, Outcome
from spl1._problem.problem import Problem
from spl1._problem.separable import SeparablePenalty
from spl1._problem.smooth import Point
from spl1.solvers._auto import Auto
from spl1.solvers._base import Run

_NO_TOP = "there is no alpha_max when {}, so alpha, or a list of alphas, must be given"


def follow(
    problem: Problem, alphas: Sequence[float], start: Point, driver: Driver
) -> Iterator[Outcome]:
    """The outcome for each alpha, until time runs out or the callback calls the path off."""
    for alpha in alphas:
        outcome = driver.solve(problem.at(alpha), start)
        yield outcome
        if outcome.called_off or driver.run.expired():
            return
        start = outcome.point
        driver.run.solved = [*driver.run.solved[-1:], (alpha, start)]


def top_of_path(problem: Problem, start: Point, run: Run) -> tuple[float, Point]:
    """The least alpha at which every penalised coefficient is zero, and the solution there."""
    penalty, free = problem.penalty, problem.penalty.unpenalised
    if penalty.l1_ratio == 0:
        raise ValueError(_NO_TOP.format("l1_ratio=0"))
    if isinstance(penalty, SeparablePenalty) and len(np.setdiff1d(penalty.excluding_zero(), free)):
        raise ValueError(_NO_TOP.format("bounds exclude zero for a penalised column"))
    if len(free):
        driver = Driver(Auto(), Run(1e-14, run.rng, run.deadline), Auto._max_iter)
        start = driver.solve(Problem(problem.smooth, penalty, free), start).point
    return float(penalty.pressure(start.gradient()).max()) / penalty.l1_ratio, start
