"""Hessian blocks that read X in place, with the intercepts eliminated."""

from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.base import Datafit, State
from spl1._datafits.local import LocalDatafit, LocalState
from spl1._hessians.base import LARGEST_DENSE, DenseHessian, Hessian, WeightedHessian
from spl1._hessians.weighted_design import WeightedDesign
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent.output_columns import OutputColumns, softmax_gram
from spl1._kernels.descent.residuals import Residual, TableResidual, by_rows
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import EPSILON, Columns, Vector

# The Python around a product takes as long as this many entries of X.
CALL_COST = 100_000
# Columns are dependent if a combination of them is within this many roundings of a constant.
DEPENDENT = 4


class GLMHessian(Hessian):
    """X' D X on some columns, in float64. They are centred if there is an intercept."""

    def __init__(self, datafit: Datafit, state: State, columns: Columns | None) -> None:
        self.datafit = datafit
        self.state = state
        self.columns = columns
        self.size = len(datafit.norms_of(None) if columns is None else columns)

    @cached_property
    def _moments(self) -> tuple[Vector, Vector | None]:
        return self.datafit.moments(self.state, self.columns)

    @property
    def diagonal(self) -> Vector | None:
        """For classes, an upper bound: each is centred by its own intercept alone."""
        return self._moments[1]

    @property
    def centring(self) -> Vector:
        """What centring has taken off the diagonal."""
        totals = self.datafit.by_coefficient(self.state.sums.curvature, self.columns)
        return totals * self._moments[0] ** 2

    def matvec(self, vector: Vector) -> Vector:
        datafit = self.datafit
        if not datafit.fit_intercept:
            return datafit.curvature_product(self.state, vector, self.columns, 0.0)[0]
        means = self._moments[0]
        shift = -datafit.sum_by_output(means * vector, self.columns)
        product, totals = datafit.curvature_product(self.state, vector, self.columns, shift)
        # The totals are only rounding errors, but a large mean magnifies them.
        return product - datafit.by_coefficient(totals, self.columns) * means

    def curvature_along(self, vector: Vector) -> float:
        """vector @ H @ vector as a sum of squares, free of the rounding errors of the means."""
        datafit = self.datafit
        change = datafit.matvec(vector, self.columns)
        shift = -datafit.sum_by_output(self._moments[0] * vector, self.columns)
        if datafit.fit_intercept:
            for _ in range(2):  # the second step removes the first's rounding
                totals = datafit.curvature_form(self.state, change, shift)[1]
                shift = shift + self.state.sums.newton_step(totals)
        return datafit.curvature_form(self.state, change, shift)[0]

    def dense(self) -> DenseHessian:
        """Products leave a constant column the error of its mean, squared. That is taken out."""
        matrix = super().dense().matrix
        centring = self.centring
        for column in np.flatnonzero(matrix.diagonal() < EPSILON * centring).tolist():
            curvature = self.curvature_along(np.eye(1, self.size, column)[0])
            if curvature <= (DEPENDENT * EPSILON) ** 2 * centring[column]:
                matrix[column] = matrix[:, column] = 0
        return DenseHessian(matrix)


