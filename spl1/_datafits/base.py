"""The interface of a datafit: everything that has an entry for each row.

This is the seam for data that is not in one memory. Each method returns either an opaque handle
to a vector of rows, or something that can be merged over blocks of rows.
"""

from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from spl1._datafits.loss_base import Loss
from spl1._datafits.sums import InterceptModel
from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent.coordinate_newton import TargetDescent
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, PerOutput, PerTarget, Vector

RowVector: TypeAlias = object
"""A handle to a vector of rows. Only the datafit that made it knows what it is."""


class State(Protocol):
    """The loss at some predictions z. The rest of it is private to its datafit."""

    @property
    def sums(self) -> InterceptModel: ...


# Each datafit's own types: of its states, of its gradients in z, and of changes of z.
StateT = TypeVar("StateT", bound=State)
GradientT = TypeVar("GradientT")
ChangeT = TypeVar("ChangeT")


class Datafit(ABC, Generic[StateT, GradientT, ChangeT]):
    """The loss of the predictions z = X w + intercept + offset, with row weights that sum to one.

    A row may have several predictions, or *outputs*: one for each class or target. Coefficient
    k * X.shape[1] + j then belongs to output k and column j, and a vector of rows is a table of
    shape (outputs, rows).

    Attributes
    ----------
    shape : that of X.
    outputs : () for one output, or (K,).
    separate_targets : whether each output is a problem of its own, with its own objective and gap.
    quadratic, self_concordant, has_conjugate, unit, needs_exact_intercept : see `Loss`.
    weighted_rows : the number of rows whose weight is not zero.
    abs_offset_sum : over those rows.
    exact_norms : whether `norms` may be relied on for screening, or are estimates.
    least_loss : the saturated model's.
    gram_error : if the rows stand in for others, the error in the correlations of X and y.
    prefers_coordinate_newton : whether fits should begin with `coordinate_newton`.
    has_model_gradient : whether `with_model_gradient` can be called.
    """

    shape: tuple[int, int]
    outputs: tuple[int, ...] = ()
    separate_targets = False
    fit_intercept: bool
    quadratic: bool
    self_concordant: bool
    has_conjugate: bool
    unit = 1.0
    needs_exact_intercept = False
    weighted_rows: int
    abs_offset_sum: PerOutput
    exact_norms = True
    least_loss = 0.0
    gram_error = 0.0
    prefers_coordinate_newton = False
    has_model_gradient = False

    def take_properties_of(self, loss: Loss) -> None:
        self.quadratic = loss._quadratic
        self.self_concordant = loss._self_concordant
        self.has_conjugate = loss._has_conjugate()
        self.unit = loss._unit
        self.needs_exact_intercept = loss._needs_exact_intercept

    # The columns

    @property
    @abstractmethod
    def norms(self) -> Vector:
        """The L1 norm of each column of X, over the rows that have weight."""

    @abstractmethod
    def matvec(self, values: Vector, columns: Columns | None) -> ChangeT:
        """X[:, columns] @ values"""

    @abstractmethod
    def rmatvec(self, vector: GradientT, columns: Columns | None) -> Vector:
        """X[:, columns].T @ vector"""

    @abstractmethod
    def rmatmat(self, vectors: GradientT, columns: Columns) -> Vector:
        """vectors @ X[:, columns], for a table of rows and columns that all its outputs share."""

    # The rows

    def initial_intercept(self) -> PerOutput:
        """A first guess at the best intercepts for w = 0."""
        return 0.0

    @abstractmethod
    def evaluate(self, state: StateT | None, change: ChangeT | None, shift: PerOutput) -> StateT:
        """The state at z + change + shift. No state stands for the offsets, no change for zero."""

    @abstractmethod
    def raw_grad(self, state: StateT, change: ChangeT | None, shift: PerOutput) -> GradientT:
        """The loss's gradient in z, at z + change + shift, to first order."""

    @abstractmethod
    def dot(self, raw_grad: GradientT, change: ChangeT) -> PerOutput:
        """raw_grad @ change"""

    @abstractmethod
    def max_abs_change(self, new: GradientT, old: GradientT) -> tuple[PerOutput, PerOutput]:
        """abs(new - old).max() and abs(new).max() of two results of `raw_grad`, or bounds."""

    @abstractmethod
    def fenchel_young_gap(
        self, state: StateT, dual: GradientT, scale: PerTarget, change: ChangeT | None
    ) -> PerTarget:
        """The loss's share of the duality gap, for the dual point scale * dual.

        `dual` is what `raw_grad` gave for this `change`. Only a loss whose conjugate has no closed
        form needs to know that.
        """

    # Second derivatives. D is the loss's Hessian in z.

    @abstractmethod
    def curvature_dot(self, state: StateT, change: ChangeT) -> PerOutput:
        """(D @ change).sum()"""

    @abstractmethod
    def curvature_form(
        self, state: StateT, change: ChangeT, shift: PerOutput
    ) -> tuple[float, PerOutput]:
        """z @ D @ z and (D @ z).sum(), for z = change + shift."""

    @abstractmethod
    def moments(self, state: StateT, columns: Columns | None) -> tuple[Vector, Vector | None]:
        """`Matrix.moments`, weighted by D's diagonal. Without an intercept the means are zero."""

    @abstractmethod
    def curvature_product(
        self, state: StateT, values: Vector, columns: Columns | None, shift: PerOutput
    ) -> tuple[Vector, PerOutput]:
        """X[:, columns].T @ u and u.sum(), for u = D @ (X[:, columns] @ values + shift)."""

    @abstractmethod
    def fast_hessian(
        self, state: StateT, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        """`Point.fast_hessian`, or None if products with X are the best there is."""

    def with_model_gradient(self, state: StateT, workspace: Workspace, change: ChangeT) -> StateT:
        """This state, but with the gradient that the last Newton model has at z + change."""
        raise NotImplementedError

    def coordinate_newton(
        self, state: StateT, columns: Columns, workspace: Workspace
    ) -> TargetDescent:
        """Compiled coordinate descent on the loss itself, for a datafit that has it."""
        raise NotImplementedError

    def sampled_hessian(
        self, state: StateT, columns: Columns, share: float, rng: np.random.Generator
    ) -> Hessian | None:
        """The block on a random share of the rows, or None if all are needed."""
        return None

    # From coefficients to outputs, and from outputs to targets

    def norms_of(self, columns: Columns | None) -> Vector:
        """The norm of each of these coefficients' columns."""
        if columns is None:
            return np.tile(self.norms, self.outputs)
        return self.norms[columns % self.shape[1] if self.outputs else columns]

    def sum_by_output(self, values: Vector, columns: Columns | None) -> PerOutput:
        """Add up the values that belong to each output's coefficients."""
        if not self.outputs:
            return float(values.sum())
        return np.bincount(self._output_of(columns), values, *self.outputs).astype(float)

    def by_coefficient(self, numbers: PerOutput, columns: Columns | None) -> Vector | float:
        """Each output's number, repeated for its coefficients."""
        return np.take(numbers, self._output_of(columns)) if self.outputs else numbers

    def by_target(self, numbers: PerOutput) -> PerTarget:
        """Add up the outputs' numbers, unless they are separate targets."""
        return numbers if self.separate_targets else total(numbers)

    def _output_of(self, columns: Columns | None) -> Columns:
        width = self.shape[1]
        return (np.arange(self.outputs[0] * width) if columns is None else columns) // width
