"""ABCR's enhanced step: a damped Newton step on a face of the penalty, which changes no sign."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spl1._hessians.base import Hessian, WeightedHessian
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Face
from spl1._problem.newton_step import newton_direction
from spl1._problem.problem import KKTCheck
from spl1._runtime.typing import Vector

MOST_PRODUCTS = 500
LOOSEST_TOLERANCE = 0.5
FACTORISATIONS = 2  # that a model is expected to need, with its corrections
PRODUCT_OVERHEAD = 10_000  # the Python around a product, in entries of X


class NewtonSystems:
    """Chooses how each system is solved: by Cholesky once that is cheaper than the last CG was."""

    def __init__(self, expired: Callable[[], bool]) -> None:
        self.expired = expired
        self.products = 5

    def model(
        self, hessian: Hessian, kkt: KKTCheck, damping: Vector, norm: float
    ) -> "ReducedModel":
        """The model at a point whose least subgradient has this scale-free norm."""
        if _direct_cost(hessian) <= self.products:
            hessian = hessian.dense()
        else:
            self.products = 1
        # A tolerance in proportion to the subgradient keeps the convergence quadratic, down to
        # what float32 products can resolve.
        tolerance = min(max(100 * norm, 1e-4), 0.1)
        return ReducedModel(hessian, kkt, damping, tolerance, self._after_product)

    def _after_product(self) -> bool:
        self.products += 1
        return self.expired()


def _direct_cost(hessian: Hessian) -> float:
    """The time to write the matrix out and factorise it, counted in products."""
    entries = 2 * hessian.columns.work if isinstance(hessian, WeightedHessian) else 0
    # LAPACK does about 30 operations in the time of one entry. The rest is copying and scaling.
    cholesky = hessian.size**3 / 100 + 10 * hessian.size**2
    return hessian.products_to_densify() + FACTORISATIONS * cholesky / (entries + PRODUCT_OVERHEAD)


@dataclass(frozen=True)
class ReducedModel:
    """gradient @ d + d @ (H + diag(damping)) @ d / 2 + penalty(w + d), about the KKT check's w."""

    hessian: Hessian
    kkt: KKTCheck
    damping: Vector
    tolerance: float
    interrupted: Callable[[], bool]

    @cached_property
    def first_face(self) -> Face:
        return self.kkt.penalty.face(self.kkt.w)

    def steps(self, shortest_cut: float, corrections: int) -> Iterator[Vector]:
        """The points to try, in turn. All lie on the closure of the face through w."""
        face = self.first_face
        direction = self.direction(face)
        max_step = face.max_feasible_step(direction)
        if corrections and max_step < 1:
            yield self.corrected(face, direction, corrections, all_at_once=True)
        if max_step >= shortest_cut:
            yield face.projected_step(direction, min(max_step, 1.0))
        elif corrections:
            yield self.corrected(face, direction, corrections, all_at_once=False)

    def corrected(self, face: Face, direction: Vector, rounds: int, all_at_once: bool) -> Vector:
        """Hold at the edge what would cross it, and solve again on the smaller face.

        Holding all at once is quick. Holding only the first to arrive is sure to lower the model.
        """
        for _ in range(rounds):
            if (max_step := face.max_feasible_step(direction)) >= 1 or self.interrupted():
                break
            face = self.kkt.penalty.face(
                face.projected_step(direction, 1.0 if all_at_once else max_step)
            )
            direction = self.direction(face)
        return face.projected_step(direction, min(face.max_feasible_step(direction), 1.0))

    def direction(self, face: Face) -> Vector:
        """The Newton step from the face's point. A correction aims for the first residual."""
        gradient = self.kkt.gradient
        tolerance = self.tolerance
        step = face.w - self.kkt.w
        if step.any():
            gradient = gradient + self.hessian.matvec(step) + self.damping * step
            enough = tolerance * self.slope_norm(self.first_face, self.kkt.gradient)
            tolerance = min(enough / (self.slope_norm(face, gradient) or 1), LOOSEST_TOLERANCE)
        return newton_direction(
            face,
            self.hessian,
            gradient,
            self.damping,
            tolerance,
            MOST_PRODUCTS,
            self.interrupted,
            self.kkt.penalty,
        )

    def slope_norm(self, face: Face, gradient: Vector) -> float:
        """The norm of the model's gradient along the face, relative to its diagonal if known."""
        slope = face.reduce(gradient) + face.slope
        if self.hessian.diagonal is None:
            return math.sqrt(dot(slope, slope))
        diagonal = face.reduce_diagonal(self.hessian.diagonal + self.damping) + face.curvature
        scaled = np.divide(slope, diagonal, np.zeros(face.size), where=diagonal > 0)
        return math.sqrt(dot(slope, scaled))
