"""Primal-dual Newton conjugate gradients: Algorithm pdNCG of

K. Fountoulakis and J. Gondzio, A second-order method for strongly convex l1-regularization
problems (2016).

Each |x| gives way to the pseudo-Huber function sqrt(mu^2 + x^2) - mu. Newton's method is applied
not to the smoothed gradient, which turns sharply near zero, but to the nearly linear system

    tau y + gradient(x) = 0,    y sqrt(mu^2 + x^2) = x,    |y| <= 1.

A *stage* solves it roughly for one mu. The driver is shown each x rounded to exact zeros.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spl1._hessians.base import Hessian
from spl1._hessians.linalg import conjugate_gradients
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import lookup
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime.typing import EPSILON, Columns, Vector
from spl1._validation import arguments as check
from spl1.solvers._base import FEATURES, Run, Solver, Step
from spl1.solvers._prox_newton.working_set import working_set

# A stage ends when the squared local norm of the step is this share of the smoothing error.
CENTRED = 0.1
# That test asks for an error of about sqrt(mu), so it cannot be met below this.
SMALLEST_MU = EPSILON**2
LONGEST_STAGE = 20
# The first mu is at least this share of the longest coordinate step from the start.
FIRST_SMOOTHING = 0.1
MOST_CG_STEPS = 1000
SHORTEST_STEP = 1e-30
# A smaller share of the largest curvature may be the rounding error of a constant column.
FLATTEST = 1e-24


@dataclass(frozen=True, kw_only=True)
class PDNCG(Solver):
    """The primal-dual Newton-CG method of Fountoulakis and Gondzio (2016).

    It takes every loss and every kind of X, but neither bounds nor groups.

    Parameters
    ----------
    mu : float
        The first smoothing parameter. For each coefficient, its unit is the distance over which
        the loss's slope changes by the strength of the L1 penalty. A warm start gets less.
        Unless mu is fixed, a start whose slopes are over ten times that strength gets more.
    mu_factor : float
        What mu is multiplied by whenever the smoothed problem is solved and the gap is still too
        large. One keeps it fixed, as the paper does, which limits the accuracy to about mu.
    forcing : float or "adaptive"
        The paper's eta: conjugate gradients stop when the residual has shrunk by this factor.
        "adaptive" is its rule (23), the smaller of 1/2 and the gradient's relative size.
    sufficient_decrease : float
        The paper's c2, below 1/2: the share of the step's squared local norm that it must gain.
    backtracking : float
        The paper's c3, at most 0.99: what a refused step is multiplied by.
    precondition : bool
        Whether conjugate gradients are preconditioned by the system's diagonal.
    working_set : bool
        Whether each stage moves only the nonzero coefficients and those nearest to joining them.
        The paper moves all.

    Notes
    -----
    An iteration is one Newton step, and the gap is computed for the last at each mu. Each record
    of the history has its `mu`, the `columns` that moved and, in all so far, the `products` of
    conjugate gradients and the `backtracks` of the line search.
    """

    mu: float = 1.0
    mu_factor: float = 0.1
    forcing: float | Literal["adaptive"] = 0.1
    sufficient_decrease: float = 1e-3
    backtracking: float = 0.5
    precondition: bool = True
    working_set: bool = True

    _name = "pdncg"
    _takes = FEATURES - {"bounds", "groups"}
    _patience = 2 * LONGEST_STAGE  # only the smoothed objective is sure to fall

    def __post_init__(self) -> None:
        check.checked_number("mu", self.mu, SMALLEST_MU, 1 / SMALLEST_MU)
        check.checked_positive("mu_factor", self.mu_factor, 1)
        if isinstance(self.forcing, str):
            if self.forcing != "adaptive":
                raise ValueError(f"forcing must be a number or 'adaptive', not {self.forcing!r}")
        elif check.checked_number("forcing", self.forcing, 0, 1) == 1:
            raise ValueError("forcing must be below one")
        if check.checked_positive("sufficient_decrease", self.sufficient_decrease, 0.5) == 0.5:
            raise ValueError("sufficient_decrease must be below 1/2")
        check.checked_positive("backtracking", self.backtracking, 0.99)
        check.checked_flag("precondition", self.precondition)
        check.checked_flag("working_set", self.working_set)

    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        """Algorithm pdNCG, once for each mu."""
        stage: Stage | None = self._first_stage(problem, start, run)
        counts = Counter(products=0, backtracks=0)
        while stage:
            for steps in range(1, LONGEST_STAGE + 1):  # step 1
                squared_norm = self._newton_step(stage, counts)  # steps 2 to 5
                last = stage.is_centred(squared_norm) or steps == LONGEST_STAGE
                rounded = stage.rounded()
                tallies = {**counts, "mu": stage.mu, "columns": len(stage.x)}
                yield Step(rounded, tallies, certify=last)
                if last:
                    break
            stage = self._next_stage(stage, rounded, stuck=not squared_norm)

    def _newton_step(self, stage: "Stage", counts: Counter[str]) -> float:
        """Steps 2 to 5. Returns the direction's squared local norm, or zero if it is of no use."""
        gradient = stage.gradient()
        eta = self._forcing_term(stage, gradient)
        direction, products = stage.direction(gradient, eta, self.precondition)  # 2
        counts["products"] += products
        stage.y = (stage.y + stage.dual_direction(direction)).clip(-1, 1)  # 3
        squared_norm = -dot(gradient, direction)  # d'Hd, by Lemma 7
        step = 1.0
        while 0 < squared_norm < math.inf and step >= SHORTEST_STEP:  # 4
            x = stage.x + step * direction
            if np.array_equal(x, stage.x):
                break
            point = stage.point.moved(stage.columns, x)
            if point.change + stage.change(x) <= -self.sufficient_decrease * step * squared_norm:
                stage.point = point  # 5
                stage.x = x
                return squared_norm
            step *= self.backtracking
            counts["backtracks"] += 1
        return 0.0

    def _forcing_term(self, stage: "Stage", gradient: Vector) -> float:
        if self.forcing == "adaptive":  # (23)
            return min(0.5, stage.relative_size(gradient))
        return self.forcing

    def _first_stage(self, problem: Problem, start: Point, run: Run) -> "Stage":
        """Its mu is in proportion to how far the coefficients have to go.

        The smoothing's curvature at x is about tau mu^2 / |x|^3. Coefficients that grow far beyond
        mu therefore have none, and where they outnumber the rows H is singular to rounding. At a
        small alpha that is the fate of nearly all of them, unless mu is large at first.
        """
        # From a wild start, where the loss has lost its curvature, Newton's method would crawl.
        start = min(start, problem.smooth.null, key=problem.objective)
        violation = _violation(problem, start)
        factor = min(violation, 1)
        if self.mu_factor < 1:
            factor = max(factor, FIRST_SMOOTHING * violation)
        mu = min(max(self.mu * factor, SMALLEST_MU), 1 / SMALLEST_MU)
        return Stage(problem, self._columns(problem, start)[0], mu, start, run)

    def _next_stage(self, stage: "Stage", rounded: Point, stuck: bool) -> "Stage | None":
        """The stage with a lower mu and new columns, or None if it too would be stuck."""
        columns, complete = self._columns(stage.problem, rounded)
        # Signs change most easily while mu is large, so it falls slower while columns wait.
        factor = self.mu_factor if complete else math.sqrt(self.mu_factor)
        mu = max(factor * stage.mu, SMALLEST_MU)
        if stuck and mu == stage.mu and np.array_equal(columns, stage.columns):
            return None
        return stage.following(columns, mu)

    def _columns(self, problem: Problem, point: Point) -> tuple[Columns, bool]:
        """The columns for a stage, and whether they include all that want to move."""
        if not self.working_set:
            return np.arange(problem.smooth.size), True
        working, complete = working_set(problem, problem.kkt_check(point))
        return working.columns, complete