class TargetsHessian(GLMHessian):
    """A block for each of several outputs, of a stored X."""

    datafit: LocalDatafit
    state: LocalState
    columns: Columns

    def __init__(
        self, datafit: LocalDatafit, state: LocalState, columns: Columns, workspace: Workspace
    ) -> None:
        super().__init__(datafit, state, columns)
        self.workspace = workspace

    @property
    def probabilities(self) -> Vector | None:
        """Those of the classes, if they couple the outputs."""
        return None

    @cached_property
    def working(self) -> OutputColumns:
        state = self.state
        return self.datafit.output_columns(self.columns, state.raw_hessian, state.sums.curvature)

    @cached_property
    def _moments(self) -> tuple[Vector, Vector]:
        table = self.working.table
        return table["scale"] * (table["centre"] + table["mean"]), table["curvature"].copy()

    @cached_property
    def self_concordance(self) -> Vector | None:
        if not self.datafit.self_concordant:
            return None
        table = self.datafit.shared_columns(self.columns, self.workspace)[0].table
        deviations = np.sqrt(table["curvature"] / self.datafit.weighted_rows)
        return np.maximum(table["mean_abs_entry"], deviations)

    def on(self, places: Columns) -> Self:
        return type(self)(self.datafit, self.state, self.columns[places], self.workspace)

    @property
    def diagonal(self) -> Vector:
        return self._moments[1] if self.residual is None else self.residual.diagonal

    def matvec(self, vector: Vector) -> Vector:
        if self.residual is None:
            return super().matvec(vector)
        residual = self.residual.cleared(np.abs(vector * np.sqrt(self.diagonal)).max())
        residual.advance(vector)
        return residual.product()

    @cached_property
    def residual(self) -> Residual | None:
        """There is one if all outputs have the same columns, as they do under groups."""
        datafit = self.datafit
        state = self.state
        first_output = self.columns[: self.size // datafit.outputs[0]]
        everywhere = datafit.stacked.starts[:-1, None] + first_output
        if not (self.size and np.array_equal(everywhere.ravel(), self.columns)):
            return None
        design = datafit.shared_columns(first_output, self.workspace)[0]
        unit = float(state.raw_hessian.max()) or 1.0
        curvatures = by_rows(np.atleast_2d(state.raw_hessian), 1 / unit)
        (outputs,) = datafit.outputs
        p: NDArray[np.float32] | None
        if self.probabilities is not None:
            weights = (datafit.weights / unit).astype(np.float32)
            p = by_rows(self.probabilities)
            inverse = np.atleast_2d(state.sums.newton_step(-np.eye(outputs)))
        else:
            shared = state.raw_hessian.ndim == 1
            weights = curvatures[:, 0].copy() if shared else np.ones(len(curvatures), np.float32)
            p = None if shared else curvatures
            inverse = np.atleast_2d(state.sums.newton_step(-np.ones(outputs)))
        if not datafit.fit_intercept:
            inverse = np.zeros(inverse.shape)
        coupled = self.probabilities is not None
        residual = TableResidual(design, weights, unit, p, coupled, np.ascontiguousarray(inverse))
        residual.measure(curvatures)
        return residual

    def of_target(self, target: int) -> WeightedHessian:
        """One output's block."""
        datafit = self.datafit
        curvatures = np.broadcast_to(self.state.raw_hessian, datafit.y.shape)[target]
        total = float(np.take(self.state.sums.curvature, target))
        design = WeightedDesign(datafit.matrix, curvatures, total, datafit.fit_intercept)
        cuts, columns = datafit.stacked.split(self.columns)
        return WeightedHessian(design.take(columns[cuts[target] : cuts[target + 1]]))


class ClassState(LocalState, Protocol):
    @property
    def p(self) -> Vector:
        """The probabilities, with a row for each class."""


class SoftmaxHessian(TargetsHessian):
    """The classes' blocks are joined by the term -weight * p p' of each row."""

    state: ClassState

    @property
    def probabilities(self) -> Vector:
        return self.state.p

    def dense(self) -> DenseHessian:
        matrix, border = softmax_gram(self.working, self.datafit.weights, self.state.p)
        if self.datafit.fit_intercept:  # the Schur complement
            with serial_blas():
                matrix += border @ self.state.sums.newton_step(border.T)
        varies = self._moments[1] > 0
        return DenseHessian(matrix * varies * varies[:, None])

    def products_to_densify(self) -> float:
        if self.size > LARGEST_DENSE:
            return np.inf
        classes, rows = self.state.p.shape
        entries = self.working.table["length"].sum()
        gram = entries * (4 + classes + entries / rows) + self.size**2 * (4 + classes / 8)
        return gram / (2 * entries + 4 * classes * rows + CALL_COST)
