"""A loss that is a sum over the rows and the outputs, each with a target of its own."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.hessians import GLMHessian, TargetsHessian
from spl1._datafits.local import LocalDatafit
from spl1._datafits.loss_base import Loss, NewtonModel
from spl1._datafits.losses import Logistic, Squared
from spl1._datafits.sums import Sums
from spl1._datafits.targets import Rows
from spl1._hessians.base import Hessian
from spl1._hessians.weighted_design import WeightedDesign, reweighted_design
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent.coordinate_newton import TargetDescent
from spl1._kernels.runtime import arrays, routes
from spl1._matrix import MatrixView
from spl1._runtime.scalars import some, total
from spl1._runtime.typing import Columns, PerOutput, PerTarget, Vector


class SeparableState(NamedTuple):
    """The predictions, and the weighted derivatives there."""

    z: Vector
    raw_grad: Vector
    raw_hessian: Vector  # outputs may share one vector
    sums: Sums

    def repeated(self, count: int) -> "SeparableState":
        """One output's state for so many."""
        z, raw_grad = (np.tile(vector, (count, 1)) for vector in (self.z, self.raw_grad))
        sums = Sums(*(np.full(count, each) for each in self.sums))
        return SeparableState(z, raw_grad, self.raw_hessian, sums)


class SeparableDatafit(LocalDatafit[SeparableState]):
    """`rows.y` is a vector, or a table of shape (outputs, rows).

    Attributes
    ----------
    has_coordinate_newton : whether `coordinate_newton` can be called, even where it is not the
        faster method.
        That needs a stored X and the squared or logistic loss: not every `CompiledLoss` will do.
    """

    def __init__(
        self,
        matrix: MatrixView,
        loss: Loss,
        rows: Rows,
        fit_intercept: bool,
        separate_targets: bool = False,
    ) -> None:
        super().__init__(matrix, rows, rows.y.shape[:-1], fit_intercept)
        self.loss = loss
        self.separate_targets = separate_targets
        self.take_properties_of(loss)
        self.has_coordinate_newton = matrix.stored and type(loss) in (Logistic, Squared)
        # At a kink in the curvature, a model's gradient leaves the conjugate's domain at once.
        smooth = self.quadratic or self.self_concordant
        self.has_model_gradient = smooth and matrix.stored and not self.outputs
        self.prefers_coordinate_newton = self.has_coordinate_newton and separate_targets

    def repeated(self, count: int) -> "SeparableDatafit":
        """This one target as so many separate ones."""
        y, offset = (a if a is None else np.tile(a, (count, 1)) for a in (self.y, self.offset))
        assert y is not None
        rows = Rows(y, self.weights, offset)
        other = SeparableDatafit(
            self.matrix.by_columns(), self.loss, rows, self.fit_intercept, True
        )
        other.abs_offset_sum = self.abs_offset_sum
        other.gram_error = self.gram_error
        return other

    def initial_intercept(self) -> PerOutput:
        mean = arrays.dots(self.weights, self.y)
        guess = self.loss._best_constant(mean) if self.fit_intercept else np.zeros(self.outputs)
        if self.fit_intercept and self.offset is not None:
            guess = guess - arrays.dots(self.weights, self.offset)
        return guess if self.outputs else float(guess)

    def evaluate(
        self, state: SeparableState | None, change: Vector | None, shift: PerOutput
    ) -> SeparableState:
        base = self.offset if state is None else state.z
        z = arrays.advance(np.zeros(self.y.shape) if base is None else base, change, shift)
        return SeparableState(z, *self.loss._evaluate(self.y, self.weights, z))

    def raw_grad(self, state: SeparableState, change: Vector | None, shift: PerOutput) -> Vector:
        if change is None and not some(shift != 0):
            return state.raw_grad
        return arrays.advance(state.raw_grad, change, shift, state.raw_hessian)

    def fenchel_young_gap(
        self, state: SeparableState, dual: Vector, scale: PerTarget, change: Vector | None
    ) -> PerTarget:
        arguments = self.y, self.weights, state.z, state.sums.value, dual, scale
        return self.by_target(self.loss._fenchel_young_gap(*arguments))

    def curvature_dot(self, state: SeparableState, change: Vector) -> PerOutput:
        return arrays.dots(state.raw_hessian, change)

    def curvature_form(
        self, state: SeparableState, change: Vector, shift: PerOutput
    ) -> tuple[float, PerOutput]:
        z = change + np.expand_dims(shift, -1)
        weighted = state.raw_hessian * z
        return float((weighted * z).sum()), weighted.sum(axis=-1)

    def curvature_product(
        self, state: SeparableState, values: Vector, columns: Columns | None, shift: PerOutput
    ) -> tuple[Vector, PerOutput]:
        weighted = self.matvec(values, columns)
        weighted += np.expand_dims(shift, -1)
        weighted *= state.raw_hessian
        return self.rmatvec(weighted, columns), weighted.sum(axis=-1)

    def fast_hessian(
        self, state: SeparableState, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        if not self.matrix.stored:
            return None
        secant = None
        if not fresh and (last := workspace.get(NewtonModel)) and routes.taken("secant"):
            here = state.z, state.raw_grad
            secant = self.loss._secant(self.y, self.weights, *here, last)
        curvatures, totals = secant or (state.raw_hessian, state.sums.curvature)
        hessian: Hessian
        if self.outputs:
            sums = state.sums._replace(curvature=totals)
            model = state._replace(raw_hessian=curvatures, sums=sums)
            hessian = TargetsHessian(self, model, columns, workspace)
        else:
            weighting = curvatures, total(totals), self.fit_intercept
            design = reweighted_design(workspace, self.matrix, *weighting, columns, fresh)
            curvatures = design.curvature
            hessian = design.hessian(columns, self.self_concordant)
        if fresh:
            workspace.drop(NewtonModel)
        else:
            workspace.keep(NewtonModel(state.z, state.raw_grad, curvatures))
        return hessian

    def stale_design(
        self, state: SeparableState, columns: Columns, workspace: Workspace
    ) -> WeightedDesign:
        """That of a Newton model whose step is so short that the last curvatures may serve."""
        design = workspace.get(WeightedDesign)
        if not (design and design.resembles(state.raw_hessian) and not design.outgrown(columns)):
            weighting = state.raw_hessian, total(state.sums.curvature), self.fit_intercept
            design = reweighted_design(workspace, self.matrix, *weighting, columns, False)
        workspace.keep(NewtonModel(state.z, state.raw_grad, design.curvature))
        return design

    def with_model_gradient(
        self, state: SeparableState, workspace: Workspace, change: Vector
    ) -> SeparableState:
        model = workspace.get(NewtonModel)
        assert model is not None
        z, start, curvatures = model
        change = arrays.advance(change, state.z - z, 0.0)
        shift = 0.0
        if self.fit_intercept and (curvature := curvatures.sum()) > 0:
            shift = -(start.sum() + arrays.dot(curvatures, change)) / curvature
        raw_grad = arrays.advance(start, change, shift, curvatures)
        if self.loss.binary:  # a well-fitted row's gradient may have crossed zero, where that ends
            crossed = np.flatnonzero(raw_grad * self.y > 0)
            raw_grad[crossed] = state.raw_grad[crossed] / 100
        return state._replace(raw_grad=raw_grad, sums=state.sums._replace(slope=raw_grad.sum()))

    def coordinate_newton(
        self, state: SeparableState, columns: Columns, workspace: Workspace
    ) -> TargetDescent:
        z = np.atleast_2d(state.z)
        units = None
        if self.quadratic:  # the residuals, in units that keep float32 in range
            units = np.sqrt(np.atleast_1d(state.sums.value))
            units[units == 0] = 1
            z = (z - self.y) / units[:, None] * (self.weights > 0)
        rows = z, np.broadcast_to(self._signed_weights, z.shape), self.weights.max()
        design, cuts = self.shared_columns(columns, workspace)
        return TargetDescent(design, cuts, *rows, self.fit_intercept, units)

    @cached_property
    def _signed_weights(self) -> NDArray[np.float32]:
        weights = (self.weights / self.weights.max()).astype(np.float32)
        return weights * self.y.astype(np.float32) if self.loss.binary else weights

    def reweighted_hessian(
        self, state: SeparableState, columns: Columns, factors: Vector
    ) -> Hessian:
        curvatures = state.raw_hessian * factors
        totals = np.full(self.outputs, curvatures.sum(axis=-1))[()]
        sample = state._replace(raw_hessian=curvatures, sums=state.sums._replace(curvature=totals))
        fast = self.fast_hessian(sample, columns, Workspace(), fresh=True)
        return fast or GLMHessian(self, sample, columns)
