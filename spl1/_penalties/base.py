"""What every penalty offers, and the smooth faces on which Newton steps are taken."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, Self

import numpy as np

from spl1._kernels.runtime.indices import lookup, union
from spl1._penalties.targets import ONE_TARGET
from spl1._runtime.typing import NO_COLUMNS, Columns, PerTarget, Vector


class Pooling(Enum):
    """How a column's gradients for several outputs make one number. A value is a norm's order."""

    NONE = np.inf  # each output is tested on its own, so the largest decides
    SUM = 1
    EUCLIDEAN = 2


class Penalty(ABC):
    """alpha * sum over groups of weight * (l1_ratio * |w| + (1 - l1_ratio) * |w|_2^2 / 2).

    Vectors passed to the methods have one entry for each of the penalty's columns: all of them, or
    those given to `on`. A `gradient` is always that of the smooth part. Where the columns belong to
    separate `targets`, sums over them come back for each target.

    Attributes
    ----------
    l1, ridge : alpha * l1_ratio and alpha * (1 - l1_ratio).
    screening_weights : a column (or group) at zero is optimal while the gradient on each of its
        columns is within l1 times this. None stands for ones.
    pooling : for that test, if groups span several outputs. The weights are then one for each
        column of X.
    unpenalised : the columns that cost nothing.
    lower, upper : the bounds, which are both arrays or both None.
    """

    alpha: float
    l1_ratio: float
    screening_weights: Vector | None
    pooling = Pooling.NONE
    targets = ONE_TARGET
    unpenalised: Columns
    lower: Vector | None = None
    upper: Vector | None = None

    @property
    def l1(self) -> float:
        return self.alpha * self.l1_ratio

    @property
    def ridge(self) -> float:
        return self.alpha * (1 - self.l1_ratio)

    @property
    def kernel(self) -> Any:
        """What sweeps over the coefficients work on. At the least it has `prox` and `change`."""
        return self

    @abstractmethod
    def at(self, alpha: float) -> Self:
        """The same penalty at another strength."""

    @abstractmethod
    def on(self, columns: Columns | None) -> Self:
        """The penalty on these columns alone. They must be closed: see `closure`."""

    @abstractmethod
    def damped(self, damping: Vector) -> tuple[Self, Vector]:
        """This penalty plus d @ w**2 / 2, and d itself.

        d is `damping`, raised to its largest entry within each group. The result serves only as
        the penalty of a quadratic model, so its gap and its `at` need not allow for d.
        """

    @abstractmethod
    def thresholds_at(self, w: Vector) -> tuple[Self, Vector]:
        """The penalty without its ridge, and the ridge's slopes at w.

        Its only bounds forbid a step from zero in the directions in which w is at a bound. So zero
        is its minimum just where a gradient plus those slopes is feasible for the dual.
        """

    def _blocked_at(self, w: Vector) -> tuple[Vector | None, Vector | None]:
        """The bounds of `thresholds_at`."""
        if self.lower is None or self.upper is None:
            return None, None
        return np.where(w <= self.lower, 0, -np.inf), np.where(w >= self.upper, 0, np.inf)

    def closure(self, columns: Columns) -> Columns:
        """These columns with the rest of their groups."""
        return columns

    def above(self, gradient: Vector, level: float, keep: Columns) -> Columns:
        """The columns whose `dual_norm` exceeds this level, and the groups of those to keep."""
        wanted = self.dual_norm(gradient) > level
        wanted[keep] = True
        return np.flatnonzero(wanted)

    def extrapolated(self, w: Vector, change: Vector, stride: float) -> Vector:
        """w + stride * change, but no coefficient leaves zero, or passes it or a bound."""
        moved = w + stride * change
        return self.clipped(np.where(moved * np.sign(w) > 0, moved, 0))

    def excluding_zero(self) -> Columns:
        """The columns whose bounds keep them away from zero."""
        if self.lower is None or self.upper is None:
            return NO_COLUMNS
        return np.flatnonzero((self.lower > 0) | (self.upper < 0))

    def nearest_feasible(self, support: Columns, values: Vector) -> tuple[Columns, Vector]:
        """The nonzeros of the nearest vector within the bounds."""
        if self.lower is None or self.upper is None:
            return support, values
        columns = union(support, self.excluding_zero())
        w = lookup(support, values, columns).clip(self.lower[columns], self.upper[columns])
        return columns[w != 0], w[w != 0]

    def clipped(self, w: Vector) -> Vector:
        """The nearest vector within the bounds."""
        return w if self.lower is None else w.clip(self.lower, self.upper)

    def allows(self, w: Vector) -> bool:
        """Whether w is within the bounds."""
        return self.lower is None or np.array_equal(w, self.clipped(w))

    def _unblocked(self, gradient: Vector) -> Vector:
        """The gradient, with zeros where a bound at zero forbids a step against it."""
        if self.lower is None or self.upper is None:
            return gradient
        return np.where(np.where(gradient < 0, self.upper, self.lower) == 0, 0, gradient)

    def by_group(self, values: Vector) -> Vector:
        """Each entry replaced by the largest in its group. None may be negative."""
        return values

    def metric(self, diagonal: Vector) -> Vector:
        """A Hessian's diagonal, as `prox` takes it."""
        return diagonal

    @abstractmethod
    def value(self, w: Vector) -> PerTarget: ...

    @abstractmethod
    def change(self, old: Vector, new: Vector) -> PerTarget:
        """value(new) - value(old), accurate even when it is tiny."""

    @abstractmethod
    def prox(self, w: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        """The v that minimises gradient @ (v - w) + curvature @ (v - w)**2 / 2 + value(v).

        Within a group, a curvature of zero counts as the group's largest: see `metric`.
        """

    @abstractmethod
    def subgradient(self, w: Vector, gradient: Vector) -> Vector:
        """The whole objective's subgradient of least norm."""

    @abstractmethod
    def dual_norm(self, gradient: Vector) -> Vector:
        """The least `l1` that holds each column's group at zero. Zero where it is unpenalised."""

    @abstractmethod
    def dual_rescaling(self, w: Vector, gradient: Vector) -> tuple[PerTarget, PerTarget]:
        """Two factors, at most one, for the dual point.

        The first is the largest that leaves the penalty's conjugate finite. The second also keeps
        it from exploding under a faint ridge or a distant bound. Both are one at the optimum.
        """

    @abstractmethod
    def fenchel_young_gap(self, w: Vector, gradient: Vector, scale: PerTarget) -> PerTarget:
        """Its share of the gap: value(w) + conjugate(-g) + g @ w, for g = scale * gradient."""

    @abstractmethod
    def face(self, w: Vector) -> "Face":
        """The largest set around w on which the penalty is smooth."""


class Face(ABC):
    """An orthant face (Keskar et al.) or active manifold (Wright), in `size` coordinates.

    Attributes
    ----------
    free : the columns that move on it.
    slope : the penalty's gradient along it.
    curvature : the diagonal of the penalty's Hessian along it.
    """

    w: Vector
    free: Columns
    slope: Vector
    curvature: Vector

    @property
    def size(self) -> int:
        return len(self.slope)

    def reduce(self, values: Vector) -> Vector:
        """Y' values, where Y is the basis of the face. Acts on the first axis."""
        return values[self.free]

    def expand(self, coordinates: Vector) -> Vector:
        """Y coordinates"""
        vector = np.zeros(len(self.w))
        vector[self.free] = coordinates
        return vector

    def reduce_diagonal(self, diagonal: Vector) -> Vector:
        """The diagonal of Y' diag(diagonal) Y."""
        return diagonal[self.free]

    def curvature_matvec(self, coordinates: Vector) -> Vector:
        """The penalty's Hessian along the face, times a vector."""
        return self.curvature * coordinates

    def add_curvature(self, matrix: Vector) -> None:
        """Add the penalty's Hessian along the face to a matrix."""
        matrix.flat[:: self.size + 1] += self.curvature

    @abstractmethod
    def max_feasible_step(self, direction: Vector) -> float:
        """The longest step along a direction, from `expand`, that stays on the face's closure."""

    @abstractmethod
    def projected_step(self, direction: Vector, step: float) -> Vector:
        """w + step * direction, with whatever would leave the face stopped exactly at its edge."""
