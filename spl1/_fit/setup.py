"""From a task to a problem, and from its solutions back to the caller's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._datafits.base import Datafit
from spl1._datafits.covariance import compressed
from spl1._datafits.separable import SeparableDatafit
from spl1._families import Family
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import union
from spl1._matrix import Matrix, MatrixView
from spl1._problem.glm import GLMObjective
from spl1._problem.problem import Problem
from spl1._problem.smooth import Iterate, Point
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Coefficients, Columns, Vector
from spl1._task import Task
from spl1._validation import arguments as check

CONSTANT = 1e-14  # a column whose standard deviation is this share of its mean is not standardised
# A batch holds its alphas as shares of the largest, and none may be zero or underflow when squared.
LEAST_ALPHA_RATIO = 1e-100
# A Gram matrix pays for a dense X with over so many rows for each column, and so many entries, on a
# path of at least 4 + columns / GRAM_COLUMNS_PER_ALPHA alphas.
GRAM_ROWS_PER_COLUMN = 4
GRAM_COLUMNS_PER_ALPHA = 60
FEWEST_ENTRIES_FOR_GRAM = 50_000


@dataclass(frozen=True)
class Setup:
    """A problem, posed in standardised units if that was asked for.

    Attributes
    ----------
    shape : of the caller's `coef`. The problem's coefficients are its entries in C order.
    scale : for each column, the caller's coefficients over the problem's. None stands for ones.
    bounds : in the caller's units.
    used : the columns of X that the problem has, unless it has them all.
    means : of the columns and of y, if the problem is posed on their Gram matrix.
    """

    problem: Problem
    shape: tuple[int, ...]
    scale: Vector | None = None
    bounds: tuple[Vector, Vector] | None = None
    used: Columns | None = None
    means: Vector | None = None
    family: Family | None = None

    @property
    def on_gram(self) -> bool:
        return self.means is not None

    @property
    def tags(self) -> dict[str, float]:
        """The counts by which the history says how the problem was posed."""
        if self.problem.penalty.targets.separate:
            return {"batched_targets": self.shape[0]}
        return {"gram_matrix": 1} if self.on_gram else {}

    def close(self) -> None:
        self.problem.smooth.close()

    def start(self, coef: Coefficients | None) -> Point:
        """The feasible point nearest to the caller's coefficients, which may be sparse or None."""
        support = NO_COLUMNS
        values = NO_VALUES
        if coef is not None:
            support, values = self._nonzeros(checked_init(coef, self.shape))
        if self.scale is not None:
            scale = self.scale[support % len(self.scale)]
            support = support[scale > 0]
            values = values[scale > 0] / scale[scale > 0]
        support, values = self.problem.penalty.nearest_feasible(support, values)
        if not len(support):
            return self.problem.smooth.null
        point = self.problem.smooth.at(support, values)
        if not np.isfinite(point.value).all():
            raise ValueError("the loss overflows at the starting point: check init and bounds")
        return point

    def on_support_of(self, coef: Coefficients) -> "Setup":
        """The problem with the coefficients that are zero in `coef`, group by group, held there."""
        penalty = self.problem.penalty
        columns = union(penalty.closure(self.start(coef).support), penalty.unpenalised)
        return replace(self, problem=self.problem.restricted(columns))

    def _nonzeros(self, table: Any) -> tuple[Columns, Vector]:
        if not sp.issparse(table):
            flat = check.checked_finite("init", table if self.used is None else table[:, self.used])
            support = np.flatnonzero(flat)
            return support, flat.ravel()[support]
        outputs, columns, values = sp.find(table)
        width = self.shape[-1]
        if self.used is not None:
            kept = np.isin(columns, self.used)
            outputs = outputs[kept]
            columns = self.used.searchsorted(columns[kept])
            values = values[kept]
            width = len(self.used)
        support = outputs.astype(np.int64) * width + columns
        order = support.argsort()
        return support[order], check.checked_finite("init", values[order])

    def iterate(self, point: Point) -> Iterate:
        """A point's coefficients and intercepts, as the caller is to see them."""
        intercept = self.family.intercept(point) if self.family else point.intercept
        return self.in_callers_units(Iterate(point.support, point.values, intercept))

    def in_callers_units(self, iterate: Iterate) -> Iterate:
        support, values, intercept = iterate
        if self.means is not None:  # a Gram matrix is centred, and has no intercept of its own
            intercept = self.means[-1] - dot(self.means[support], values)
        if self.scale is not None:
            values = self._unscaled(support, values, self.scale[support % len(self.scale)])
        if self.used is not None:
            outputs, places = np.divmod(support, len(self.used))
            support = outputs * self.shape[-1] + self.used[places]
        plain = not isinstance(intercept, np.ndarray)
        return Iterate(support, values, float(intercept) if plain else np.array(intercept))

    def _unscaled(self, support: Columns, values: Vector, scale: Vector) -> Vector:
        unscaled = values * scale
        if self.bounds is not None:  # a coefficient on a bound is exactly on the caller's
            lower, upper = (side[support] for side in self.bounds)
            with np.errstate(over="ignore"):
                unscaled = np.where(values <= lower / scale, lower, unscaled.clip(lower, upper))
                unscaled = np.where(values >= upper / scale, upper, unscaled)
        return unscaled


