"""Take a task's batches down a path: each by itself, or all in step."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spl1._driver.loop import Driver, Solution
from spl1._fit.batch import Batch
from spl1._fit.controls import Controls
from spl1._fit.outputs import Outputs
from spl1._fit.reporting import observer, target_counter
from spl1._runtime.pool import thread_map
from spl1._runtime.typing import Coefficients
from spl1.solvers._base import Run, Solver

# Batches that go down a path in step all stay open, if that takes no more than so many bytes.
MOST_OPEN_BYTES = 2**28


class Workers(NamedTuple):
    """How many batches of targets to fit at once, and what runs them. None is one for each core.

    Batches that go down a path in step keep their state in this process, so threads run those.
    """

    number: int | None = None
    map: Callable[..., list[Any]] = thread_map


THREADS = Workers()


def solutions_of(
    outputs: Outputs,
    batches: list[Batch],
    alphas: Sequence[float],
    start: Coefficients | None,
    solver: Solver,
    controls: Controls,
    run: Run,
    workers: Workers,
) -> list[Solution]:
    """That of all the outputs for each alpha, until a limit or the callback ends the path."""
    seed = None if outputs.one_target else int(run.rng.integers(2**63))
    runs = [run if seed is None else _reseeded(run, seed, k) for k in range(len(batches))]
    # If the path may end early, no batch may run ahead of the others.
    in_step = controls.may_end_path and len(batches) > 1 and len(alphas) > 1
    by_steps = controls.verbose and outputs.one_target
    by_targets = controls.verbose and not outputs.one_target
    with (
        observer(controls.callback, by_steps, len(alphas)) as observe,
        target_counter(by_targets, len(outputs.varying) * (len(alphas) if in_step else 1)) as count,
    ):
        drivers = [controls.driver(solver, own, observe) for own in runs]
        jobs = list(zip(batches, drivers, strict=True))
        if in_step:
            with closing(_in_step(outputs, alphas, start, count, jobs)) as solutions:
                return _until_ended(solutions, controls, run)
        spread = thread_map if outputs.one_target else workers.map
        solve = partial(_solve_batch, outputs, alphas, start, controls, count)
        done = spread(solve, jobs, outputs.workers)
    batches[:] = [batch for batch, _ in done]
    layout = [batch.chosen for batch in batches]
    by_alpha = zip(alphas, *(path for _, path in done), strict=False)
    return [outputs.merged(alpha, layout, parts) for alpha, *parts in by_alpha]


def _solve_batch(
    outputs: Outputs,
    alphas: Sequence[float],
    start: Coefficients | None,
    controls: Controls,
    count: Callable[[int], object],
    job: tuple[Batch, Driver],
) -> tuple[Batch, list[Solution]]:
    """The batch is returned too, for a worker in another process."""
    batch, driver = job
    found = _until_ended(batch.solutions(outputs, alphas, start, driver), controls, driver.run)
    if not outputs.one_target:  # only the batches in hand may have tables of rows
        batch.close()
    count(len(batch.chosen))
    return batch, found


def _in_step(
    outputs: Outputs,
    alphas: Sequence[float],
    start: Coefficients | None,
    count: Callable[[int], object],
    jobs: list[tuple[Batch, Driver]],
) -> Generator[Solution, None, None]:
    """Each alpha's solution in turn, for which every batch takes one alpha.

    While all their tables fit in memory at once, each takes just the steps that it would alone.
    """
    design = outputs.task.design
    # A target has about five vectors of the rows and one of the columns, and a batch may have a
    # copy of all of X in float32.
    vectors = len(outputs.varying) * (5 * design.shape[0] + design.shape[1])
    stay_open = 8 * vectors + 4 * len(jobs) * design.entries <= MOST_OPEN_BYTES

    def path(batch: Batch, driver: Driver) -> Iterator[Solution]:
        if stay_open:
            yield from batch.solutions(outputs, alphas, start, driver)
            return
        for alpha in alphas:
            (solution,) = batch.solutions(outputs, [alpha], start, driver)
            batch.close()
            yield solution

    paths = [path(*job) for job in jobs]
    layout = [batch.chosen for batch, _ in jobs]
    try:
        for alpha in alphas:
            parts = thread_map(next, paths, outputs.workers)
            count(len(outputs.varying))
            yield outputs.merged(alpha, layout, parts)
    finally:
        for batch, _ in jobs:
            batch.close()


def _until_ended(solutions: Iterable[Solution], controls: Controls, run: Run) -> list[Solution]:
    """Up to the first at which a limit or the callback ends the path."""
    found = []
    for solution in solutions:
        found.append(solution)
        if solution.called_off or run.expired() or controls.too_large(solution):
            break
    return found


def _reseeded(run: Run, seed: int, batch: int) -> Run:
    return replace(run, rng=np.random.default_rng([seed, batch]))
