"""The multinomial loss, log(sum(exp(z))) - z[y], with one output for each class."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.hessians import GLMHessian, SoftmaxHessian
from spl1._datafits.local import LocalDatafit
from spl1._datafits.targets import Rows
from spl1._hessians.base import Hessian
from spl1._hessians.linalg import solve_dense
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent.coordinate_newton import ClassDescent
from spl1._kernels.losses import softmax
from spl1._matrix import MatrixView
from spl1._runtime.scalars import largest, total
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import EPSILON, Columns, PerOutput, PerTarget, Vector


class SoftmaxSums:
    """The `InterceptModel` of the multinomial loss, in which the classes interact."""

    def __init__(self, value: float, slope: Vector, rows: Rows, p: Vector) -> None:
        self.value = value
        self.slope = slope
        self._rows = rows
        self._p = p

    @cached_property
    def hessian(self) -> Vector:
        """A graph Laplacian, so its diagonal follows from the rest without cancellation."""
        with serial_blas():
            hessian = -softmax.overlaps(self._rows.y, self._rows.weights, self._p)
        np.fill_diagonal(hessian, -hessian.sum(axis=1))
        return hessian

    @property
    def curvature(self) -> Vector:
        return self.hessian.diagonal().copy()

    def newton_step(self, slope: PerOutput, radius: PerOutput = math.inf) -> Vector:
        """Also takes a matrix of slopes, one in each column, if there is no radius."""
        slope = np.asarray(slope)
        if not np.isfinite(slope).all():
            return np.zeros(slope.shape)
        hessian = self.hessian.copy()
        if radius < math.inf:  # Levenberg's damping, class by class
            hessian.flat[:: len(hessian) + 1] += np.abs(slope) / radius
        held = self.hessian.diagonal().argmax()  # only differences between intercepts matter
        hessian[held] = hessian[:, held] = 0
        # The dual point must sum to zero to rounding: a column's mean magnifies what is left.
        return solve_dense(hessian, -slope, least_ridge=2 * EPSILON)

    def inner(self, slope: PerOutput, step: PerOutput) -> float:
        return total(slope * step)

    def length(self, step: PerOutput) -> float:
        return float(np.ptp(step))


class SoftmaxState:
    """The classes' probabilities. `wrong` is one minus that of each row's own class."""

    def __init__(self, rows: Rows, base: Vector, change: Vector | None, shift: Vector) -> None:
        self.rows = rows
        value, slope, *tables = softmax.evaluate(rows.y, rows.weights, base, change, shift)
        self.log_p, self.p, self.wrong = tables
        self.sums = SoftmaxSums(value, slope, rows, self.p)

    @cached_property
    def raw_hessian(self) -> Vector:
        return softmax.curvatures(self.rows.y, self.rows.weights, self.p, self.wrong)


class MultinomialDatafit(LocalDatafit[SoftmaxState]):
    """`rows.y` holds class numbers. Row i's Hessian in z is weight * (diag(p) - p p')."""

    quadratic = False
    self_concordant = True
    has_conjugate = True

    def __init__(self, matrix: MatrixView, classes: int, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(matrix, rows, (classes,), fit_intercept)
        self.rows = rows
        self.prefers_coordinate_newton = matrix.stored

    def initial_intercept(self) -> Vector:
        if not self.fit_intercept or self.offset is not None:
            return np.zeros(self.outputs)
        return np.log(np.bincount(self.y.astype(int), self.weights))

    def evaluate(
        self, state: SoftmaxState | None, change: Vector | None, shift: PerOutput
    ) -> SoftmaxState:
        base = self.offset if state is None else state.log_p
        if base is None:
            base = np.zeros((*self.outputs, self.shape[0]))
        return SoftmaxState(self.rows, base, change, np.full(self.outputs, shift))

    def raw_grad(self, state: SoftmaxState, change: Vector | None, shift: PerOutput) -> Vector:
        out = np.empty(state.p.shape)
        self._product(state, change, shift, out, state.wrong)
        return out

    def fenchel_young_gap(
        self, state: SoftmaxState, dual: Vector, scale: PerTarget, change: Vector | None
    ) -> float:
        # Where unpenalised columns separate some rows, the dual's q tends to zero from either side.
        rounding = 16 * EPSILON * largest(self.max_abs_change(dual, dual)[1])
        tables = self.y, self.weights, state.log_p, dual
        return state.sums.value + softmax.fenchel_young_gap(*tables, float(scale), rounding)

    def curvature_dot(self, state: SoftmaxState, change: Vector) -> Vector:
        return self._product(state, change, 0.0, None)

    def curvature_form(
        self, state: SoftmaxState, change: Vector, shift: PerOutput
    ) -> tuple[float, Vector]:
        z = change + np.expand_dims(shift, -1)
        z -= z[0]  # only differences between the classes matter
        weighted = np.empty(z.shape)
        totals = self._product(state, z, 0.0, weighted)
        return float((weighted * z).sum()), totals

    def curvature_product(
        self, state: SoftmaxState, values: Vector, columns: Columns | None, shift: PerOutput
    ) -> tuple[Vector, Vector]:
        """`shift` is the best for each class alone, and is corrected for their interaction."""
        change = self.matvec(values, columns)
        if self.fit_intercept:
            shift = shift + state.sums.newton_step(self._product(state, change, shift, None))
        weighted = np.empty(change.shape)
        totals = self._product(state, change, shift, weighted)
        return self.rmatvec(weighted, columns), totals

    def fast_hessian(
        self, state: SoftmaxState, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        return SoftmaxHessian(self, state, columns, workspace) if self.matrix.stored else None

    def reweighted_hessian(self, state: SoftmaxState, columns: Columns, factors: Vector) -> Hessian:
        rows = self.rows._replace(weights=self.weights * factors)
        sample = MultinomialDatafit(self.matrix, len(state.p), rows, self.fit_intercept)
        state = SoftmaxState(rows, state.log_p, None, np.zeros(self.outputs))
        fast = sample.fast_hessian(state, columns, Workspace(), fresh=True)
        return fast or GLMHessian(sample, state, columns)

    def coordinate_newton(
        self, state: SoftmaxState, columns: Columns, workspace: Workspace
    ) -> ClassDescent:
        rows = state.log_p, self._signed_weights, self.weights.max()
        design, cuts = self.shared_columns(columns, workspace)
        return ClassDescent(design, cuts, *rows, self.fit_intercept)

    @cached_property
    def _signed_weights(self) -> NDArray[np.float32]:
        weights = (self.weights / self.weights.max()).astype(np.float32)
        return np.where(self.y == np.arange(*self.outputs)[:, None], weights, -weights)

    def _product(
        self,
        state: SoftmaxState,
        change: Vector | None,
        shift: PerOutput,
        out: Vector | None,
        wrong: Vector | None = None,
    ) -> Vector:
        shift = np.full(self.outputs, shift)
        return softmax.product(self.y, self.weights, state.p, change, shift, out, wrong)
