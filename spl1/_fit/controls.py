"""The options that do not change the objective."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from spl1._driver.loop import Driver, Solution
from spl1._fit.reporting import Observer
from spl1._validation import arguments as check
from spl1.solvers._base import Run, Solver


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How to solve, when to stop and what to report. `solve` documents them.

    The clock starts when they are made, and again in a copy made by `replace`.
    """

    solver: str | Solver = "auto"
    tol: float = 1e-4
    max_iter: int | None = None
    max_time: float | None = None
    random_state: Any = 0
    callback: Observer | None = None
    verbose: bool = False
    max_nonzeros: int | None = None
    began: float = field(default_factory=time.perf_counter, init=False)

    @property
    def may_end_path(self) -> bool:
        """Whether a path may end before its last alpha."""
        timed = self.max_time not in (None, math.inf)
        return timed or self.callback is not None or self.max_nonzeros is not None

    def too_large(self, solution: Solution) -> bool:
        return self.max_nonzeros is not None and len(solution.iterate.support) > self.max_nonzeros

    def new_run(self) -> Run:
        unlimited = self.max_time is None or self.max_time == math.inf
        seconds = math.inf if unlimited else check.checked_number("max_time", self.max_time)
        rng = check.checked_rng(self.random_state)
        return Run(check.checked_number("tol", self.tol), rng, self.began + seconds)

    def driver(self, solver: Solver, run: Run, observe: Observer | None) -> Driver:
        max_iter = solver._max_iter if self.max_iter is None else self.max_iter
        return Driver(solver, run, check.checked_count("max_iter", max_iter), self.began, observe)
