"""How finely to minimise each model: the forcing term of an inexact Newton method, or a gap."""

from typing import NamedTuple

import numpy as np

from spl1._problem.duality_gap import Certificate
from spl1._problem.problem import KKTCheck, Problem
from spl1._runtime.scalars import magnitude, where
from spl1._runtime.typing import PerTarget
from spl1.solvers._prox_newton import tuning


class Aim(NamedTuple):
    """For each target.

    Attributes
    ----------
    forcing : the share of the model's possible decrease that may be left.
    last_forcing : the same for the last step.
    last_decrease : if the decrease is below this, the model is so near the truth that this step
        can be the last. It then goes on until the model's duality gap is below `gap`.
    loss : its value at the start.
    """

    forcing: PerTarget
    last_forcing: float = 1.0
    last_decrease: PerTarget = 0.0
    gap: PerTarget = 0.0
    loss: PerTarget = 0.0

    def of_target(self, target: int) -> "Aim":
        return Aim(*(float(np.take(each, target) if np.ndim(each) else each) for each in self))


def aim_of_step(
    problem: Problem,
    working: KKTCheck,
    loss: PerTarget,
    certificate: Certificate,
    previous: Certificate | None,
    tol: float,
) -> Aim:
    """For a working set that holds every violator."""
    errors = certificate.errors
    objectives = magnitude(certificate.objectives)
    # Coefficients are as accurate as the root of the objective's error. Whoever asks for a fine
    # tolerance expects them to follow it, so from the default down that error falls as its square.
    fineness = min(tol / tuning.USUAL_TOL, 1.0)
    allowed = tuning.MODEL_ERROR_SHARE * tol * fineness
    tightest = max(tuning.TIGHT_FORCING * fineness, tuning.TIGHTEST_FORCING)
    # A model is only good to about the relative size of its own decrease. Near the optimum that is
    # the square of the last step's, and far from it much the same: the power 1.5 lies between.
    if previous is None:
        expected = errors**2
        last_decrease: PerTarget = allowed ** (2 / 3)
    else:
        decrease = magnitude(previous.objectives - certificate.objectives)
        decrease /= where(objectives > decrease, objectives, decrease + 1e-300)
        expected = decrease**1.5
        # The next step would gain less than this one by at least the factor that this one does.
        last_decrease = (allowed * decrease) ** 0.5
    if problem.smooth.quadratic:
        last_decrease = np.maximum(last_decrease, allowed / (_entering_error(working) + 1e-300))
    forcing: PerTarget = np.minimum(np.maximum(expected, tightest), tuning.LOOSE_FORCING)
    if np.isnan(certificate.gap):
        return Aim(forcing)
    # Where the tolerance is already met, the step only keeps a path from being a staircase.
    forcing = where(errors <= tol, tuning.LOOSEST_FORCING, forcing)
    last_decrease = np.minimum(last_decrease, 1) * objectives
    last_forcing = max(tuning.ROUGH_FORCING * fineness, tuning.FINEST_FORCING)
    return Aim(forcing, last_forcing, last_decrease, tuning.GAP_SHARE * tol * objectives, loss)


def _entering_error(working: KKTCheck) -> float:
    """The share of the true decrease that a quadratic loss's model will miss.

    It lacks only the columns that will enter later. Their share falls like the square of the share
    that enters now.
    """
    entering = working.penalty.subgradient(working.w, working.gradient)[working.w == 0]
    share = np.count_nonzero(entering) / (np.count_nonzero(working.w) + 1)
    return tuning.ENTERING_SHARE * share**2
