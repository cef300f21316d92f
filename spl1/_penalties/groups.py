"""Group penalties: the Euclidean norm, or the largest magnitude, of each group of columns."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.penalties.groups import GroupKernel, renumbered
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Face, Penalty, Pooling
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.group_faces import GroupFace, NonzeroGroups, TiedMaxima
from spl1._runtime.typing import Columns, PerTarget, Vector


class GroupPenalty(Penalty):
    """`column_labels` gives each column's group, from 0 to len(weights) - 1, with none left empty.

    A group spans all the `outputs`. With t = `l1_share` it is the sparse-group penalty (Simon,
    Friedman, Hastie and Tibshirani, 2013): weight * norm(w) becomes
    (1 - t) * weight * norm(w) + t * abs(w).sum().
    """

    dual_order: ClassVar[int]  # of the dual norm
    damping: Vector | None = None  # added to each group's ridge
    _original: "GroupPenalty | None" = None  # whose kernel has sorted the same groups and bounds

    def __init__(
        self,
        alpha: float,
        l1_ratio: float,
        labels: Columns,
        weights: Vector,
        outputs: int = 1,
        l1_share: float = 0.0,
        lower: Vector | None = None,
        upper: Vector | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.column_labels = labels
        self.weights = weights
        self.outputs = outputs
        self.l1_share = l1_share
        self.lower = lower
        self.upper = upper
        self.pooling = Pooling(self.dual_order) if outputs > 1 else Pooling.NONE

    @cached_property
    def labels(self) -> Columns:
        """Each coefficient's group."""
        return (
            self.column_labels if self.outputs == 1 else np.tile(self.column_labels, self.outputs)
        )

    @cached_property
    def kernel(self) -> GroupKernel:
        l1 = self.l1 * self.l1_share
        if self._original is not None:
            return self._original.kernel.with_terms(self.radii, self.ridges, l1)
        separable = l1, self.lower, self.upper
        return GroupKernel(self.radii, self.ridges, self.dual_order == 1, self.labels, *separable)

    @property
    def radii(self) -> Vector:
        """The factor of each group's norm."""
        return self.l1 * (1 - self.l1_share) * self.weights

    @property
    def ridges(self) -> Vector:
        return self.ridge * self.weights + (0 if self.damping is None else self.damping)

    def damped(self, damping: Vector) -> tuple[Self, Vector]:
        other = self._copy(self.alpha, self.lower, self.upper)
        other._original = self._original or self
        other.damping = self.kernel.norms(damping, 0)
        return other, other.damping[self.labels]

    def thresholds_at(self, w: Vector) -> tuple[Self, Vector]:
        groups = self.column_labels, self.weights, self.outputs, self.l1_share
        return type(self)(self.l1, 1.0, *groups, *self._blocked_at(w)), self.ridges[self.labels] * w

    def _copy(self, alpha: float, lower: Vector | None = None, upper: Vector | None = None) -> Self:
        groups = self.column_labels, self.weights, self.outputs
        return type(self)(alpha, self.l1_ratio, *groups, self.l1_share, lower, upper)

    def norms(self, w: Vector) -> Vector:
        """The norm of each group."""
        return self.kernel.norms(w, 0 if self.dual_order == 1 else 2)

    def sums(self, values: Vector) -> Vector:
        return np.bincount(self.labels, values, len(self.weights)).astype(float, copy=False)

    @cached_property
    def screening_weights(self) -> Vector:  # type: ignore[override]
        sizes = np.bincount(self.column_labels)
        shares = (1 - self.l1_share) * self.weights / sizes ** (1 / self.dual_order)
        return (shares + self.l1_share)[self.column_labels]

    @cached_property
    def unpenalised(self) -> Columns:  # type: ignore[override]
        return self._of_groups(self.weights + self.l1_share * self.l1_ratio == 0)

    def at(self, alpha: float) -> Self:
        other = self._copy(alpha, self.lower, self.upper)
        other._original = self._original or self
        other.screening_weights = self.screening_weights
        other.unpenalised = self.unpenalised
        return other

    def on(self, columns: Columns | None) -> Self:
        if columns is None:
            return self
        labels, groups = renumbered(self._labels_of(columns), len(self.weights))
        lower, upper = (a if a is None else a[columns] for a in (self.lower, self.upper))
        terms = self.weights[groups], 1, self.l1_share
        other = type(self)(self.alpha, self.l1_ratio, labels, *terms, lower, upper)
        other.damping = None if self.damping is None else self.damping[groups]
        return other

    def closure(self, columns: Columns) -> Columns:
        touched = np.zeros(len(self.weights), bool)
        touched[self._labels_of(columns)] = True
        return self._of_groups(touched)

    def _labels_of(self, columns: Columns) -> Columns:
        return self.column_labels.take(
            columns % len(self.column_labels) if self.outputs > 1 else columns
        )

    def _of_groups(self, marked: NDArray[np.bool_]) -> Columns:
        """The coefficients of the marked groups."""
        columns = np.flatnonzero(marked.take(self.column_labels))
        if self.outputs == 1:
            return columns
        return (np.arange(self.outputs)[:, None] * len(self.column_labels) + columns).ravel()

    def by_group(self, values: Vector) -> Vector:
        return self.kernel.norms(values.astype(float, copy=False), 0)[self.labels]

    def value(self, w: Vector) -> float:
        return self.kernel.change(None, w)

    def change(self, old: Vector, new: Vector) -> float:
        return self.kernel.change(old, new)

    def prox(self, w: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        return self.kernel.prox(w, gradient, np.full(len(w), curvature, float))

    def subgradient(self, w: Vector, gradient: Vector) -> Vector:
        return self.kernel.subgradient(w, gradient)

    def metric(self, diagonal: Vector) -> Vector:
        return np.where(diagonal > 0, diagonal, self.by_group(diagonal))

    def dual_norm(self, gradient: Vector) -> Vector:
        return self._dual_norms(gradient)[self.labels]

    def above(self, gradient: Vector, level: float, keep: Columns) -> Columns:
        wanted = self._dual_norms(gradient) > level
        wanted[self._labels_of(keep)] = True
        return self._of_groups(wanted)

    def extrapolated(self, w: Vector, change: Vector, stride: float) -> Vector:
        moved = w + stride * change
        if self.l1_share:
            moved[moved * w <= 0] = 0
        return self.clipped(moved * (self.sums(moved * w) > 0)[self.labels])

    def _dual_norms(self, gradient: Vector) -> Vector:
        gradient = np.ascontiguousarray(self._unblocked(gradient))
        norms = self.kernel.dual_norms(gradient, (1 - self.l1_share) * self.weights, self.l1_share)
        return np.where(self.weights + self.l1_share > 0, norms, 0)

    # The conjugate under bounds has no closed form. But the bounds' own Fenchel-Young gap is zero
    # for any multipliers that are normal to them at w. So the next two methods add those to the
    # gradient, and can then ignore the bounds.

    def dual_rescaling(self, w: Vector, gradient: Vector) -> tuple[float, float]:
        gradient = self.kernel.with_multipliers(w, np.ascontiguousarray(gradient))
        radii = self.radii
        if self.ridge > 0:
            radii = radii + self.ridges * self.kernel.norms(w, self.dual_order)
        excess = self.kernel.dual_norms(gradient, radii, self.l1 * self.l1_share)
        balanced = 1 / float(excess.max(initial=1))
        if self.ridge == 0 or (excess[self.weights == 0] > 1).any():
            return balanced, balanced
        return 1.0, balanced

    def fenchel_young_gap(self, w: Vector, gradient: Vector, scale: PerTarget) -> float:
        # value(w) + g w - min over v of (value(v) + g v); without a ridge the minimum is at zero.
        gradient = scale * self.kernel.with_multipliers(w, np.ascontiguousarray(gradient))
        best = np.zeros(len(w))
        if self.ridge > 0:
            unbounded = self if self.lower is None else self._copy(self.alpha)
            best = unbounded.prox(best, gradient, 0.0)
        return self.change(best, w) + dot(gradient, w - best)

    def face(self, w: Vector) -> Face:
        if self.lower is None and not self.l1_share:
            return self._norm_face(w, np.ones(len(w), bool))
        separable = SeparablePenalty(self.l1 * self.l1_share, 1.0, None, self.lower, self.upper)
        orthant = separable.face(w)
        movable = np.zeros(len(w), bool)
        movable[orthant.free] = True
        return self._norm_face(w, movable).within(orthant)

    @abstractmethod
    def _norm_face(self, w: Vector, movable: NDArray[np.bool_]) -> GroupFace:
        """The face of the norm and the ridge, on which only the marked coefficients may move."""


class GroupL2(GroupPenalty):
    dual_order = 2

    def _norm_face(self, w: Vector, movable: NDArray[np.bool_]) -> GroupFace:
        return NonzeroGroups(self, w, movable)


class GroupLinf(GroupPenalty):
    dual_order = 1

    def _norm_face(self, w: Vector, movable: NDArray[np.bool_]) -> GroupFace:
        return TiedMaxima(self, w, movable)


GROUP_NORMS: dict[str, type[GroupPenalty]] = {"l2": GroupL2, "linf": GroupLinf}
