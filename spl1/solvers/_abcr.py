"""Accelerated block-coordinate relaxation.

S. J. Wright, "Accelerated block-coordinate relaxation for regularized optimization" (2012):
Algorithm 1, with the reduced Newton step of sections 3.4 and 4 and the choices of section 5.2.
Equation numbers are the paper's, and its tau is alpha.

`_Method.minimise` is Algorithm 1. The paper's constants presume a scale, which `Units` supplies.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import union
from spl1._problem.duality_gap import certify
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import NO_COLUMNS, Columns, Vector
from spl1._validation import arguments as check
from spl1.solvers._abcr_schedules import shuffled_cycle, stages
from spl1.solvers._abcr_units import Units, cubed
from spl1.solvers._base import FEATURES, Run, Solver, Step
from spl1.solvers._reduced_newton import NewtonSystems, ReducedModel

LARGEST_MU = 1e20  # section 5.2
MOST_ADJUSTMENTS = 20
# A step is idle if the objective at alpha does not visibly fall. So many in a row call for a full
# check, since only the gap can then show progress, and so many end the continuation.
IDLE_TO_CHECK = 5
IDLE_TO_SKIP = 10


@dataclass(frozen=True, kw_only=True)
class ABCR(Solver):
    """Accelerated block-coordinate relaxation (Wright, 2012).

    Each iteration takes a proximal gradient step on a *relaxation set* of columns, then a damped
    Newton step on the manifold that this identifies. The whole gradient is computed only once the
    relaxation set looks optimal. It suits wide data with few nonzero coefficients, and takes every
    loss and penalty, and any X but a Dask array.

    Parameters
    ----------
    gradient_fraction : float, default=0.01
        The share of the columns that is drawn into each relaxation set, above 0 and up to 1.
    relaxation : {"biased", "unbiased"}, default="biased"
        A biased set also holds every nonzero coefficient.
    watch : bool, default=True
        Whether each set also holds the columns that the last full check found nonzero or close to
        entering. A path on dense data then also makes the full checks of several alphas in one
        pass over X. The paper does without.
    hessian_fraction : float or None, default=1.0
        The share of the rows from which the Hessian is estimated, above 0 and up to 1. None turns
        off the Newton step, and with it the adjustment. For the Cox loss, the estimate is of the
        Hessian's diagonal bound, and needs a stored X. A function for `minimize` has no rows.
    damping : float, default=10.0
        The Newton step's damping, as a multiple of the least subgradient's norm.
    shortest_cut : float, default=0.01
        A Newton step is cut short where a sign would change, and discarded if less than this
        share of it is left.
    corrections : int, default=10
        Before a step is cut, the coefficients that would change sign are held at zero and the step
        is solved again, up to this many times. The paper has 0.
    gamma : float, default=0.001
        The Newton step d must lower the objective by ``gamma * |d|**3``. Above 0 and up to 0.5.
    mu_min : float, default=0.001
        The least weight mu of the proximal term, as a multiple of each column's curvature.
    mu_decrease : float, default=0.8
        The factor on mu from one iteration to the next, above 0 and up to 1.
    mu_increase : float, default=2.0
        The factor on mu after a step d fails to lower the objective by ``|d|**3``. At least 1.1.
    continuation : float or None, default=0.87
        The penalty falls to alpha by about this factor at a time, from `alpha_max` or from the
        path's previous alpha. The paper's ten steps to a quarter make 0.87. None goes straight
        there, as does a fit from `init`.
    continuation_tol : float, default=0.3
        The relative gap to which the penalties on the way are solved, or `tol` if that is larger.
        They only provide a start. The paper solves them fully: 0.
    adjust : bool, default=True
        Whether each strength of the penalty begins with Newton steps on the nonzeros of its start.

    Notes
    -----
    The `counts` of each history record hold the current ``"tau"`` and ``"mu"``, and for this alpha
    so far the evaluations of the objective (``"functions"``), the gradient entries evaluated over
    the number of columns (``"gradients"``), and the accepted ``"newton_steps"``.

    Examples
    --------
    >>> import spl1
    >>> solver = spl1.solvers.ABCR(hessian_fraction=0.05)
    >>> spl1.solve([[0], [1], [2], [3]], [1, 3, 5, 7], 0.5, solver=solver, tol=1e-9).coef.round(3)
    array([1.6])
    """

    gradient_fraction: float = 0.01
    relaxation: Literal["biased", "unbiased"] = "biased"
    watch: bool = True
    hessian_fraction: float | None = 1.0
    damping: float = 10.0
    shortest_cut: float = 0.01
    corrections: int = 10
    gamma: float = 1e-3
    mu_min: float = 1e-3
    mu_decrease: float = 0.8
    mu_increase: float = 2.0
    continuation: float | None = 0.87
    continuation_tol: float = 0.3
    adjust: bool = True

    _name = "abcr"
    _takes = FEATURES - {"a Dask array"}
    _max_iter = 20_000  # the paper's first-order runs take up to 13,000 evaluations
    _patience = 10 * IDLE_TO_CHECK

    def __post_init__(self) -> None:
        check.checked_choice("relaxation", self.relaxation, ("biased", "unbiased"))
        check.checked_flag("watch", self.watch)
        check.checked_flag("adjust", self.adjust)
        check.checked_count("corrections", self.corrections)
        check.checked_number("damping", self.damping)
        check.checked_number("shortest_cut", self.shortest_cut, 0, 1)
        check.checked_number("continuation_tol", self.continuation_tol, 0, 1)
        check.checked_number("mu_increase", self.mu_increase, 1.1)
        check.checked_positive("gradient_fraction", self.gradient_fraction, 1)
        check.checked_positive("gamma", self.gamma, 0.5)
        check.checked_positive("mu_min", self.mu_min, LARGEST_MU)
        check.checked_positive("mu_decrease", self.mu_decrease, 1)
        if self.hessian_fraction is not None:
            check.checked_positive("hessian_fraction", self.hessian_fraction, 1)
        if self.continuation is not None:
            check.checked_positive("continuation", self.continuation, 0.999)

    @property
    def _looks_ahead(self) -> bool:  # type: ignore[override]
        return self.watch

    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        method = _Method(self, problem, start, run)
        point = start
        rough = max(run.tol, self.continuation_tol)
        taus = stages(problem, start, run, self.continuation)
        for tau in taus:
            stage = problem.at(tau)
            point = method.adjusted(stage, point, rough)
            point = yield from method.minimise(stage, point, rough)
            if method.idle >= IDLE_TO_SKIP:
                break
        # The zeros of a rough solution are not worth holding to a fine tolerance.
        point = method.adjusted(problem, point, rough if taus else run.tol)
        yield from method.minimise(problem, point, run.tol)


class _Method:
    """The algorithm's state on its way to the solution of `target`."""

    def __init__(self, settings: ABCR, target: Problem, start: Point, run: Run) -> None:
        self.settings = settings
        self.target = target
        self.run = run
        self.draws = shuffled_cycle(target, settings.gradient_fraction, run.rng)
        self.systems = NewtonSystems(run.expired)
        self.units = Units(target, start, run.workspace)
        self.mu = 1.0
        self.watched = NO_COLUMNS
        self.unreported = False  # whether a step has been taken since the driver last heard
        self.idle = 0
        # The whole gradient at the start is new, unless the path's last full check computed it.
        self.functions = 0
        self.gradients = 0.0 if run.trend.alphas else 1.0
        self.newton_steps = 0

    def minimise(self, problem: Problem, point: Point, tol: float) -> Generator[Step, None, Point]:
        """Algorithm 1 for one tau, with the termination test of section 5.2.

        At alpha itself the full check is the driver's certificate, and only the driver stops.
        """
        while True:
            block = self.restricted(problem, self.relaxation_set(point))  # choose Q_k
            kkt = block.kkt_check(point)

            full_check = self.is_overdue() or self.partial_check(block, point, tol)
            if self.unreported:
                yield self.report(problem, point, full_check)
            if problem is not self.target and self.stage_is_over(problem, point, tol, full_check):
                return point
            if full_check:  # it failed, but the whole gradient has been paid for: relax every block
                kkt = problem.kkt_check(point)
                self.watched = kkt.columns

            relaxed, decrease = self.prox_linear_step(point, kkt)  # choose mu_k, and find d^k
            point = self.enhanced(problem, point, relaxed, decrease)  # try to improve on d^k
            self.unreported = True

    def is_overdue(self) -> bool:
        """Whether steps have been idle for so long that only a full check can show progress."""
        return (self.idle + 1) % IDLE_TO_CHECK == 0

    def stage_is_over(self, problem: Problem, point: Point, tol: float, full_check: bool) -> bool:
        """Whether a tau above alpha is solved, or not worth solving."""
        if self.idle >= IDLE_TO_SKIP:
            return True
        return full_check and certify(problem, point).error <= tol

    def report(self, problem: Problem, point: Point, full_check: bool) -> Step:
        """Account for the step that led to this point, and describe it to the driver."""
        self.unreported = False
        self.idle = 0 if self.units.note(point) else self.idle + 1
        if full_check:
            self.gradients += 1
        counts = {
            "tau": problem.penalty.alpha,
            "mu": self.mu,
            "functions": self.functions,
            "gradients": self.gradients,
            "newton_steps": self.newton_steps,
        }
        return Step(point, counts, certify=full_check and problem is self.target)

    def relaxation_set(self, point: Point) -> Columns:
        columns = next(self.draws)
        if self.settings.relaxation == "biased":
            columns = union(columns, self.nonzero_blocks(point.support))
        return union(columns, self.watched) if self.settings.watch else columns

    def partial_check(self, block: Problem, point: Point, tol: float) -> bool:
        """Whether the relaxation set, and the columns that Newton steps move, look optimal."""
        if certify(block, point).error > tol:
            return False
        if self.settings.relaxation == "biased" or self.settings.hessian_fraction is None:
            return True
        manifold = self.restricted(block, self.nonzero_blocks(point.support))
        return certify(manifold, point).error <= tol

    def prox_linear_step(self, point: Point, kkt: KKTCheck) -> tuple[Point, float]:
        """Solve (1.3), raising mu until (3.1) holds. Returns x + d and the objective's fall."""
        settings = self.settings
        restless = np.abs(kkt.w) + np.abs(kkt.penalty.subgradient(kkt.w, kkt.gradient))
        chosen = np.flatnonzero(kkt.penalty.by_group(restless))  # the others stay zero for any mu
        if not len(chosen):
            return point, 0.0
        columns = kkt.columns[chosen]
        w = kkt.w[chosen]
        gradient = kkt.gradient[chosen]
        penalty = kkt.penalty.on(chosen)
        metric, size = self.units.measure(point, KKTCheck(columns, w, gradient, penalty))
        # No eigenvalue of H / D exceeds its trace, the number of columns: that is mu_top.
        mu = max(settings.mu_min, min(settings.mu_decrease * self.mu, len(columns)))
        while mu <= LARGEST_MU:
            relaxed = penalty.prox(w, gradient, mu * metric)
            if not (step := relaxed - w).any():
                break
            trial = self.evaluated(point, columns, relaxed)
            decrease = -total(trial.change + penalty.change(w, relaxed))
            if decrease >= cubed(dot(step, metric * step), size):
                self.mu = mu
                self.units.learn(step, total(trial.change) - dot(gradient, step))
                return trial, decrease
            mu *= settings.mu_increase
        return point, 0.0

    def enhanced(self, problem: Problem, point: Point, relaxed: Point, decrease: float) -> Point:
        """The Newton step from x + d if it meets (3.2) and (3.3), and else x + d."""
        if self.settings.hessian_fraction is None:
            return relaxed
        columns = self.nonzero_blocks(union(point.support, relaxed.support))
        kkt = self.restricted(problem, columns).kkt_check(relaxed)
        if not kkt.penalty.face(kkt.w).size:
            return relaxed
        model, size = self.reduced_model(relaxed, kkt)
        for w in model.steps(self.settings.shortest_cut, self.settings.corrections):
            trial = self.evaluated(relaxed, columns, w)
            gain = -trial.change - kkt.penalty.change(kkt.w, w)
            whole = w - point.coefficients(columns)
            least = self.settings.gamma * cubed(dot(whole, model.hessian.matvec(whole)), size)
            if gain >= 0 and decrease + gain >= least:
                self.newton_steps += 1
                return trial
        return relaxed

    def adjusted(self, problem: Problem, start: Point, tol: float) -> Point:
        """The start, moved by Newton steps for the new tau with its zeros held."""
        settings = self.settings
        self.watched = problem.kkt_check(start).columns  # the last full check, at the new tau
        if not settings.adjust or settings.hessian_fraction is None:
            return start
        point = start
        for _ in range(MOST_ADJUSTMENTS):
            block = self.restricted(problem, self.nonzero_blocks(point.support))
            kkt = block.kkt_check(point)
            if not len(kkt.w) or certify(block, point).error <= tol or self.run.expired():
                break
            model, _ = self.reduced_model(point, kkt)
            w = next(model.steps(shortest_cut=1.0, corrections=settings.corrections), None)
            if w is None:  # a sign would change
                return start
            trial = self.evaluated(point, kkt.columns, w)
            if not trial.change + kkt.penalty.change(kkt.w, w) < 0:
                break
            point = trial
            self.newton_steps += 1
        self.unreported = point is not start
        return point

    def reduced_model(self, point: Point, kkt: KKTCheck) -> tuple[ReducedModel, float]:
        """The damped quadratic model on the KKT check's columns, and F."""
        assert self.settings.hessian_fraction is not None
        hessian = point.sampled_hessian(kkt.columns, self.settings.hessian_fraction, self.run.rng)
        hessian = hessian or point.fast_hessian(kkt.columns, self.run.workspace)
        metric, size = self.units.measure(point, kkt)
        subgradient = kkt.penalty.subgradient(kkt.w, kkt.gradient)
        scaled = np.divide(subgradient, metric, np.zeros(len(metric)), where=metric > 0)
        norm = math.sqrt(dot(subgradient, scaled) / size)
        damping = self.settings.damping * norm * metric
        return self.systems.model(hessian, kkt, damping, norm), size

    def nonzero_blocks(self, support: Columns) -> Columns:
        """The groups of these columns, with the unpenalised ones, which are never held at zero."""
        penalty = self.target.penalty
        return penalty.closure(union(support, penalty.unpenalised))

    def restricted(self, problem: Problem, columns: Columns) -> Problem:
        """The problem in these columns alone, whose KKT check is a partial gradient."""
        self.gradients += len(columns) / problem.smooth.size
        return problem.restricted(columns)

    def evaluated(self, point: Point, columns: Columns, w: Vector) -> Point:
        self.functions += 1
        return point.moved(columns, w)
