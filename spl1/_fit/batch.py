"""One problem, solved down a path of alphas that may be given a stretch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spl1._driver.alpha_max import alpha_max_and_solution
from spl1._driver.look_ahead import LookAhead
from spl1._driver.loop import Driver
from spl1._fit.controls import Controls
from spl1._fit.outputs import Outputs
from spl1._fit.setup import Setup, on_gram_matrix
from spl1._fit.small_path import leading_solutions, replayed
from spl1._fit.solutions import Solution, solution_of
from spl1._hessians.workspace import Workspace
from spl1._problem.smooth import Point
from spl1._runtime.typing import Coefficients, Columns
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
        init: Coefficients | None,
        driver: Driver,
        controls: Controls,
    ) -> list[Solution]:
        """The solution for each alpha, until a limit or the callback ends the path.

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
        found: list[Solution] = []
        path = self._path(state, alphas, init, driver)
        while len(found) < len(alphas):
            solution = self.last = next(path)
            ended = solution.called_off or driver.run.expired()
            if solution.shortfall and state.setup.on_gram and not ended:
                # The Gram matrix keeps only half the digits of the residuals, so its gaps may
                # never meet tol. Go on from here on the rows of X.
                state = self._opened(outputs.set_up(self.chosen))
                self.solved = []
                path = self._path(state, alphas[len(found) :], init, driver)
                continue
            found.append(solution)
            if ended or controls.too_large(solution):
                break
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

    def _path(
        self, state: _Open, alphas: Sequence[float], init: Coefficients | None, driver: Driver
    ) -> Iterator[Solution]:
        """Each alpha's solution in turn, from the one before it."""
        setup = state.setup
        state.fresh = False
        run = replace(driver.run, solved=self.solved, workspace=state.workspace)
        driver = replace(driver, run=run, iterate=setup.iterate, tags=setup.tags)
        start = state.point or self._start(setup, init)
        while leading := leading_solutions(setup, alphas, start, driver):
            state.point = None
            self.solved = run.solved = []
            yield from replayed(setup, start, leading, driver.observe)
            alphas = alphas[len(leading) :]
            start = self._start(setup, init)
        setup.problem.smooth.expect_path(alphas)
        ahead = LookAhead(setup.problem, driver)
        for k, alpha in enumerate(alphas):
            problem, guess = ahead.next(alphas[k:], start)
            outcome = driver.solve(problem, start, guess)
            state.point = start = outcome.point
            run.note_solution(alpha, start)
            self.solved = run.solved
            yield solution_of(setup, outcome)

    def _start(self, setup: Setup, init: Coefficients | None) -> Point:
        if self.last is None:
            return setup.start(init)
        if not (self.solved and len(setup.shape) > 1):
            return setup.point_at(self.last.support, self.last.values)
        # With several outputs, it pays to remember the intercepts.
        latest = self.solved[-1]
        null = setup.problem.smooth.null
        return null.moved(latest.support, latest.values, latest.intercept - null.intercept)