class Stage:
    """The smoothed problem on some columns for one mu, and the pair (x, y) that is solving it.

    Attributes
    ----------
    point : the smooth part at x.
    tau, ridge : each column's strength of the L1 and the L2 penalty.
    curvature : each column's at the null model. It makes mu and the norms free of units.
    widths : each column's mu, in the units of its coefficient.
    """

    def __init__(
        self, problem: Problem, columns: Columns, mu: float, point: Point, run: Run
    ) -> None:
        penalty = problem.penalty.on(columns)
        assert isinstance(penalty, SeparablePenalty)
        weights = np.ones(len(columns)) if penalty.weights is None else penalty.weights
        self.problem = problem
        self.columns = columns
        self.mu = mu
        self.run = run
        self.tau = penalty.l1 * weights
        self.ridge = penalty.ridge * weights
        curvature = _diagonal(problem.smooth.null.hessian(columns), run.rng) + self.ridge
        self.curvature = np.maximum(curvature, FLATTEST * curvature.max(initial=0) or 1)
        self.widths = np.where(self.tau > 0, mu * self.tau / self.curvature, 1)
        self.point = point
        self.x = point.coefficients(columns)
        subgradient = -(point.gradient(columns) + self.ridge * self.x).clip(-self.tau, self.tau)
        self.y = np.divide(subgradient, self.tau, np.zeros(len(columns)), where=self.tau > 0)

    def gradient(self) -> Vector:
        """The smoothed objective's."""
        slopes = self.x / np.hypot(self.widths, self.x)
        return self.point.gradient(self.columns) + self.ridge * self.x + self.tau * slopes

    def change(self, x: Vector) -> float:
        """The smoothed penalty's rise from here to x, accurate even when it is tiny."""
        roots = np.hypot(self.widths, x) + np.hypot(self.widths, self.x)
        return dot(x - self.x, (x + self.x) * (self.tau / roots + self.ridge / 2))

    def relative_size(self, gradient: Vector) -> float:
        """A gradient's norm over that of the null model's."""
        null = self.problem.smooth.null.gradient(self.columns)
        here, there = (dot(g, g / self.curvature) for g in (gradient, null))
        return math.sqrt(here / there) if there else 1.0

    def direction(self, gradient: Vector, eta: float, precondition: bool) -> tuple[Vector, int]:
        """Solve (18) until (22) holds in the preconditioner's norm. Count the products."""
        hessian = self.point.fast_hessian(self.columns, self.run.workspace)
        shift = self.tau * self._coupling() + self.ridge  # H(x, y) of (19), less the Hessian
        diagonal = _diagonal(hessian, self.run.rng) + shift if precondition else np.ones(len(shift))
        metric = np.divide(1, diagonal, np.zeros(len(shift)), where=diagonal > 0)
        enough = eta**2 * dot(gradient, metric * gradient)

        def finished(_: Vector, residual: Vector) -> bool:
            return dot(residual, metric * residual) <= enough or self.run.expired()

        return conjugate_gradients(
            lambda v: hessian.matvec(v) + shift * v, -gradient, diagonal, finished, MOST_CG_STEPS
        )

    def dual_direction(self, direction: Vector) -> Vector:
        """Equation (20)."""
        return self._coupling() * direction - (self.y - self.x / np.hypot(self.widths, self.x))

    def _coupling(self) -> Vector:
        """D (I - D diag(x) diag(y)), which is not negative while y is in its box."""
        roots = np.hypot(self.widths, self.x)
        return (1 - self.x / roots * self.y) / roots

    def is_centred(self, squared_norm: float) -> bool:
        """Whether the smoothing, which errs by up to tau * mu a column, is now the larger error."""
        error = dot(self.tau, self.widths)
        return squared_norm <= CENTRED * error or not error

    def rounded(self) -> Point:
        """The point with exact zeros, unless they are outside the smooth part's domain."""
        zeros = self.columns[self._vanishing()]
        point = self.point.moved(zeros, np.zeros(len(zeros))) if len(zeros) else self.point
        return point if math.isfinite(point.value) else self.point

    def _vanishing(self) -> Columns:
        """Those that a soft-threshold step would take to zero, were the gradient -tau * y."""
        margin = 1 - np.sign(self.x) * self.y
        return np.flatnonzero(np.abs(self.x) * self.curvature < self.tau * margin)

    def following(self, columns: Columns, mu: float) -> "Stage":
        """The next stage. Near zero, x = mu y / sqrt(1 - y^2), so there x shrinks with mu."""
        x = self.x.copy()
        x[self._vanishing()] *= mu / self.mu
        point = self.point.moved(self.columns, x * np.isin(self.columns, columns))
        stage = Stage(self.problem, columns, mu, point, self.run)
        stage.y = lookup(self.columns, self.y, columns)
        return stage


def _violation(problem: Problem, point: Point) -> float:
    """How far the point is from optimal, as a multiple of the L1 penalty's strength."""
    kkt = problem.kkt_check(point)
    worst = kkt.penalty.dual_norm(kkt.penalty.subgradient(kkt.w, kkt.gradient)).max(initial=0)
    return worst / kkt.penalty.l1 if worst > 0 and kkt.penalty.l1 > 0 else 1.0


def _diagonal(hessian: Hessian, rng: np.random.Generator) -> Vector:
    """The diagonal, or where it is hidden an estimate of its mean, from one product."""
    if (diagonal := hessian.diagonal) is not None:
        return diagonal
    probe = rng.standard_normal(hessian.size)
    mean = max(dot(probe, hessian.matvec(probe)), 0) / (dot(probe, probe) or 1)
    return np.full(hessian.size, mean)
