"""The smooth part f(w) of the objective, as the solvers see it.

The intercept is no variable here. f(w) is the loss at the best intercept for w, so its gradient
and Hessian are those of the centred columns, and no solver has to know that there is one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import lookup
from spl1._penalties.base import Pooling
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, PerOutput, PerTarget, Vector

# Below this share of the value, a change is computed from the slopes at its two ends.
SMALL_CHANGE = 1e-9


class SmoothObjective(ABC):
    """A convex function of `size` coefficients.

    Attributes
    ----------
    n_rows : the number of rows that it sums over in this process, or zero if not known.
    null : the point with no coefficients.
    has_conjugate : whether the points' duals are `LossDual`s, from which a gap can be made.
    quadratic : whether the Hessian is the same at every point, so that Newton's model is exact.
    batches_gradients : whether `compute_gradients` is far quicker than one gradient at a time.
    repairable : whether descent on a Hessian is cheap enough to repair a dual point with.
    has_model_duals : whether its points have a `model_dual`.
    headroom : on a path, the factor by which the next alpha is expected to be smaller.
    """

    size: int
    n_rows = 0
    null: "Point"
    has_conjugate = False
    quadratic = False
    batches_gradients = False
    repairable = False
    has_model_duals = False
    headroom = 1.0

    @abstractmethod
    def at(self, support: Columns, values: Vector) -> "Point":
        """The point with these nonzeros, evaluated from scratch."""

    def deviance(self, value: PerTarget) -> float:
        """A value less the saturated model's, summed over the targets. NaN if f is not a loss."""
        return math.nan

    def norms_of(self, columns: Columns | None) -> Vector | float:
        """The L1 norm of each coefficient's column of X, or one if there is no X."""
        return 1.0

    def fingerprints(self, columns: Columns) -> Vector | None:
        """Numbers that are equal only for equal columns of X. None if a Hessian can tell."""
        return None

    def unitless_norm(self, gradient: Vector, columns: Columns | None) -> float:
        """A norm of a gradient that does not depend on the columns' units."""
        norms = self.norms_of(columns)
        scaled = gradient / np.where(norms > 0, norms, 1)
        return math.sqrt(dot(scaled, scaled))

    @cached_property
    def null_gradient_norm(self) -> float:
        return self.unitless_norm(self.null.gradient(), None)

    def compute_gradients(self, points: list["Point"]) -> None:
        """Have these points' whole gradients ready. Only for `batches_gradients`."""
        raise NotImplementedError

    def expect_path(self, alphas: Sequence[float]) -> None:  # noqa: B027
        """A hint, for work that pays only over several fits."""

    def close(self) -> None:
        """Break the cycle through `null`, so that memory is freed now, not by the collector."""
        del self.null


class Screened(NamedTuple):
    """The test that `Dual.screened_gradient` was given, and what it found."""

    threshold: float
    weights: Vector | None
    columns: Columns
    gradient: Vector


class Dual(ABC):
    """A dual variable of the loss that the intercept allows: minus a weighted residual."""

    screened: Screened | None = None  # the last screening

    @abstractmethod
    def gradient(self, columns: Columns | None = None) -> Vector:
        """X' times it, on these columns. The caller must not change the result."""

    def screened_gradient(
        self,
        threshold: float,
        weights: Vector | None,
        keep: Columns,
        pooling: Pooling = Pooling.NONE,
    ) -> tuple[Columns, Vector]:
        """The gradient on `keep`, and at least wherever its size exceeds threshold * weights.

        For `pooling`, see `Penalty`.
        """
        gradient = self.gradient()
        wanted = np.abs(gradient) > (threshold if weights is None else threshold * weights)
        wanted[keep] = True
        columns = np.flatnonzero(wanted)
        return columns, gradient[columns]

    def gradient_near(
        self, threshold: float, weights: Vector | None, reach: float
    ) -> tuple[Columns, Vector]:
        """The gradient on those of the last screening's columns that may come to a threshold.

        Their sizes are short of threshold * weights by less than reach * sqrt(the column's norm).
        """
        return NO_COLUMNS, NO_VALUES


class LossDual(Dual):
    """A `Dual` of a loss with a conjugate: what a certificate is made from."""

    whole: Vector | None = None  # the gradient on all columns, if it is kept and already known

    @abstractmethod
    def fenchel_young_gap(self, scale: PerTarget) -> PerTarget:
        """loss(z) + conjugate(scale * dual) - scale * dual @ z, at the point's predictions z."""

    @abstractmethod
    def after(self, columns: Columns, step: Vector) -> "LossDual":
        """The point's dual as a step on these columns would leave it, to first order."""

    @abstractmethod
    def gradient_roundoff(self, columns: Columns) -> Vector:
        """How far rounding alone may move the gradient on these columns."""

    @abstractmethod
    def gap_roundoff(self) -> PerTarget:
        """How far rounding in the predictions and the gradient may move the gap."""

    @abstractmethod
    def objective_floor(self, objective: PerTarget) -> PerTarget:
        """A level at or below which this objective is zero but for rounding."""


class Iterate(NamedTuple):
    """Sparse coefficients and the intercepts, with nothing that has an entry for each row."""

    support: Columns
    values: Vector
    intercept: PerOutput


class Point(ABC):
    """Coefficients, with what has been computed at them. A point never changes.

    Attributes
    ----------
    support, values : the nonzero coefficients.
    value : f here.
    change : f here less f at the point that this one was `moved` from. Unlike a difference of
        values, it keeps its relative accuracy however small it is.
    dual : where the gradient comes from.
    """

    support: Columns
    values: Vector
    value: PerTarget
    change: PerTarget
    dual: Dual
    intercept: PerOutput = 0.0

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.support, self.values, self.intercept)

    def coefficients(self, columns: Columns) -> Vector:
        """w[columns]"""
        return lookup(self.support, self.values, columns)

    def gradient(self, columns: Columns | None = None) -> Vector:
        """The gradient of f on these columns. The caller must not change the result."""
        return self.dual.gradient(columns)

    @abstractmethod
    def moved(self, columns: Columns, values: Vector, shift: PerOutput | None = None) -> "Point":
        """The point with w[columns] = values. It costs a product with the columns that change.

        `shift` is a guess at the intercepts' change, for a caller that has a good one.
        """

    def scaled_points(self, columns: Columns, values: Vector, factor: float) -> Iterator["Point"]:
        """`moved`, and then each point `moved` on to this multiple of itself, if that is cheap.

        It can be only when this point is zero, since one product with X then serves them all.
        """
        yield self.moved(columns, values)

    @abstractmethod
    def hessian(self, columns: Columns | None = None) -> Hessian:
        """The Hessian block on these columns, in float64. It costs nothing until it is used."""

    def fast_hessian(self, columns: Columns, workspace: Workspace, fresh: bool = True) -> Hessian:
        """The same block, to about float32 accuracy, in whichever form is quickest to use often.

        Unless `fresh`, it may be any nearby matrix that makes a good model for a Newton step, and
        the blocks that this workspace gave before must not be used again.
        """
        return self.hessian(columns)

    def model_dual(self, workspace: Workspace, columns: Columns, step: Vector) -> LossDual:
        """For this point's gap: the dual of the last `fast_hessian`'s model, a step further on.

        It has none of the errors of second order that the model left in the point's own dual.
        """
        raise NotImplementedError

    def sampled_hessian(
        self, columns: Columns, share: float, rng: np.random.Generator
    ) -> Hessian | None:
        """An estimate of the block from this share of the rows, if rows can be left out."""
        return None
