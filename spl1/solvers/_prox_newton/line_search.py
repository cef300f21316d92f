"""The step length along the line from a point to its model's minimiser."""

from collections.abc import Iterator

import numpy as np

from spl1._kernels.runtime import routes
from spl1._problem.problem import KKTCheck
from spl1._problem.smooth import SMALL_CHANGE, Point
from spl1._runtime.scalars import every, magnitude, some, where
from spl1._runtime.typing import Conditions, PerOutput, PerTarget, Vector
from spl1.solvers._prox_newton import tuning

MOST_TRIALS = 100  # each at least halves the step


def line_search(
    point: Point, working: KKTCheck, target: Vector, shift: PerOutput | None = None
) -> Point | None:
    """Backtrack from the whole step until Armijo's rule holds. None if no step is a descent.

    `shift` is the intercepts' change, if the target comes from the loss itself and not a model.
    """
    penalty = working.penalty
    start = working.w
    direction = target - start
    promised = penalty.targets.inner(working.gradient, direction) + penalty.change(start, target)
    descends = promised < 0
    if not some(descends):
        return None
    step = where(descends, 1.0, 0.0)
    w = target if every(descends) else np.where(penalty.targets.by_column(descends), target, start)
    for trials in range(MOST_TRIALS):
        if shift is None:
            multiples = point.scaled_points(working.columns, w, tuning.STEP_EXPANSION)
        else:
            multiples = iter([point.moved(working.columns, w, step * shift)])
        trial = next(multiples)
        change = trial.change + penalty.change(start, w)
        accepted = (change <= tuning.SUFFICIENT_DECREASE * step * promised) | (step == 0)
        if every(accepted):
            straight = (step == 1) & (change < tuning.STRAIGHT_RATIO * promised)
            straight &= change < -SMALL_CHANGE * magnitude(
                point.value
            )  # or rounding could be the cause
            if shift is None and len(point.support) and some(straight) and routes.taken("doubling"):
                return _extended(trial, working, w, straight)
            short = not trials and every(change < tuning.EXPAND_ABOVE_RATIO * promised)
            short = short and routes.taken("expansion")
            return _expanded(trial, multiples, working, change) if short else trial
        # Go to the minimum of the parabola that has the promised slope and meets this change.
        excess = where(accepted, 1.0, change - promised * step)
        shrinkage = np.fmin(np.fmax(-promised * step / (2 * excess), 0.1), 0.5)
        step = where(accepted, step, step * shrinkage)
        steps = penalty.targets.by_column(step)
        ends = np.minimum(start, target), np.maximum(start, target)
        w = np.where(steps == 1, target, (start + steps * direction).clip(*ends))
        moves = penalty.targets.inner(np.abs(w - start), np.ones(len(w))) > 0
        step = where(moves, step, 0.0)
        if not some(step > 0):
            break
    return None


def _extended(point: Point, working: KKTCheck, w: Vector, straight: Conditions) -> Point:
    """Go on from a step that ended at w, twice as far each time, for as long as that gains.

    Where a loss is straight, as Huber's is, the model's curvature is only a floor that keeps its
    steps finite. They would creep along a valley that is nearly level.
    """
    penalty = working.penalty
    direction = w - working.w
    for _ in range(MOST_TRIALS):
        further = np.where(
            penalty.targets.by_column(straight), penalty.extrapolated(w, direction, 1), w
        )
        trial = point.moved(working.columns, further)
        gains = straight & (trial.change + penalty.change(w, further) < 0)
        if every(gains == straight):
            point, w = trial, further
            direction = 2 * direction
        elif not some(gains):
            break
        straight = gains
    return point


def _expanded(
    point: Point, multiples: Iterator[Point], working: KKTCheck, change: PerTarget
) -> Point:
    """A better multiple of a first step, which changed the objective by so much.

    A classifier's loss is most curved at zero, so the first model's minimiser is far too small.
    """
    for further in multiples:
        old = point.coefficients(working.columns)
        new = further.coefficients(working.columns)
        gain = -further.change - working.penalty.change(old, new)
        if not (every(gain > 0) and working.penalty.allows(new)):
            break
        if some(gain < -tuning.MIN_EXPANSION_GAIN * change):
            return further
        point = further
        change = change - gain
    return point
