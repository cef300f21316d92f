"""One problem, solved down a path of alphas that may be given a stretch at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._driver.loop import Driver
from spl1._driver.path import alpha_max_and_solution
from spl1._fit.controls import Controls
from spl1._fit.outputs import Outputs
from spl1._fit.setup import Setup, on_gram_matrix
from spl1._fit.small_path import leading_solutions
from spl1._fit.solutions import Solution, solutions
from spl1._hessians.workspace import Workspace
from spl1._problem.smooth import Point
from spl1._runtime.typing import Columns
from spl1.solvers._base import Run, Solved
from spl1.solvers._prox_newton.outer import ProxNewton


@dataclass
class _Open:
    """The large state, which closing or pickling drops.

    `point` is where the next fit starts, and `fresh` says that no alpha has been solved on it.
    """

    setup: Setup
    point: Point | None = None
    workspace: Workspace = field(default_factory=Workspace)
    fresh: bool = True


class Batch:
    """The problem of the `chosen` outputs. Each call of `solve` goes on from the last solution.

    That of one target stays open in between. Those of many are open only while they are solved.
    """

    def __init__(self, chosen: Columns) -> None:
        self.chosen = chosen
        self.last: Solution | None = None
        self.solved: list[Solved] = []
        self.open: _Open | None = None

    def alpha_max(self, outputs: Outputs, run: Run) -> float:
        state = self.open or self._opened(outputs.set_up(self.chosen))
        top, state.point = alpha_max_and_solution(state.setup.problem, state.setup.start(None), run)
        if not outputs.one_target:
            self.close()
        return top

    def solve(
        self,
        outputs: Outputs,
        alphas: Sequence[float],
        init: Any,
        driver: Driver,
        controls: Controls,
    ) -> list[Solution]:
        """`init` has the coefficients of all outputs, and matters only before the first alpha."""
        alphas = [alpha * outputs.strength(self.chosen) for alpha in alphas]
        init = outputs.rows_of(init, self.chosen)
        # The default solver has shortcuts for the path of one target, which report no steps.
        shortcuts = outputs.one_target and isinstance(driver.solver, ProxNewton)
        shortcuts &= not controls.watched and outputs.task.support is None
        state = self.open or self._opened(outputs.set_up(self.chosen))
        if state.fresh and init is not None:
            state.point = None
        if state.fresh and shortcuts and (on_gram := on_gram_matrix(state.setup, len(alphas))):
            state = self._opened(on_gram)
        found = self._solutions(state, alphas, init, driver, controls, shortcuts)
        short = any(one.shortfall for one in found)
        if short and state.setup.on_gram and not driver.run.expired():
            # The Gram matrix keeps only half the digits of the residuals, so its gaps may never
            # meet tol. Fit all these alphas again, on the rows of X.
            state = self._opened(outputs.set_up(self.chosen))
            found = self._solutions(state, alphas, init, driver, controls, shortcuts)
        self.last = found[-1]
        if not outputs.one_target:
            self.close()
        return found

    def close(self) -> None:
        if self.open:
            self.open.setup.close()
        self.open = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"open": None}

    def _opened(self, setup: Setup) -> _Open:
        self.close()
        self.open = _Open(setup)
        return self.open

    def _solutions(
        self,
        state: _Open,
        alphas: Sequence[float],
        init: Any,
        driver: Driver,
        controls: Controls,
        shortcuts: bool,
    ) -> list[Solution]:
        setup = state.setup
        state.fresh = False
        start = state.point or self._start(setup, init, shortcuts)
        run = replace(driver.run, solved=self.solved, workspace=state.workspace)
        driver = replace(driver, run=run)
        found: list[Solution] = []
        while shortcuts and not any(map(controls.too_large, found)):
            if not (leading := leading_solutions(setup, alphas[len(found) :], start, driver)):
                break
            found += leading
            run.solved = []
            state.point = None
            if len(found) < len(alphas):
                start = _point_of(setup, found[-1])
        if len(found) < len(alphas) and not any(map(controls.too_large, found)):
            rest, state.point = solutions(
                setup, alphas[len(found) :], start, driver, controls.too_large
            )
            found += rest
        self.solved = run.solved
        return found

    def _start(self, setup: Setup, init: Any, shortcuts: bool) -> Point:
        if self.last is None:
            return setup.start(init)
        if shortcuts or not self.solved:  # a shortcut may have posed the problem in another way
            return _point_of(setup, self.last)
        latest = self.solved[-1]
        null = setup.problem.smooth.null
        return null.moved(latest.support, latest.values, latest.intercept - null.intercept)


def _point_of(setup: Setup, solution: Solution) -> Point:
    *outputs, width = setup.shape
    places = np.divmod(solution.support, width)
    return setup.start(sp.coo_array((solution.values, places), (math.prod(outputs), width)))
