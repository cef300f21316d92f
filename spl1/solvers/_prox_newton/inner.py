"""Minimise a quadratic model plus the penalty: the inner problem of proximal Newton methods.

    gradient @ d + d @ H @ d / 2 + penalty(start + d) - penalty(start)

Epochs of a first-order method do the work while they converge quickly. Each costlier tool (the
dense Hessian, Newton steps on the current face) is brought in once the epochs have cost as much as
it does. So the total is never far above that of the best choice made with hindsight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spl1._hessians.base import DenseHessian
from spl1._kernels.descent.dense_descent import ActiveSet, GramDescent
from spl1._kernels.runtime import routes
from spl1._penalties.base import Penalty
from spl1._problem.newton_step import newton_direction
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import Columns, Vector
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.descent import Descent, dense_descent, gain_to_come


@dataclass
class InnerSolverStats:
    """How the last model went, which saves finding out again on a similar one.

    Attributes
    ----------
    epochs : about how many it would have taken without the costlier tools.
    rate : what its second epoch gained, over its first.
    """

    epochs: float = 0.0
    rate: float = 0.5

    def favour_dense(self, cost: float) -> bool:
        """Whether a model should start with its Hessian written out, at this cost in epochs."""
        return _worth_densifying(cost, max(self.epochs, tuning.FEWEST_EPOCHS_EXPECTED))


def _worth_densifying(cost: float, budget: float) -> bool:
    return cost < np.inf and routes.taken("dense_hessian", cost <= budget)


class InnerSolver:
    """Improves a descent for as long as it is asked to.

    Attributes
    ----------
    descent : the one given, or one that has taken over from it on the dense Hessian.
    spent : the work so far, in epochs.
    face_steps : how often Newton steps on the face have been tried.
    to_come : an estimate of the decrease that is left.
    """

    def __init__(
        self, descent: Descent, interrupted: Callable[[], bool], stats: InnerSolverStats
    ) -> None:
        self.descent = descent
        self.interrupted = interrupted
        self.stats = stats
        self.expected = stats.epochs
        self.spent = 0
        self.face_steps = 0
        self.last_gain = 0.0
        self.to_come = np.inf
        self.dense_cost: float | None = None
        self.active_set: ActiveSet | None = None
        self.newton_cost = self._newton_cost()
        self.will_be_slow = self.dense and self.expected > self.newton_cost
        self.until_newton = 1 if self.will_be_slow else self.newton_cost

    @property
    def dense(self) -> bool:
        return isinstance(self.descent.hessian, DenseHessian)

    def _newton_cost(self) -> float:
        if not self.dense:  # with momentum, sweeps converge nearly as fast as conjugate gradients
            return tuning.EPOCHS_PER_CG_SOLVE * (2 if self.descent.by_coordinates else 1)
        return 2 + self.descent.hessian.size / tuning.COLUMNS_PER_EPOCH_FACTORISED

    def run_to(self, forcing: float) -> Vector:
        """The minimiser, to within about `forcing` times the decrease achieved."""
        while self.improve(forcing):
            pass
        return self.descent.w

    def change_model(self, penalty: Penalty, gradient: Vector) -> None:
        """Go on from the same w, for the same Hessian and start."""
        self.descent.change_model(penalty, gradient)
        self.active_set = None
        self.to_come = np.inf

    def improve(self, forcing: float) -> bool:
        """Run an epoch, unless the model is that well minimised, or a limit has been reached."""
        if self.spent and not self.to_come > forcing * self.descent.decrease:
            return False
        if self.spent >= tuning.MOST_EPOCHS or (self.spent and self.interrupted()):
            return False
        if self.spent >= tuning.FEWEST_EPOCHS_EXPECTED and not self.dense:
            self._densify_if_paid_for()
        gain = self.descent.epoch()
        self.spent += 1
        self.until_newton -= 1
        rate = self._convergence_rate(gain)
        self.last_gain = gain
        if routes.taken("face_newton", self.until_newton <= 0):
            self.face_steps += 1
            gain = self._newton_steps()
            rate = 0.5
        self.to_come = gain_to_come(gain, rate)
        # The costlier tools hide how slow epochs would have been, so that is forgotten slowly.
        remembered = tuning.MEMORY * self.expected if self.dense else 0
        self.stats.epochs = max(self.spent, remembered)
        return True

    def _densify_if_paid_for(self) -> None:
        old = self.descent
        self.dense_cost = self.dense_cost or old.hessian.products_to_densify()
        if _worth_densifying(self.dense_cost, self.spent):
            model = old.hessian, old.penalty, old.gradient, old.start
            self.descent = dense_descent(*model, old.head_start)
            self.descent.move_if_better(old.w)
            self.newton_cost = self._newton_cost()
            self.until_newton = self.newton_cost - self.spent

    def _convergence_rate(self, gain: float) -> float:
        """The ratio of successive gains. The last model's is trusted once, then measured again."""
        rate = min(gain / self.last_gain, 0.99) if self.last_gain > 0 else 0.5
        if self.spent == 1:
            rate = self.stats.rate
            self.stats.rate = 0.5
        elif self.spent == 2:
            self.stats.rate = min(max(rate, 0.01), 0.5)
        return rate

    def _newton_steps(self) -> float:
        """Go towards the minimiser on w's face, and return the gain with the last epoch's."""
        descent = self.descent
        before = descent.decrease
        if isinstance(descent.sweeper, GramDescent):
            self._descend_by_active_set()
            self.until_newton = 1  # the factor is now kept, so more steps are cheap
        else:
            self._descend_by_projection()
            paid = descent.decrease - before > self.newton_cost * self.last_gain
            self.newton_cost *= 1 if paid else 2
            self.until_newton = 3 if paid else self.newton_cost
        gain = self.last_gain + descent.decrease - before
        self.last_gain = 0.0
        return gain

    def _descend_by_active_set(self) -> None:
        descent = self.descent
        assert isinstance(descent.hessian, DenseHessian)
        if self.active_set is None:
            self.active_set = ActiveSet(descent.hessian.matrix, descent.penalty.kernel)
            if not self.will_be_slow:  # or the expectation would only confirm itself
                self.expected = max(self.expected, tuning.EPOCHS_PER_CG_SOLVE + self.newton_cost)
        model = descent.gradient, descent.w, descent.residual
        with serial_blas():
            descent.decrease += self.active_set.descend(*model, self.interrupted)
        descent.drop_momentum()
        descent.sweeper.slopes = descent.model_gradient()

    def _descend_by_projection(self) -> None:
        """Take a Newton step, bent along the face's edges. On a small dense Hessian, take several.

        On a singular face the step ends almost at once, at an edge. Epochs would undo it, so such
        steps follow one another down to a face that is regular.
        """
        descent = self.descent
        size = descent.hessian.size
        budget = min(2 * max(self.spent, self.expected), tuning.MOST_PRODUCTS)
        self.spent += tuning.EPOCHS_PER_CG_SOLVE
        most_steps = 1 + size if self.dense and size < tuning.SMALL_DENSE else 1
        for _ in range(most_steps):
            face = descent.penalty.face(descent.w)
            direction = self._direction(face.free, budget)
            to_edge = min(face.max_feasible_step(direction), 1.0)
            # Bending along the edges may gain more than stopping at the first. That always gains,
            # unless the penalty is curved along the face.
            steps = [step for step in (1.0, 0.3, 0.03) if step > to_edge]
            steps += [share * to_edge for share in (1.0, 0.9, 0.3, 0.03)]
            taken = (t for t in steps if descent.move_if_better(face.projected_step(direction, t)))
            if not 0 < min(next(taken, 0), to_edge) < 1 or self.interrupted():
                break

    def _direction(self, free: Columns, budget: float) -> Vector:
        """Newton's, for `budget` products at most: by factorising, or by conjugate gradients."""
        descent = self.descent
        hessian = descent.hessian.on(free)
        if _worth_densifying(hessian.products_to_densify(), budget):
            hessian = hessian.dense()
        penalty = descent.penalty.on(free)
        direction = np.zeros(len(descent.w))
        direction[free] = newton_direction(
            penalty.face(descent.w[free]),
            hessian,
            descent.model_gradient()[free],
            tolerance=tuning.CG_TOLERANCE,
            max_steps=int(budget),
            interrupted=self.interrupted,
            penalty=penalty,
        )
        return direction
