"""Follow several alphas of a path on fixed columns, with no certificate in between.

Where the columns are few or short, the checks around each step take far longer than the step. So
these methods only guess the solutions, in float32, and their callers certify the guesses together.
"""

from collections.abc import Sequence

import numpy as np

from spl1._datafits.separable import SeparableDatafit
from spl1._kernels.descent.coordinate_newton import PathFollower
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.glm import GLMPoint
from spl1._problem.smooth import Point
from spl1._runtime.typing import Columns, Vector
from spl1.solvers._base import Guesses, Run
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.descent import Descent
from spl1.solvers._prox_newton.inner import InnerSolver, InnerSolverStats
from spl1.solvers._prox_newton.repair import model_gap


def follow_path(
    start: Point, penalty: Penalty, columns: Columns, alphas: Sequence[float], run: Run
) -> Guesses | None:
    """Guesses on these columns for as many of the first alphas as converge quickly.

    There are none where float32 is too coarse for `tol`, or where the kernel does not apply: it
    takes one output of the squared or logistic loss, and needs a penalty on every column.
    """
    if not isinstance(start, GLMPoint) or run.tol < tuning.FINEST_IN_FLOAT32 or min(alphas) <= 0:
        return None
    datafit = start.objective.datafit
    if not isinstance(datafit, SeparableDatafit) or datafit.outputs or len(penalty.unpenalised):
        return None
    if not datafit.has_coordinate_newton or run.expired():
        return None
    penalty = penalty.on(columns)
    grid = np.array(alphas)
    ahead = run.trend.strides(alphas, datafit.quadratic)
    if not len(start.support):
        # From alpha_max up the solution is zero. Doubling those alphas keeps it so, where float32
        # rounding could have let a column in.
        top = penalty.dual_norm(start.gradient(columns)).max(initial=0)
        grid[grid * penalty.l1_ratio >= top * (1 - 1e-12)] *= 2
    if isinstance(penalty, SeparablePenalty):
        return _follow_loss(start, penalty, columns, grid, ahead, run)
    return _follow_model(start, penalty, columns, grid, ahead, run) if datafit.quadratic else None


def _follow_loss(
    start: GLMPoint,
    penalty: SeparablePenalty,
    columns: Columns,
    alphas: Vector,
    ahead: Vector,
    run: Run,
) -> Guesses:
    """By compiled coordinate descent on the loss itself, until an alpha takes too many epochs."""
    kernel = start.objective.datafit.coordinate_newton(start.state, columns, run.workspace)
    kernel.shrink_below = tuning.SHRINK_BELOW
    w = start.coefficients(columns)
    kernel.begin(penalty.at(1.0).kernel, w, *run.trend.last_change(start, columns))
    goals = tuning.DECREASE_PER_GAP * run.tol, tuning.FOLLOWED_GAP_SHARE * run.tol
    follower = PathFollower(kernel, *goals, tuning.MOST_EPOCHS_FOLLOWED)
    coefs, shifts, epochs = follower.follow(alphas, ahead, float(start.value))
    return Guesses(coefs, start.intercept + shifts, epochs.tolist())


def _follow_model(
    start: Point, penalty: Penalty, columns: Columns, alphas: Vector, ahead: Vector, run: Run
) -> Guesses:
    """By minimising the quadratic model at the start, which is the loss, under each penalty."""
    hessian = start.fast_hessian(columns, run.workspace, fresh=False)
    w = start.coefficients(columns)
    change = run.trend.last_change(start, columns)[0]
    gradient = start.gradient(columns)
    loss = start.value
    stats = InnerSolverStats()
    sweeper = None
    coefs = []
    epochs: list[float] = []
    for alpha, stride in zip(alphas.tolist(), ahead.tolist(), strict=True):
        here = penalty.at(alpha)
        descent = Descent(hessian, here, gradient, w, sweeper)
        if stride:
            descent.move_if_better(here.extrapolated(w, change, stride))
        goal = tuning.GAP_SHARE * run.tol * (loss + here.value(w))
        solver = InnerSolver(descent, run.expired, stats)
        while solver.improve(tuning.FINEST_FORCING):
            descent = solver.descent
            if model_gap(here, descent.w, descent.sweeper.slopes, loss) <= goal:
                break
        loss -= descent.decrease + here.change(w, descent.w)
        hessian = descent.hessian
        sweeper = descent.sweeper
        gradient = descent.model_gradient()
        change = descent.w - w
        w = descent.w
        coefs.append(w)
        epochs.append(solver.spent)
    return Guesses(np.array(coefs), None, epochs)
