"""Minimise f(w) + penalty(w) by inexact proximal Newton steps on a working set.

f is the smooth loss, with the intercept eliminated. Each step:

1. Checks the optimality (KKT) conditions on all columns, and takes the support and the worst
   violators as the working set (`working_set`).
2. Builds f's quadratic model on those columns. The Hessian may be rough, in float32 or a little
   stale, because the gradient is exact. On a path it is built where the step should end
   (`forecast`).
3. Minimises the model plus the penalty (`newton`, `inner`), but only as finely as pays (`forcing`).
4. Searches along the line to that minimiser (`line_search`).

A step that can be the last proposes its model's dual point for the certificate (`repair`). Several
outputs begin with steps whose parts 2 and 3 are coordinate descent on f itself
(`coordinate_newton`). Separate targets step side by side, each with its own accuracy and step
length. The constants are in `tuning`.

References
----------
Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions.
Friedman, Hastie and Tibshirani (2010). Regularization paths for generalized linear models via
    coordinate descent. (Coordinate descent on the model, warm starts, and cycling over classes.)
Yuan, Ho and Lin (2012). An improved GLMNET for L1-regularized logistic regression. (The line
    search, and an inner tolerance that adapts.)
Johnson and Guestrin (2015). Blitz: a principled meta-algorithm for scaling sparse optimization.
    (Working sets under a duality gap.)
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import places
from spl1._penalties.base import Penalty
from spl1._problem.duality_gap import certify
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime.typing import Columns
from spl1.solvers._base import FEATURES, Guesses, Run, Solver, Step
from spl1.solvers._prox_newton import tuning
from spl1.solvers._prox_newton.coordinate_newton import CoordinateNewton
from spl1.solvers._prox_newton.follow import follow_path
from spl1.solvers._prox_newton.line_search import line_search
from spl1.solvers._prox_newton.newton import Newton
from spl1.solvers._prox_newton.working_set import within_reach, working_set
from spl1.solvers._trend import Trend


@dataclass(frozen=True, kw_only=True)
class ProxNewton(Solver):
    _name = "auto"
    _takes = FEATURES
    _max_iter = 200
    _looks_ahead = True
    _batches_targets = True

    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        counts: Counter[str] = Counter()
        point = yield from _continued(problem, start, run, counts)
        yield from _steps(problem, point, run, counts)

    def _wants_repair(self, problem: Problem, run: Run) -> bool:
        # On a path, another step costs no more than the Hessian that a repair would need.
        return problem.takes_proposals and not (problem.smooth.has_model_duals or run.on_path)

    def _follow(
        self, start: Point, penalty: Penalty, columns: Columns, alphas: Sequence[float], run: Run
    ) -> Guesses | None:
        return follow_path(start, penalty, columns, alphas, run)


def _steps(problem: Problem, start: Point, run: Run, counts: Counter[str]) -> Iterator[Step]:
    """Each method goes on from where the one before it has finished, or can find no descent."""
    methods: list[CoordinateNewton | Newton] = [
        Newton(problem, run, counts, careful) for careful in (False, True)
    ]
    if CoordinateNewton.suits(problem) and routes.taken("coordinate_newton"):
        methods.insert(0, CoordinateNewton(problem, run, counts))
    point = start
    last_objective = math.inf
    last_size = 0
    for method in methods:
        while not method.finished:
            certificate = certify(problem, point)
            unfinished = run.unfinished(certificate.errors, point is start)
            fewest = method.fewest_entering
            if len(point.support) > tuning.NEARLY_ALL * last_size > 0 and routes.taken(
                "fast_growth"
            ):
                fewest = tuning.GROWTH_IF_ALL_STAY * last_size // np.size(unfinished)
            working, complete = working_set(problem, problem.kkt_check(point), unfinished, fewest)
            last_size = 0 if complete else len(working.columns)
            gain = last_objective - certificate.objective
            if complete and gain < tuning.LAST_BUT_ONE_DECREASE * abs(certificate.objective):
                working = within_reach(problem, point, working)
            last_objective = certificate.objective
            move = method.move(point, working, complete, unfinished, point is start)
            if (moved := line_search(point, working, move.target, move.shifts)) is None:
                break
            point = moved
            tallies = {"working_set": len(working.columns), **+counts}
            yield Step(point, tallies, dual=move.proposal(problem, working.columns, point, run))


def _continued(
    problem: Problem, start: Point, run: Run, counts: Counter[str]
) -> Generator[Step, None, Point]:
    """Solve roughly at each alpha of `_continuation`, and return the last point.

    Not all of those steps lower the problem's own objective, and only those that do are reported.
    """
    point = start
    least = certify(problem, start).objective
    rough = replace(run, tol=tuning.CONTINUATION_TOL, on_path=True, trend=Trend())
    for alpha in _continuation(problem, start):
        counts["continuation_stages"] += 1
        easier = problem.at(alpha)
        for step in islice(_steps(easier, point, rough, counts), tuning.MOST_STEPS_IN_STAGE):
            point = step.point
            if (objective := problem.objective(point)) < least or run.expired():
                least = objective
                yield Step(point, step.counts)
            if certify(easier, point).error <= rough.tol:
                break
    return point


def _continuation(problem: Problem, start: Point) -> list[float]:
    """Alphas down to the problem's, for a cold start whose worst violators outnumber the rows.

    At a small alpha they would all enter at once and fit the rows exactly. Thinning them out again
    is a linear programme, on which descent is very slow.
    """
    kkt = problem.kkt_check(start)
    l1 = problem.penalty.l1
    rows = problem.smooth.n_rows * np.size(start.intercept)  # each output has its own
    if not (0 < rows < len(kkt.columns) and l1 > 0 and routes.taken("continuation")):
        return []
    if (places(problem.penalty.unpenalised, start.support) < 0).any():
        return []  # a warm start, which larger alphas would throw away
    slopes = np.partition(kkt.penalty.dual_norm(kkt.gradient), -rows - 1)
    top = float(slopes.max())
    if not tuning.FEWEST_CONTINUED * l1 < slopes[-rows - 1] <= top < tuning.MOST_CONTINUED * l1:
        return []
    stages = math.ceil(math.log(top / l1, tuning.CONTINUATION_RATIO))
    return (problem.penalty.alpha * np.geomspace(top / l1, 1, stages + 1)[1:]).tolist()
