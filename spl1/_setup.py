"""From the caller's data and options to a problem, and from its solutions back to their units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from spl1 import _checks as check
from spl1._loss_check import check_loss
from spl1._matrix import Matrix, as_matrix
from spl1._problem.groups import GROUP_NORMS
from spl1._problem.linear import LinearModel, LinearPoint
from spl1._problem.losses import LOSSES, Loss
from spl1._problem.multinomial import MultinomialSamples
from spl1._problem.penalty import Penalty
from spl1._problem.problem import Problem
from spl1._problem.samples import LocalSamples, Samples
from spl1._problem.separable import SeparablePenalty
from spl1._problem.smooth import Point, Smooth
from spl1._results import Fit
from spl1._typing import NO_COLUMNS, NO_VALUES, Columns, Vector


@dataclass(frozen=True, kw_only=True)
class Model:
    """The options that define the objective, apart from alpha. `solve` documents them."""

    loss: Any = "squared"
    l1_ratio: Any = 1.0
    penalty_weights: Any = None
    groups: Any = None
    group_norm: Any = "l2"
    bounds: Any = None
    fit_intercept: Any = True
    standardize: Any = False
    sample_weight: Any = None
    offset: Any = None

    def features(self, X: Any) -> set[str]:
        """What this asks of a solver, beyond what every solver takes."""
        if self.bounds is not None and self.groups is not None:
            raise ValueError("bounds cannot be combined with groups, in any solver")
        asked = {
            "bounds": self.bounds is not None,
            "groups": self.groups is not None,
            "the poisson loss": self.loss == "poisson",
            "the multinomial loss": self.loss == "multinomial",
            "a loss object": isinstance(self.loss, Loss),
            "a LinearOperator": isinstance(X, LinearOperator),
            "a Dask array": check.is_dask_array(X),
        }
        return {feature for feature, present in asked.items() if present}


@dataclass(frozen=True)
class Setup:
    """A problem, posed in standardised units if that was asked for.

    Attributes
    ----------
    shape : of the caller's `coef`. The problem's coefficients are its entries in C order.
    scale : the caller's coefficients are the problem's times this, if it is not None.
    bounds : in the caller's units.
    """

    problem: Problem
    shape: tuple[int, ...]
    loss: str | Loss | None = None
    classes: NDArray[Any] | None = None
    scale: Vector | None = None
    bounds: tuple[Vector, Vector] | None = None

    def close(self) -> None:
        self.problem.smooth.close()

    def start(self, init: Any) -> Point:
        """The feasible point nearest to `init`."""
        support, values = NO_COLUMNS, NO_VALUES
        if init is not None:
            coef = check.checked_finite("init", init.coef if isinstance(init, Fit) else init)
            if coef.shape not in (self.shape, (1, *self.shape), (math.prod(self.shape),)):
                raise ValueError(f"init has shape {coef.shape}, but the model needs {self.shape}")
            support = np.flatnonzero(coef)
            values = coef.ravel()[support] / (1 if self.scale is None else self.scale[support])
        support, values = self.problem.penalty.nearest_feasible(support, values)
        if not len(support):
            return self.problem.smooth.null
        point = self.problem.smooth.at(support, values)
        if not math.isfinite(point.value):
            raise ValueError("the loss overflows at the starting point: check init and bounds")
        return point

    def coefficients(self, point: Point) -> tuple[Columns, Vector]:
        """A point's nonzeros in the caller's units."""
        support, values = point.support, point.values
        if self.scale is None:
            return support, values
        scale = self.scale[support]
        unscaled = values * scale
        if self.bounds is not None:  # a coefficient on a bound is exactly on the caller's
            lower, upper = (side[support] for side in self.bounds)
            unscaled = np.where(values <= lower / scale, lower, unscaled.clip(lower, upper))
            unscaled = np.where(values >= upper / scale, upper, unscaled)
        return support, unscaled

    def intercept(self, point: Point) -> Any:
        """A point's intercept, or one for each class, shifted to sum to zero."""
        if self.loss != "multinomial":
            return point.intercept
        assert isinstance(point, LinearPoint)
        return point.state.intercepts - point.state.intercepts.mean()


def set_up(X: Any, y: Any, model: Model) -> Setup:
    """Check the data and the model's options, and pose the problem with alpha = 1."""
    smooth, classes, scale = _smooth_part(X, y, model)
    shape: tuple[int, ...] = (smooth.size,)
    if model.loss == "multinomial" and classes is not None:
        shape = len(classes), smooth.size // len(classes)
    bounds = None if model.bounds is None else check.checked_bounds(model.bounds, shape)
    penalty = penalty_of(model, shape, bounds, scale)
    return Setup(Problem(smooth, penalty), shape, model.loss, classes, scale, bounds)


