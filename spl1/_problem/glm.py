"""The smooth part of a linear model: f(w) = min over b of loss(X w + b + offset)."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from spl1._datafits.base import Datafit, RowVector, State
from spl1._datafits.hessians import GLMHessian
from spl1._datafits.intercept import intercept_update, optimise_intercept
from spl1._datafits.local import LocalDatafit
from spl1._datafits.separable import SeparableDatafit, SeparableState
from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import overwrite
from spl1._penalties.base import Pooling
from spl1._problem.screening import GradientScreen, screened_table
from spl1._problem.smooth import SMALL_CHANGE, LossDual, Point, SmoothObjective
from spl1._runtime.scalars import every, largest, magnitude, some, total, where
from spl1._runtime.typing import (
    EPSILON,
    NO_COLUMNS,
    NO_VALUES,
    Columns,
    Conditions,
    PerOutput,
    PerTarget,
    Vector,
)

# A step may leave this share of its own decrease for the next one to gain from the intercept.
INTERCEPT_SHARE = 1e-3
# Predictions are updated, not recomputed, until their terms have been this many times larger.
MOST_CANCELLATION = 100
# Residuals keep about twelve digits, so a share of the loss that is this small is rounding.
LOSS_RESOLUTION = 1e-24
MANY_ALPHAS = 8  # enough products with X to pay for copying the columns in use
# Screening looks ahead to the next alpha, unless that is smaller by more than this factor.
MOST_HEADROOM = 2.5


class GLMObjective(SmoothObjective):
    null: "GLMPoint"

    def __init__(self, datafit: Datafit, null: tuple[PerOutput, State] | None = None) -> None:
        """`null` is the best intercept for w = 0 and the state there, if they are known."""
        self.datafit = datafit
        self.size = datafit.shape[1] * math.prod(datafit.outputs)
        self.has_conjugate = datafit.has_conjugate
        self.quadratic = datafit.quadratic
        self.has_model_duals = datafit.has_model_gradient
        if isinstance(datafit, LocalDatafit):
            self.n_rows = datafit.weighted_rows
            self.repairable = datafit.matrix.stored and not datafit.separate_targets
            if datafit.matrix.stored and not datafit.outputs:
                self.batches_gradients = routes.taken("look_ahead", datafit.matrix.batches_products)
        intercept, state = null or _null_model(datafit)
        zero = datafit.sum_by_output(NO_VALUES, NO_COLUMNS)
        self.null = GLMPoint(self, NO_COLUMNS, NO_VALUES, intercept, state, zero)
        self._largest_norm: tuple[Vector | None, float] | None = None
        self.screen = None
        if not datafit.outputs:
            if isinstance(datafit, LocalDatafit):
                self.null.gradient()  # the first pass over X, which also validates it
            if datafit.exact_norms and routes.taken("screening"):
                self.screen = GradientScreen(datafit, self.null.dual.vector)

    def at(self, support: Columns, values: Vector) -> "GLMPoint":
        return self.null.moved(support, values, intercept_share=0.0)

    def repeated(self, count: int) -> "GLMObjective":
        """One target of a separable loss, as so many separate ones."""
        null = self.null
        assert isinstance(self.datafit, SeparableDatafit)
        assert isinstance(null.state, SeparableState)
        repeated_null = np.full(count, null.intercept), null.state.repeated(count)
        return GLMObjective(self.datafit.repeated(count), repeated_null)

    def deviance(self, value: PerTarget) -> float:
        return max(total(value) - self.datafit.least_loss, 0.0)

    @cached_property
    def constant_floor(self) -> PerTarget:
        """The loss that a few roundings of the link leave where the null model is perfect."""
        datafit = self.datafit
        if not datafit.self_concordant:
            return 0.0
        error = 4 * EPSILON * (self.null.dual.abs_z_sum / datafit.weighted_rows + 1)
        floor = datafit.by_target(self.null.state.sums.curvature * error * error / 2)
        return where(self.null.value <= floor, floor, 0.0)

    def norms_of(self, columns: Columns | None) -> Vector:
        return self.datafit.norms_of(columns)

    def fingerprints(self, columns: Columns) -> Vector | None:
        datafit = self.datafit
        curved = datafit.quadratic or datafit.self_concordant  # on every row
        if curved or not (isinstance(datafit, SeparableDatafit) and datafit.matrix.stored):
            return None
        probe = np.random.default_rng(0).random(datafit.shape[0]) * (datafit.weights > 0)
        distinct, places = np.unique(columns % datafit.shape[1], return_inverse=True)
        # Equal columns may have been summed in different orders, so the last digits must go.
        mantissas, exponents = np.frexp(datafit.matrix.rmatvec(probe, distinct)[places])
        return np.ldexp(mantissas.round(11), exponents)

    def largest_norm(self, weights: Vector | None) -> float:
        """The largest of the columns' norms over their weights, of those that have a weight."""
        if self._largest_norm is None or self._largest_norm[0] is not weights:
            norms = self.datafit.norms
            if weights is not None:
                norms = norms / np.where(weights > 0, weights, np.inf).reshape(-1, len(norms))
            self._largest_norm = weights, float(norms.max(initial=0))
        return self._largest_norm[1]

    def compute_gradients(self, points: list[Point]) -> None:
        assert isinstance(self.datafit, LocalDatafit)
        duals = [point.dual for point in points if isinstance(point, GLMPoint)]
        duals = [dual for dual in duals if dual.whole is None]
        if not duals:
            return
        gradients = self.datafit.matrix.rmatmat(np.array([dual.vector for dual in duals]))
        for dual, gradient in zip(duals, gradients, strict=True):
            dual.whole = gradient

    def expect_path(self, alphas: Sequence[float]) -> None:
        if len(alphas) > 1 and alphas[1] > 0 and routes.taken("headroom"):
            self.headroom = min(1.01 * alphas[0] / alphas[1], MOST_HEADROOM)
        if len(alphas) >= MANY_ALPHAS and isinstance(self.datafit, LocalDatafit):
            self.datafit.matrix.expect_many_products()

    def abs_Xw_sum(self, support: Columns, values: Vector) -> PerOutput:
        """The sum over the rows of |X| |w|, which sets the predictions' rounding error."""
        return self.datafit.sum_by_output(np.abs(values) * self.norms_of(support), support)


