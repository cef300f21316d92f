"""First-order methods for the quadratic model, one for each form of the Hessian and the penalty."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from spl1._hessians.base import CoupledHessian, DenseHessian, Hessian, WeightedHessian
from spl1._kernels.descent.coordinate_descent import CoordinateDescent, gram_epochs
from spl1._kernels.descent.group_descent import GroupDescent, Residual
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.groups import GroupPenalty
from spl1._runtime.typing import Vector
from spl1.solvers._prox_newton import tuning


class Descent(ABC):
    """An iterate `w`, with the model's `decrease` from `start` to there.

    `image` is a linear image of the step w - start from which the model's gradient is quickly had:
    by default H times the step.
    """

    def __init__(self, hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector):
        self.hessian = hessian
        self.penalty = penalty
        self.gradient = gradient
        self.start = start
        self.w = start.copy()
        self.decrease = 0.0
        self.image: Any = np.zeros(len(start))

    @abstractmethod
    def epoch(self) -> None:
        """Improve every coordinate once."""

    def image_of(self, step: Vector) -> tuple[Any, float]:
        """The step's image, and step @ H @ step."""
        product = self.hessian.matvec(step)
        return product, dot(step, product)

    def model_gradient(self) -> Vector:
        """The gradient of the model's smooth part at w."""
        return self.gradient + self.image

    def evaluate(self, w: Vector) -> tuple[Any, float]:
        """The image and the decrease at w."""
        step = w - self.start
        image, curvature = self.image_of(step)
        return image, -dot(self.gradient, step) - curvature / 2 - self.penalty.change(self.start, w)

    def largest_step(self, diagonal: Vector) -> float:
        """A unit for float32 residuals, so that no scale of X or y can overflow them."""
        steps = self.penalty.prox(self.start, self.gradient, diagonal) - self.start
        return float(np.abs(steps * np.sqrt(diagonal)).max(initial=0)) or 1.0

    def continued(self, penalty: Penalty) -> "Descent":
        """A descent that starts here, on the same smooth part with another penalty."""
        return descent_for(self.hessian, penalty, self.model_gradient(), self.w)

    def move_if_better(self, w: Vector) -> bool:
        image, decrease = self.evaluate(w)
        if better := decrease > self.decrease:
            self.w = w
            self.image = image
            self.decrease = decrease
        return better


class ColumnDescent(Descent):
    """Coordinate descent on weighted columns A. The image is the working residual, A @ step."""

    penalty: SeparablePenalty

    def __init__(
        self, hessian: WeightedHessian, penalty: SeparablePenalty, gradient: Vector, start: Vector
    ) -> None:
        super().__init__(hessian, penalty, gradient, start)
        self.columns = hessian.columns
        self.kernel = CoordinateDescent(hessian.columns)
        self.residual_scale = self.largest_step(hessian.diagonal)
        self.image = np.zeros(len(hessian.columns.sqrt_weights), np.float32), 0.0

    def epoch(self) -> None:
        residual, mean_component = self.image
        gain, mean_component = self.kernel.epoch(
            self.penalty.kernel,
            self.gradient,
            self.w,
            residual,
            mean_component,
            self.residual_scale,
        )
        self.image = residual, mean_component
        self.decrease += gain

    def image_of(self, step: Vector) -> tuple[Any, float]:
        image = self.columns.matvec(step, self.residual_scale)
        return image[:2], self.columns.squared_norm(*image)

    def model_gradient(self) -> Vector:
        residual, mean_component = self.image
        product = self.columns.rmatvec(residual, mean_component, self.residual_scale)
        return self.gradient + product


class CoupledDescent(ColumnDescent):
    """Coordinate descent for H = A'(I - M)A. The image is (I - M) @ A @ step.

    An epoch descends on the upper bound A'A, and then corrects the residual for M. For the Cox
    loss, that alternates between the coefficients and the baseline hazard.
    """

    def __init__(
        self, hessian: CoupledHessian, penalty: SeparablePenalty, gradient: Vector, start: Vector
    ) -> None:
        super().__init__(hessian.bound, penalty, gradient, start)
        self.hessian: CoupledHessian = hessian

    def epoch(self) -> None:
        earlier = self.image[0].copy(), self.image[1]
        super().epoch()
        residual, mean_component = self.image
        part, form = self.hessian.coupled_part(residual - earlier[0], mean_component - earlier[1])
        residual -= part
        self.decrease += form * self.residual_scale**2 / 2

    def image_of(self, step: Vector) -> tuple[Any, float]:
        (residual, mean_component), bound = super().image_of(step)
        part, form = self.hessian.coupled_part(residual, mean_component)
        residual -= part
        return (residual, mean_component), bound - form * self.residual_scale**2


