"""Paths of problems so small that Python would take much of the time at each alpha.

Compiled coordinate descent follows the alphas for as long as it converges quickly. Its solutions
are then posed as separate targets, each with its own alpha, and go to the driver as one batch. So
`certify` checks them all, and the solver improves those that need it, at the Python overhead of a
single fit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spl1._datafits.separable import SeparableDatafit
from spl1._driver.loop import Driver, Outcome, followed_step
from spl1._fit.setup import LEAST_ALPHA_RATIO, Setup
from spl1._fit.solutions import Solution
from spl1._hessians.workspace import Workspace
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.targets import Targets
from spl1._problem.duality_gap import Certificate
from spl1._problem.glm import GLMObjective, GLMPoint
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._results import Record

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
    if not isinstance(datafit, SeparableDatafit) or datafit.matrix.entries > MOST_ENTRIES:
        return []
    if max(datafit.shape) > MOST_ROWS_OR_COLUMNS:
        return []
    most = MOST_TABLE_ENTRIES // max(datafit.shape)
    alphas = [alpha for alpha in alphas[:most] if alpha > LEAST_ALPHA_RATIO * alphas[0]]
    if len(alphas) < FEWEST_ALPHAS:
        return []
    columns = np.arange(datafit.shape[1])
    if not (guesses := driver.solver._follow(start, penalty, columns, alphas, driver.run)):
        return []
    coefs, intercepts, epochs = guesses
    if (count := len(coefs)) < FEWEST_ALPHAS:
        return []

    null = start.objective.null
    repeated_null = np.full(count, null.intercept), null.state.repeated(count)
    smooth = GLMObjective(datafit.repeated(count), repeated_null)
    strengths = np.array(alphas[:count]) / alphas[0]
    copies = penalty.on(np.tile(columns, count)).owned_by(
        Targets.batch(count, len(columns)), strengths
    )
    problem = Problem(smooth, copies.at(alphas[0]))
    support = np.flatnonzero(coefs != 0)
    guess = smooth.null.moved(support, coefs.ravel()[support], intercepts - null.intercept)
    run = replace(driver.run, solved=[], workspace=Workspace())
    outcome = replace(driver, run=run).solve(problem, guess)
    smooth.close()
    return _separated(setup, alphas, start, outcome, epochs, run.tol)


def _separated(
    setup: Setup,
    alphas: Sequence[float],
    start: Point,
    outcome: Outcome,
    epochs: list[float],
    tol: float,
) -> list[Solution]:
    """Each target of the batch as a fit of one step, up to the first that falls short."""
    width = setup.problem.smooth.size
    point = outcome.point
    cuts = point.support.searchsorted(np.arange(len(epochs) + 1) * width).tolist()
    support, values = setup.coefficients(point.support % width, point.values)
    intercepts = point.intercept + setup.centring(point.support, point.values, len(epochs))
    seconds = outcome.history[-1].seconds
    # Record 0 of each history is the previous solution, valued at the new alpha. `before` holds
    # that solution's loss, its penalty at alpha = 1, and its number of nonzeros.
    before = start.value, setup.problem.objective(start) - start.value, len(start.support)
    null_loss = setup.problem.smooth.null.value
    solutions = []
    numbers = np.array([intercepts, point.value, *outcome.certificate]).T.tolist()
    for k, (intercept, loss, objective, gap, error) in enumerate(numbers):
        if not error <= tol:
            break
        alpha = alphas[k]
        own = slice(cuts[k], cuts[k + 1])
        nonzeros = own.stop - own.start
        first = Record(0, seconds, alpha, before[0] + alpha * before[1], math.nan, before[2], {})
        history = [first, followed_step(first, width, epochs[k], objective, gap, nonzeros)]
        certificate = Certificate(objective, gap, error)
        model = support[own], values[own], intercept
        solutions.append(Solution(*model, (loss, null_loss), certificate, history, None, False))
        before = loss, (objective - loss) / alpha, nonzeros
    return solutions