def _null_model(datafit: Datafit) -> tuple[PerOutput, State]:
    guess = datafit.initial_intercept()
    state = datafit.evaluate(None, None, guess)
    state, shift = optimise_intercept(datafit, state, LOSS_RESOLUTION * state.sums.value)
    if not math.isfinite(total(state.sums.value + state.sums.slope)):
        raise ValueError("the loss is not finite at the start: check y and offset")
    return guess + shift, state


class GLMPoint(Point):
    """Attributes
    ----------
    state : the datafit's, at this point's predictions.
    peak_abs_Xw_sum : the largest `abs_Xw_sum` since the predictions were last computed anew.
    """

    dual: "GLMDual"

    def __init__(
        self,
        objective: GLMObjective,
        support: Columns,
        values: Vector,
        intercept: PerOutput,
        state: State,
        abs_Xw_sum: PerOutput,
    ) -> None:
        datafit = objective.datafit
        self.objective = objective
        self.support = support
        self.values = values
        self.intercept = intercept
        self.state = state
        self.value = datafit.by_target(state.sums.value)
        self.change = 0.0
        self.abs_Xw_sum = self.peak_abs_Xw_sum = abs_Xw_sum
        abs_z_sum = (
            abs_Xw_sum + datafit.weighted_rows * magnitude(intercept) + datafit.abs_offset_sum
        )
        self.dual = GLMDual(objective, state, abs_z_sum)

    def moved(
        self,
        columns: Columns,
        values: Vector,
        shift: PerOutput | None = None,
        intercept_share: float = INTERCEPT_SHARE,
    ) -> "GLMPoint":
        objective = self.objective
        (support, nonzeros), (changed, step) = overwrite(self.support, self.values, columns, values)
        abs_Xw_sum = objective.abs_Xw_sum(support, nonzeros)
        by_target = objective.datafit.by_target
        if some(by_target(self.peak_abs_Xw_sum) > MOST_CANCELLATION * by_target(abs_Xw_sum)):
            point = objective.at(support, nonzeros)
            point.change = point.value - self.value
            return point
        change = objective.datafit.matvec(step, changed)
        return self._advanced(support, nonzeros, abs_Xw_sum, change, intercept_share, shift)

    def scaled_points(self, columns: Columns, values: Vector, factor: float) -> Iterator[Point]:
        objective = self.objective
        if len(self.support) or not isinstance(objective.datafit, LocalDatafit):
            yield self.moved(columns, values)
            return
        support = columns[values != 0]
        values = values[values != 0]
        product = change = objective.datafit.matvec(values, support)
        point = self
        while True:
            abs_Xw_sum = objective.abs_Xw_sum(support, values)
            point = point._advanced(support, values, abs_Xw_sum, change, INTERCEPT_SHARE)
            yield point
            change = (factor - 1) * product
            product = factor * product
            values = factor * values

    def _advanced(
        self,
        support: Columns,
        values: Vector,
        abs_Xw_sum: PerOutput,
        change: RowVector,
        intercept_share: float,
        shift: PerOutput | None = None,
    ) -> "GLMPoint":
        """The point with these coefficients, whose product with X is this one's plus `change`."""
        datafit = self.objective.datafit
        if shift is None:
            shift = intercept_update(datafit, self.state, change)
        state = datafit.evaluate(self.state, change, shift)
        value = state.sums.value
        if some(magnitude(value) < math.inf):
            decrease = magnitude(value - self.state.sums.value)
            share = 0.0 if datafit.needs_exact_intercept else intercept_share
            negligible = share * decrease + LOSS_RESOLUTION * value
            if datafit.separate_targets:  # those that stand still have settled before
                settled = (abs_Xw_sum == self.abs_Xw_sum) & (intercept_share > 0)
                negligible = where(settled, math.inf, negligible)
            state, further = optimise_intercept(datafit, state, negligible)
            shift = shift + further
        point = GLMPoint(self.objective, support, values, self.intercept + shift, state, abs_Xw_sum)
        point.peak_abs_Xw_sum = np.maximum(abs_Xw_sum, self.peak_abs_Xw_sum)
        finite = magnitude(point.value + datafit.by_target(state.sums.slope)) < math.inf
        point.change = where(finite, point.value - self.value, math.inf)
        small = (magnitude(point.change) < SMALL_CHANGE * self.value) & point._differs(self)
        if some(small):
            ends = datafit.dot(self.dual.vector, change) + datafit.dot(point.dual.vector, change)
            # The trapezoid rule, whose error is of third order.
            point.change = where(small, datafit.by_target(ends) / 2, point.change)
        return point

    def _differs(self, other: "GLMPoint") -> Conditions:
        """False for the separate targets that have stood still, whose change is of no interest."""
        if not self.objective.datafit.separate_targets:
            return True
        return self.dual.abs_z_sum != other.dual.abs_z_sum

    def hessian(self, columns: Columns | None = None) -> GLMHessian:
        return GLMHessian(self.objective.datafit, self.state, columns)

    def fast_hessian(self, columns: Columns, workspace: Workspace, fresh: bool = True) -> Hessian:
        fast = self.objective.datafit.fast_hessian(self.state, columns, workspace, fresh)
        return fast or self.hessian(columns)

    def model_dual(self, workspace: Workspace, columns: Columns, step: Vector) -> "GLMDual":
        datafit = self.objective.datafit
        state = datafit.with_model_gradient(self.state, workspace, datafit.matvec(step, columns))
        return GLMDual(self.objective, state, self.dual.abs_z_sum)

    def sampled_hessian(
        self, columns: Columns, share: float, rng: np.random.Generator
    ) -> Hessian | None:
        return self.objective.datafit.sampled_hessian(self.state, columns, share, rng)