class BlockDescent(Descent):
    """Block coordinate descent for groups, with momentum if slow. The image is a `Residual`."""

    def __init__(
        self,
        hessian: Hessian,
        penalty: GroupPenalty,
        gradient: Vector,
        start: Vector,
        residual: Residual,
        factors: Vector | None = None,
    ) -> None:
        """With the `factors` of an earlier descent's kernel, the residual is that descent's too."""
        super().__init__(hessian, penalty, gradient, start)
        self.kernel = GroupDescent(penalty.kernel, gradient, residual.diagonal, factors)
        unit = self.largest_step(residual.diagonal) if factors is None else 0
        self.image = residual.cleared(unit)
        self.earlier = start
        # The epochs since the momentum was last dropped. It starts below zero, and there is no
        # momentum until it is positive.
        self.age = -tuning.PLAIN_BLOCK_EPOCHS

    def epoch(self) -> None:
        before = self.w, self.image, self.decrease
        trend = self.w - self.earlier
        self.earlier = self.w.copy()
        if self.age > 0:
            nonzero_groups = self.penalty.by_group(np.abs(self.w)) > 0
            self.w = self.penalty.clipped(
                self.w + self.age / (self.age + 3) * trend * nonzero_groups
            )
            self.image, self.decrease = self.evaluate(self.w)
        self.decrease += self.kernel.epoch(self.image, self.w)
        self.age += 1
        if self.age > 1 and self.decrease <= before[2]:  # the momentum overshot: redo without it
            self.w, self.image, self.decrease = before
            self.age = 0
            self.epoch()

    def image_of(self, step: Vector) -> tuple[Any, float]:
        residual = self.image.cleared()
        residual.advance(step)
        return residual, residual.form(step)

    def model_gradient(self) -> Vector:
        return self.gradient + self.image.product()

    def continued(self, penalty: Penalty) -> "BlockDescent":
        assert isinstance(penalty, GroupPenalty)
        model = self.hessian, penalty, self.model_gradient(), self.w
        return BlockDescent(*model, self.image, self.kernel.factors)


class DenseDescent(Descent):
    """Coordinate descent on a Hessian that is written out."""

    hessian: DenseHessian
    penalty: SeparablePenalty

    def epoch(self) -> None:
        repeats = 1 + min(20, 100_000 // (len(self.w) ** 2 + 1))  # to outweigh the call's own cost
        self.decrease += gram_epochs(
            self.hessian.matrix, self.penalty.kernel, self.gradient, self.w, self.image, repeats
        )


class FISTA(Descent):
    """Accelerated proximal gradient steps, for Hessians known only by products.

    Steps are scaled by the Hessian's diagonal times a factor found by backtracking. The momentum
    is dropped whenever it would lead uphill (Beck and Teboulle, 2009; O'Donoghue and Candès, 2015).
    """

    def __init__(self, hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector):
        super().__init__(hessian, penalty, gradient, start)
        if hessian.diagonal is not None:
            self.metric = penalty.metric(np.ascontiguousarray(hessian.diagonal))
        else:
            probe = penalty.subgradient(start, gradient)
            self.metric = np.full(len(start), self.image_of(probe)[1] / (dot(probe, probe) or 1))
        self.factor = 1.0
        self.age = 0  # the steps since the momentum was last dropped
        self.earlier = self.latest = self.w, self.image

    def epoch(self) -> None:
        for _ in range(3):  # about as much progress as one epoch of coordinate descent
            if not self._step():
                self.age = 0
                self._step()

    def _step(self) -> bool:
        if self.latest[0] is not self.w:  # moved by other means
            self.age = 0
        momentum = self.age / (self.age + 3)
        base = self.w + momentum * (self.w - self.earlier[0])
        base_image = self.image + momentum * (self.image - self.earlier[1])
        self.factor *= 0.9
        for _ in range(60):
            w = self.penalty.prox(base, self.gradient + base_image, self.factor * self.metric)
            image, decrease = self.evaluate(w)
            step = w - base
            if dot(step, image - base_image) <= self.factor * dot(step, self.metric * step):
                break
            self.factor *= 2
        if not decrease > self.decrease:
            return not self.age
        self.earlier = self.w, self.image
        self.latest = w, image
        self.w = w
        self.image = image
        self.decrease = decrease
        self.age += 1
        return True


def descent_for(hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector) -> Descent:
    if isinstance(penalty, SeparablePenalty) and isinstance(hessian, WeightedHessian):
        return ColumnDescent(hessian, penalty, gradient, start)
    if isinstance(penalty, SeparablePenalty) and isinstance(hessian, CoupledHessian):
        return CoupledDescent(hessian, penalty, gradient, start)
    if isinstance(penalty, SeparablePenalty) and isinstance(hessian, DenseHessian):
        return DenseDescent(hessian, penalty, gradient, start)
    if isinstance(penalty, GroupPenalty) and (residual := hessian.residual):
        return BlockDescent(hessian, penalty, gradient, start, residual)
    return FISTA(hessian, penalty, gradient, start)
