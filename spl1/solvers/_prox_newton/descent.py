"""First-order descent on the quadratic model: sweeps over the coefficients, with momentum."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from spl1._hessians.base import Hessian, WeightedHessian, WorkingResidual
from spl1._kernels.descent.coordinate_descent import CoordinateDescent
from spl1._kernels.descent.dense_descent import GramDescent
from spl1._kernels.descent.group_descent import GroupDescent
from spl1._kernels.descent.residuals import ColumnResidual, GramResidual, ProductResidual, Residual
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.groups import GroupPenalty
from spl1._runtime.scalars import total
from spl1._runtime.typing import Numbers, Vector
from spl1.solvers._prox_newton import tuning


class Sweeps(Protocol):
    """A way to improve every coefficient once. `slopes` are those that the last sweep met."""

    slopes: Vector

    def sweep(
        self,
        penalty: Any,
        gradient: Vector,
        w: Vector,
        residual: Residual,
        relaxation: float,
        alone: bool,
    ) -> float:
        """Change w and its residual in place, and return the decrease.

        `penalty` is a `Penalty.kernel`. Steps go `relaxation` times as far as to each minimiser.
        A sweep that stands `alone` visits every coefficient exactly once.
        """


def momentum_after(sweeps: Numbers) -> Numbers:
    """Nesterov's, so many sweeps after it was last dropped."""
    return sweeps / (sweeps + 3)


def gain_to_come(gain: Numbers, rate: Numbers) -> Numbers:
    """The sum of all later sweeps' gains, if they fall geometrically."""
    return gain * rate / (1 - rate)


class HeadStart(NamedTuple):
    """For a model that starts at a guess, but is given the gradient at an earlier point.

    Attributes
    ----------
    decrease : from there to the guess.
    residual : if the Hessian is A'A, the v for which the gradient has changed by A'v.
    """

    decrease: float = 0.0
    residual: WorkingResidual | None = None


NO_HEAD_START = HeadStart()


class Descent:
    """An iterate `w`, with the model's `decrease` from `start` to there.

    Each sweep starts from Nesterov's extrapolation of the last two iterates. The momentum is
    dropped whenever it has led uphill (O'Donoghue and Candès, 2015). The residual is linear in w,
    so extrapolating takes no product with the Hessian.
    """

    def __init__(
        self,
        hessian: Hessian,
        penalty: Penalty,
        gradient: Vector,
        start: Vector,
        sweeper: Sweeps | None = None,
        head_start: HeadStart = NO_HEAD_START,
    ) -> None:
        """`sweeper` may be that of an earlier descent on this Hessian."""
        self.hessian = hessian
        self.penalty = penalty
        self.gradient = gradient
        self.start = start
        self.w = start.copy()
        self.head_start = head_start
        self.decrease = head_start.decrease
        self.sweeper, self.residual = _method(hessian, penalty, gradient, start, sweeper)
        self.form_at_start = 0.0
        if head_start.residual:
            self.residual = self._residual_at_start()
            self.form_at_start = self.residual.form(np.zeros(len(start)))
        self.age = -1  # the sweeps since the momentum was last dropped
        self.earlier: tuple[Vector, Residual] | None = None

    @property
    def by_coordinates(self) -> bool:
        return not isinstance(self.sweeper, ProximalGradient)

    def epoch(self) -> float:
        """Improve w, and return the size of the gain."""
        return sum(self._sweep() for _ in range(1 if self.by_coordinates else GRADIENT_STEPS))

    def _sweep(self) -> float:
        before = self.decrease
        if self.age >= 0 and routes.taken("momentum"):
            self._extrapolate(momentum_after(self.age))
        model = self.penalty.kernel, self.gradient
        written_out = isinstance(self.residual, GramResidual)
        last = self.w.copy() if written_out else self.w
        gain = self.sweeper.sweep(*model, self.w, self.residual, 1.0, False)
        if written_out and not 0 <= self.residual.form(self.w - self.start) < np.inf:
            # Rounding has made the matrix indefinite, and the sweeps would run away.
            self.decrease = -np.inf
            self.move_if_better(last)
            return 0.0
        self.decrease += gain
        if self.decrease - before >= tuning.LEAST_NET_SHARE * gain:
            self.age += 1
            return self.decrease - before
        self.age = 0
        return tuning.LEAST_NET_SHARE * gain - min(self.decrease - before, 0)

    def _extrapolate(self, momentum: float) -> None:
        earlier_w, earlier_residual = self.earlier or (self.w, self.residual.cleared())
        self.earlier = self.w.copy(), earlier_residual
        self.residual.extrapolate(earlier_residual, momentum)
        if not momentum:
            return
        ahead = self.w + momentum * (self.w - earlier_w)
        self.w = self.penalty.clipped(ahead)
        if self.w is not ahead:
            self.residual.advance(self.w - ahead)
        self.decrease = self._decrease_at(self.w, self.residual)

    def change_model(self, penalty: Penalty, gradient: Vector) -> None:
        self.sweeper.slopes[:] += gradient - self.gradient
        self.penalty = penalty
        self.gradient = gradient
        self.decrease = self._decrease_at(self.w, self.residual)

    def drop_momentum(self) -> None:
        self.age = min(self.age, 0)

    def model_gradient(self) -> Vector:
        """The gradient of the model's smooth part at w."""
        return self.gradient + self.residual.product()

    def move_if_better(self, w: Vector) -> bool:
        residual = self._residual_at_start()
        residual.advance(w - self.start)
        decrease = self._decrease_at(w, residual)
        if better := decrease > self.decrease:
            self.w = w
            self.residual = residual
            self.decrease = decrease
            self.drop_momentum()
        return better

    def _residual_at_start(self) -> Residual:
        if not self.head_start.residual:
            return self.residual.cleared()
        assert isinstance(self.residual, ColumnResidual)
        return self.residual.holding(*self.head_start.residual)

    def _decrease_at(self, w: Vector, residual: Residual) -> float:
        step = w - self.start
        smooth = dot(self.gradient, step) + (residual.form(step) - self.form_at_start) / 2
        return self.head_start.decrease - smooth - total(self.penalty.change(self.start, w))


