"""From a task and some alphas to a `Path`, for one target or many."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from spl1._fit.batch import Batch
from spl1._fit.controls import Controls
from spl1._fit.outputs import Outputs, outputs_of
from spl1._fit.schedule import THREADS, Workers, solutions_of
from spl1._fit.setup import LEAST_ALPHA_RATIO, checked_init
from spl1._fit.solutions import as_path
from spl1._kernels.runtime import routes
from spl1._results import Fit, Path
from spl1._runtime.context import fit_context
from spl1._runtime.pool import thread_map
from spl1._runtime.typing import Columns, Vector
from spl1._task import Task
from spl1._validation import frames
from spl1.solvers._base import Run, Solver
from spl1.solvers._registry import choose_solver


class Continuation:
    """What lets a later call of `fit`, on the same task, go on from where an earlier one ended.

    Once it has been closed or pickled it holds only the last two solutions, and nothing that has an
    entry for each row.
    """

    def __init__(self) -> None:
        self.outputs: Outputs | None = None
        self.batches: list[Batch] = []

    def open(self, task: Task, workers: int | None = None) -> Outputs:
        self.outputs = self.outputs or outputs_of(task, workers)
        return self.outputs

    def batches_of(self, layout: list[Columns]) -> list[Batch]:
        """A batch for each of these sets of outputs. They start afresh if the sets have changed."""
        if list(map(len, layout)) != [len(batch.chosen) for batch in self.batches]:
            self.batches = list(map(Batch, layout))
        return self.batches

    def close(self) -> None:
        self.outputs = None
        for batch in self.batches:
            batch.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"outputs": None}


def fit(
    task: Task,
    alphas: Sequence[float],
    controls: Controls,
    *,
    init: Any = None,
    relative: bool = False,
    on_path: bool = True,
    continuation: Continuation | None = None,
    workers: Workers = THREADS,
) -> Path:
    """The task's models for these falling alphas.

    Parameters
    ----------
    init : the caller's coefficients to start from.
    relative : whether the alphas are in units of `alpha_max`.
    on_path : whether each alpha should have a step of its own, however close its start.
    """
    run = replace(controls.new_run(), on_path=on_path)
    solver = _solver_for(task, controls.solver)
    with fit_context(), ExitStack() as stack:
        continuation = continuation or stack.enter_context(closing(Continuation()))
        outputs = continuation.open(task, workers.number)
        start = None if init is None else checked_init(init, outputs.coef_shape)
        if relative:
            top = _alpha_maxes(outputs, continuation, run, together=True).max(initial=0)
            alphas = np.multiply(top, alphas).tolist()
        together = solver._batches_targets and _alike(alphas, task.strengths)
        together = together and routes.taken("batches")
        batches = continuation.batches_of(outputs.layout(together))
        found = solutions_of(outputs, batches, alphas, start, solver, controls, run, workers)
    return as_path(
        found,
        alphas if task.strengths is None else [alpha * task.strengths for alpha in alphas],
        outputs.coef_shape,
        run.tol,
        sparse=outputs.sparse,
        too_large=controls.too_large,
        loss=task.family.argument,
        classes=outputs.classes,
        _column_names=frames.as_names(task.design.labels),
        _target_names=frames.as_names(task.target_labels),
        _encoding=task.design.encoding,
    )


def fit_at(task: Task, alpha: float | Vector, controls: Controls, **options: Any) -> Fit:
    """One model, by `fit`. Many targets may each have their own alpha."""
    if isinstance(alpha, np.ndarray):
        return fit_at(replace(task, strengths=alpha), 1.0, controls, **options)
    return fit(task, [alpha], controls, on_path=False, **options)[0]


def alpha_max(task: Task) -> float:
    """The least alpha at which every penalised coefficient is zero."""
    with fit_context(), closing(Continuation()) as continuation:
        outputs = continuation.open(task)
        tops = _alpha_maxes(outputs, continuation, Controls().new_run(), together=True)
    return float(tops.max(initial=0))


def alpha_max_of_each(task: Task) -> Vector:
    """That of each of many separate targets."""
    with fit_context(), closing(Continuation()) as continuation:
        outputs = continuation.open(task)
        return _alpha_maxes(outputs, continuation, Controls().new_run(), together=False)


def _alpha_maxes(outputs: Outputs, continuation: Continuation, run: Run, together: bool) -> Vector:
    """For each output, that of its batch."""
    batches = continuation.batches_of(outputs.layout(together))
    found = thread_map(lambda batch: batch.alpha_max(outputs, run), batches, outputs.workers)
    tops = np.zeros(len(outputs.constant))
    for batch, top in zip(batches, found, strict=True):
        tops[batch.chosen] = top
    return tops


def _solver_for(task: Task, solver: str | Solver) -> Solver:
    chosen = choose_solver(solver, task.features())
    used = task.design.used
    return chosen if used is None else chosen._on_columns(used, task.design.shape[1])


def _alike(alphas: Sequence[float], strengths: Vector | None) -> bool:
    """Whether a batch can hold all these alphas as shares of the largest."""
    least, most = (1.0, 1.0) if strengths is None else (strengths.min(), strengths.max())
    return bool(min(alphas) * least > LEAST_ALPHA_RATIO * max(alphas) * most)
