"""Row weights, recipes and a collector, over one X."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from spl1._fit import Continuation, Controls, fit
from spl1._results import Path
from spl1._runtime.pool import LEAST_ENTRIES_FOR_THREADS
from spl1._runtime.threads import at_most_threads, thread_count
from spl1._runtime.typing import Columns, Vector
from spl1._select.folds import Fold
from spl1._select.parallel import asked_workers, run_all
from spl1._select.recipes import Recipe, relaxed
from spl1._task import Task

Result = TypeVar("Result")

# Up to this many paths keep their rows' state and working columns between stretches.
MOST_OPEN_PATHS = 10

# A row of numbers for each model of a path. NaN stands for a number that is undefined.
Measure = Callable[[Path], Vector]
# From the whole task, a fold's task and its held-out rows, to the measure of that fold's models.
Collector = Callable[[Task, Task, Columns], Measure]


@dataclass(frozen=True)
class _Shared:
    """What all the folds are given, in whichever thread or process they run."""

    task: Task
    collector: Collector
    controls: Controls
    stays_open: bool


class FoldPath:
    """One recipe on one fold. It goes down the alphas a stretch at a time.

    Attributes
    ----------
    scorable : whether the fold has rows to learn from, and rows to measure on.
    measures : for each alpha that was reached, the collector's row for each variant.
    sizes : for each such alpha, the number of nonzeros and their L1 norm.
    ended : whether a limit has ended the path.
    stretches : the path of each call of `advance`. Unless it `keeps_paths`, only the last call's.
    """

    def __init__(self, fold: Fold, recipe: Recipe, keeps_paths: bool) -> None:
        self.fold = fold
        self.recipe = recipe
        self.keeps_paths = keeps_paths
        self.scorable = True
        self.measures: list[Vector] = []
        self.sizes: list[tuple[int, float]] = []
        self.ended = False
        self.stretches: list[Path] = []
        self.continuation = Continuation()
        self.seconds = 0.0
        self._open: tuple[Task, Measure] | None = None

    def advance(self, shared: _Shared, alphas: list[float]) -> Self:
        """Fit and measure these further alphas. It is returned, for a worker in a process."""
        if self.ended or not (opened := self._open or self._opened(shared)):
            return self
        task, measure = self._open = opened
        path = self._timed(
            shared, lambda own: fit(task, alphas, own, continuation=self.continuation)
        )
        if not shared.stays_open:
            self.close()
        self.ended = len(path) < len(alphas)
        self.stretches = [*self.stretches, path] if self.keeps_paths else [path]
        norms = abs(path.coefs).sum(axis=1)
        self.sizes += zip(np.diff(path.coefs.indptr).tolist(), norms.tolist(), strict=True)
        if self.recipe.gammas:
            self.measures += [
                self._relaxed(shared, task, path, k, measure) for k in range(len(path))
            ]
        else:
            self.measures += list(measure(path)[:, None])
        return self

    def close(self) -> None:
        """Free all that has an entry for each row. `advance` makes it again."""
        self._open = None
        self.continuation.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": None}

    def _opened(self, shared: _Shared) -> tuple[Task, Measure] | None:
        training = self.fold.training(shared.task)
        held_out = self.fold.scorable_rows(shared.task, training)
        self.scorable = len(held_out) > 0
        if not self.scorable:
            return None
        return self.recipe.task(training), shared.collector(shared.task, training, held_out)

    def coefficients(self, place: int) -> sp.csr_array | None:
        """Those at the alpha of this number, if it has kept them."""
        if not self.keeps_paths:
            return None
        for path in self.stretches:
            if place < len(path):
                return path._sparse_coef(place)
            place -= len(path)
        return None

    def _relaxed(self, shared: _Shared, task: Task, path: Path, k: int, measure: Measure) -> Vector:
        alphas = [gamma * path.alphas[k] for gamma in self.recipe.gammas]
        refits = self._timed(shared, lambda own: relaxed(task, path._sparse_coef(k), alphas, own))
        missing = (0, len(alphas) - len(refits))
        return np.pad(measure(refits), (missing, (0, 0)), constant_values=np.nan)

    def _timed(self, shared: _Shared, job: Callable[[Controls], Path]) -> Path:
        """`max_time` is for all the fits of this path together."""
        limit = shared.controls.max_time
        if self.seconds and limit is not None:
            limit = max(limit - self.seconds, 0)
        controls = replace(shared.controls, max_time=limit)
        path = job(controls)
        self.seconds += time.perf_counter() - controls.began
        return path


class Resampling:
    """Each recipe on each fold. All go down the alphas side by side.

    Attributes
    ----------
    paths : for each recipe, a `FoldPath` for each fold.
    length : the number of alphas so far.
    """

    def __init__(
        self,
        task: Task,
        folds: list[Fold],
        recipes: list[Recipe],
        collector: Collector,
        controls: Controls,
        n_jobs: int | None,
    ) -> None:
        self.task = task
        self.recipes = recipes
        self.paths = [
            [FoldPath(fold, recipe, keeps_paths=k == 0) for k, fold in enumerate(folds)]
            for recipe in recipes
        ]
        self.length = 0
        stays_open = len(folds) * len(recipes) <= MOST_OPEN_PATHS
        self._shared = _Shared(task, collector, controls, stays_open)
        self._n_jobs = n_jobs

    def advance(self, grids: Vector) -> None:
        """Go on through a row of alphas for each recipe."""
        jobs = [
            (path, self._shared, alphas.tolist())
            for own, alphas in zip(self.paths, grids, strict=True)
            for path in own
        ]
        controls = self._shared.controls
        advanced = iter(run_folds(FoldPath.advance, jobs, self.task, controls, self._n_jobs))
        self.paths = [[next(advanced) for _ in own] for own in self.paths]
        self.length += grids.shape[1]

    def measures(self) -> Vector:
        """Of shape (recipes, variants, alphas, folds, numbers), and NaN where there are none."""
        found = [path.measures[0] for path in chain(*self.paths) if path.measures]
        numbers = found[0].shape[1] if found else 1
        shape = len(self.paths), self.recipes[0].variants, self.length, len(self.paths[0]), numbers
        table = np.full(shape, np.nan)
        for of_recipe, own in zip(table, self.paths, strict=True):
            for fold, path in enumerate(own):
                if path.measures:
                    of_recipe[:, : len(path.measures), fold] = np.stack(path.measures, axis=1)
        return table

    def close(self) -> None:
        """Free what the paths keep for further alphas."""
        for path in chain(*self.paths):
            path.close()


def run_folds(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    task: Task,
    controls: Controls,
    n_jobs: int | None,
) -> list[Result]:
    """``[function(*job) for job in jobs]``, where each job fits the task on some of its rows."""
    # Many targets fill the cores by themselves. A callback's records, and draws from the caller's
    # generator, keep their order unless n_jobs says otherwise.
    seeded = isinstance(controls.random_state, int | None)
    small = task.design.entries < LEAST_ENTRIES_FOR_THREADS
    serial = task.many_targets or small or not seeded
    n_jobs = n_jobs if task.design.local else 1  # each fit has the whole cluster
    if controls.callback and not serial and asked_workers(n_jobs) is None:
        # Each keeps to the threads that it would have had, so that watching changes no bit.
        with at_most_threads(max(thread_count() // len(jobs), 1)):
            return run_all(function, jobs, n_jobs, 1)
    return run_all(function, jobs, n_jobs, 1 if serial else None)
