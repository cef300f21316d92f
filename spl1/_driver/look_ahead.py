"""Solve several alphas of a path on the likeliest columns, and check them all in one pass over X.

Where a pass is bound by memory, the whole gradients of a dozen points cost little more than that of
one. The driver then finds each point certified for all columns, or carries on from it.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from spl1._driver.loop import Driver, followed_step
from spl1._kernels.runtime.indices import union
from spl1._problem.duality_gap import certify
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._results import Record
from spl1._runtime.typing import Columns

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


class Proposal(NamedTuple):
    """A point for `Driver.solve` to check. The problem keeps its certificate, once it has one."""

    problem: Problem
    point: Point
    history: list[Record]


def look_ahead(problems: list[Problem], start: Point, driver: Driver) -> list[Proposal]:
    """Solutions for the first few problems. All but the last are sure to meet the tolerance."""
    if (candidates := _candidates(problems[-1], start)) is None:
        return []

    def certified(guess: Proposal) -> bool:
        return certify(guess.problem, guess.point).error <= driver.run.tol

    scout = replace(driver, run=replace(driver.run), observe=None)
    followed = _followed(problems, candidates(problems[-1]), start, driver)
    guesses: list[Proposal] = []
    for problem, quick in zip_longest(problems, followed):
        guess = quick or Proposal(problem, start, [])
        if not (quick and certified(quick)):
            restricted = problem.restricted(candidates(problem))
            outcome = scout.solve(restricted, guess.point, guess.history)
            guess = Proposal(problem, outcome.point, outcome.history)
            # If a quick guess needed no improving here, it failed on a column that is left out.
            if (quick and guess.point is quick.point) or scout.run.expired():
                guesses.append(guess)
                break
        guesses.append(guess)
        start = guess.point
        scout.run.note_solution(problem.penalty.alpha, start)
    problems[0].smooth.compute_gradients([guess.point for guess in guesses])
    failures = (k + 1 for k, guess in enumerate(guesses) if not certified(guess))
    return guesses[: next(failures, None)]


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
) -> list[Proposal]:
    """The solver's quick guesses, each as a fit of one step, with their whole gradients."""
    smooth, penalty = problems[0].smooth, problems[0].penalty
    if not driver.max_iter or not 0 < len(columns) * smooth.n_rows <= MOST_FOLLOWED_ENTRIES:
        return []
    alphas = [problem.penalty.alpha for problem in problems]
    if not (found := driver.solver._follow(start, penalty, columns, alphas, driver.run)):
        return []
    seconds = time.perf_counter() - driver.began
    guesses = []
    per_alpha = penalty.on(columns).at(1.0)
    for problem, alpha, w, epochs in zip(problems, alphas, found.coefs, found.epochs, strict=False):
        objective = start.value + alpha * per_alpha.value(start.coefficients(columns))
        before = Record(0, seconds, alpha, objective, math.nan, len(start.support), {})
        history = [before, followed_step(before, len(columns), epochs)]  # the driver completes it
        start = start.moved(columns, w)
        guesses.append(Proposal(problem, start, history))
    smooth.compute_gradients([guess.point for guess in guesses])
    return guesses
