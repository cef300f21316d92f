"""The loss as a function of the intercepts alone, to second order."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from spl1._runtime.scalars import magnitude
from spl1._runtime.typing import PerOutput


class InterceptModel(Protocol):
    """Intercepts that do not interact have a `value`, `inner` product and `length` each."""

    @property
    def value(self) -> PerOutput:
        """The loss."""

    @property
    def slope(self) -> PerOutput:
        """Its derivative in each intercept."""

    @property
    def curvature(self) -> PerOutput:
        """Its second derivative in each intercept."""

    def newton_step(self, slope: PerOutput, radius: PerOutput = math.inf) -> PerOutput:
        """The step that cancels this slope to first order, cut to about the radius."""

    def inner(self, slope: PerOutput, step: PerOutput) -> PerOutput:
        """The loss's derivative along a step."""

    def length(self, step: PerOutput) -> PerOutput:
        """How far a step moves the predictions."""


class Sums(NamedTuple):
    """The `InterceptModel` of a separable loss: its weighted sum, and those of its derivatives."""

    value: PerOutput
    slope: PerOutput
    curvature: PerOutput

    def newton_step(self, slope: PerOutput, radius: PerOutput = math.inf) -> PerOutput:
        if not isinstance(slope, np.ndarray):
            return _newton_step(slope, float(self.curvature), float(radius))
        with np.errstate(all="ignore"):
            steps = -slope / self.curvature
        if ((self.curvature > 0) & (abs(steps) < radius)).all():
            return steps
        each = np.array(np.broadcast_arrays(slope, self.curvature, radius)).tolist()
        return np.array(list(map(_newton_step, *each)))

    def inner(self, slope: PerOutput, step: PerOutput) -> PerOutput:
        return slope * step

    def length(self, step: PerOutput) -> PerOutput:
        return magnitude(step)


def _newton_step(slope: float, curvature: float, radius: float) -> float:
    if curvature > 0 and abs(step := -slope / curvature) < radius:
        return step
    # The loss is flat here, or has overflowed, or the minimum is too far away to trust.
    return math.copysign(radius, -slope) if abs(slope) > 0 and radius < math.inf else 0.0
