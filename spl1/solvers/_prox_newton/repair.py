"""Repair a dual point, so that the proof does not have to wait for the coefficients.

The loss's gradient u is feasible for the dual if no column's slope X_j'u exceeds its threshold.
Shrinking u as a whole costs a gap in proportion to the *worst* excess. On correlated columns that
is still large long after the objective has settled.

So visit the columns, and where a slope is too large, move u along D X_j until it is not, and
somewhat further. D is the loss's curvature. This is the relaxation method for linear inequalities
(Agmon; Motzkin and Schoenberg, 1954). It is also a sweep of coordinate descent from w = 0, so every
sweeper can do it. What is left of the gap is the slackness, which follows the *mean* error.

The result is only a proposal. `certify` checks it in float64, on all of X.
"""

from collections.abc import Callable

import numpy as np

from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Penalty
from spl1._problem.duality_gap import Certificate
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import LossDual, Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import PerTarget, Vector
from spl1.solvers._base import Run
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.descent import Descent


def slackness(penalty: Penalty, w: Vector, slopes: Vector) -> float:
    """About the gap that would be left if no slope were too large."""
    errors = penalty.subgradient(w, slopes)
    errors[penalty.unpenalised] = 0
    return dot(np.abs(w), np.abs(errors))


def model_gap(penalty: Penalty, w: Vector, slopes: Vector, loss: PerTarget) -> float:
    """About the gap that `certify` would find for a dual point with these slopes."""
    if len(penalty.unpenalised):  # it makes their slopes zero
        slopes = slopes.copy()
        slopes[penalty.unpenalised] = 0
    return min(
        total(penalty.fenchel_young_gap(w, slopes, scale) + (1 - scale) ** 2 * loss)
        for scale in set(penalty.dual_rescaling(w, slopes))
    )


def repairing_step(
    descent: Descent,
    working: KKTCheck,
    loss: PerTarget,
    goal: float,
    interrupted: Callable[[], bool],
) -> tuple[Vector | None, int]:
    """A step from `descent.w` that takes the model's gap to the goal, if found, and its passes.

    `working` has the model's own penalty and gradient, without any damping.
    """
    penalty, w = working.penalty, descent.w
    thresholds, ridge_slopes = penalty.thresholds_at(w)
    model = thresholds.kernel, working.gradient + ridge_slopes
    residual = descent.residual.copy()
    step = np.zeros(len(w))
    for passes in range(1, tuning.MOST_REPAIR_PASSES + 1):
        moves = np.zeros(len(w))
        descent.sweeper.sweep(*model, moves, residual, tuning.REPAIR_RELAXATION, True)
        step += moves
        slopes = descent.sweeper.slopes - ridge_slopes
        if (gap := model_gap(penalty, w, slopes, loss)) <= goal:
            return step, passes
        # Further passes can take away only the part of the gap that is not slackness.
        hopeless = min(tuning.HOPELESS_SLACKNESS * goal, tuning.NEARLY_ALL_SLACKNESS * gap)
        if (passes > 1 and slackness(penalty, w, slopes) > hopeless) or interrupted():
            break
    return None, passes


class Repairer:
    """Proposes dual points at the iterates of any solver, when that looks worth the cost."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem = problem
        self.run = run
        self.passes = 0
        self.most_slackness = run.tol  # it falls with each failure

    def proposal(self, point: Point, certificate: Certificate) -> LossDual | None:
        problem = self.problem
        assert isinstance(point.dual, LossDual)
        kkt = problem.kkt_check(point)
        share = slackness(kkt.penalty, kkt.w, kkt.gradient) / (certificate.objective or 1)
        if not share < self.most_slackness or not len(point.support):
            return None
        self.most_slackness = share / 2
        hessian = point.fast_hessian(kkt.columns, self.run.workspace)
        descent = Descent(hessian, kkt.penalty, kkt.gradient, kkt.w)
        if not descent.by_coordinates:
            self.most_slackness = 0
            return None
        goal = tuning.GAP_SHARE * self.run.tol * certificate.objective
        step, passes = repairing_step(descent, kkt, point.value, goal, self.run.expired)
        self.passes += passes
        return None if step is None else point.dual.after(kkt.columns, step)
