"""The built-in separable losses."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from spl1._datafits.loss_base import FLOOR, Loss, NewtonModel
from spl1._datafits.sums import Sums
from spl1._kernels.losses import pointwise
from spl1._runtime.typing import PerOutput, Vector
from spl1._validation.arguments import checked_number, checked_positive


class CompiledLoss(Loss):
    """A built-in loss. Fits use its kernel in place of the methods, which remain for scoring."""

    def __init_subclass__(cls) -> None:
        compiled = next(base for base in cls.__mro__ if "_kernel" in vars(base))
        for name in ("value", "derivative", "curvature", "conjugate"):
            if getattr(cls, name) is not getattr(compiled, name):
                raise TypeError(
                    f"{compiled.__name__} is compiled, so fits would ignore {cls.__name__}.{name}: "
                    "subclass spl1.losses.Loss instead"
                )

    @property
    @abstractmethod
    def _kernel(self) -> pointwise.LossKernel: ...

    def _evaluate(self, y: Vector, weights: Vector, z: Vector) -> tuple[Vector, Vector, Sums]:
        raw_grad = np.empty(z.shape)
        raw_hessian = weights if self._quadratic else np.empty(z.shape)
        sums = self._kernel.evaluate(y, weights, z, raw_grad, raw_hessian)
        return raw_grad, raw_hessian, Sums(*sums)

    def _fenchel_young_gap(
        self,
        y: Vector,
        weights: Vector,
        z: Vector,
        value: PerOutput,
        dual: Vector,
        scale: PerOutput,
    ) -> PerOutput:
        gap = self._kernel.fenchel_young_gap(y, weights, z, dual, scale)
        return gap + value if self.binary else gap


class Squared(CompiledLoss):
    """(y - z)^2 / 2"""

    _kernel = pointwise.SQUARED
    _quadratic = True
    _largest_curvature = 1.0

    def value(self, y: Vector, z: Vector) -> Vector:
        return (z - y) ** 2 / 2

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return z - y

    def curvature(self, y: Vector, z: Vector) -> Vector:
        return np.ones_like(z)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        return u * (u / 2 + y)

    def _check_targets(self, y: Vector) -> None:
        if 0 < max(y.max(initial=0), -y.min(initial=0)) < 1e-140:
            raise ValueError("y is too small to square: multiply it, and alpha, by a constant")


@dataclass(frozen=True)
class Huber(CompiledLoss):
    """Huber's loss: ``(y - z)**2 / 2`` up to `delta`, and linear beyond, so outliers count less.

    Parameters
    ----------
    delta : float
        In the units of y. 1.345 standard deviations of the noise is the usual choice.
    """

    delta: float

    _largest_curvature = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checked_positive("delta", self.delta))

    @property
    def _kernel(self) -> pointwise.LossKernel:
        return pointwise.HUBER.given(self.delta)

    @property
    def _unit(self) -> float:  # type: ignore[override]
        return self.delta

    def value(self, y: Vector, z: Vector) -> Vector:
        return special.huber(self.delta, z - y)

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return np.clip(z - y, -self.delta, self.delta)

    def curvature(self, y: Vector, z: Vector) -> Vector:
        return np.where(np.abs(z - y) <= self.delta, 1.0, 0.0)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        return np.where(np.abs(u) > self.delta, np.inf, u * (u / 2 + y))

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        return mean

    def _secant(
        self, y: Vector, weights: Vector, z: Vector, raw_grad: Vector, last: NewtonModel
    ) -> tuple[Vector, PerOutput]:
        """The safe weights of reweighted least squares, delta / |residual|, faded towards the true
        curvature of zero for the rows that are further from a kink than the last step was long."""
        sizes = np.maximum(np.abs(z - y), self.delta)
        distance = last.distance_to(z, weights)
        fading = np.maximum(distance / (distance + (sizes - self.delta)), FLOOR)
        raw_hessian = weights * self.delta / sizes * fading
        return raw_hessian, raw_hessian.sum(axis=-1)

    _check_targets = Squared._check_targets


class Logistic(CompiledLoss):
    """log(1 + exp(-y z))"""

    _kernel = pointwise.LOGISTIC
    _largest_curvature = 0.25
    binary = _self_concordant = True

    def value(self, y: Vector, z: Vector) -> Vector:
        return -special.log_expit(y * z)

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return -y * special.expit(-y * z)

    def curvature(self, y: Vector, z: Vector) -> Vector:
        return special.expit(z) * special.expit(-z)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        return -special.entr(-y * u) - special.entr(1 + y * u)

    def mean(self, z: Vector) -> Vector:
        return special.expit(z)

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        return 2 * np.arctanh(np.clip(mean, 1e-12 - 1, 1 - 1e-12))  # the log odds, kept finite

    def _secant(
        self, y: Vector, weights: Vector, z: Vector, raw_grad: Vector, last: NewtonModel
    ) -> tuple[Vector, PerOutput]:
        """The secant from the derivatives here to those that the last model predicted.

        Those were dual feasible, so they are a better guess at the optimal ones than the true
        derivatives are. In one dimension the next Newton step is then exact.
        """
        raw_hessian = last.raw_grad_at(z)
        return raw_hessian, pointwise.logistic_secant(y, weights, raw_grad, raw_hessian)


class Binomial(CompiledLoss):
    """y log(y / p) + (1 - y) log((1 - y) / (1 - p)), for a share y and p = 1 / (1 + exp(-z))"""

    _kernel = pointwise.BINOMIAL
    _largest_curvature = 0.25
    _self_concordant = True

    def value(self, y: Vector, z: Vector) -> Vector:
        surprise = -y * special.log_expit(z) - (1 - y) * special.log_expit(-z)
        return np.maximum(surprise - special.entr(y) - special.entr(1 - y), 0)

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return (1 - y) * special.expit(z) - y * special.expit(-z)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        entropy = special.entr(y) + special.entr(1 - y)
        return entropy - special.entr(y + u) - special.entr(1 - y - u)

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        return special.logit(np.clip(mean, 1e-12, 1 - 1e-12))

    def _check_targets(self, y: Vector) -> None:
        if len(outside := y[(y < 0) | (y > 1)]):
            raise ValueError(
                f"y must be a share from 0 to 1 for the binomial loss, but holds {outside[0]:g}: "
                "pass the successes over the trials as y, and the trials as sample_weight"
            )

    curvature = Logistic.curvature
    mean = Logistic.mean


class SquaredHinge(CompiledLoss):
    """max(0, 1 - y z)^2"""

    _kernel = pointwise.SQUARED_HINGE
    _largest_curvature = 2.0
    binary = _needs_exact_intercept = True

    def value(self, y: Vector, z: Vector) -> Vector:
        return np.maximum(1 - y * z, 0) ** 2

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return -2 * y * np.maximum(1 - y * z, 0)

    def curvature(self, y: Vector, z: Vector) -> Vector:
        return np.where(y * z < 1, 2.0, 0.0)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        return np.where(y * u > 0, np.inf, u * (u / 4 + y))

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        return mean

    def _secant(
        self, y: Vector, weights: Vector, z: Vector, raw_grad: Vector, last: NewtonModel
    ) -> tuple[Vector, PerOutput]:
        """The secant over a share of the last step's length, to either side.

        A model that is blind to a row just beyond the kink has every step cut short before it.
        """
        reach = 0.3 * last.distance_to(z, weights)
        raw_hessian = weights * (1 + (1 - y * z).clip(-reach, reach) / reach)
        return raw_hessian, raw_hessian.sum(axis=-1)


class Probit(CompiledLoss):
    """-log Phi(y z), where Phi is the standard normal distribution function"""

    _kernel = pointwise.PROBIT
    _largest_curvature = 1.0
    binary = _self_concordant = True

    def value(self, y: Vector, z: Vector) -> Vector:
        return -special.log_ndtr(y * z)

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return -y * _hazard(y * z)

    def curvature(self, y: Vector, z: Vector) -> Vector:
        hazard = _hazard(y * z)
        return hazard * _hazard_decay(y * z, hazard)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        # The supremum is at the margin m with hazard(m) = p. As log(hazard) is concave and falls,
        # Newton's method on it overshoots at most once, and then comes down to m. A bound on m
        # keeps the overshoot short.
        p = np.maximum(-y * u, 1e-300)
        log_p = np.log(p)
        bound = np.where(p > 1, 1 - p, np.sqrt(np.maximum(-2 * log_p, 0)))
        margin = bound
        for _ in range(50):
            log_hazard = _log_hazard(margin)
            step = (log_hazard - log_p) / _hazard_decay(margin, np.exp(log_hazard))
            margin = np.minimum(margin + step, bound)
            # The margin's error is now the step squared, and the supremum's its fourth power.
            if not (np.abs(step) > 1e-4 * (1 + np.abs(margin))).any():
                break
        return np.where(y * u > 0, np.inf, special.log_ndtr(margin) - p * margin)

    def mean(self, z: Vector) -> Vector:
        return special.ndtr(z)


def _hazard(margin: Vector) -> Vector:
    """phi(m) / Phi(m), without overflow for very negative m."""
    return np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))


def _hazard_decay(margin: Vector, hazard: Vector) -> Vector:
    """Minus the derivative of log(hazard). Far out the sum cancels, and its series takes over."""
    far = np.minimum(margin, -1e3)
    return np.where(margin < -1e3, (2 / far / far - 1) / far, hazard + margin)


def _log_hazard(margin: Vector) -> Vector:
    tail = -(margin**2 + np.log(2 * np.pi)) / 2  # Phi is 1 to rounding from m = 9 on
    return np.where(margin > 9, tail, np.log(_hazard(np.minimum(margin, 9))))


class LogLink(CompiledLoss):
    """A loss of targets that are not negative, whose mean is exp(z)."""

    _self_concordant = True

    def mean(self, z: Vector) -> Vector:
        return np.exp(z)

    def _best_constant(self, mean: PerOutput) -> PerOutput:
        return np.log(mean)

    def _check_targets(self, y: Vector) -> None:
        if y.min(initial=0) < 0:
            name = type(self).__name__
            raise ValueError(f"y must not be negative for the {name} loss, but holds {y.min()}")


class Poisson(LogLink):
    """exp(z) - y z + y log(y) - y: half the deviance, so that a perfect fit costs nothing"""

    _kernel = pointwise.POISSON

    def value(self, y: Vector, z: Vector) -> Vector:
        counts = np.where(y > 0, y, 1)
        excess = z - np.log(counts)
        near = counts * np.expm1(np.minimum(excess, 1))  # exp(z) - y, where that would cancel
        return np.where((y > 0) & (excess < 1), near, np.exp(z) - y) - y * excess

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return np.exp(z) - y

    def curvature(self, y: Vector, z: Vector) -> Vector:
        return np.maximum(np.exp(z), 1e-10 * y)  # a floor keeps Newton steps finite

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        # (y + u) log(y + u) - y log(y) - u, without the cancellation of large counts
        counts = np.where(y > 0, y, 1)
        entropy = special.xlog1py(y + u, u / counts) + u * np.log(counts)
        return np.where(y + u < 0, np.inf, np.where(y > 0, entropy, special.xlogy(u, u)) - u)


@dataclass(frozen=True)
class Tweedie(LogLink):
    """Half the Tweedie deviance, with a log link: for amounts that are positive, or often zero.

    Parameters
    ----------
    power : float
        The variance is taken to grow like the mean to this power, with ``1 < power <= 2``. Two is
        the Gamma distribution, which needs y above zero.
    """

    power: float

    def __post_init__(self) -> None:
        if not 1 < (power := checked_number("power", self.power)) <= 2:
            raise ValueError(
                f"power must be above 1 and at most 2, not {power:g}. "
                'For 1, use loss="poisson"; for 0, "squared".'
            )
        object.__setattr__(self, "power", power)

    @property
    def _kernel(self) -> pointwise.LossKernel:
        return pointwise.TWEEDIE.given(self.power)

    def value(self, y: Vector, z: Vector) -> Vector:
        up = 2 - self.power
        x = z - np.log(np.where(y > 0, y, 1))
        positive = y**up * x * (special.exprel(up * x) - special.exprel((1 - self.power) * x))
        return np.where(y > 0, positive, np.exp(up * z) / (up or 1))

    def derivative(self, y: Vector, z: Vector) -> Vector:
        return np.exp((2 - self.power) * z) - y * np.exp((1 - self.power) * z)

    def curvature(self, y: Vector, z: Vector) -> Vector:
        up = 2 - self.power
        return up * np.exp(up * z) + (1 - up) * y * np.exp((up - 1) * z)

    def conjugate(self, y: Vector, u: Vector) -> Vector:
        # The supremum is where the derivative is u. Only its bound in the kernel needs to be fast.
        z = np.zeros(np.shape(u))
        with np.errstate(over="ignore", invalid="ignore"):
            for step in 2.0 ** np.arange(9, -50, -1):  # bisection
                z += np.where(self.derivative(y, z) > u, -step, step)
            unbounded = u >= 1 if self.power == 2 else (y == 0) & (u < 0)
            return np.where(unbounded, np.inf, u * z - self.value(y, z))

    def _check_targets(self, y: Vector) -> None:
        super()._check_targets(y)
        if self.power == 2 and not y.all():
            raise ValueError("y must be above zero for Tweedie(2), the Gamma loss, but holds 0")


LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "probit": Probit(),
    "poisson": Poisson(),
    "squared_hinge": SquaredHinge(),
    "binomial": Binomial(),
}
# Their public module lets pickles outlive this one.
Huber.__module__ = Tweedie.__module__ = "spl1.losses"