def _smooth_part(X: Any, y: Any, model: Model) -> tuple[Smooth, NDArray[Any] | None, Vector | None]:
    loss = LOSSES.get(model.loss) if isinstance(model.loss, str) else model.loss
    if not isinstance(loss, Loss) and model.loss != "multinomial":
        names = ", ".join(map(repr, [*LOSSES, "multinomial"]))
        raise ValueError(f"loss must be one of {names} or a Loss object, not {model.loss!r}")
    if check.is_dask_array(X):
        return _distributed_part(X, y, loss, model)
    matrix = as_matrix(X)
    rows = matrix.shape[0]
    if 0 in matrix.shape:
        raise ValueError(f"X needs at least one row and one column, but has shape {matrix.shape}")
    weights = check.normalised_weights(model.sample_weight, rows)
    if loss is None:
        return _multinomial_part(matrix, y, weights, model)
    if loss.binary:
        classes, targets = check.binary_targets(y, weights)
    else:
        classes, targets = (
            None,
            check.one_for_each("y", check.checked_finite("y", y), rows, "rows of X"),
        )
        loss._check_targets(targets)
    if model.loss == "poisson" and model.fit_intercept and not targets[weights > 0].any():
        raise ValueError("y is zero on every row, so the Poisson loss has no best intercept")
    if loss is model.loss:
        check_loss(loss, targets)
    offset = None if model.offset is None else check.checked_offset(model.offset, (rows,))
    smooth = _linear_model(LocalSamples(matrix, loss, targets, weights, offset), model)
    return smooth, classes, smooth.scale


def _distributed_part(
    X: Any, y: Any, loss: Loss | None, model: Model
) -> tuple[Smooth, NDArray[Any] | None, Vector | None]:
    from spl1.distributed._ingest import distributed_samples

    if loss is None:
        raise ValueError(
            "the multinomial loss cannot take a Dask array: fit each class against the rest, "
            'as SparseLogisticRegression(multi_class="ovr") does'
        )
    samples, classes = distributed_samples(X, y, loss, model.sample_weight, model.offset)
    smooth = _linear_model(samples, model)
    return smooth, classes, smooth.scale


def _linear_model(samples: Samples, model: Model) -> LinearModel:
    return LinearModel(
        samples,
        check.checked_flag("fit_intercept", model.fit_intercept),
        check.checked_flag("standardize", model.standardize),
    )


def _multinomial_part(
    matrix: Matrix, y: Any, weights: Vector, model: Model
) -> tuple[Smooth, NDArray[Any], Vector | None]:
    classes, labels = check.class_targets(y, weights)
    given = 0.0 if model.offset is None else model.offset
    offset = np.ascontiguousarray(check.checked_offset(given, (len(labels), len(classes))).T)
    fit_intercept = check.checked_flag("fit_intercept", model.fit_intercept)
    samples = MultinomialSamples(matrix, labels, weights, offset, fit_intercept)
    smooth = LinearModel(samples, False, check.checked_flag("standardize", model.standardize))
    return smooth, classes, smooth.scale


def penalty_of(
    model: Model, shape: tuple[int, ...], bounds: tuple[Vector, Vector] | None, scale: Vector | None
) -> Penalty:
    """The penalty on a `coef` of this shape. A column's weight and group hold for every class."""
    columns, classes = shape[-1], math.prod(shape[:-1])
    l1_ratio = check.checked_number("l1_ratio", model.l1_ratio, 0, 1)
    if not isinstance(model.group_norm, str) or model.group_norm not in GROUP_NORMS:
        raise ValueError(f"group_norm must be 'l2' or 'linf', not {model.group_norm!r}")
    if model.groups is not None:
        labels = check.checked_labels("groups", model.groups, columns, "columns of X")
        names, labels = np.unique(labels, return_inverse=True)
        given = 1.0 if model.penalty_weights is None else model.penalty_weights
        group_weights = check.checked_weights("penalty_weights", given, len(names), "groups")
        return GROUP_NORMS[model.group_norm](1.0, l1_ratio, np.tile(labels, classes), group_weights)
    weights = model.penalty_weights
    if weights is not None:
        weights = check.checked_weights("penalty_weights", weights, columns, "columns of X")
        weights = np.tile(weights, classes)
    if bounds is not None and scale is not None:
        bounds = bounds[0] / scale, bounds[1] / scale
    return SeparablePenalty(1.0, l1_ratio, weights, *(bounds or ()))
