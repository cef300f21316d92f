"""The elastic net, column by column, with weights and bounds."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.penalties.separable import SeparableKernel
from spl1._penalties.base import Face, Penalty
from spl1._penalties.targets import ONE_TARGET, Targets
from spl1._runtime.typing import NO_COLUMNS, Columns, PerTarget, Vector


class SeparablePenalty(Penalty):
    """Weights of None are ones."""

    def __init__(
        self,
        alpha: float,
        l1_ratio: float = 1.0,
        weights: Vector | None = None,
        lower: Vector | None = None,
        upper: Vector | None = None,
        damping: Vector | None = None,
        targets: Targets = ONE_TARGET,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.weights = self.screening_weights = weights
        self.lower = lower
        self.upper = upper
        self.damping = damping
        self.targets = targets

    @cached_property
    def kernel(self) -> SeparableKernel:
        arrays = self.weights, self.lower, self.upper, self.damping, self.targets.cuts
        return SeparableKernel(self.l1, self.ridge, *arrays)

    @property
    def is_uniform(self) -> bool:
        """Whether every column has the same term, so that any of them have this same penalty."""
        return self.weights is None and self.lower is None and self.damping is None

    @property
    def ridges(self) -> Vector | float:
        ridges = self.ridge if self.weights is None else self.ridge * self.weights
        return ridges if self.damping is None else ridges + self.damping

    @cached_property
    def unpenalised(self) -> Columns:  # type: ignore[override]
        return NO_COLUMNS if self.weights is None else np.flatnonzero(self.weights == 0)

    def at(self, alpha: float) -> Self:
        arrays = self.weights, self.lower, self.upper, None, self.targets
        other = type(self)(alpha, self.l1_ratio, *arrays)
        other.unpenalised = self.unpenalised
        return other

    def on(self, columns: Columns | None) -> Self:
        if columns is None or (self.is_uniform and not self.targets.separate):
            return self
        arrays = self.weights, self.lower, self.upper, self.damping
        weights, lower, upper, damping = (a if a is None else a[columns] for a in arrays)
        targets = self.targets.on(columns)
        return type(self)(self.alpha, self.l1_ratio, weights, lower, upper, damping, targets)

    def owned_by(self, targets: Targets, strengths: Vector | None = None) -> Self:
        """The same columns, dealt to these targets. `strengths` multiply each target's weights."""
        weights = self.weights
        if strengths is not None:
            weights = np.multiply(targets.by_column(strengths), 1 if weights is None else weights)
        arrays = weights, self.lower, self.upper, self.damping
        return type(self)(self.alpha, self.l1_ratio, *arrays, targets)

    def damped(self, damping: Vector) -> tuple[Self, Vector]:
        total = damping if self.damping is None else damping + self.damping
        arrays = self.weights, self.lower, self.upper, total, self.targets
        return type(self)(self.alpha, self.l1_ratio, *arrays), damping

    def thresholds_at(self, w: Vector) -> tuple[Self, Vector]:
        return type(self)(self.l1, 1.0, self.weights, *self._blocked_at(w)), self.ridges * w

    def is_homogeneous(self, size: int) -> NDArray[np.bool_]:
        """Which columns have no bound but zero, so that a multiple of a feasible w is feasible."""
        if self.lower is None or self.upper is None:
            return np.ones(size, bool)
        return np.isin(self.lower, (0, -np.inf)) & np.isin(self.upper, (0, np.inf))

    def shared_among(self, copies: Columns) -> Self:
        """The penalty on sums, each of so many equal coefficients. They must be homogeneous."""
        return self.damped(self.ridges * (1 / copies - 1))[0] if self.ridge else self

    def value(self, w: Vector) -> PerTarget:
        return self.kernel.change(None, w)

    def change(self, old: Vector, new: Vector) -> PerTarget:
        return self.kernel.change(old, new)

    def prox(self, w: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        return self.kernel.prox(w, gradient, curvature)

    def subgradient(self, w: Vector, gradient: Vector) -> Vector:
        return self.kernel.subgradient(w, gradient)

    def dual_norm(self, gradient: Vector) -> Vector:
        sizes = np.abs(self._unblocked(gradient))
        if self.weights is None:
            return sizes
        return np.divide(sizes, self.weights, np.zeros(len(sizes)), where=self.weights > 0)

    def dual_rescaling(self, w: Vector, gradient: Vector) -> tuple[PerTarget, PerTarget]:
        return self.kernel.dual_rescaling(w, gradient)

    def fenchel_young_gap(self, w: Vector, gradient: Vector, scale: PerTarget) -> PerTarget:
        return self.kernel.fenchel_young_gap(w, gradient, scale)

    def face(self, w: Vector) -> "Orthant":
        return Orthant(self, w)


class Orthant(Face):
    """Coefficients keep their signs and stay inside their bounds. Those at a kink stay put."""

    def __init__(self, penalty: SeparablePenalty, w: Vector) -> None:
        weights = np.ones(len(w)) if penalty.weights is None else penalty.weights
        kinked = penalty.l1 * weights > 0
        low = np.where(kinked & (w >= 0), 0, -np.inf)
        high = np.where(kinked & (w <= 0), 0, np.inf)
        if penalty.lower is not None and penalty.upper is not None:
            low = np.maximum(low, penalty.lower)
            high = np.minimum(high, penalty.upper)
        self.w = w
        self.low = low
        self.high = high
        self.free = np.flatnonzero((low < w) & (w < high))
        ridges = np.broadcast_to(penalty.ridges, len(w))
        self.curvature = ridges[self.free]
        self.slope = (penalty.l1 * weights * np.sign(w) + ridges * w)[self.free]

    def _edges(self, direction: Vector) -> tuple[Vector, Vector]:
        """Where each coefficient would leave the face, and after how long a step."""
        edges = np.where(direction > 0, self.high, self.low)
        steps = np.full(len(self.w), np.inf)
        with np.errstate(over="ignore"):
            return edges, np.divide(edges - self.w, direction, steps, where=direction != 0)

    def max_feasible_step(self, direction: Vector) -> float:
        return float(self._edges(direction)[1].min(initial=np.inf))

    def projected_step(self, direction: Vector, step: float) -> Vector:
        edges, steps = self._edges(direction)
        return np.where(step >= steps, edges, (self.w + step * direction).clip(self.low, self.high))
