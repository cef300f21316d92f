"""Solve for a falling sequence of alphas, each from the solution before it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spl1._driver.look_ahead import LOOK_AHEAD, SHORTEST_HORIZON, Proposal, look_ahead
from spl1._driver.loop import Driver, Outcome
from spl1._problem.problem import Problem
from spl1._problem.rounding import without_rounding_error
from spl1._problem.smooth import Point
from spl1.solvers._base import START_TOL, Run
from spl1.solvers._prox_newton.outer import ProxNewton

_NO_TOP = "there is no alpha_max when {}, so alpha, or a list of alphas, must be given"


def solve_path(
    problem: Problem, alphas: Sequence[float], start: Point, driver: Driver
) -> Iterator[Outcome]:
    """The outcome for each alpha, until time runs out or the callback calls the path off."""
    if driver.run.on_path:
        # A loose tolerance would let one solution pass for its neighbours too, and the path would
        # be a staircase. So each alpha gets a step of its own unless there is next to no need.
        driver = replace(driver, start_tol=min(driver.run.tol, START_TOL))
    problem.smooth.expect_path(alphas)
    proposals: list[Proposal] = []
    looks_ahead = driver.solver._looks_ahead and problem.smooth.batches_gradients
    horizon = LOOK_AHEAD if looks_ahead and problem.columns is None else 0
    for k, alpha in enumerate(alphas):
        if not proposals and min(horizon, len(alphas)) >= SHORTEST_HORIZON:
            coming = [problem.at(ahead) for ahead in alphas[k : k + horizon]]
            proposals = look_ahead(coming, start, driver)
            # The next batch is as long as this one stayed right for, or longer if that was all.
            whole = len(proposals) == len(coming)
            horizon = min(2 * horizon, LOOK_AHEAD) if whole else len(proposals)
        if proposals:
            outcome = driver.solve(*proposals.pop(0))
        else:
            outcome = driver.solve(problem.at(alpha), start)
        yield outcome
        if outcome.called_off or driver.run.expired():
            return
        start = outcome.point
        driver.run.note_solution(alpha, start)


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
        start = driver.solve(problem.restricted(free), start).point
    gradient = without_rounding_error(start)
    return float(penalty.dual_norm(gradient).max()) / penalty.l1_ratio, start
