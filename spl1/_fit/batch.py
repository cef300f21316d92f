"""One problem, solved down a path of alphas that may be given a stretch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spl1._driver.alpha_max import alpha_max_and_solution
from spl1._driver.loop import Driver, Solution
from spl1._fit.look_ahead import LookAhead
from spl1._fit.outputs import Outputs
from spl1._fit.setup import Setup, on_gram_matrix
from spl1._hessians.workspace import Workspace
from spl1._problem.smooth import Point
from spl1._runtime.typing import Coefficients, Columns
from spl1.solvers._base import Run
from spl1.solvers._prox_newton.outer import ProxNewton
from spl1.solvers._trend import Trend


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
    """The problem of the `chosen` outputs. Each call of `solutions` goes on from the last one."""

    def __init__(self, chosen: Columns) -> None:
        self.chosen = chosen
        self.trend = Trend()
        self.open: _Open | None = None

    def alpha_max(self, outputs: Outputs, run: Run) -> float:
        state = self.open or self._opened(outputs.set_up(self.chosen))
        top, state.point = alpha_max_and_solution(state.setup.problem, state.setup.start(None), run)
        if not outputs.one_target:
            self.close()
        return top

    def solutions(
        self, outputs: Outputs, alphas: Sequence[float], init: Coefficients | None, driver: Driver
    ) -> Iterator[Solution]:
        """That of each alpha in turn. The batch is left open.

        `init` has the coefficients of all outputs, and matters only before the first alpha.
        """
        alphas = [alpha * outputs.strength(self.chosen) for alpha in alphas]
        init = outputs.rows_of(init, self.chosen)
        state = self.open or self._opened(outputs.set_up(self.chosen))
        if state.fresh and init is not None:
            state.point = None
        may_use_gram = state.fresh and outputs.one_target and driver.takes_shortcuts
        may_use_gram &= isinstance(driver.solver, ProxNewton)
        if may_use_gram and (on_gram := on_gram_matrix(state.setup, len(alphas))):
            state = self._opened(on_gram)
        path = self._path(state, alphas, init, driver)
        for done in range(len(alphas)):
            solution = next(path)
            ended = solution.called_off or driver.run.expired()
            if solution.shortfall and state.setup.on_gram and not ended:
                # The Gram matrix keeps only half the digits of the residuals, so its gaps may
                # never meet tol. Go on from here on the rows of X.
                state = self._opened(outputs.set_up(self.chosen))
                state.point = self._start(state.setup, init)
                self.trend = Trend()
                path = self._path(state, alphas[done:], init, driver)
                solution = next(path)
            yield solution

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

    def _path(
        self, state: _Open, alphas: Sequence[float], init: Coefficients | None, driver: Driver
    ) -> Iterator[Solution]:
        """Each alpha's solution from the one before it, or several by looking ahead."""
        setup = state.setup
        state.fresh = False
        run = replace(driver.run, trend=self.trend, workspace=state.workspace)
        driver = replace(driver, run=run, view=setup)
        ahead = LookAhead(setup, driver)
        setup.problem.smooth.expect_path(alphas)
        while alphas:
            start = state.point or self._start(setup, init)
            solutions, state.point = ahead.solutions(alphas, start)
            self.trend = run.trend
            if solutions:
                yield from driver.replayed(start, solutions)
                alphas = alphas[len(solutions) :]
                continue
            problem = setup.problem.at(alphas[0])
            state.point, solution = driver.solve(problem, state.point or start, ahead.spent())
            self.trend = run.trend = run.trend.after(alphas[0], state.point.iterate)
            del start, problem  # which have vectors of the rows
            yield solution
            alphas = alphas[1:]

    def _start(self, setup: Setup, init: Coefficients | None) -> Point:
        if not self.trend.solutions:
            return setup.start(init)
        smooth = setup.problem.smooth
        support, values, intercept = self.trend.solutions[-1]
        if len(setup.shape) > 1:  # with several outputs, it pays to remember the intercepts
            return smooth.null.moved(support, values, intercept - smooth.null.intercept)
        return smooth.at(support, values) if len(support) else smooth.null
