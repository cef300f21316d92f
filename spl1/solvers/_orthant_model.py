"""OBA's work on one orthant face: lines 9 to 23 of Algorithm 1 of Keskar et al. (2016)."""

import math
from bisect import bisect_left

import numpy as np

from spl1._hessians.base import Hessian
from spl1._hessians.linalg import conjugate_gradients
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.newton_step import MOST_FORFEITED
from spl1._problem.problem import KKTCheck
from spl1._runtime.typing import Columns, Vector
from spl1.solvers._base import Run
from spl1.solvers._prox_newton.tuning import TRUST_RADIUS

MOST_CG_STEPS = 1000
DAMPING_DECAY = 5


class OrthantModel:
    """The quadratic model of the objective on the variables that may move.

    A rare column whose rows are all well fitted has almost no curvature, so its step is vast, and
    no multiple of the diagonal can restrain it. A `cautious` model damps each column in proportion
    to its subgradient too, which bounds its step and vanishes at the optimum.

    Attributes
    ----------
    signs : the predicted orthant, zeta.
    l1 : each variable's strength of the L1 penalty.
    kinked : the variables that it confines: those with an L1 penalty.
    products : how many have been taken with the Hessian.
    """

    def __init__(
        self, kkt: KKTCheck, face: Columns, hessian: Hessian, damping: float, cautious: bool = False
    ) -> None:
        penalty = kkt.penalty.on(face)
        assert isinstance(penalty, SeparablePenalty)
        self.w = kkt.w[face]
        self.hessian = hessian
        self.damping = damping
        self.products = 0
        self.subgradient = penalty.subgradient(self.w, kkt.gradient[face])
        self.signs = np.where(self.w != 0, np.sign(self.w), np.where(self.subgradient > 0, -1, 1))
        orthant = penalty.face(self.signs)
        self.l1 = penalty.l1 * (np.ones(len(face)) if penalty.weights is None else penalty.weights)
        self.kinked = self.l1 > 0
        diagonal = hessian.diagonal
        if diagonal is None:
            diagonal = np.full(len(face), self._curvature_along(self.subgradient))
        self.shift = orthant.curvature + damping * diagonal
        if cautious and (sizes := hessian.self_concordance) is not None:
            radius = np.maximum(TRUST_RADIUS, sizes * np.abs(self.w))
            self.shift = self.shift + sizes * np.abs(self.subgradient) / radius
        self.diagonal = diagonal + self.shift

    def matvec(self, vector: Vector) -> Vector:
        self.products += 1
        return self.hessian.matvec(vector) + self.shift * vector

    def change(self, step: Vector) -> float:
        """The model's rise over a step that stays in the orthant."""
        return dot(step, self.subgradient + self.matvec(step) / 2)

    def next_damping(self, direction: Vector, halvings: int) -> float:
        """Less after a whole step. Else, what would have made the direction as short as needed.

        Let D be the diagonal. The direction d solves H d = -g, so its curvature relative to D is
        k = d'Hd / d'Dd = -g'd / d'Dd. A step that is too long is dominated by the flattest
        eigenvectors of inv(D) H, whose eigenvalues are therefore about k. Adding c D to H scales
        the step along them by k / (k + c), so c = k / t shortens it to about the share t that was
        taken, and leaves the steeper directions as they were. Beyond c = 1 it would shorten all.

        After a whole step the damping falls at least fivefold, and by its own share of k if that
        is less. So it falls quadratically where it is not felt, as Newton's error does.
        """
        squared_length = dot(direction, self.diagonal * direction)
        flatness = -dot(direction, self.subgradient) / (squared_length or math.inf)
        if not flatness > 0:
            return self.damping / DAMPING_DECAY
        if not halvings:
            return self.damping * min(1 / DAMPING_DECAY, self.damping / flatness)
        return flatness / max(0.5**halvings, flatness)

    def steepest_curvature(self) -> float:
        """A lower bound on the gradient's Lipschitz constant, from which to search for it."""
        return max(self._curvature_along(self.subgradient), self.diagonal.max())

    def _curvature_along(self, vector: Vector) -> float:
        self.products += 1
        vector = vector / (np.abs(vector).max(initial=0) or 1)  # so that no product overflows
        return max(dot(vector, self.hessian.matvec(vector)), 0) / (dot(vector, vector) or 1)

    def minimiser(self, moving: Vector, guess: Vector, tol: float, run: Run) -> Vector:
        """Problem (10): the Newton step of the `moving` variables, by conjugate gradients.

        Where columns are dependent, as the rare words of one document are, (10) may have no
        minimum. The residual then never falls, and the iterates run off along a direction that
        only trades the penalty of one variable for another's. It is bound to leave the orthant,
        so the solve also ends when the step has `left_orthant`.
        """
        units = np.divide(moving, np.sqrt(self.diagonal), 0 * moving, where=self.diagonal > 0)
        residual = -moving * self.subgradient
        enough = tol * np.abs(units * residual).max()
        if guess.any():  # start from its best multiple
            product = moving * self.matvec(guess)
            curvature = dot(guess, product)
            length = max(dot(guess, residual), 0) / curvature if curvature > 0 else 0
            guess = length * guess
            residual = residual - length * product

        def finished(step: Vector, residual: Vector) -> bool:
            solved = np.abs(units * residual).max() <= enough
            return solved or self.left_orthant(guess + step, residual) or run.expired()

        if guess.any() and np.abs(units * residual).max() <= enough:
            return guess
        step, _ = conjugate_gradients(
            lambda v: moving * self.matvec(v), residual, self.diagonal, finished, MOST_CG_STEPS
        )
        return guess + step

    def left_orthant(self, step: Vector, residual: Vector) -> bool:
        """Whether the smooth model (3) is far below (2) at a step with this residual of (10)."""
        gain = dot(step, residual - self.subgradient) / 2
        beyond = np.maximum(-self.signs * (self.w + step), 0)
        return 2 * dot(self.l1, beyond) > MOST_FORFEITED * gain


def corrective_cycle(model: OrthantModel, tol: float, run: Run) -> tuple[Vector, int]:
    """A Newton step that takes every released variable the predicted way, or leaves it at zero.

    Also returns how many times the step had to be computed again.
    """
    moving = np.ones(len(model.w))
    direction = np.zeros(len(model.w))
    corrections = 0
    released = model.kinked & (model.w == 0)
    while True:
        direction = model.minimiser(moving, direction, tol, run)
        wrong = released & (model.signs * direction <= 0)
        if not wrong.any():
            return direction, corrections
        moving[wrong] = 0
        direction[wrong] = 0
        released[wrong] = False
        corrections += 1


def projected_search(model: OrthantModel, direction: Vector) -> tuple[Vector, int]:
    """Halve the step until its projection on the orthant lowers the model. Count the halvings.

    The shortest step tried is the one at which a variable first reaches zero: up to there the
    model is the one that the direction minimises. The halvings are found by bisection.
    """
    leaving = model.kinked & (model.signs * (model.w + direction) < 0)
    reach = np.divide(-model.w, direction, np.full(len(direction), np.inf), where=leaving)
    shortest = reach.min(initial=1)

    def projected(halvings: int) -> Vector:
        step = max(0.5**halvings, shortest)
        return np.where(step >= reach, 0, model.w + step * direction)

    def lowers_model(halvings: int) -> bool:
        return model.change(projected(halvings) - model.w) <= 0

    most = 1 - math.frexp(shortest)[1]  # the halvings that reach the shortest step
    if not most or lowers_model(0):
        return projected(0), 0
    halvings = bisect_left(range(most), True, lo=1, key=lowers_model)
    return projected(halvings), halvings
