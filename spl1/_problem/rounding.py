"""Gradients that drown in their own rounding error, as they do where a column's mean is vast.

A gradient sums a column's entries times residuals that sum to zero. The mean cancels, but leaves an
error in proportion to its size. `unpenalised` deals with the columns that have no penalty.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spl1._penalties.base import Penalty
from spl1._problem.glm import GLMPoint
from spl1._problem.smooth import Point
from spl1._runtime.scalars import largest, magnitude, some
from spl1._runtime.typing import EPSILON, Columns, PerTarget, Vector


def widened_for_rounding(
    penalty: Penalty, point: Point, objective: PerTarget, gap: PerTarget
) -> PerTarget:
    """The gap, with an allowance for what the penalised columns could gain unseen.

    An error e in the gradient of a column of curvature h hides a gain of e^2 / 2h. Distances to the
    optimum add up, and they are the square roots of gains. A column whose gradient can reach its
    threshold t has h >= t^2 / (2 objective), by Cauchy-Schwarz, so most need no closer look.
    """
    if not isinstance(point, GLMPoint):
        return gap
    datafit = point.objective.datafit
    weights = penalty.screening_weights
    unit_errors = _error_per_norm(point)
    # The error that hides a rounding's worth of the objective, for a column of weight one.
    harmless = EPSILON**0.5 * (penalty.l1 + magnitude(2 * penalty.ridge * objective) ** 0.5)
    if not some(unit_errors * point.objective.largest_norm(weights) > harmless):
        return gap

    def by_coefficient(numbers: PerTarget, columns: Columns | None) -> Vector | float:
        return datafit.by_coefficient(numbers, columns) if np.ndim(numbers) else numbers

    errors = by_coefficient(unit_errors, None) * datafit.norms_of(None)
    weights = np.resize(1.0 if weights is None else weights, len(errors))
    doubtful = np.flatnonzero((weights > 0) & (errors > by_coefficient(harmless, None) * weights))
    reach = np.abs(point.gradient(doubtful)) + errors[doubtful]
    in_use = np.isin(doubtful, penalty.closure(point.support))
    columns = doubtful[in_use | (reach > penalty.l1 * weights[doubtful])]
    if not len(columns):
        return gap

    diagonal = point.hessian(columns).diagonal
    thresholds = penalty.l1 * weights[columns]
    with np.errstate(all="ignore"):
        curvatures = np.fmax(
            thresholds**2 / (2 * by_coefficient(objective, columns)),
            0 if diagonal is None else diagonal,
        )
        gains = errors[columns] ** 2 / (2 * (curvatures + penalty.ridge * weights[columns]))
    gains[_is_constant(point, columns)] = 0
    hidden = datafit.by_target(datafit.sum_by_output(gains, columns))
    return np.fmin(gap + hidden + 2 * np.sqrt(gap * hidden), objective)


def without_rounding_error(point: Point) -> Vector:
    """The whole gradient, with zeros for the entries that are nothing but rounding error."""
    gradient = point.gradient()
    if not isinstance(point, GLMPoint):
        return gradient
    columns = np.flatnonzero(gradient)
    sizes = np.abs(gradient[columns])
    roundoff = point.dual.gradient_roundoff(columns)
    noise = sizes <= roundoff
    # Equal terms round the same way, so a constant column's error can grow with every row.
    doubtful = ~noise & (sizes <= point.objective.datafit.weighted_rows * roundoff)
    if doubtful.any():
        noise[doubtful] = _is_constant(point, columns[doubtful])
    gradient = gradient.copy()
    gradient[columns[noise]] = 0
    return gradient


def _error_per_norm(point: GLMPoint) -> PerTarget:
    """The error of each target's gradient on a column whose L1 norm is one.

    If the rows are sorted by their targets, the partial sums are as large as the sum of the terms'
    sizes. Each of them is rounded, so the error grows like the square root of their number.
    """
    datafit = point.objective.datafit
    residual = point.dual.max_abs if datafit.separate_targets else largest(point.dual.max_abs)
    return EPSILON * residual * (1 + math.sqrt(datafit.weighted_rows) / 8)


def _is_constant(point: GLMPoint, columns: Columns) -> NDArray[np.bool_]:
    """Which of these columns the intercept absorbs. An operator's cannot be told."""
    diagonal = point.objective.null.hessian(columns).diagonal
    return np.zeros(len(columns), bool) if diagonal is None else diagonal == 0
