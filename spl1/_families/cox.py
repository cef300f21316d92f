"""The family of survival times."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._datafits.cox import Cox, CoxDatafit, CoxRows, CoxState, cox_rows
from spl1._datafits.local import LocalDatafit
from spl1._datafits.survival import checked_survival
from spl1._datafits.targets import Rows, checked_row_weights, normalised_weights
from spl1._families.base import Classes, Family, HeldOutLoss, Viewer, with_offsets
from spl1._kernels.runtime import arrays
from spl1._matrix import Matrix
from spl1._problem.glm import GLMPoint
from spl1._problem.smooth import Point
from spl1._runtime.typing import Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check

LARGEST_EXPONENT = 708.0  # beyond it, exp overflows or loses its digits
LARGEST_CENTRE = 50.0  # of z. Up to it, hazards and their products stay far within that range.


@dataclass(frozen=True)
class CoxFamily(Family):
    """Cox's proportional hazards. Its checked y is a `Survival`."""

    loss: Cox

    gives_survival = True
    scorer_names = ("concordance",)

    def checked_rows(self, y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
        survival: Any = checked_survival(y, count)
        offset = None if offset is None else check.checked_offset(offset, (count,))
        return Rows(survival, checked_row_weights(sample_weight, count), offset)

    def datafit(
        self, X: Matrix, viewer: Viewer, rows: Rows, fit_intercept: bool
    ) -> tuple[LocalDatafit, Classes]:
        own = cox_rows(*rows, X.shape[0], self.loss)
        return CoxDatafit(viewer(X, own.rows.weights), own), None

    def by_blocks(self) -> NoReturn:
        raise ValueError("the Cox loss needs X in one process, as its risk sets span all the rows")

    def can_fit(self, rows: Rows, fit_intercept: bool) -> bool:
        return bool(rows.y.events[rows.weights > 0].any())

    def intercept(self, point: Point) -> float:
        """Zero, unless the hazards would be vast or tiny, as beside a column of years.

        A shift of z changes no ratio of hazards. They are then relative to the mean row's.
        """
        assert isinstance(point, GLMPoint)
        datafit = point.objective.datafit
        assert isinstance(datafit, LocalDatafit)
        assert isinstance(point.state, CoxState)
        centre = arrays.dot(datafit.weights, point.state.z)
        return -centre if abs(centre) > LARGEST_CENTRE else 0.0

    def mean(self, z: Vector) -> Vector:
        """The relative hazard."""
        if np.abs(z).max(initial=0) > LARGEST_EXPONENT:
            warn(
                "Some relative hazards are beyond the range of floats, so they no longer rank the "
                "rows. Use their logarithms: decision_function, or X times the coefficients.",
                RuntimeWarning,
            )
        with np.errstate(over="ignore"):
            return np.exp(z)

    def baseline_hazard(self, rows: Rows, z: Vector) -> BaselineHazard:
        own = CoxRows(rows.y, rows.weights, rows.offset, self.loss)
        return own.baseline_hazard(z if own.rows.offset is None else z + own.rows.offset)

    def held_out_loss(self, rows: Rows, training: Vector, held_out: Vector) -> HeldOutLoss:
        """What the held-out rows add to the training rows' loss, per weight.

        Their own risk sets may be too small to say anything (Verweij and van Houwelingen, 1993).
        The likelihoods are taken relative to the saturated models', which is free of the weights'
        scale.
        """
        both = CoxRows(rows.y, training + held_out, None, self.loss)
        alone = CoxRows(rows.y, training, None, self.loss)
        odds = training.sum() / held_out.sum()
        every_row = np.arange(len(training))

        def added_loss(z: Vector) -> float:
            whole, part = (own.likelihood(z)[1] - own.least for own in (both, alone))
            return (1 + odds) * whole - odds * part

        def mean_losses(z: Vector) -> Vector:
            return np.array([added_loss(own) for (own,) in with_offsets(z, rows.offset, every_row)])

        return HeldOutLoss(every_row, mean_losses)

    def y_for_callers(self, given: Any, checked: Any) -> Any:
        return given

    def score(self, y: Any, z: Vector, sample_weight: ArrayLike | None) -> float:
        """Harrell's concordance index."""
        weights = normalised_weights(sample_weight, len(z))
        return checked_survival(y, len(z)).concordance(z, weights)