class GLMDual(LossDual):
    """The loss's gradient in z, moved to first order by `change` and by the best intercept.

    Attributes
    ----------
    abs_z_sum : the sum over the rows of the sizes of the terms that make up each prediction.
    """

    def __init__(
        self,
        objective: GLMObjective,
        state: State,
        abs_z_sum: PerOutput,
        change: RowVector | None = None,
    ) -> None:
        self.objective = objective
        self.datafit = objective.datafit
        self.state = state
        self.abs_z_sum = abs_z_sum
        self.change = change
        self._partial = NO_COLUMNS, NO_VALUES  # the last part of the gradient that was asked for

    @cached_property
    def shift(self) -> PerOutput:
        return intercept_update(self.datafit, self.state, self.change)

    @cached_property
    def vector(self) -> RowVector:
        return self.datafit.raw_grad(self.state, self.change, self.shift)

    @cached_property
    def max_abs(self) -> PerOutput:
        """The size of the vector's largest entry."""
        return self.datafit.max_abs_change(self.vector, self.vector)[1]

    def gradient(self, columns: Columns | None = None) -> Vector:
        if columns is not None and self.whole is None:
            if columns is not self._partial[0]:
                self._partial = columns, self.datafit.rmatvec(self.vector, columns)
            return self._partial[1]
        if self.whole is None:
            self.whole = self.datafit.rmatvec(self.vector, None)
        return self.whole if columns is None else self.whole[columns]

    def screened_gradient(
        self,
        threshold: float,
        weights: Vector | None,
        keep: Columns,
        pooling: Pooling = Pooling.NONE,
    ) -> tuple[Columns, Vector]:
        datafit = self.datafit
        if screen := self.objective.screen:
            found = screen.screened_gradient(self.vector, self.whole, threshold, weights, keep)
            self.max_abs = screen.max_abs
            return found
        if datafit.outputs:
            return screened_table(
                datafit, self.vector, self.max_abs, threshold, weights, keep, pooling
            )
        return super().screened_gradient(threshold, weights, keep)

    def gradient_near(
        self, threshold: float, weights: Vector | None, reach: float
    ) -> tuple[Columns, Vector]:
        if (screen := self.objective.screen) and screen.vector is self.vector:
            return screen.gradient_near(threshold, weights, reach)
        return super().gradient_near(threshold, weights, reach)

    def fenchel_young_gap(self, scale: PerTarget) -> PerTarget:
        return self.datafit.fenchel_young_gap(self.state, self.vector, scale, self.change)

    def after(self, columns: Columns, step: Vector) -> "GLMDual":
        change = self.datafit.matvec(step, columns)
        if self.change is not None:
            change += self.change
        return GLMDual(self.objective, self.state, self.abs_z_sum, change)

    def gradient_roundoff(self, columns: Columns) -> Vector:
        return EPSILON * largest(self.max_abs) * self.datafit.norms_of(columns)

    def gap_roundoff(self) -> PerTarget:
        size = self.max_abs * self.abs_z_sum
        if self.change is not None:
            # The vector sums to the shift's rounding error, and the optimum is about a shift away.
            size = size + 4 * self.state.sums.curvature * self.shift * self.shift
        if self.datafit.gram_error:  # in the loss here, and in about the same at the optimum
            roundings = self.datafit.gram_error / EPSILON
            size = size + roundings * self.abs_z_sum**2 / self.datafit.shape[0]
        return EPSILON * self.datafit.by_target(size)

    def objective_floor(self, objective: PerTarget) -> PerTarget:
        datafit = self.datafit
        null = self.objective.null.value
        if every(objective > EPSILON * null) or datafit.gram_error:
            return self.objective.constant_floor
        # The loss that an error of one rounding in each prediction would leave in a perfect fit.
        error = EPSILON * (self.abs_z_sum / datafit.weighted_rows + datafit.self_concordant)
        floor = datafit.by_target(self.state.sums.curvature * error * error / 2)
        floor = np.minimum(floor, LOSS_RESOLUTION * null)
        if not datafit.self_concordant:
            return floor
        # Columns that cost nothing can take such a loss towards zero without end.
        unpenalised = objective == datafit.by_target(self.state.sums.value)
        return np.maximum(
            floor + self.objective.constant_floor, unpenalised * EPSILON * np.minimum(null, 1)
        )