def checked_init(coef: Any, shape: tuple[int, ...]) -> Coefficients:
    """Starting coefficients as a dense or CSR table with a row for each output."""
    coef = coef if sp.issparse(coef) else check.as_floats("init", coef)
    if coef.shape not in (shape, (1, *shape), (math.prod(shape),)):
        raise ValueError(f"init has shape {coef.shape}, but the model needs {shape}")
    table = coef.reshape(math.prod(shape[:-1]), shape[-1])
    return sp.csr_array(table) if sp.issparse(table) else table


def posed(
    task: Task, datafit: Datafit, scale: Vector | None, bounds: Any, strengths: Vector | None
) -> Setup:
    """The problem of this datafit at alpha = 1. Its columns have been multiplied by `scale`."""
    outputs = datafit.outputs
    if bounds is not None:
        bounds = check.checked_bounds(bounds, (*outputs, datafit.shape[1]))
    scaled_bounds = bounds if bounds is None or scale is None else _scaled_bounds(bounds, scale)
    penalty = task.penalty.penalty(outputs, scaled_bounds, strengths, datafit.separate_targets)
    return Setup(
        Problem(GLMObjective(datafit), penalty),
        (*outputs, task.design.shape[1]),
        scale=scale,
        bounds=bounds,
        used=task.design.used,
        family=task.family,
    )


def on_gram_matrix(setup: Setup, alphas: int) -> Setup | None:
    """The same problem in covariance mode, if it has one that pays over so many alphas."""
    smooth = setup.problem.smooth
    datafit = smooth.datafit if isinstance(smooth, GLMObjective) else None
    if not (isinstance(datafit, SeparableDatafit) and datafit.quadratic and datafit.matrix.stored):
        return None
    rows, columns = datafit.shape
    pays = rows > GRAM_ROWS_PER_COLUMN * columns and rows * columns > FEWEST_ENTRIES_FOR_GRAM
    pays &= alphas >= 4 + columns / GRAM_COLUMNS_PER_ALPHA
    if datafit.matrix.sparse or not routes.taken("gram_matrix", pays):
        return None
    # Nothing bounds unpenalised coefficients, so if their columns are nearly dependent, the Gram
    # matrix's rounding could hide any decrease of the loss.
    if len(setup.problem.penalty.unpenalised) or setup.problem.columns is not None:
        return None
    if not (found := compressed(datafit, datafit.matrix.base.source)):  # type: ignore[attr-defined]
        return None
    on_factor, means = found
    problem = Problem(GLMObjective(on_factor), setup.problem.penalty)
    return replace(setup, problem=problem, means=means)


def view_for(task: Task, matrix: Matrix, weights: Vector) -> MatrixView:
    """X without its rows of weight zero, and with its columns scaled as the task asks."""
    view = MatrixView(matrix, kept=None if weights.all() else weights > 0)
    scale = column_scale(task, lambda: view.column_moments(weights))
    return view if scale is None else view.scaled_by(scale)


def column_scale(task: Task, moments: Callable[[], tuple[Vector, Vector | None]]) -> Vector | None:
    """One over each standard deviation if asked for, and zero for the columns that are left out."""
    scale = None
    if task.standardize:
        means, variances = moments()
        if variances is None:
            raise ValueError("standardize is not supported when X is a LinearOperator")
        deviations = np.sqrt(variances)
        scale = 1 / np.where(deviations > CONSTANT * np.abs(means), deviations, 1)
    if task.penalty.left_out is not None:
        scale = np.where(task.penalty.left_out, 0.0, 1.0 if scale is None else scale)
    return scale


def _scaled_bounds(bounds: tuple[Vector, Vector], scale: Vector) -> tuple[Vector, Vector]:
    lower, upper = (side.reshape(-1, len(scale)) for side in bounds)
    if len(stuck := np.flatnonzero(((lower > 0) | (upper < 0)).any(axis=0) & (scale == 0))):
        raise ValueError(f"column {stuck[0]} has an infinite penalty, but its bounds exclude zero")
    scale = np.where(scale > 0, scale, 1)
    with np.errstate(over="ignore"):  # the largest float is a common stand-in for inf
        return (lower / scale).ravel(), (upper / scale).ravel()
