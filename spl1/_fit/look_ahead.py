"""Guess the solutions of several alphas of a path, and certify the guesses together.

That pays in two cases.

- X is so small that Python would take much of the time at each alpha. The guesses are made on all
  its columns. They are then posed as separate targets, each with its own alpha, so `certify` checks
  them all, and the solver improves those that need it, at the overhead of a single fit.
- A pass over X is bound by memory, so that the whole gradients of a dozen points cost little more
  than that of one. The guesses are made on the likeliest columns, and checked by those gradients.

Either way, each guess up to the first that fails becomes a fit of one step.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from spl1._datafits.separable import SeparableDatafit
from spl1._driver.loop import Driver, Solution
from spl1._fit.setup import LEAST_ALPHA_RATIO, Setup
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import union
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.targets import Targets
from spl1._problem.duality_gap import Certificate, certify
from spl1._problem.glm import GLMObjective
from spl1._problem.problem import Problem
from spl1._problem.smooth import Iterate, Point
from spl1._results import Record
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns
from spl1.solvers._base import Step
from spl1.solvers._trend import Trend

FEWEST_ALPHAS = 4  # fewer take no longer one at a time
# X is small up to these sizes. Beyond, steps gain more by threads and screening than Python costs.
MOST_ENTRIES = 2**20
MOST_ROWS_OR_COLUMNS = 20_000
MOST_TABLE_ENTRIES = 2**20  # of alphas by rows or columns
MOST_GRADIENTS = 12  # as many vectors as the batched products take at once
# The candidates are so many times the support, within these shares of all columns. They must leave
# the support some room to grow.
CANDIDATES_PER_NONZERO = 4
FEWEST_CANDIDATES = 1 / 32
MOST_CANDIDATES = 1 / 3
FEWEST_PER_NONZERO = 1.3
NEAR = 0.7  # of an alpha: a candidate whose gradient starts this near is always in its fit
# On more entries than this, the Python that quick guesses save is a small part of a step.
MOST_FOLLOWED_ENTRIES = 2**21


class _Checked(NamedTuple):
    """A guess with its certificate. `point` is there if one was made for it alone."""

    iterate: Iterate
    loss: float
    certificate: Certificate
    counts: dict[str, float]
    point: Point | None = None


class LookAhead:
    """Solves the coming alphas of one path, for as long as its guesses hold.

    Attributes
    ----------
    small : whether X is, so that the guesses are checked as one batch.
    horizon : how many alphas to try next.
    failed : the counts of the next alpha's guess, if that has failed. It then gets ordinary steps.
    """

    def __init__(self, setup: Setup, driver: Driver) -> None:
        self.setup = setup
        self.driver = driver
        self.failed: dict[str, float] = {}
        smooth = setup.problem.smooth
        self.small = not smooth.batches_gradients and _is_small(setup.problem)
        self.longest = MOST_GRADIENTS if smooth.batches_gradients else 0
        if self.small:
            assert isinstance(smooth, GLMObjective)
            self.longest = MOST_TABLE_ENTRIES // max(smooth.datafit.shape)
        wanted = driver.solver._looks_ahead and driver.takes_shortcuts
        self.horizon = self.longest if wanted and setup.problem.columns is None else 0

    def solutions(
        self, alphas: Sequence[float], start: Point
    ) -> tuple[list[Solution], Point | None]:
        """Those of the first few alphas, if any, and a point to go on from, if one was made."""
        alphas = [
            alpha for alpha in alphas[: self.horizon] if alpha > LEAST_ALPHA_RATIO * alphas[0]
        ]
        if self.failed or len(alphas) < FEWEST_ALPHAS:
            return [], start
        run = self.driver.run
        check = _checked_as_targets if self.small else _checked_by_gradients
        guesses = check(self.setup.problem, alphas, start, self.driver)
        held = list(takewhile(lambda guess: guess.certificate.error <= run.tol, guesses))
        # The next try is as long as this one stayed right for, or longer if that was all.
        whole = len(held) == len(alphas)
        self.horizon = min(2 * self.horizon, self.longest) if whole else len(held) + 1
        self.failed = guesses[len(held)].counts if len(held) < len(guesses) else {}
        for alpha, guess in list(zip(alphas, held, strict=False))[-2:]:
            run.trend = run.trend.after(alpha, guess.iterate)
        onward = guesses[: len(held) + 1]  # a guess that has failed is still the best start
        return self._as_fits(alphas, start, held), onward[-1].point if onward else start

    def spent(self) -> dict[str, float]:
        """Hand over the counts of the guess that failed, if any, and be ready to guess again."""
        counts, self.failed = self.failed, {}
        return counts

    def _as_fits(
        self, alphas: Sequence[float], start: Point, guesses: list[_Checked]
    ) -> list[Solution]:
        """Record 0 of each history is the last solution, valued at the new alpha."""
        setup = self.setup
        smooth = setup.problem.smooth
        seconds = time.perf_counter() - self.driver.began
        null_deviance = smooth.deviance(smooth.null.value)
        last_nonzeros = len(start.support)
        last_loss = float(start.value)
        last_penalty = total(setup.problem.penalty.on(start.support).value(start.values))  # at 1
        tags = setup.tags
        solutions = []
        for alpha, (own, loss, certificate, counts, point) in zip(alphas, guesses, strict=False):
            objective, gap = certificate.objective, certificate.gap
            before = last_loss + alpha * last_penalty
            history = [
                Record(0, seconds, alpha, before, math.nan, last_nonzeros, {}),
                Record(1, seconds, alpha, objective, gap, len(own.support), counts | tags),
            ]
            solution = Solution(
                iterate=setup.iterate(point) if point else setup.in_callers_units(own),
                deviance=smooth.deviance(loss),
                null_deviance=null_deviance,
                certificate=certificate,
                history=history,
            )
            solutions.append(solution)
            last_nonzeros = len(own.support)
            last_loss = loss
            last_penalty = (objective - loss) / alpha
        return solutions


def _is_small(problem: Problem) -> bool:
    """And such that its alphas can be separate targets."""
    smooth = problem.smooth
    if not (isinstance(smooth, GLMObjective) and isinstance(problem.penalty, SeparablePenalty)):
        return False
    datafit = smooth.datafit
    if not isinstance(datafit, SeparableDatafit) or datafit.outputs:
        return False
    small = datafit.matrix.entries <= MOST_ENTRIES and max(datafit.shape) <= MOST_ROWS_OR_COLUMNS
    return routes.taken("small_path", small)


def _checked_as_targets(
    problem: Problem, alphas: Sequence[float], start: Point, driver: Driver
) -> list[_Checked]:
    """Quick guesses on all columns, certified as one batch of copies of y."""
    smooth, penalty = problem.smooth, problem.penalty
    assert isinstance(smooth, GLMObjective)
    assert isinstance(smooth.datafit, SeparableDatafit)
    assert isinstance(penalty, SeparablePenalty)
    columns = np.arange(smooth.datafit.shape[1])
    guesses = driver.solver._follow(start, penalty, columns, alphas, driver.run)
    if guesses is None or (count := len(guesses.coefs)) < FEWEST_ALPHAS:
        return []
    assert guesses.intercepts is not None
    strengths = np.array(alphas[:count]) / alphas[0]
    targets = Targets.batch(count, len(columns))
    copies = penalty.on(np.tile(columns, count)).owned_by(targets, strengths).at(alphas[0])
    support = np.flatnonzero(guesses.coefs != 0)
    run = replace(driver.run, on_path=False, trend=Trend(), workspace=Workspace())
    with closing(smooth.repeated(count)) as batch:
        shifts = guesses.intercepts - batch.null.intercept
        guess = batch.null.moved(support, guesses.coefs.ravel()[support], shifts)
        point, solution = driver.unwatched(run).solve(Problem(batch, copies), guess)
    cuts = point.support.searchsorted(np.arange(count + 1) * len(columns)).tolist()
    support = point.support % len(columns)
    numbers = np.array([point.intercept, point.value, *solution.certificate]).T.tolist()
    checked = []
    for k, counts in enumerate(guesses.counts()):
        intercept, loss, *certificate = numbers[k]
        own = slice(cuts[k], cuts[k + 1])
        iterate = Iterate(support[own], point.values[own], intercept)
        counts["small_path"] = 1
        checked.append(_Checked(iterate, loss, Certificate(*certificate), counts))
    return checked


def _checked_by_gradients(
    problem: Problem, alphas: Sequence[float], start: Point, driver: Driver
) -> list[_Checked]:
    """Solutions on the likeliest columns, certified on all of them in one pass over X."""
    problems = [problem.at(alpha) for alpha in alphas]
    if (candidates := _candidates(problems[-1], start)) is None:
        return []
    tol = driver.run.tol
    scout = driver.unwatched(replace(driver.run))
    followed = _followed(problem, alphas, candidates(problems[-1]), start, driver)
    guesses: list[Step] = []
    for here, guess in zip_longest(problems, followed):
        if not (guess and certify(here, guess.point).error <= tol):
            narrowed = here.restricted(candidates(here))
            if guess and certify(narrowed, guess.point).error <= tol:
                guesses.append(guess)  # it fails on a column that is left out, and so will the rest
                break
            point, solution = scout.solve(narrowed, guess.point if guess else start)
            last = solution.history[-1]
            guess = Step(point, {**last.counts, "steps_ahead": last.iteration})
        guesses.append(guess)
        if scout.run.expired():
            break
        start = guess.point
        scout.run.trend = scout.run.trend.after(here.penalty.alpha, start.iterate)
    problem.smooth.compute_gradients([guess.point for guess in guesses])
    return [
        _Checked(point.iterate, float(point.value), certify(here, point), dict(counts), point)
        for here, (point, counts, *_) in zip(problems, guesses, strict=False)
    ]


def _candidates(last: Problem, start: Point) -> Callable[[Problem], Columns] | None:
    """The columns on which to solve each problem up to the last, unless they would be too many."""
    size, penalty, nonzeros = last.smooth.size, last.penalty, len(start.support)
    count = max(int(FEWEST_CANDIDATES * size), CANDIDATES_PER_NONZERO * nonzeros, 1)
    count = min(count, int(MOST_CANDIDATES * size))
    if count < FEWEST_PER_NONZERO * nonzeros + 1:
        return None
    dual_norm = penalty.dual_norm(start.gradient())
    dual_norm[start.support] = dual_norm[penalty.unpenalised] = np.inf
    likeliest = np.sort(dual_norm.argpartition(-count)[-count:])
    nearness = min(dual_norm[likeliest].min() / penalty.l1, NEAR) if penalty.l1 else 0

    def candidates(problem: Problem) -> Columns:
        # Earlier alphas are nearer to the start, so the last one's margin is enough for them.
        near = likeliest[dual_norm[likeliest] >= nearness * problem.penalty.l1]
        return union(penalty.closure(near), penalty.unpenalised)

    return candidates


def _followed(
    problem: Problem, alphas: Sequence[float], columns: Columns, start: Point, driver: Driver
) -> list[Step]:
    """The solver's quick guesses, with their whole gradients."""
    small = len(columns) * problem.smooth.n_rows <= MOST_FOLLOWED_ENTRIES
    if not (len(columns) and routes.taken("following", small)):
        return []
    if not (found := driver.solver._follow(start, problem.penalty, columns, alphas, driver.run)):
        return []
    guesses = []
    for w, counts in zip(found.coefs, found.counts(), strict=True):
        start = start.moved(columns, w)
        guesses.append(Step(start, {**counts, "steps_ahead": 1}))
    problem.smooth.compute_gradients([guess.point for guess in guesses])
    return guesses
