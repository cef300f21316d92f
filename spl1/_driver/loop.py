"""The one loop that runs a solver: it owns stopping, limits, history and callbacks."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, Protocol

from spl1._problem.duality_gap import Certificate, certify
from spl1._problem.problem import Problem
from spl1._problem.smooth import Iterate, Point
from spl1._results import Record
from spl1._runtime.typing import EPSILON
from spl1.solvers._base import Run, Solver, Step
from spl1.solvers._prox_newton.repair import Repairer

OUT_OF_TIME = "max_time was reached"
CALLED_OFF = "the callback asked to stop"
STALLED = "the solver can find no better point"
FEWEST_STEPS_FOR_SHORTCUTS = 50


class Solution(NamedTuple):
    """Where a fit ended, in the caller's units. It holds on to nothing of the size of X.

    Attributes
    ----------
    deviance : the loss less the saturated model's.
    shortfall : why the tolerance was not met, or None if it was.
    """

    iterate: Iterate
    deviance: float
    null_deviance: float
    certificate: Certificate
    history: list[Record]
    shortfall: str | None = None
    called_off: bool = False

    @property
    def explained(self) -> float:
        return 1 - self.deviance / self.null_deviance if self.null_deviance else 0.0


class View(Protocol):
    """A problem as the caller is to see it. `tags` are counts for every record."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def tags(self) -> dict[str, float]: ...

    def iterate(self, point: Point) -> Iterate: ...


@dataclass(frozen=True)
class Driver:
    """Runs a solver under one call's limits.

    Attributes
    ----------
    began : when the call did.
    observe : is shown each record, and stops the fit by returning true.
    view : None for a fit that the caller does not see.
    """

    solver: Solver
    run: Run
    max_iter: int
    began: float = 0.0
    observe: Callable[[Record], object] | None = None
    view: View | None = None

    @property
    def takes_shortcuts(self) -> bool:
        """A shortcut does much in one step, which would defeat a limit of a few steps."""
        return self.max_iter >= FEWEST_STEPS_FOR_SHORTCUTS

    def unwatched(self, run: Run) -> "Driver":
        """For a fit of the library's own, under the same limits."""
        return replace(self, run=run, observe=None, view=None)

    def solve(
        self, problem: Problem, start: Point, spent: Mapping[str, float] = {}
    ) -> tuple[Point, Solution]:
        """Step from `start` until it is time to stop. `spent` counts the work that found it."""
        steps = chain([Step(start, spent)], self.solver._steps(problem, start, self.run))
        history: list[Record] = []
        progress = _Progress()
        shortfall = STALLED
        called_off = False
        repairer = Repairer(problem, self.run)
        repairs = self.solver._wants_repair(problem, self.run)
        for iteration, step in enumerate(steps):
            point = step.point
            counts = {**step.counts, **(self.view.tags if self.view else {})}
            tol = self.run.tol if iteration else self.run.start_tol
            certificate = None
            if step.certify:
                helper = repairer if repairs and iteration else None
                certificate = _certificate(problem, step, tol, helper)
            if repairer.passes:
                counts["repair_passes"] = counts.get("repair_passes", 0) + repairer.passes
            objective = certificate.objective if certificate else problem.objective(point)
            gap = certificate.gap if certificate else math.nan
            seconds = time.perf_counter() - self.began
            alpha = problem.penalty.alpha
            nonzeros = len(point.support)
            history.append(Record(iteration, seconds, alpha, objective, gap, nonzeros, counts))
            called_off = bool(
                self.observe and self._asks_to_stop(history[-1], self._iterate(point))
            )
            if certificate and certificate.error <= tol:
                return point, self._solution(problem, point, certificate, history, None, called_off)
            own_error = certify(problem, point).error if certificate else math.inf
            progress.note(point, objective, certificate, own_error)
            if called_off:
                shortfall = CALLED_OFF
            elif self.run.expired():
                shortfall = OUT_OF_TIME
            elif iteration >= self.max_iter:
                shortfall = f"max_iter={self.max_iter} was reached"
            elif progress.idle_steps < self.solver._patience:
                continue
            break
        point = progress.best_point
        certificate = progress.best_certificate or certify(problem, point)
        if shortfall == STALLED:
            # A step leaves a little of the intercept's gain to the next, and there will be none.
            settled = problem.smooth.at(point.support, point.values)
            if certify(problem, settled).error < certificate.error:
                point = settled
                certificate = certify(problem, settled)
        unmet = None if certificate.error <= self.run.tol else shortfall
        return point, self._solution(problem, point, certificate, history, unmet, called_off)

    def replayed(self, start: Point, solutions: list[Solution]) -> Iterator[Solution]:
        """Fits of one step from each to the next, once the observer has had its say on each."""
        if self.observe is None:
            yield from solutions
            return
        last = self._iterate(start)
        for solution in solutions:
            before, after = solution.history
            stops = self._asks_to_stop(before, last) or self._asks_to_stop(after, solution.iterate)
            yield solution._replace(called_off=stops)
            last = solution.iterate

    def _solution(
        self,
        problem: Problem,
        point: Point,
        certificate: Certificate,
        history: list[Record],
        shortfall: str | None,
        called_off: bool,
    ) -> Solution:
        return Solution(
            iterate=self._iterate(point),
            deviance=problem.smooth.deviance(point.value),
            null_deviance=problem.smooth.deviance(problem.smooth.null.value),
            certificate=certificate,
            history=history,
            shortfall=shortfall,
            called_off=called_off,
        )

    def _iterate(self, point: Point) -> Iterate:
        return self.view.iterate(point) if self.view else point.iterate

    def _asks_to_stop(self, record: Record, iterate: Iterate) -> bool:
        assert self.observe is not None
        assert self.view is not None
        return bool(self.observe(record._showing(self.view.shape, iterate)))


def _certificate(
    problem: Problem, step: Step, tol: float, repairer: Repairer | None
) -> Certificate:
    """Try the proposed dual point, the point's own and a repaired one, until one will do."""
    point = step.point
    proposed = None if step.dual is None else certify(problem, point, step.dual)
    if proposed and proposed.error <= tol:
        return proposed
    own = certify(problem, point)
    if not proposed and repairer and own.error > tol and (dual := repairer.proposal(point, own)):
        proposed = certify(problem, point, dual)
    return proposed if proposed and proposed.error < own.error else own


class _Progress:
    """The best point so far, and how long it has been since anything improved."""

    best_point: Point
    best_certificate: Certificate | None = None

    def __init__(self) -> None:
        self.objective = self.error = math.inf
        self.idle_steps = 0

    def note(
        self,
        point: Point,
        objective: float,
        certificate: Certificate | None,
        own_error: float,
    ) -> None:
        """A lucky proposal would hide later progress, so that goes by each point's own gap."""
        # Objectives that differ by rounding are a tie, which the certificate breaks.
        rounding = 8 * EPSILON * abs(objective)
        error = certificate.error if certificate else math.inf
        lower = objective < self.objective - rounding or math.isinf(self.objective)
        best_error = self.best_certificate.error if self.best_certificate else math.inf
        if lower or (objective <= self.objective + rounding and error <= best_error):
            self.best_point = point
            self.best_certificate = certificate
        self.idle_steps += 1
        if lower:
            self.objective = objective
            self.idle_steps = 0
        if own_error < 0.99 * self.error:
            self.error = own_error
            self.idle_steps = 0
