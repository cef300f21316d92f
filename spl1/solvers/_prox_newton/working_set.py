"""Which columns a step works on."""

import numpy as np
from scipy import linalg

from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import lookup, places, union
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.problem import NEARLY, KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.scalars import every
from spl1._runtime.typing import Conditions
from spl1.solvers._prox_newton import tuning


def working_set(
    problem: Problem, kkt: KKTCheck, unfinished: Conditions = True, fewest: int | None = None
) -> tuple[KKTCheck, bool]:
    """The support and the columns nearest to entering it, and whether no violator was left out.

    Columns are ranked by the dual norm of their gradient, which exceeds `l1` for a violator.
    Each unfinished target may bring in at least `fewest`.
    """
    penalty = kkt.penalty
    scores = penalty.dual_norm(kkt.gradient)
    scores[penalty.by_group(np.abs(kkt.w)) > 0] = np.inf
    scores[penalty.unpenalised] = np.inf
    if not every(unfinished):
        scores[~penalty.targets.by_column(unfinished)] = -1
    present = int(np.count_nonzero(scores == np.inf))
    fewest = fewest or max(
        tuning.FEWEST_ENTERING, problem.smooth.n_rows // tuning.ROWS_PER_ENTERING
    )
    size = present + max(int(np.count_nonzero(unfinished)) * fewest, tuning.GROWTH * present)
    least = NEARLY * penalty.l1
    if len(scores) > size:
        least = max(least, np.partition(scores, -size)[-size])
    chosen = np.flatnonzero(scores >= least)  # ties come in together, so groups stay whole
    if len(chosen) < len(scores):
        columns = kkt.columns[chosen]
        kkt = KKTCheck(columns, kkt.w[chosen], kkt.gradient[chosen], problem.penalty.on(columns))
    return kkt, bool(least <= penalty.l1)


def within_reach(problem: Problem, point: Point, working: KKTCheck) -> KKTCheck:
    """The working set, with the long columns whose slopes the step may carry to their thresholds.

    A step changes the slopes of the support by their subgradients. Others change by about as much,
    in proportion to the columns' lengths, for which the roots of their L1 norms stand in. A column
    that is missed would spoil the certificate of a step that could have been the last.
    """
    penalty, smooth = problem.penalty, problem.smooth
    if not (isinstance(penalty, SeparablePenalty) and problem.takes_proposals):
        return working
    if not (len(point.support) and routes.taken("within_reach")):
        return working
    errors = working.penalty.subgradient(working.w, working.gradient)
    norms = smooth.norms_of(working.columns)
    errors = (errors / np.sqrt(np.where(norms > 0, norms, np.inf)))[working.w != 0]
    spread = linalg.norm(errors, check_finite=False) / len(errors) ** 0.5  # which cannot overflow
    columns, gradient = point.dual.gradient_near(penalty.l1, penalty.weights, tuning.REACH * spread)
    nearest = columns
    if len(columns) > (most := int(tuning.MOST_WITHIN_REACH * len(working.columns))):
        weights = 1.0 if penalty.weights is None else penalty.weights[columns]
        room = penalty.l1 * weights - np.abs(gradient)
        distances = room / np.sqrt(smooth.norms_of(columns) + 1e-300)
        nearest = columns[distances < np.partition(distances, most)[most]]
    near = union(working.columns, nearest)
    if len(near) == len(working.columns):
        return working
    gradient = lookup(columns, gradient, near)
    gradient[places(near, working.columns)] = working.gradient
    return KKTCheck(near, point.coefficients(near), gradient, penalty.on(near))
