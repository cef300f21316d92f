"""Steps to the minimiser of the loss's quadratic model on the working set."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spl1._datafits.hessians import TargetsHessian
from spl1._hessians.base import Hessian
from spl1._kernels.runtime import routes
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.targets import ONE_TARGET
from spl1._problem.duality_gap import Certificate, certify
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import LossDual, Point
from spl1._runtime.typing import Columns, Conditions, PerOutput, Vector
from spl1.solvers._base import Run
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.copies import find_copies
from spl1.solvers._prox_newton.descent import Descent, dense_descent
from spl1.solvers._prox_newton.forcing import Aim, aim_of_step
from spl1.solvers._prox_newton.forecast import forecast
from spl1.solvers._prox_newton.inner import InnerSolver, InnerSolverStats
from spl1.solvers._prox_newton.model import QuadraticModel
from spl1.solvers._prox_newton.repair import model_gap, repairing_step, slackness


class Move(NamedTuple):
    """Where a step should go on the working set.

    Attributes
    ----------
    shifts : the intercepts' change, if that is known.
    repair : a further step, after which the model's dual point is a good one.
    """

    target: Vector
    shifts: PerOutput | None = None
    repair: Vector | None = None

    def proposal(self, problem: Problem, columns: Columns, new: Point, run: Run) -> LossDual | None:
        """The model's dual point, unless the new point's own will serve.

        On a path, the next alpha needs the gradient there anyway, so that is tried first.
        """
        if self.repair is None:
            return None
        if run.on_path and certify(problem, new).error <= run.tol:
            return None
        step = self.target - new.coefficients(columns) + self.repair
        moving = np.flatnonzero(step)
        return new.model_dual(run.workspace, columns[moving], step[moving])


class Newton:
    """One fit's steps. `counts` are its tallies for the history.

    `careful` steps start from no guess, and have a Hessian in float64 if they can afford one.
    """

    fewest_entering = None
    finished = False

    def __init__(self, problem: Problem, run: Run, counts: Counter[str], careful: bool) -> None:
        self.careful = careful
        self.problem = problem
        self.run = run
        self.counts = counts
        self.stats = run.workspace.get(InnerSolverStats) or run.workspace.keep(InnerSolverStats())
        self.previous: Certificate | None = None
        self.taken = tuning.STEPS_IN_FLOAT32 if careful else 0
        self.misses = 0
        self.aimed_at_gap = False

    def move(
        self, point: Point, working: KKTCheck, complete: bool, unfinished: Conditions, first: bool
    ) -> Move:
        """If the working set is not `complete`, violators are waiting, and a rough step will do."""
        problem, run = self.problem, self.run
        certificate = certify(problem, point)
        # A long step may have failed by its model's error, but a short one was not solved finely.
        if self.aimed_at_gap and self.previous and _settled(self.previous, certificate, run.tol):
            self.misses += 1
        aim = Aim(tuning.LOOSE_FORCING)
        if complete:
            aim = aim_of_step(problem, working, point.value, certificate, self.previous, run.tol)
        if not routes.taken("loose_forcing"):
            aim = aim._replace(forcing=tuning.TIGHTEST_FORCING)
        aim = aim._replace(gap=aim.gap * tuning.GAP_CUT**-self.misses)
        self.aimed_at_gap = False
        self.previous = certificate
        model = self._model(point, working, first)
        self.taken += 1
        if working.penalty.targets.separate:
            return Move(self._minimiser_of_each(model, aim))
        return self._minimiser(model, aim, self.stats)

    def _model(self, point: Point, working: KKTCheck, first: bool) -> QuadraticModel:
        problem, run = self.problem, self.run
        stride = run.trend.stride_to(problem.penalty.alpha, problem.smooth.quadratic)
        guess = None
        if first and stride and not self.careful:
            change = run.trend.last_change(point, working.columns)[0]
            guess = working.penalty.extrapolated(working.w, change, stride)
        slow = routes.taken("float64_hessian", self.taken >= tuning.STEPS_IN_FLOAT32)
        if slow and len(working.columns) <= tuning.MOST_IN_FLOAT64:
            self.counts["float64_hessians"] += 1
            return QuadraticModel(working, point.hessian(working.columns).dense(), guess=guess)
        has_dual = problem.smooth.has_model_duals
        if (
            has_dual
            and guess is not None
            and (model := forecast(point, working, guess, stride, run))
        ):
            self.counts["forecasts"] += 1
            return model
        hessian = point.fast_hessian(working.columns, run.workspace, fresh=False)
        return QuadraticModel(working, hessian, has_dual, guess)

    # Where unpenalised columns separate the rows, steps can overflow. The line search refuses them.
    @np.errstate(over="ignore", invalid="ignore")
    def _minimiser(self, model: QuadraticModel, aim: Aim, stats: InnerSolverStats) -> Move:
        entry_sizes = model.hessian.self_concordance
        # A ridge shares a coefficient among copies by itself, so there merging only saves epochs.
        quick = self.run.on_path and stats.epochs < tuning.FEWEST_EPOCHS_EXPECTED
        copies = None
        if routes.taken("merged_copies", not (quick and model.working.penalty.ridge)):
            copies = find_copies(model.working, model.hessian, self.problem.smooth)
        if copies:
            self.counts["merged_copies"] += len(copies.sets) - len(copies.kept)
            model = model.merged(copies)
            entry_sizes = None if entry_sizes is None else entry_sizes[copies.kept]
        working = model.working
        penalty, damping = _damped(working, entry_sizes)
        terms = model.hessian, penalty, working.gradient - damping * working.w, working.w
        if stats.favour_dense(model.hessian.products_to_densify()):
            descent = dense_descent(*terms, model.head_start)
        else:
            descent = Descent(*terms, head_start=model.head_start)
        if model.guess is not None:
            descent.move_if_better(model.guess)
        solver = InnerSolver(descent, self.run.expired, stats)
        # A rough minimiser shows whether the step is short enough to be the last.
        w = solver.run_to(tuning.LOOSEST_FORCING if self.run.on_path else tuning.ROUGH_FORCING)
        proposes = model.has_dual and self.problem.takes_proposals
        repair = None
        decrease = solver.descent.decrease + solver.to_come
        if decrease < aim.last_decrease and not _held_back(working, damping, w):
            self.aimed_at_gap = True
            solver.run_to(aim.last_forcing)
            repair = self._close_gap(solver, working, damping, aim, proposes)
        else:
            solver.run_to(float(aim.forcing))
        self.counts["sweeps"] += solver.spent
        self.counts["dense_hessians"] += solver.dense
        self.counts["face_newton_steps"] += solver.face_steps
        w = copies.shared(solver.descent.w) if copies else solver.descent.w
        # Unless it has been repaired, a quadratic loss's own dual point is the model's.
        if not proposes or repair is None or (self.problem.smooth.quadratic and not repair.any()):
            return Move(w)
        return Move(w, repair=copies.shared(repair) if copies else repair)

    def _close_gap(
        self, solver: InnerSolver, working: KKTCheck, damping: Vector, aim: Aim, repairs: bool
    ) -> Vector | None:
        """Go on until the model's gap meets the aim, and return the step that repairs its dual.

        That is zero if no repair is needed, and None if the aim cannot be met.
        On a path a repaired point takes a pass over X of its own, so a few epochs are tried first.
        """
        penalty = working.penalty
        if damping.any():  # it would leave the slopes short of their thresholds
            gradient = solver.descent.gradient + damping * working.w
            faint, damping = penalty.damped(tuning.MOST_HELD_BACK * damping)
            solver.change_model(faint, gradient - damping * working.w)
        pull = damping * working.w  # what damping takes off the model's gradient
        goal = most_slackness = float(aim.gap)
        earliest = solver.spent + (tuning.EPOCHS_BEFORE_REPAIR_ON_PATH if self.run.on_path else 0)
        while True:
            descent = solver.descent
            slopes = descent.sweeper.slopes + pull
            if model_gap(penalty, descent.w, slopes, aim.loss) <= goal:
                return np.zeros(len(slopes))
            ready = repairs and descent.by_coordinates and solver.spent >= earliest
            if ready and (slack := slackness(penalty, descent.w, slopes)) <= most_slackness:
                undamped = working._replace(gradient=descent.gradient + pull)
                step, passes = repairing_step(descent, undamped, aim.loss, goal, self.run.expired)
                self.counts["repair_passes"] += passes
                if step is not None:
                    return step
                most_slackness = slack / 2
            if not solver.improve(tuning.FINEST_FORCING):
                return None

    def _minimiser_of_each(self, model: QuadraticModel, aim: Aim) -> Vector:
        """The models of separate targets, one by one."""
        working, hessian = model.working, model.hessian
        penalty = working.penalty
        assert isinstance(penalty, SeparablePenalty)
        w = working.w.copy()
        for target, own in penalty.targets.owned().items():
            block = (
                hessian.of_target(target)
                if isinstance(hessian, TargetsHessian)
                else hessian.on(own)
            )
            own_penalty = penalty.on(own).owned_by(ONE_TARGET)
            part = KKTCheck(working.columns[own], w[own], working.gradient[own], own_penalty)
            alone = QuadraticModel(part, block)
            w[own] = self._minimiser(alone, aim.of_target(target), InnerSolverStats()).target
        return w


def minimise_model(
    hessian: Hessian,
    penalty: Penalty,
    gradient: Vector,
    start: Vector,
    *,
    forcing: float,
    interrupted: Callable[[], bool],
) -> Vector:
    """The model's minimiser, to within about `forcing` times the decrease achieved."""
    descent = Descent(hessian, penalty, gradient, start)
    return InnerSolver(descent, interrupted, InnerSolverStats()).run_to(forcing)


def _damped(working: KKTCheck, entry_sizes: Vector | None) -> tuple[Penalty, Vector]:
    """The penalty and the damping, for a model that has damping @ (w - start)**2 / 2 added.

    A rare column whose rows are all well fitted has almost no curvature, so the model would let it
    undo their fit for nothing. Damping in proportion to the subgradient keeps a coordinate's step
    from moving predictions by more than the trust radius, or than the coordinate does already. It
    vanishes at the optimum.
    """
    penalty = working.penalty
    if entry_sizes is None or not routes.taken("damping"):
        return penalty, np.zeros(len(working.w))
    radius = np.maximum(tuning.TRUST_RADIUS, entry_sizes * np.abs(working.w))
    damping = entry_sizes * np.abs(penalty.subgradient(working.w, working.gradient)) / radius
    return penalty.damped(damping)


def _settled(before: Certificate, after: Certificate, tol: float) -> bool:
    return before.objective - after.objective < tol * abs(after.objective)


def _held_back(working: KKTCheck, damping: Vector, w: Vector) -> bool:
    forces = working.penalty.dual_norm(damping * (w - working.w))
    return bool(forces.max(initial=0) > tuning.MOST_HELD_BACK * working.penalty.alpha)
