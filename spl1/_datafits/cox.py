"""The Cox loss: minus the log partial likelihood, which `_kernels/losses/cox.pyx` defines."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from spl1._datafits.local import LocalDatafit
from spl1._datafits.sums import Sums
from spl1._datafits.survival import Survival, checked_survival
from spl1._datafits.targets import Rows, normalised_weights
from spl1._hessians.base import CoupledHessian, Hessian, WeightedHessian
from spl1._hessians.weighted_design import reweighted_design
from spl1._hessians.workspace import Workspace
from spl1._kernels.losses import pointwise
from spl1._kernels.losses.cox import PartialLikelihood
from spl1._matrix import MatrixView
from spl1._runtime.typing import Columns, PerOutput, Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check


class CoxRows:
    """The checked rows of a Cox model, and the constants of its loss.

    The sums over risk sets take the weights as they are given, so that a weight of two is a row
    twice. Small weights could make the loss negative, and it is then raised by a constant.

    Attributes
    ----------
    rows : its `y` is the weight of each row's event.
    least : the saturated model's loss, which ties make positive.
    """

    def __init__(self, survival: Survival, sample_weight: Any, offset: Any) -> None:
        count = len(survival.times)
        weights = normalised_weights(sample_weight, count)
        if offset is not None:
            offset = np.where(weights > 0, check.checked_offset(offset, (count,)), 0)
        self.rows = Rows(weights * survival.events, weights, offset)
        self.risk_sets = survival.risk_sets(weights)
        deaths = self.risk_sets.deaths
        log_heaviest = 0.0 if sample_weight is None else math.log(np.max(sample_weight))
        least = float(xlogy(deaths, deaths / weights.max()).sum())
        self._constant = max(deaths.sum() * log_heaviest, -least)
        self.least = least + self._constant

    def likelihood(self, z: Vector) -> tuple[PartialLikelihood, float]:
        """The likelihood at these predictions, and the loss."""
        likelihood = PartialLikelihood(self.risk_sets, z)
        return likelihood, max(likelihood.value + self._constant, 0.0)


def cox_rows(y: Any, sample_weight: Any, offset: Any, count: int) -> CoxRows:
    survival = checked_survival(y, count)
    rows = CoxRows(survival, sample_weight, offset)
    if (alone := np.count_nonzero(np.bincount(survival.strata) == 1)) > count / 2:
        warn(
            f"{alone} of the {count} rows of y are alone in their stratum, so they are compared "
            "with no other row. A third column of y is the stratum, and not a weight or an index.",
            UserWarning,
        )
    if not rows.rows.y.any():
        raise ValueError("y has no event on a row with weight, so there is no Cox model to fit")
    return rows


class CoxState(NamedTuple):
    """`raw_hessian` holds the expected events, which bound the Hessian in z from above."""

    z: Vector
    raw_grad: Vector
    raw_hessian: Vector
    sums: Sums
    likelihood: PartialLikelihood

    def hessian_times(self, change: Vector) -> Vector:
        return self.raw_hessian * change - self.likelihood.coupling(change)


class CoxDatafit(LocalDatafit):
    """A shift of all predictions changes nothing, so there is no intercept, and no `shift`."""

    quadratic = False
    self_concordant = True
    has_conjugate = True

    def __init__(self, matrix: MatrixView, rows: CoxRows) -> None:
        super().__init__(matrix, rows.rows, (), fit_intercept=False)
        self.rows = rows
        self.least_loss = rows.least

    def evaluate(self, state: CoxState | None, change: Vector | None, shift: PerOutput) -> CoxState:
        base = self.offset if state is None else state.z
        z = pointwise.advance(np.zeros(self.shape[0]) if base is None else base, change, 0.0)
        likelihood, value = self.rows.likelihood(z)
        expected = likelihood.expected
        sums = Sums(value, 0.0, float(expected.sum()))
        return CoxState(z, expected - self.y, expected, sums, likelihood)

    def raw_grad(self, state: CoxState, change: Vector | None, shift: PerOutput) -> Vector:
        return state.raw_grad if change is None else state.raw_grad + state.hessian_times(change)

    def fenchel_young_gap(self, state: CoxState, dual: Vector, scale: float) -> float:
        return state.likelihood.fenchel_young_gap(dual, scale)

    def curvature_dot(self, state: CoxState, change: Vector) -> float:
        return 0.0

    def curvature_form(
        self, state: CoxState, change: Vector, shift: PerOutput
    ) -> tuple[float, float]:
        change = _centred(state, change)
        return max(pointwise.dot(change, state.hessian_times(change)), 0.0), 0.0

    def moments(self, state: CoxState, columns: Columns | None) -> tuple[Vector, Vector | None]:
        return self.matrix.moments(state.raw_hessian, state.sums.curvature, columns)

    def curvature_product(
        self, state: CoxState, values: Vector, columns: Columns | None, shift: PerOutput
    ) -> tuple[Vector, float]:
        change = _centred(state, self.matvec(values, columns))
        return self.rmatvec(state.hessian_times(change), columns), 0.0

    def fast_hessian(
        self, state: CoxState, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        if not self.matrix.stored:
            return None
        curvatures = state.raw_hessian, state.sums.curvature
        design = reweighted_design(workspace, self.matrix, *curvatures, True, columns, fresh)
        # The design may have kept an earlier state's curvatures, and the coupling must match them.
        if design.curvature is state.raw_hessian:
            workspace.last_model = state.likelihood
        bound = WeightedHessian(design.take(columns), exponential=True)
        return CoupledHessian(bound, design.total, workspace.last_model.coupling)


def _centred(state: CoxState, change: Vector) -> Vector:
    """The change less its mean, which the Hessian would cancel only to rounding."""
    return change - pointwise.dot(state.raw_hessian, change) / state.sums.curvature
