"""The duality gap: the one proof of accuracy, whichever solver found the point.

For any u with one entry per row that sums to zero if there is an intercept, and g = X'u,

    objective(w) - optimum <= [loss(z) + loss*(u) - u'z] + [penalty(w) + penalty*(-g) + g'w],

where * is the convex conjugate. Each bracket is a Fenchel-Young gap, and is non-negative, so
nothing large cancels. u is the loss's gradient in z, projected so that g is zero on the unpenalised
columns, and then shrunk until the conjugates are finite. Both corrections vanish at the optimum.
A solver may propose another u to start from. Nothing about it is taken on trust.
"""

import math
from typing import NamedTuple

import numpy as np

from spl1._kernels.runtime.indices import places
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.rounding import widened_for_rounding, without_rounding_error
from spl1._problem.smooth import Dual, LossDual, Point
from spl1._problem.unpenalised import ROUNDINGS
from spl1._runtime.scalars import largest, some, total, where
from spl1._runtime.typing import EPSILON, PerTarget

SHRINKAGES = 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2


class Certificate(NamedTuple):
    """Each target's objective and gap, and what its tolerance is compared with.

    That is the gap over the objective if there is a gap, and else the subgradient's norm over its
    norm at the null model.
    """

    objectives: PerTarget
    gaps: PerTarget
    errors: PerTarget

    @property
    def objective(self) -> float:
        return total(self.objectives)

    @property
    def gap(self) -> float:
        return total(self.gaps)

    @property
    def error(self) -> float:
        return largest(self.errors)


def certify(problem: Problem, point: Point, proposal: LossDual | None = None) -> Certificate:
    """The point's certificate, by its own dual point or by the one proposed."""
    if proposal is None:
        return problem.cached(_certify, point)
    return _certify(problem, point, proposal)


def _certify(problem: Problem, point: Point, proposal: LossDual | None = None) -> Certificate:
    objective = problem.objectives(point)
    if problem.penalty.alpha > 0 and problem.smooth.has_conjugate:
        gap = _gap(problem, point, proposal or point.dual, objective)
        gap = widened_for_rounding(problem.penalty, point, objective, gap)
        error = gap / where(objective > 0, objective, 1.0)
    else:
        gap = math.nan
        error = _relative_subgradient(problem, point)
    if isinstance(point.dual, LossDual):
        perfect = objective <= point.dual.objective_floor(objective)
        gap = where(perfect, np.maximum(gap, objective), gap) if some(perfect) else gap
        error = where(perfect, 0.0, error)
    return Certificate(objective, gap, error)


def _gap(problem: Problem, point: Point, dual: Dual, objective: PerTarget) -> PerTarget:
    assert isinstance(dual, LossDual)
    if dual is not point.dual and not dual.fenchel_young_gap(1 - SHRINKAGES[-1]) < math.inf:
        return objective  # it is outside the conjugate's domain, and not worth a pass over X
    gap: PerTarget
    if len(problem.penalty.unpenalised):
        gap = _gap_with_unpenalised(problem, point, dual, float(objective))
    else:
        gap = _rescaled_gap(dual, _kkt_check(problem, point, dual), objective)
    return where(gap < objective, gap, objective)


def _kkt_check(problem: Problem, point: Point, dual: Dual) -> KKTCheck:
    return problem.kkt_check(point) if dual is point.dual else problem.kkt_check_of(point, dual)


def _rescaled_gap(dual: LossDual, kkt: KKTCheck, objective: PerTarget) -> PerTarget:
    gap = objective  # no loss or penalty is negative, so this is a bound too
    feasible, balanced = kkt.penalty.dual_rescaling(kkt.w, kkt.gradient)
    scales = [feasible, balanced] if some(feasible != balanced) else [feasible]
    for scale in scales:
        scale, candidate = _loss_gap(dual, scale)
        candidate += kkt.penalty.fenchel_young_gap(kkt.w, kkt.gradient, scale)
        gap = where(candidate < gap, candidate, gap)  # which passes over NaN
    return where(gap > 0, gap, 0.0) + 4 * EPSILON * objective + dual.gap_roundoff()


def _loss_gap(dual: LossDual, scale: PerTarget) -> tuple[PerTarget, PerTarget]:
    """The loss's share of the gap, with the scale lowered a little if that makes it finite.

    Where a loss is straight, as Huber's is, its slope lies at the edge of the conjugate's domain,
    and the projection may have moved it beyond.
    """
    gap = dual.fenchel_young_gap(scale)
    for shrinkage in SHRINKAGES:
        if not some(outside := gap == math.inf):
            break
        scale = where(outside, scale * (1 - shrinkage), scale)
        gap = dual.fenchel_young_gap(scale)
    return scale, gap


@np.errstate(over="ignore", invalid="ignore")  # where they separate the rows: the gap is then void
def _gap_with_unpenalised(
    problem: Problem, point: Point, dual: LossDual, objective: float
) -> float:
    """Gradients that rounding could explain count as zero, and the gap is widened for them."""
    block = problem.unpenalised
    projected = block.project_dual_point(problem.penalty, point, dual)
    kkt = _kkt_check(problem, point, projected)
    at = places(kkt.columns, block.columns)
    roundoff = dual.gradient_roundoff(block.columns)
    noise = np.abs(kkt.gradient[at]) <= ROUNDINGS * roundoff
    gradient = kkt.gradient.copy()
    gradient[at[noise]] = 0
    gap = float(_rescaled_gap(projected, kkt._replace(gradient=gradient), objective))
    if not gap < objective:
        return objective
    return block.widened_gap(point, gap, np.where(noise, kkt.gradient[at], 0), noise * roundoff)


def _relative_subgradient(problem: Problem, point: Point) -> float:
    smooth = problem.smooth
    kkt = problem.kkt_check(point)
    here = smooth.unitless_norm(kkt.penalty.subgradient(kkt.w, kkt.gradient), kkt.columns)
    if here == 0 or (point is smooth.null and not without_rounding_error(point).any()):
        return 0.0
    return here / smooth.null_gradient_norm if smooth.null_gradient_norm else math.inf