def dense_descent(
    hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector, head_start: HeadStart
) -> Descent:
    """The same descent, with the Hessian written out."""
    if head_start.residual:
        assert isinstance(hessian, WeightedHessian)
        gradient = gradient + hessian.columns.rmatvec(*head_start.residual)
    head_start = HeadStart(head_start.decrease)
    return Descent(hessian.dense(), penalty, gradient, start, head_start=head_start)


GRADIENT_STEPS = 3  # make about as much progress as one sweep of coordinate descent


class ProximalGradient:
    """Steps in all coefficients at once, for a Hessian that is known only by its products.

    They are scaled by its diagonal, times a factor found by backtracking. With the momentum, this
    is FISTA (Beck and Teboulle, 2009).
    """

    def __init__(self, hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector) -> None:
        self.hessian = hessian
        self.slopes = gradient.copy()
        self.factor = 1.0
        if hessian.diagonal is not None:
            self.metric = penalty.metric(np.ascontiguousarray(hessian.diagonal))
        else:
            probe = penalty.subgradient(start, gradient)
            curvature = dot(probe, hessian.matvec(probe)) / (dot(probe, probe) or 1)
            self.metric = np.full(len(start), curvature)

    def sweep(
        self,
        penalty: Any,
        gradient: Vector,
        w: Vector,
        residual: Residual,
        relaxation: float,
        alone: bool,
    ) -> float:
        assert isinstance(residual, ProductResidual)
        self.slopes = gradient + residual.product()
        self.factor *= 0.9
        for _ in range(60):
            new = penalty.prox(w, self.slopes, self.factor * self.metric)
            step = new - w
            product = self.hessian.matvec(step)
            if dot(step, product) <= self.factor * dot(step, self.metric * step):
                break
            self.factor *= 2
        decrease = -dot(step, self.slopes + product / 2) - penalty.change(w, new)
        if not decrease > 0:
            return 0.0
        w[:] = new
        residual.add_product(product)
        self.slopes += product
        return decrease


def _method(
    hessian: Hessian, penalty: Penalty, gradient: Vector, start: Vector, sweeper: Sweeps | None
) -> tuple[Sweeps, Residual]:
    """The sweeper that suits this Hessian and penalty, and the residual that it works on."""
    residual = hessian.residual
    separable = isinstance(penalty, SeparablePenalty)
    if separable and isinstance(residual, GramResidual):
        return GramDescent(hessian.size), residual
    if separable and isinstance(residual, ColumnResidual):
        sweeper = sweeper or CoordinateDescent(residual)
    elif isinstance(penalty, GroupPenalty) and residual is not None:
        sweeper = sweeper or GroupDescent(penalty.kernel, residual)
    else:
        sweeper = sweeper or ProximalGradient(hessian, penalty, gradient, start)
        return sweeper, ProductResidual(hessian.matvec, hessian.size)
    # The largest step of one coefficient is a unit in which no scale of X or y overflows float32.
    steps = penalty.prox(start, gradient, residual.diagonal) - start
    unit = float(np.abs(steps * np.sqrt(residual.diagonal)).max(initial=0))
    return sweeper, residual.cleared(unit or 1.0)
