"""The loss of one row, as a function of its linear prediction z."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from spl1._datafits.sums import Sums
from spl1._kernels.runtime import arrays
from spl1._runtime.typing import EPSILON, PerOutput, Vector

# Where a loss is straight, its curvature is taken to be this share of slope**2 / value. All of it
# would give reweighted least squares, which is safe and slow; none, a singular Newton system.
FLOOR = 0.01


class NewtonModel(NamedTuple):
    """Where a quadratic model was built, with the weighted derivatives that it took."""

    z: Vector
    raw_grad: Vector
    raw_hessian: Vector

    def raw_grad_at(self, z: Vector) -> Vector:
        return arrays.advance(self.raw_grad, z - self.z, 0.0, self.raw_hessian)

    def distance_to(self, z: Vector, weights: Vector) -> Vector:
        """The root mean square of each output's change, as a column that is never zero."""
        return np.sqrt(np.expand_dims(arrays.dots(weights, (z - self.z) ** 2), -1) + 1e-300)


class Loss(ABC):
    """A convex, differentiable and non-negative loss of a target y and a linear prediction z.

    Subclass it, and pass an instance as ``loss=``. Every method takes arrays with one entry for
    each row, returns another, and must leave its arguments unchanged.

    Attributes
    ----------
    binary : bool
        If true, the targets are two labels of any kind, and reach the methods as -1.0 and 1.0.
    """

    binary = False
    _quadratic = False  # whether the curvature is the same at every z
    # Whether it is generalised self-concordant: as z changes by one, the curvature changes by a
    # factor of about e at most. Such a loss has no units. The probit loss is one only for moderate
    # z, which is enough for damping its steps.
    _self_concordant = False
    _largest_curvature = math.inf  # over all y and z
    _unit = 1.0  # a change of z over which the loss is roughly quadratic
    # Whether rows can lie at the edge of the conjugate's domain and yet have a curvature. The dual
    # point's correction for a rough intercept would carry them beyond it.
    _needs_exact_intercept = False

    @abstractmethod
    def value(self, y: Vector, z: Vector) -> Vector:
        """The loss of each row."""

    @abstractmethod
    def derivative(self, y: Vector, z: Vector) -> Vector:
        """The first derivative of the loss in z."""

    @abstractmethod
    def curvature(self, y: Vector, z: Vector) -> Vector:
        """The second derivative of the loss in z."""

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        """The supremum over z of ``u * z - value(y, z)``, which may be infinite.

        Optional. Without it there is no duality gap, and fits stop on the subgradient.
        """
        raise NotImplementedError

    def mean(self, z: Vector) -> Vector:
        """The prediction that z stands for. By default, z itself."""
        return z

    def _check_targets(self, y: Vector) -> None:  # noqa: B027 (most losses take any y)
        """Refuse targets for which the loss is not defined."""

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        """A first guess at the best intercept, given the mean of y."""
        return 0 * mean

    def _has_conjugate(self) -> bool:
        return type(self).conjugate is not Loss.conjugate

    def _evaluate(self, y: Vector, weights: Vector, z: Vector) -> tuple[Vector, Vector, Sums]:
        """Each row's weighted first and second derivatives, and the sums.

        Here and below, y and z may be tables of shape (outputs, rows).
        """
        if z.ndim == 2:
            outputs = [self._evaluate(own, weights, row) for own, row in zip(y, z, strict=True)]
            raw_grad, raw_hessian, each = map(np.array, zip(*outputs, strict=True))
            return raw_grad, raw_hessian, Sums(*each.T.copy())
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            values, raw_grad, raw_hessian = (
                np.where(weights > 0, weights * terms, 0)
                for terms in (self.value(y, z), self.derivative(y, z), self.curvature(y, z))
            )
            if (straight := raw_hessian <= 0).any():
                # A floor in the loss's own units keeps Newton steps finite.
                floor = np.where(values > 0, FLOOR * raw_grad * (raw_grad / values), 0)
                raw_hessian = np.where(straight, floor, raw_hessian)
            sums = Sums(float(values.sum()), float(raw_grad.sum()), float(raw_hessian.sum()))
        return raw_grad, raw_hessian, sums

    def _secant(
        self, y: Vector, weights: Vector, z: Vector, raw_grad: Vector, last: NewtonModel
    ) -> tuple[Vector, PerOutput] | None:
        """Weighted curvatures that suit the coming step better than those at z, and their sum."""
        return None

    def _fenchel_young_gap(
        self,
        y: Vector,
        weights: Vector,
        z: Vector,
        value: PerOutput,
        dual: Vector,
        scale: PerOutput,
    ) -> PerOutput:
        """The weighted sum of loss(z) + conjugate(u) - u z, at u = scale * dual / weights."""
        if z.ndim == 2:
            outputs = zip(
                y, z, np.asarray(value), dual, np.broadcast_to(scale, len(z)), strict=True
            )
            return np.array(
                [self._fenchel_young_gap(own, weights, *rest) for own, *rest in outputs]
            )
        kept = weights > 0
        with np.errstate(all="ignore"):
            # Rounding must not carry a slope at the end of the conjugate's domain beyond it.
            u = scale * (1 - 4 * EPSILON) * dual / np.where(kept, weights, 1)
            terms = np.where(kept, self.conjugate(y, u) - u * z, 0)
        return value + arrays.dot(weights, terms)
