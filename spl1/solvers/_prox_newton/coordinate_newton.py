"""Steps for several outputs that minimise the loss itself on the working set, with no model.

With many classes or labels, each has few columns, and Newton's method would spend its time on
tables of rows by outputs, between one short descent and the next. So these problems begin with
compiled coordinate descent (`_kernels/descent/coordinate_newton.pyx`), which usually finishes them
too.

Its epochs are accelerated by Nesterov's momentum, which is dropped whenever it overshoots
(O'Donoghue and Candès, 2015). That matters most for raw counts, where a few long documents tie
the classes together.

The duality gap follows the *largest* violation of dual feasibility, which a few nearly flat
directions keep up long after the objective has settled. So the last epochs step only where the
slope is too large, and leave alone the coefficients that would shrink. That is the relaxation
method for inequalities (Motzkin and Schoenberg, 1954), and it needs no convergence along those
directions.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spl1._datafits.base import Datafit
from spl1._kernels.descent.coordinate_newton import TargetDescent
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.duality_gap import Certificate, certify
from spl1._problem.glm import GLMObjective, GLMPoint
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.typing import Conditions, PerTarget
from spl1.solvers._base import Run
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.descent import gain_to_come, momentum_after
from spl1.solvers._prox_newton.newton import Move


class _Goals(NamedTuple):
    """What each target's descent must reach. `TargetDescent.epoch` defines the others."""

    decrease: PerTarget  # still to come
    slackness: PerTarget
    excess: PerTarget
    ridge_gap: PerTarget  # which is enough by itself


class CoordinateNewton:
    """One fit's steps, like `Newton`'s. It is `finished` once Newton steps would do better."""

    def __init__(self, problem: Problem, run: Run, counts: Counter[str]) -> None:
        assert isinstance(problem.smooth, GLMObjective)
        self.problem = problem
        self.datafit = problem.smooth.datafit
        self.run = run
        self.counts = counts
        self.fewest_entering = tuning.FEWEST_ENTERING_EACH
        if not self.datafit.separate_targets:
            self.fewest_entering *= math.prod(self.datafit.outputs)
        self.aim = max(run.tol, tuning.FINEST_IN_FLOAT32)
        self.roughest = 0.1  # it falls with each step, as rough steps need not close the gap
        self.misses = 0
        self.finished = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        smooth = problem.smooth
        preferred = isinstance(smooth, GLMObjective) and smooth.datafit.prefers_coordinate_newton
        return preferred and isinstance(problem.penalty, SeparablePenalty)

    def move(
        self, point: Point, working: KKTCheck, complete: bool, unfinished: Conditions, first: bool
    ) -> Move:
        assert isinstance(point, GLMPoint)
        datafit, run, aim = self.datafit, self.run, self.aim
        certificate = certify(self.problem, point)
        # Far from the optimum, other columns are yet to enter, and a rough step will do.
        rough: PerTarget = tuning.ROUGHEST_AIM
        if complete:
            rough = np.minimum(certificate.errors**3 / 10, self.roughest)
            self.roughest /= 10
        goals = _goals(certificate, point.value, aim / 3**self.misses, rough)
        # Newton steps are worth their cost sooner if each target's Hessian can be factorised.
        small = len(working.columns) <= tuning.SMALL_FOR_NEWTON * np.count_nonzero(unfinished)
        most = tuning.MOST_EPOCHS_IF_SMALL if small else tuning.MOST_EPOCHS

        w = working.w.copy()
        kernel = datafit.coordinate_newton(point.state, working.columns, run.workspace)
        kernel.shrink_below = min(tuning.SHRINK_BELOW + 3 * aim, tuning.SHRINK_BELOW_IF_ROUGH)
        stride = run.trend.stride_to(self.problem.penalty.alpha, datafit.quadratic) if first else 0
        change, shifts = run.trend.last_change(point, working.columns)
        kernel.begin(working.penalty.kernel, w, stride * change * (w != 0), stride * shifts)
        epochs = _run_epochs(kernel, datafit, unfinished, goals, most, run.expired)

        self.counts["sweeps"] += epochs
        self.counts["coordinate_newton_steps"] += 1
        self.misses += bool(np.min(rough) <= aim)
        most_misses = tuning.MOST_MISSES if aim == run.tol else 0
        self.finished = epochs == most or self.misses > most_misses
        return Move(w, kernel.shifts(working.w))


def _goals(certificate: Certificate, loss: PerTarget, aim: float, rough: PerTarget) -> _Goals:
    """The goals for a relative duality gap of `aim`, or for a rough step if that is larger.

    The dual point is shrunk by the largest excess, e. That opens the gap by e times the penalty
    plus about e**2 times the loss. The rest is complementary slackness. Each may have about half.
    """
    gap = np.maximum(aim, rough) * certificate.objectives
    penalty_share = 1 - loss / np.maximum(certificate.objectives, 1e-300)
    excess = np.where(rough > aim, np.inf, 0.6 * aim / np.maximum(penalty_share, math.sqrt(aim)))
    # Under a ridge the gap is hardly larger than the error, so a loose aim would give a poor model.
    ridge_gap = np.where(rough > aim, gap, min(aim, tuning.USUAL_TOL) * certificate.objectives)
    return _Goals(tuning.DECREASE_PER_GAP * gap, gap / 2, excess, ridge_gap / 2)


def _run_epochs(
    kernel: TargetDescent,
    datafit: Datafit,
    unfinished: Conditions,
    goals: _Goals,
    most: int,
    interrupted: Callable[[], bool],
) -> int:
    """Run epochs until each target meets its goals, and return their number."""
    by_target = datafit.by_target
    each_output = np.ones(datafit.outputs)
    active = np.array(unfinished, ndmin=1)
    one_sided = np.zeros(len(active), bool)
    momentum = np.ones(len(active))
    age = np.zeros(len(active))  # the epochs since the momentum was last dropped
    last_gain = np.zeros(len(active))
    for epoch in range(1, most + 1):
        gains, alignments, excess, slackness, ridge_gap = kernel.epoch(
            each_output * np.where(active, momentum, np.nan),
            each_output * np.where(one_sided, goals.excess / 2, 0),
        )
        gain = np.atleast_1d(by_target(gains))
        # Gains that fall like a power of the epoch's number have about that many times the last to
        # come, which may be more than if they fell geometrically.
        rate = gain / np.maximum(last_gain if epoch > 1 else 2 * gain, gain / 0.9 + 1e-300)
        to_come = np.maximum(gain_to_come(gain, rate), gain * epoch / 2)
        # One-sided steps add to the slackness, and may take it to three times its goal.
        settled = by_target(slackness) <= goals.slackness * (1 + 2 * one_sided)
        settled &= one_sided | (to_come <= goals.decrease)
        feasible = (excess if datafit.separate_targets else excess.max()) <= goals.excess
        active &= ~(settled & feasible) & (by_target(ridge_gap) > goals.ridge_gap)
        if not active.any() or interrupted():
            break
        overshot = ~one_sided & (by_target(alignments) < 0)
        age = np.where(overshot | (settled != one_sided), 0, age + 1)
        momentum = momentum_after(np.maximum(age - 1, 0))
        one_sided = settled
        last_gain = gain
    return epoch
