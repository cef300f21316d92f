"""Guess several alphas of a path on the likeliest columns, and check them all in one pass over X.

Where a pass is bound by memory, the whole gradients of a dozen points cost little more than that of
one. The driver then finds each guess certified for all columns, or carries on from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from spl1._driver.loop import Driver
from spl1._kernels.runtime.indices import union
from spl1._problem.duality_gap import certify
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime import routes
from spl1._runtime.typing import Columns
from spl1.solvers._base import Step

LOOK_AHEAD = 12  # alphas: as many vectors as the batched products take at once
SHORTEST_HORIZON = 4  # fewer gradients take no longer one at a time
# The candidates are so many times the support, within these shares of all columns. They must leave
# the support some room to grow.
CANDIDATES_PER_NONZERO = 4
FEWEST_CANDIDATES = 1 / 32
MOST_CANDIDATES = 1 / 3
FEWEST_PER_NONZERO = 1.3
NEAR = 0.7  # of an alpha: a candidate whose gradient starts this near is always in its fit
# On more entries than this, the Python that quick guesses save is a small part of a step.
MOST_FOLLOWED_ENTRIES = 2**21


class LookAhead:
    """The guesses for the coming alphas of one path.

    Each is held with its problem, which keeps its certificate. `horizon` is how many to try next.
    """

    def __init__(self, problem: Problem, driver: Driver) -> None:
        self.problem = problem
        self.driver = driver
        self.waiting: list[tuple[Problem, Step]] = []
        suits = problem.smooth.batches_gradients and problem.columns is None
        wanted = driver.solver._looks_ahead and driver.takes_shortcuts
        self.horizon = LOOK_AHEAD if suits and wanted else 0

    def next(self, alphas: Sequence[float], start: Point) -> tuple[Problem, Step | None]:
        """The problem at the first of these alphas, and the guess at its solution, if any."""
        if not self.waiting and self.horizon >= SHORTEST_HORIZON and len(alphas) > 1:
            coming = [self.problem.at(alpha) for alpha in alphas[: self.horizon]]
            self.waiting = list(zip(coming, _guesses(coming, start, self.driver), strict=False))
            # The next batch is as long as this one stayed right for, or longer if that was all.
            whole = len(self.waiting) == len(coming)
            self.horizon = min(2 * self.horizon, LOOK_AHEAD) if whole else len(self.waiting)
        return self.waiting.pop(0) if self.waiting else (self.problem.at(alphas[0]), None)


def _guesses(problems: list[Problem], start: Point, driver: Driver) -> list[Step]:
    """Solutions for the first few problems. All but the last are sure to meet the tolerance."""
    if (candidates := _candidates(problems[-1], start)) is None:
        return []

    def certified(problem: Problem, guess: Step) -> bool:
        return certify(problem, guess.point).error <= driver.run.tol

    scout = replace(driver, run=replace(driver.run), observe=None)
    followed = _followed(problems, candidates(problems[-1]), start, driver)
    guesses: list[Step] = []
    for problem, quick in zip_longest(problems, followed):
        guess = quick
        hopeless = False
        if not (quick and certified(problem, quick)):
            outcome = scout.solve(problem.restricted(candidates(problem)), start, quick)
            last = outcome.history[-1]
            guess = Step(outcome.point, {**last.counts, "steps_ahead": last.iteration})
            # If a quick guess needed no improving here, it failed on a column that is left out.
            hopeless = quick is not None and guess.point is quick.point
        guesses.append(guess)
        if hopeless or scout.run.expired():
            break
        start = guess.point
        scout.run.note_solution(problem.penalty.alpha, start)
    problems[0].smooth.compute_gradients([guess.point for guess in guesses])
    for count, (problem, guess) in enumerate(zip(problems, guesses, strict=False), 1):
        if not certified(problem, guess):
            return guesses[:count]
    return guesses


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
    problems: list[Problem], columns: Columns, start: Point, driver: Driver
) -> list[Step]:
    """The solver's quick guesses, with their whole gradients."""
    smooth, penalty = problems[0].smooth, problems[0].penalty
    small = len(columns) * smooth.n_rows <= MOST_FOLLOWED_ENTRIES
    if not (len(columns) and routes.taken("following", small)):
        return []
    alphas = [problem.penalty.alpha for problem in problems]
    if not (found := driver.solver._follow(start, penalty, columns, alphas, driver.run)):
        return []
    guesses = []
    for w, counts in zip(found.coefs, found.counts(), strict=True):
        start = start.moved(columns, w)
        guesses.append(Step(start, {**counts, "steps_ahead": 1}))
    smooth.compute_gradients([guess.point for guess in guesses])
    return guesses
