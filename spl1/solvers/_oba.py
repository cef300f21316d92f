"""The orthant-based adaptive method: Algorithms 1 and 2 of

N. Keskar, J. Nocedal, F. Öztoprak and A. Wächter, A second-order method for convex l1-regularized
optimization with active set prediction (2016).

Each iteration predicts the signs of the solution, takes a Newton step on that orthant face, and
corrects the prediction until the step agrees with it. A proximal gradient step stands by.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from spl1._hessians.base import Hessian
from spl1._kernels.runtime.arrays import dot
from spl1._problem.duality_gap import certify
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, Vector
from spl1._validation import arguments as check
from spl1.solvers._base import FEATURES, HalvingTest, Run, Solver, Step
from spl1.solvers._lbfgs import SecantPairs
from spl1.solvers._orthant_model import OrthantModel, corrective_cycle, projected_search

FEWEST_RELEASED = 10
LIPSCHITZ_FACTOR = 4
MOST_LIPSCHITZ_TRIALS = 100
# hessian="auto" gives up the BFGS model once it takes this many steps to halve the error.
SLOWEST_HALVING = 15


@dataclass(frozen=True, kw_only=True)
class OBA(Solver):
    """The orthant-based adaptive method of Keskar, Nocedal, Öztoprak and Wächter (2016).

    It takes every loss and every kind of X, but neither bounds nor groups.

    Parameters
    ----------
    release_fraction : float
        The paper's eta: the share of all variables that may leave zero in the first iteration,
        though at least ten may. The number doubles after each iteration that needs no correction.
    cg_tol : float
        Conjugate gradients stop when the largest residual is this share of the largest
        subgradient, each measured against the square root of its variable's curvature.
    damping : float
        The share of the Hessian's diagonal that is added to it, in case it is singular. More is
        added for a few iterations whenever a step has had to be shortened.
    safeguard_cutoff : float
        The paper's epsilon. The search from the trial point back to the ISTA point takes the
        latter once this share of the way is left.
    hessian : {"exact", "lbfgs", "auto"}
        The limited-memory BFGS model needs no Hessian-vector products. "auto" uses it for as long
        as it converges quickly, and then the Hessian. That suits a Hessian whose products cost as
        much as gradients and whose diagonal is not known.
    memory : int
        The steps that the BFGS model remembers.

    Notes
    -----
    Each record of the history counts the variables `released` in its iteration and, in all so
    far, the `corrections` (repeated subspace solves), Hessian-vector `products`, `backtracks` of
    the projected search, and `safeguards` (trial points that were refused).
    """

    release_fraction: float = 0.01
    cg_tol: float = 0.1
    damping: float = 1e-8
    safeguard_cutoff: float = 1e-4
    hessian: Literal["exact", "lbfgs", "auto"] = "exact"
    memory: int = 20

    _name = "oba"
    _takes = FEATURES - {"bounds", "groups"}
    _max_iter = 10_000
    _patience = 20

    def __post_init__(self) -> None:
        for name in ("release_fraction", "cg_tol", "safeguard_cutoff"):
            check.checked_positive(name, getattr(self, name), 1)
        check.checked_number("damping", self.damping)
        check.checked_count("memory", self.memory, 1)
        check.checked_choice("hessian", self.hessian, ("exact", "lbfgs", "auto"))

    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        """Algorithm 2. The numbers are the lines of Algorithm 1, which it begins with."""
        quota = max(FEWEST_RELEASED, int(self.release_fraction * problem.smooth.size))  # tau
        hessians = Hessians(self, problem, start, run)
        safeguard = Safeguard(self.safeguard_cutoff)
        point = start
        damping = self.damping
        cautious = False
        counts: Counter[str] = Counter()
        while True:
            kkt = problem.kkt_check(point)  # 3
            face, released, unsure = select(kkt, quota)  # 4 to 7
            hessian = hessians.at(point, kkt.columns[face])  # 8
            model = OrthantModel(kkt, face, hessian, damping, cautious)
            if not model.subgradient.any():
                return
            direction, corrections = corrective_cycle(model, self.cg_tol, run)  # 9 to 15
            if not corrections:  # 16 to 18
                quota = min(2 * quota, problem.smooth.size)
            trial = kkt.w.copy()
            trial[face], backtracks = projected_search(model, direction)  # 19 to 23

            safeguard.lipschitz = safeguard.lipschitz or model.steepest_curvature()
            slack = ista_slack(problem, len(face), released, unsure)
            moved = safeguard.next_point(point, kkt, trial, slack)  # the rest of Algorithm 2
            if moved is None:
                return
            point = moved

            cautious |= safeguard.overshoot > 0
            halvings = backtracks + safeguard.overshoot
            damping = max(model.next_damping(direction, halvings), self.damping)
            hessians.last_products = model.products
            counts.update(corrections=corrections, products=model.products, backtracks=backtracks)
            yield Step(point, {**counts, "safeguards": safeguard.refusals, "released": released})


def select(kkt: KKTCheck, quota: int) -> tuple[Columns, int, int]:
    """The variables that may move, as places in the KKT check, and the sizes of U_F and of U.

    They are the free ones, which are not at a kink of the penalty, and the released ones, U_F.
    Those are the `quota` with the largest subgradients among U, the zeros that would move.
    """
    free = kkt.penalty.face(kkt.w).free
    urge = np.abs(kkt.penalty.subgradient(kkt.w, kkt.gradient))
    urge[free] = 0
    released = unsure = np.flatnonzero(urge)
    if len(unsure) > quota:
        released = unsure[np.argpartition(urge[unsure], -quota)[-quota:]]
    return np.sort(np.concatenate([free, released])), len(released), len(unsure)


class Hessians:
    """The matrix of each iteration's model: the BFGS model or the Hessian, as `OBA.hessian` says.

    Attributes
    ----------
    last_products : those of the last model. The Hessian is written out if that costs fewer.
    """

    def __init__(self, settings: OBA, problem: Problem, start: Point, run: Run) -> None:
        self.problem = problem
        self.workspace = run.workspace
        self.halving = HalvingTest(SLOWEST_HALVING) if settings.hessian == "auto" else None
        self.pairs = None
        if settings.hessian != "exact":
            self.pairs = SecantPairs(problem, start, settings.memory)
        self.last_products = 0

    def at(self, point: Point, columns: Columns) -> Hessian:
        """The block on these columns, at each iterate in turn."""
        if self.pairs and self.halving and self.halving.fails(certify(self.problem, point).error):
            self.pairs = None
        if self.pairs:
            if point is not self.pairs.point:
                self.pairs.advance(point)
            return self.pairs.hessian(columns)
        hessian = point.fast_hessian(columns, self.workspace)
        return hessian.dense() if hessian.products_to_densify() < self.last_products else hessian


class Visit(NamedTuple):
    """Values for a KKT check's columns, their point, and the objective's rise on the way there."""

    w: Vector
    point: Point
    change: float


def visit(point: Point, kkt: KKTCheck, w: Vector) -> Visit:
    moved = point.moved(kkt.columns, w)
    return Visit(w, moved, total(moved.change + kkt.penalty.change(kkt.w, w)))


@dataclass
class Safeguard:
    """Algorithm 2: every step must gain what an ISTA step is sure to gain.

    Attributes
    ----------
    lipschitz : the estimate of L. It is put to the test only when a trial point falls short.
    overshoot : how often the last trial point's step was halved, if it had gone uphill.
    """

    cutoff: float
    lipschitz: float = 0.0
    refusals: int = 0
    overshoot: int = 0

    def next_point(
        self, point: Point, kkt: KKTCheck, trial: Vector, slack: float = 1.0
    ) -> Point | None:
        """Lines 5 to 14: the trial point, or the nearest towards ISTA's that gains enough.

        The trial point itself is judged with `slack` times L, which is a Lipschitz constant too.
        """
        self.overshoot = 0
        self.lipschitz = self.lipschitz or 1.0
        first = visit(point, kkt, trial)

        def trial_passes() -> bool:
            return first.change <= ista_step(kkt, slack * self.lipschitz)[1]

        if trial_passes():  # 8, for the whole step
            return first.point
        found = self._verified_ista_step(point, kkt, trial_passes)  # 5 and 7
        if found is None:
            return first.point if trial_passes() else None
        ista, gamma = found
        self.refusals += 1
        uphill = not first.change < 0
        if uphill:  # the model is of no use here, so let the ISTA steps grow
            self.lipschitz /= LIPSCHITZ_FACTOR

        direction = trial - ista.w  # 6
        for halvings in range(1, 1 + int(-math.log2(self.cutoff))):  # 8 to 13
            if uphill:
                self.overshoot = halvings
            candidate = visit(point, kkt, ista.w + direction / 2**halvings)
            if candidate.change <= gamma:
                return candidate.point  # 14
        return None if np.array_equal(ista.w, kkt.w) else ista.point  # 11

    def _verified_ista_step(
        self, point: Point, kkt: KKTCheck, trial_passes: Callable[[], bool]
    ) -> tuple[Visit, float] | None:
        """Raise L until the ISTA point meets its own Gamma, and return those two.

        None if no L will do, or if the trial point passes on the way.
        """
        for _ in range(MOST_LIPSCHITZ_TRIALS):
            w, gamma = ista_step(kkt, self.lipschitz)
            ista = visit(point, kkt, w)
            if ista.change <= gamma:
                return ista, gamma
            self.lipschitz *= LIPSCHITZ_FACTOR
            if trial_passes():
                break
        return None


def ista_step(kkt: KKTCheck, lipschitz: float) -> tuple[Vector, float]:
    """The ISTA point, and Gamma of (14) less the objective here."""
    ista = kkt.penalty.prox(kkt.w, kkt.gradient, lipschitz)
    step = ista - kkt.w
    smooth = dot(step, kkt.gradient + lipschitz / 2 * step)
    return ista, smooth + total(kkt.penalty.change(kkt.w, ista))


def ista_slack(problem: Problem, moving: int, released: int, unsure: int) -> float:
    """The multiple of L with which to judge a trial point that moved so many variables.

    ISTA releases all the unsure variables, and may win by that alone. This is welcome unless its
    point has more nonzeros than X has rows: that face is singular, and takes hundreds of
    iterations to leave. The trial point is then asked only for its own variables' share of the
    gain. So is that of a caller's function, whose rank is not known.
    """
    regular = moving - released + unsure <= problem.smooth.n_rows
    return 1.0 if regular or not released else unsure / released
