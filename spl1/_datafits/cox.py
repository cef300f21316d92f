"""The Cox loss: minus the log partial likelihood, which `_kernels/losses/cox.pyx` defines."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._datafits.local import LocalDatafit
from spl1._datafits.risk_sets import risk_sets
from spl1._datafits.sums import Sums
from spl1._datafits.survival import Survival, checked_survival
from spl1._datafits.targets import Rows, normalised_weights
from spl1._hessians.base import CoupledHessian, Hessian, WeightedHessian
from spl1._hessians.weighted_design import WeightedDesign, reweighted_design
from spl1._hessians.workspace import Workspace
from spl1._kernels.losses.cox import PartialLikelihood
from spl1._kernels.runtime import arrays
from spl1._matrix import MatrixView
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, PerOutput, PerTarget, Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check

# The Hessian cancels a change that is constant in each stratum, but leaves its rounding error in
# the dual point. Beyond this mean size, that point is too far from the one whose gap is known.
LARGEST_CHANGE = 1e4


@dataclass(frozen=True)
class Cox:
    """Cox's proportional hazards, with a choice of how to treat events at the same time.

    Parameters
    ----------
    ties : {"breslow", "efron"}
        Breslow's method is ``loss="cox"``. It shrinks the coefficients where ties are common, as
        with times in whole years. Efron's does so far less, and is the default of R's ``coxph``.
    """

    ties: str

    def __post_init__(self) -> None:
        check.checked_choice("ties", self.ties, ("breslow", "efron"))


Cox.__module__ = "spl1.losses"  # the public module, so that pickles outlive this one
BRESLOW = Cox("breslow")


class CoxRows:
    """The checked rows of a Cox model, and the constants of its loss.

    The sums over risk sets take the weights as they are given, so that under Breslow's method a
    weight of two is a row twice. Small weights could make the loss negative, and it is then raised
    by a constant.

    Attributes
    ----------
    rows : its `y` is the weight of each row's event.
    least : the saturated model's loss, which ties make positive.
    """

    def __init__(
        self, survival: Survival, sample_weight: Any, offset: Any, loss: Cox = BRESLOW
    ) -> None:
        count = len(survival.times)
        weights = normalised_weights(sample_weight, count)
        if offset is not None:
            offset = np.where(weights > 0, check.checked_offset(offset, (count,)), 0)
        self.rows = Rows(weights * survival.events, weights, offset)
        self.labels = survival.labels
        self.risk_sets = risk_sets(survival, weights, efron=loss.ties == "efron")
        log_heaviest = 0.0 if sample_weight is None else math.log(np.max(sample_weight))
        saturated = self.risk_sets.saturated
        self._constant = max(self.rows.y.sum() * log_heaviest, -saturated)
        self.least = saturated + self._constant

    def likelihood(self, z: Vector) -> tuple[PartialLikelihood, float]:
        """The likelihood at these predictions, and the loss."""
        likelihood = PartialLikelihood(self.risk_sets.graph, z)
        return likelihood, max(likelihood.value + self._constant, 0.0)

    def baseline_hazard(self, z: Vector) -> BaselineHazard:
        """Breslow's estimate, for the model whose predictions on these rows are z."""
        sets = self.risk_sets
        log_totals = np.asarray(self.likelihood(z)[0].log_totals)[sets.nodes]
        strata = 1 if self.labels is None else len(self.labels)
        return BaselineHazard(
            times=sets.times,
            log_hazards=np.log(sets.deaths / self.rows.weights.max()) - log_totals,
            cuts=sets.strata.searchsorted(np.arange(strata + 1)),
            labels=self.labels,
        )


def cox_rows(y: Any, sample_weight: Any, offset: Any, count: int, loss: Cox = BRESLOW) -> CoxRows:
    survival = checked_survival(y, count)
    rows = CoxRows(survival, sample_weight, offset, loss)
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

    @property
    def expected_events(self) -> float:
        return total(self.sums.curvature)

    def hessian_times(self, change: Vector) -> Vector:
        return self.raw_hessian * change - self.likelihood.coupling(change)


class CoxDatafit(LocalDatafit[CoxState]):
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
        z = arrays.advance(np.zeros(self.shape[0]) if base is None else base, change, 0.0)
        likelihood, value = self.rows.likelihood(z)
        expected = likelihood.expected
        sums = Sums(value, 0.0, float(expected.sum()))
        return CoxState(z, expected - self.y, expected, sums, likelihood)

    def raw_grad(self, state: CoxState, change: Vector | None, shift: PerOutput) -> Vector:
        if change is None:
            return state.raw_grad
        return state.raw_grad + state.hessian_times(_centred(state, change))

    def fenchel_young_gap(
        self, state: CoxState, dual: Vector, scale: PerTarget, change: Vector | None
    ) -> float:
        if change is not None:
            change = _centred(state, change)
            size = arrays.dot(state.raw_hessian, np.abs(change)) / state.expected_events
            if not size < LARGEST_CHANGE:
                return math.inf
        return state.likelihood.fenchel_young_gap(float(scale), change)

    def curvature_dot(self, state: CoxState, change: Vector) -> float:
        return 0.0

    def curvature_form(
        self, state: CoxState, change: Vector, shift: PerOutput
    ) -> tuple[float, float]:
        change = _centred(state, change)
        return max(arrays.dot(change, state.hessian_times(change)), 0.0), 0.0

    def moments(self, state: CoxState, columns: Columns | None) -> tuple[Vector, Vector | None]:
        return self.matrix.moments(state.raw_hessian, state.expected_events, columns)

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
        curvatures = state.raw_hessian, state.expected_events
        design = reweighted_design(workspace, self.matrix, *curvatures, True, columns, fresh)
        # The design may have kept an earlier state's curvatures, and the coupling must match them.
        if design.curvature is state.raw_hessian:
            workspace.keep(state.likelihood)
        likelihood = workspace.get(PartialLikelihood)
        assert likelihood is not None
        bound = WeightedHessian(design.take(columns), exponential=True)
        return CoupledHessian(bound, design.total, likelihood.coupling)

    def reweighted_hessian(
        self, state: CoxState, columns: Columns, factors: Vector
    ) -> Hessian | None:
        """Only the Hessian's upper bound is a sum over the rows, so that stands in for it."""
        if not self.matrix.stored:
            return None
        curvatures = state.raw_hessian * factors
        design = WeightedDesign(self.matrix, curvatures, float(curvatures.sum()), True)
        return WeightedHessian(design.take(columns))


def _centred(state: CoxState, change: Vector) -> Vector:
    """The change less its mean, which the Hessian would cancel only to rounding."""
    return change - arrays.dot(state.raw_hessian, change) / state.expected_events
