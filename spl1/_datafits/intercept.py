"""The best intercepts for given coefficients, for every datafit."""

import math

import numpy as np

from spl1._datafits.base import Datafit, RowVector, State
from spl1._runtime.scalars import every, some, where
from spl1._runtime.typing import Conditions, PerOutput

# These lengths are in the loss's unit.
FIRST_RADIUS = 2.0  # over which a loss such as the logistic is still roughly quadratic
MOST_STEPS = 200
# The dual point cancels what is left of the slope to first order. That keeps it in the domain of
# the conjugate only if the remaining step is this short.
SHORT_STEP = 0.1
LAST_STEP = 1e-8  # Newton's method squares the error, so the next would be lost in rounding


def optimise_intercept(
    datafit: Datafit, state: State, negligible: PerOutput
) -> tuple[State, PerOutput]:
    """Newton's method within a trust radius, until a negligible decrease is left.

    Returns the new state, and the intercepts' change. The radius follows the loss's slope at the
    end of each step, which unlike its value is not lost in rounding near the minimum.
    """
    if not datafit.fit_intercept:
        return state, 0.0
    shift: PerOutput = 0.0
    radius: PerOutput = math.inf if datafit.quadratic else FIRST_RADIUS
    was_short: Conditions = True
    # A quadratic needs one step, and a second to remove that one's rounding error.
    most_steps = 2 if datafit.quadratic else MOST_STEPS
    for _ in range(most_steps):
        model = state.sums
        step = model.newton_step(model.slope, radius * datafit.unit)
        length = model.length(step) / datafit.unit
        descent = -model.inner(model.slope, step)
        if every((length == 0) | ((length < SHORT_STEP) & (descent <= negligible))):
            break
        trial = datafit.evaluate(state, None, step)
        improved = (trial.sums.value <= model.value) | (length < SHORT_STEP)
        if datafit.quadratic or some(improved):
            state = trial
            shift = shift + step
        if datafit.quadratic:
            continue
        if every(length < LAST_STEP):
            break
        ascent = model.inner(trial.sums.slope, step)
        short = ascent <= 0
        shrunk = np.minimum(length, radius) / 2
        grown = where(short & was_short, np.maximum(radius, 2 * length), radius)
        radius = where((ascent <= descent / 2) & improved, grown, shrunk)
        was_short = short
    return state, shift


def intercept_update(datafit: Datafit, state: State, change: RowVector | None) -> PerOutput:
    """The shift that keeps the intercepts' slopes zero as z changes, to first order."""
    if not datafit.fit_intercept:
        return 0.0
    slope = state.sums.slope
    if change is not None:
        slope = slope + datafit.curvature_dot(state, change)
    return state.sums.newton_step(slope)
