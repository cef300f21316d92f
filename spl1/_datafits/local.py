"""What the datafits in this process's memory share: X, the row weights and the offsets."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from spl1._datafits.base import Datafit, State
from spl1._datafits.targets import Rows
from spl1._hessians.base import Hessian
from spl1._hessians.weighted_design import WeightedDesign
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent.output_columns import OutputColumns
from spl1._kernels.descent.weighted_columns import WeightedColumns
from spl1._kernels.runtime import arrays
from spl1._matrix import MatrixView
from spl1._matrix.kronecker import KroneckerEye
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, PerOutput, Vector

# The fewest rows in a sample. With fewer, Newton steps overshoot by more than they gain.
FEWEST_ROWS = 40
ROWS_PER_COLUMN = 10


class _UnweightedDesign(WeightedDesign):
    """The working columns with equal weights, which all outputs share."""


class LocalState(State, Protocol):
    @property
    def raw_hessian(self) -> Vector:
        """The diagonal of the loss's Hessian in z."""


StateT = TypeVar("StateT", bound=LocalState)


class LocalDatafit(Datafit[StateT, Vector, Vector]):
    """Attributes
    ----------
    matrix : X, with the rows of weight zero taken as zero.
    """

    def __init__(
        self, matrix: MatrixView, rows: Rows, outputs: tuple[int, ...], fit_intercept: bool
    ) -> None:
        self.y, self.weights, self.offset = rows
        self.shape = matrix.shape
        self.outputs = outputs
        self.fit_intercept = fit_intercept
        self.exact_norms = matrix.stored
        self.weighted_rows = int(np.count_nonzero(self.weights))
        self.abs_offset_sum = 0.0 if self.offset is None else np.abs(self.offset).sum(axis=-1)
        self.matrix = matrix

    @cached_property
    def stacked(self) -> KroneckerEye:
        """X once for each output, if there are several."""
        return KroneckerEye(self.matrix, math.prod(self.outputs))

    @property
    def norms(self) -> Vector:
        return self.matrix.norms

    def matvec(self, values: Vector, columns: Columns | None) -> Vector:
        return (self.stacked if self.outputs else self.matrix).matvec(values, columns)

    def rmatvec(self, vector: Vector, columns: Columns | None) -> Vector:
        return (self.stacked if self.outputs else self.matrix).rmatvec(vector, columns)

    def rmatmat(self, vectors: Vector, columns: Columns) -> Vector:
        return self.matrix.rmatmat(vectors, columns)

    def dot(self, raw_grad: Vector, change: Vector) -> PerOutput:
        return arrays.dots(raw_grad, change)

    def max_abs_change(self, new: Vector, old: Vector) -> tuple[PerOutput, PerOutput]:
        return arrays.max_abs_change(new, old)

    def moments(self, state: StateT, columns: Columns | None) -> tuple[Vector, Vector | None]:
        totals = state.sums.curvature if self.fit_intercept else np.zeros(self.outputs)
        if not self.outputs:
            return self.matrix.moments(state.raw_hessian, total(totals), columns)
        if self.matrix.stored:
            table = self.output_columns(columns, state.raw_hessian, state.sums.curvature).table
            return table["scale"] * (table["centre"] + table["mean"]), table["curvature"].copy()
        sums = self.rmatvec(self._table(state.raw_hessian), columns)
        return sums / self.by_coefficient(np.where(totals > 0, totals, np.inf), columns), None

    def sampled_hessian(
        self, state: StateT, columns: Columns, share: float, rng: np.random.Generator
    ) -> Hessian | None:
        curved = np.flatnonzero(np.atleast_2d(state.raw_hessian).any(axis=0))
        columns_each = len(columns) // math.prod(self.outputs)
        count = max(round(share * len(curved)), FEWEST_ROWS, ROWS_PER_COLUMN * columns_each)
        if count >= len(curved):
            return None
        factors = np.zeros(self.shape[0])
        factors[rng.choice(curved, count, replace=False, shuffle=False)] = len(curved) / count
        return self.reweighted_hessian(state, columns, factors)

    @abstractmethod
    def reweighted_hessian(
        self, state: StateT, columns: Columns, factors: Vector
    ) -> Hessian | None:
        """The Hessian's block, with each row's term multiplied by its factor."""

    def output_columns(
        self, columns: Columns | None, curvatures: Vector, totals: PerOutput
    ) -> OutputColumns:
        """Each output's columns of a stored X, measured by these row curvatures."""
        cuts, own = self.stacked.split(columns)
        scale = 1.0 if self.matrix.scale is None else self.matrix.scale[own]
        curvatures = self._table(curvatures)
        return OutputColumns(
            self.stacked.view, cuts, own, scale, curvatures, np.asarray(totals), self.fit_intercept
        )

    def shared_columns(
        self, columns: Columns, workspace: Workspace
    ) -> tuple[WeightedColumns, Columns]:
        """These coefficients' columns of a stored X in float32, and where each output's start."""
        cuts, own = self.stacked.split(columns)
        wanted = np.zeros(self.shape[1], bool)
        wanted[own] = True
        distinct = np.flatnonzero(wanted)
        design = workspace.get(_UnweightedDesign)
        if design is None or design.outgrown(distinct):
            kept = (self.weights > 0).astype(float)
            design = _UnweightedDesign(self.matrix, kept, self.weighted_rows, self.fit_intercept)
            workspace.keep(design)
        return design.take(distinct).take(distinct.searchsorted(own)), cuts

    def _table(self, values: Vector) -> Vector:
        return np.broadcast_to(values, (*self.outputs, self.shape[0]))
