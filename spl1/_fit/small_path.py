"""Paths of problems so small that Python would take much of the time at each alpha.

The solver guesses the solutions for as many alphas as converge quickly, as it does when the driver
looks ahead. Here they are then posed as separate targets, each with its own alpha, and go to the
driver as one batch. So `certify` checks them all, and the solver improves those that need it, at
the Python overhead of a single fit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spl1._datafits.separable import SeparableDatafit, SeparableState
from spl1._driver.loop import Driver, Outcome
from spl1._fit.reporting import Observer
from spl1._fit.setup import LEAST_ALPHA_RATIO, Setup
from spl1._fit.solutions import Solution
from spl1._hessians.workspace import Workspace
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.targets import Targets
from spl1._problem.duality_gap import Certificate
from spl1._problem.glm import GLMObjective, GLMPoint
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._results import Iterate, Record
from spl1._runtime import routes
from spl1.solvers._base import Guesses

# Beyond these sizes, the usual steps gain more by threads and screening than Python costs them.
MOST_ENTRIES = 2**20
MOST_ROWS_OR_COLUMNS = 20_000
MOST_TABLE_ENTRIES = 2**20  # of alphas by rows or columns
FEWEST_ALPHAS = 4


def leading_solutions(
    setup: Setup, alphas: Sequence[float], start: Point, driver: Driver
) -> list[Solution]:
    """The solutions for as many of the first alphas as can be had in this way, if any."""
    penalty = setup.problem.penalty
    if not (isinstance(start, GLMPoint) and isinstance(penalty, SeparablePenalty)):
        return []
    datafit = start.objective.datafit
    if not isinstance(datafit, SeparableDatafit) or setup.problem.columns is not None:
        return []
    small = datafit.matrix.entries <= MOST_ENTRIES and max(datafit.shape) <= MOST_ROWS_OR_COLUMNS
    if not (driver.takes_shortcuts and routes.taken("small_path", small)):
        return []
    most = MOST_TABLE_ENTRIES // max(datafit.shape)
    alphas = [alpha for alpha in alphas[:most] if alpha > LEAST_ALPHA_RATIO * alphas[0]]
    if len(alphas) < FEWEST_ALPHAS:
        return []
    columns = np.arange(datafit.shape[1])
    guesses = driver.solver._follow(start, penalty, columns, alphas, driver.run)
    if guesses is None or (count := len(guesses.coefs)) < FEWEST_ALPHAS:
        return []

    null = start.objective.null
    assert isinstance(null.state, SeparableState)
    assert guesses.intercepts is not None
    repeated_null = np.full(count, null.intercept), null.state.repeated(count)
    smooth = GLMObjective(datafit.repeated(count), repeated_null)
    strengths = np.array(alphas[:count]) / alphas[0]
    targets = Targets.batch(count, len(columns))
    copies = penalty.on(np.tile(columns, count)).owned_by(targets, strengths).at(alphas[0])
    support = np.flatnonzero(guesses.coefs != 0)
    shifts = guesses.intercepts - null.intercept
    guess = smooth.null.moved(support, guesses.coefs.ravel()[support], shifts)
    run = replace(driver.run, on_path=False, solved=[], workspace=Workspace())
    outcome = replace(driver, run=run, observe=None).solve(Problem(smooth, copies), guess)
    smooth.close()
    return _separated(setup, alphas, start, guesses, outcome, driver)


def _separated(
    setup: Setup,
    alphas: Sequence[float],
    start: Point,
    guesses: Guesses,
    outcome: Outcome,
    driver: Driver,
) -> list[Solution]:
    """Each target of the batch as a fit of one step, up to the first that falls short."""
    width = setup.problem.smooth.size
    point = outcome.point
    count = len(guesses.coefs)
    cuts = point.support.searchsorted(np.arange(count + 1) * width).tolist()
    support, values = setup.coefficients(point.support % width, point.values)
    intercepts = point.intercept + setup.centring(point.support, point.values, count)
    numbers = np.array([intercepts, point.value, *outcome.certificate]).T.tolist()
    seconds = outcome.history[-1].seconds
    null_loss = float(setup.problem.smooth.null.value)
    # Record 0 of each history is the last solution, valued at the new alpha.
    last_nonzeros = len(start.support)
    last_loss = float(start.value)
    last_penalty = setup.problem.objective(start) - last_loss  # at alpha = 1
    solutions = []
    for k, counts in enumerate(guesses.counts()):
        intercept, loss, objective, gap, error = numbers[k]
        if not error <= driver.run.tol:
            break
        alpha = alphas[k]
        own = slice(cuts[k], cuts[k + 1])
        nonzeros = own.stop - own.start
        before = last_loss + alpha * last_penalty
        counts |= {"small_path": 1, **driver.tags}
        history = [
            Record(0, seconds, alpha, before, math.nan, last_nonzeros, {}),
            Record(1, seconds, alpha, objective, gap, nonzeros, counts),
        ]
        solution = Solution(
            support=support[own],
            values=values[own],
            intercept=intercept,
            deviance=loss,
            null_deviance=null_loss,
            certificate=Certificate(objective, gap, error),
            history=history,
        )
        solutions.append(solution)
        last_nonzeros = nonzeros
        last_loss = loss
        last_penalty = (objective - loss) / alpha
    return solutions


def replayed(
    setup: Setup, start: Point, solutions: list[Solution], observe: Observer | None
) -> Iterator[Solution]:
    """These solutions, each once the observer has seen its two records, and had its say."""
    if observe is None:
        yield from solutions
        return
    last = setup.iterate(start)
    for solution in solutions:
        new = Iterate(setup.shape, solution.support, solution.values, solution.intercept)
        before, after = solution.history
        called_off = observe(before._showing(last)) or observe(after._showing(new))
        yield solution._replace(called_off=bool(called_off))
        last = new
