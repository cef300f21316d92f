"""The sets on which a group penalty is smooth."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._penalties.base import Face
from spl1._penalties.elastic_net import Orthant
from spl1._runtime.typing import Vector

if TYPE_CHECKING:
    from spl1._penalties.groups import GroupPenalty


class GroupFace(Face):
    """A face of the groups' norm. The private methods give its edges."""

    orthant: Orthant | None = None

    def within(self, orthant: Orthant) -> Self:
        """Add the slope and the edges of an L1 term and of bounds."""
        self.orthant = orthant
        self.slope = self.slope + self.reduce(orthant.expand(orthant.slope))
        return self

    def max_feasible_step(self, direction: Vector) -> float:
        step = self._max_feasible_step(direction)
        return min(step, self.orthant.max_feasible_step(direction)) if self.orthant else step

    def projected_step(self, direction: Vector, step: float) -> Vector:
        w = self._projected_step(direction, step)
        if not self.orthant:
            return w
        stopped = self.orthant.projected_step(direction, step)
        at_edge = (stopped == self.orthant.low) | (stopped == self.orthant.high)
        return np.where(at_edge & (w != 0), stopped, w).clip(self.orthant.low, self.orthant.high)

    @abstractmethod
    def _max_feasible_step(self, direction: Vector) -> float: ...

    @abstractmethod
    def _projected_step(self, direction: Vector, step: float) -> Vector: ...


class NonzeroGroups(GroupFace):
    """Groups at zero stay there. The norm of any other is smooth, and curved across w."""

    def __init__(self, penalty: "GroupPenalty", w: Vector, movable: NDArray[np.bool_]) -> None:
        norms = penalty.norms(w)
        radii = penalty.radii
        self.penalty = penalty
        self.w = w
        self.squares = np.where(radii > 0, norms**2, 0)
        self.free = np.flatnonzero(((norms > 0) | (radii == 0))[penalty.labels] & movable)
        self.labels = penalty.labels[self.free]
        norms = np.where(norms > 0, norms, 1)
        # The Hessian of a group is  isotropic * I - radial radial'.
        self.isotropic = (radii / norms + penalty.ridges)[self.labels]
        self.radial = (np.sqrt(radii / norms) / norms)[self.labels] * w[self.free]
        self.slope = self.isotropic * w[self.free]
        self.curvature = self.isotropic - self.radial**2

    def curvature_matvec(self, coordinates: Vector) -> Vector:
        along = np.bincount(self.labels, self.radial * coordinates)[self.labels]
        return self.isotropic * coordinates - along * self.radial

    def add_curvature(self, matrix: Vector) -> None:
        matrix -= (self.labels[:, None] == self.labels) * np.outer(self.radial, self.radial)
        matrix.flat[:: self.size + 1] += self.isotropic

    def _steps(self, direction: Vector) -> Vector:
        """The step at which each group comes level with the origin: a sign change, for a group."""
        inward = -self.penalty.sums(self.w * direction)
        heading_in = (inward > 0) & (self.squares > 0)
        return np.divide(self.squares, inward, np.full(len(inward), np.inf), where=heading_in)

    def _max_feasible_step(self, direction: Vector) -> float:
        return float(self._steps(direction).min(initial=np.inf))

    def _projected_step(self, direction: Vector, step: float) -> Vector:
        arrived = (step >= self._steps(direction))[self.penalty.labels]
        return np.where(arrived, 0, self.w + step * direction)


class TiedMaxima(GroupFace):
    """In each nonzero group the largest entries move as one, and the others move freely below.

    Nothing holds those others, so the face of large groups is singular on wide data. Conjugate
    gradients would spend all their products on a step that ends at the first edge.
    """

    def __init__(self, penalty: "GroupPenalty", w: Vector, movable: NDArray[np.bool_]) -> None:
        labels = penalty.labels
        radii = penalty.radii
        self.penalty = penalty
        self.w = w
        self.norms = penalty.norms(w)
        self.capped = ((self.norms > 0) & (radii > 0))[labels]
        self.tied = self.capped & (np.abs(w) == self.norms[labels])
        held = self.tied & (penalty.by_group(self.tied & ~movable) > 0)  # they move as one
        self.free = np.flatnonzero((self.capped | (radii == 0)[labels]) & movable & ~held)
        owners = np.where(self.tied, len(w) + labels, np.arange(len(w)))[self.free]
        owners, self.slots = np.unique(owners, return_inverse=True)
        self.signs = np.where(self.tied, np.sign(w), 1)[self.free]
        self.slope = np.where(owners >= len(w), radii[np.maximum(owners - len(w), 0)], 0)
        ridges = penalty.ridges[labels]
        self.slope = self.slope + self.reduce(ridges * w)
        self.curvature = self.reduce_diagonal(ridges)

    def reduce(self, values: Vector) -> Vector:
        if values.ndim == 1:
            return np.bincount(self.slots, self.signs * values[self.free], self.size).astype(float)
        basis = sp.csr_array((self.signs, (self.slots, self.free)), (self.size, len(self.w)))
        return basis @ values

    def expand(self, coordinates: Vector) -> Vector:
        return super().expand(self.signs * coordinates[self.slots])

    def reduce_diagonal(self, diagonal: Vector) -> Vector:
        return np.bincount(self.slots, diagonal[self.free], self.size).astype(float, copy=False)

    def _edges(self, direction: Vector) -> tuple[Vector, Vector]:
        """How fast each column's cap rises, and the step at which the column meets it (or zero)."""
        rates = np.zeros(len(self.norms))
        rates[self.penalty.labels[self.tied]] = (np.sign(self.w) * direction)[self.tied]
        rates = np.where(self.capped, rates[self.penalty.labels], 0)
        caps = self.norms[self.penalty.labels]
        steps = np.full(len(self.w), np.inf)
        for side in (1, -1):
            closing = side * direction - rates
            meets = self.capped & (closing > 0)
            steps[meets] = np.minimum(steps[meets], (caps - side * self.w)[meets] / closing[meets])
        return rates, steps

    def _max_feasible_step(self, direction: Vector) -> float:
        return float(self._edges(direction)[1].min(initial=np.inf))

    def _projected_step(self, direction: Vector, step: float) -> Vector:
        rates, steps = self._edges(direction)
        moved = self.w + step * direction
        arrived = step >= steps
        vanished = self.penalty.by_group(1.0 * (self.tied & arrived)) > 0
        caps = np.where(vanished, 0, np.maximum(self.norms[self.penalty.labels] + step * rates, 0))
        return np.where(self.tied | arrived | vanished, np.sign(moved) * caps, moved)
