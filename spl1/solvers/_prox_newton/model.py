"""What a proximal Newton step minimises."""

from typing import NamedTuple, Self

from spl1._hessians.base import Hessian
from spl1._problem.problem import KKTCheck
from spl1._runtime.typing import Vector
from spl1.solvers._prox_newton.copies import Copies
from spl1.solvers._prox_newton.descent import NO_HEAD_START, HeadStart


class QuadraticModel(NamedTuple):
    """The loss's model around `working.w`, with the penalty.

    Attributes
    ----------
    has_dual : whether the workspace keeps the rows' derivatives for a `Point.model_dual`.
    guess : a point to descend from, if it is better than w.
    """

    working: KKTCheck
    hessian: Hessian
    has_dual: bool = False
    guess: Vector | None = None
    head_start: HeadStart = NO_HEAD_START

    def merged(self, copies: Copies) -> Self:
        """The model of their sums."""
        return self._replace(
            working=copies.merged(self.working),
            hessian=self.hessian.on(copies.kept),
            guess=None if self.guess is None else copies.summed(self.guess),
        )
