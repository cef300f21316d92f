"""What the driver and a solver ask of each other."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from spl1._hessians.workspace import Workspace
from spl1._penalties.base import Penalty
from spl1._problem.problem import Problem
from spl1._problem.smooth import LossDual, Point
from spl1._runtime.pool import checkpoint
from spl1._runtime.typing import Columns, Conditions, PerTarget, Vector
from spl1.solvers._trend import Trend

# What a problem may ask for beyond the losses and options that every solver takes.
FEATURES = frozenset({"bounds", "groups", "a LinearOperator", "a Dask array"})

START_TOL = 1e-8  # a fit on a path takes a step of its own unless it starts this near its optimum


class Step(NamedTuple):
    """One outer iteration's result.

    `counts` are the solver's own tallies for this alpha so far, which go into the history. The
    certificate costs up to a pass over X: a solver that knows the point is not yet good enough
    may waive it. The next step can have `problem.kkt_check(point)` for free if it was not waived.
    A solver may propose a `dual` point for the certificate, which is tried before the point's own.
    """

    point: Point
    counts: Mapping[str, float] = {}
    certify: bool = True
    dual: LossDual | None = None


class Guesses(NamedTuple):
    """Solutions for several alphas that are yet to be certified, with a row for each."""

    coefs: Vector
    intercepts: Vector | None
    epochs: list[float]

    def counts(self) -> list[dict[str, float]]:
        """What the history says of each, as one step."""
        columns = self.coefs.shape[1]
        return [{"working_set": columns, "sweeps": epochs, "followed": 1} for epochs in self.epochs]


@dataclass
class Run:
    """What lasts for one call of `solve` or `path`.

    Attributes
    ----------
    on_path : whether the alphas belong to a path, even if they are given one at a time.
    workspace : the solver's own, for one problem at all its alphas.
    """

    tol: float
    rng: np.random.Generator
    deadline: float = math.inf
    on_path: bool = False
    trend: Trend = field(default_factory=Trend)
    workspace: Workspace = field(default_factory=Workspace)

    @property
    def start_tol(self) -> float:
        """What a start must meet to take no step.

        On a path, a loose tolerance would let one solution pass for its neighbours too, and the
        path would be a staircase.
        """
        return min(self.tol, START_TOL) if self.on_path else self.tol

    def unfinished(self, errors: PerTarget, first: bool) -> Conditions:
        """Which targets a step should move. The first moves all that have anything to gain."""
        if not isinstance(errors, np.ndarray):
            return True
        return errors > (min(self.tol, START_TOL) if first else self.tol)

    def expired(self) -> bool:
        """Whether time is up. Inner loops that can be long should ask."""
        checkpoint()
        return time.perf_counter() > self.deadline


class HalvingTest:
    """Tells a solver when its cheaper kind of step has stopped paying."""

    def __init__(self, steps: int) -> None:
        self.least: deque[float] = deque(maxlen=steps + 1)  # the least error up to each step

    def fails(self, error: float) -> bool:
        """Given each step's error in turn: whether the last `steps` of them have not halved it."""
        self.least.append(min([error, *self.least]))
        return len(self.least) == self.least.maxlen and self.least[-1] > self.least[0] / 2


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """An algorithm's settings. It only steps: the driver decides when to stop."""

    _name: ClassVar[str]
    _takes: ClassVar[frozenset[str]]  # of the FEATURES
    _max_iter: ClassVar[int] = 1000
    # The driver gives up after this many steps in a row that improve neither objective nor gap.
    _patience: ClassVar[int] = 5
    # Whether paths may first be solved on a `Problem` that is narrowed to some columns.
    _looks_ahead: ClassVar[bool] = False
    # Whether it takes a problem of several separate targets.
    _batches_targets: ClassVar[bool] = False

    def _on_columns(self, used: Columns, width: int) -> Self:
        """These settings for a problem that has only the `used` ones of X's `width` columns."""
        return self

    @abstractmethod
    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        """Step from a feasible point for as long as asked, or until no step can be found."""

    def _wants_repair(self, problem: Problem, run: Run) -> bool:
        """Whether the driver should repair the dual points of steps that propose none."""
        return problem.takes_proposals

    def _follow(
        self, start: Point, penalty: Penalty, columns: Columns, alphas: Sequence[float], run: Run
    ) -> Guesses | None:
        """Quick guesses on these columns for the first few alphas, if it has a way to make them."""
        return None
