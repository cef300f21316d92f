"""The default collector: minus the mean held-out loss, for a stretch of alphas at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.targets import normalised_weights
from spl1._families.base import HeldOutLoss
from spl1._kernels.runtime.threads import thread_count
from spl1._results import Path
from spl1._runtime.pool import thread_map
from spl1._runtime.typing import Columns, Vector
from spl1._task import Task
from spl1._task.design import Design

MOST_PREDICTIONS = 2**21  # held at once, unless one model of one target has more
LEAST_PREDICTIONS = 2**16  # that are worth a thread

Result = TypeVar("Result")


@dataclass(frozen=True)
class MinusLoss:
    """Many targets get the mean of their scores, or with `by_target` a column each."""

    by_target: bool = False

    def __call__(self, task: Task, training: Task, held_out: Columns) -> Callable[[Path], Vector]:
        weights = task.rows.weights * np.bincount(held_out, minlength=task.design.shape[0])
        if task.many_targets:
            return partial(self._of_targets, task, weights, learnt_targets(training))
        loss = task.family.held_out_loss(task.rows, training.rows.weights, weights)
        return partial(_of_one_target, task.design, loss)

    def _of_targets(
        self, task: Task, weights: Vector, learnt: NDArray[np.bool_], path: Path
    ) -> Vector:
        loss = task.family.of_each_target()
        rows = np.flatnonzero(weights)
        weights = normalised_weights(weights[rows], len(rows))

        def mean_losses(y: Vector, z: Vector) -> Vector:
            y = np.ascontiguousarray(2 * y - 1 if loss.binary else y, float)
            return np.asarray(loss._evaluate(y, weights, z)[2].value)

        losses = map_targets(mean_losses, task, *_outputs_of(path), rows)
        scores = np.where(learnt, -np.concatenate(losses).reshape(len(path), -1), np.nan)
        return scores if self.by_target else mean_of_targets(scores)[:, None]


def map_targets(
    function: Callable[[Vector, Vector], Result],
    task: Task,
    coefs: sp.csr_array,
    intercepts: Vector,
    rows: Columns,
) -> list[Result]:
    """``function(y, z)`` on these rows for a few targets at a time, model after model."""
    table = task.rows.y[rows].reshape(len(rows), -1).T
    offset = None if task.rows.offset is None else task.rows.offset[rows].T

    def of_block(places: Columns, z: Vector) -> Result:
        targets = places % table.shape[0]
        if offset is not None:
            z += offset[targets] if offset.ndim == 2 else offset
        return function(table[targets].toarray() if sp.issparse(table) else table[targets], z)

    return _map_predictions(of_block, task.design, coefs, intercepts, rows, 1)


def learnt_targets(training: Task) -> NDArray[np.bool_]:
    """Marks all but the labels and counts that never vary in training.

    Every alpha predicts those with the same certainty. One held-out exception then has a vast loss,
    which would swamp the standard error of all the targets.
    """
    family = training.family
    kept = training.rows.weights > 0
    counts = (training.rows.y != 0).T @ kept.astype(np.int64)
    if family.labelled:
        constant = (counts == 0) | (counts == kept.sum())
    else:
        constant = (counts == 0) & family.positive_only
    return np.ones(len(counts), bool) if constant.all() else ~(constant & training.fit_intercept)


def mean_of_targets(scores: Vector) -> Vector:
    """The mean over the last axis. A target with no score counts as zero, unless none has one."""
    missing = np.isnan(scores)
    return np.where(missing.all(axis=-1), np.nan, np.where(missing, 0, scores).mean(axis=-1))


def _of_one_target(design: Design, loss: HeldOutLoss, path: Path) -> Vector:
    outputs = path.intercepts[0].size

    def mean_losses(_: Columns, z: Vector) -> Vector:
        return loss.of(z.reshape(-1, outputs, len(loss.rows)))

    losses = _map_predictions(mean_losses, design, *_outputs_of(path), loss.rows, outputs)
    return -np.concatenate(losses)[:, None]


def _outputs_of(path: Path) -> tuple[sp.csr_array, Vector]:
    """The coefficients and intercepts of the outputs of all its models, one after another."""
    return path._by_output(range(len(path))), path.intercepts.ravel()


def _map_predictions(
    function: Callable[[Columns, Vector], Result],
    design: Design,
    coefs: sp.csr_array,
    intercepts: Vector,
    rows: Columns,
    together: int,
) -> list[Result]:
    """Apply a function to the numbers of a block of outputs, and to their Xw + b on these rows.

    Each block has a multiple of `together` outputs. The blocks share out this fold's threads.
    """
    count = len(intercepts)
    length = design.shape[0] if design.local else len(rows)
    workers = (
        max(1, min(thread_count(), count * length // LEAST_PREDICTIONS)) if design.local else 1
    )
    share = min(MOST_PREDICTIONS // length, count) / workers
    step = together * max(1, math.ceil(share / together))

    def of_block(first: int) -> Result:
        block = slice(first, first + step)
        z = design.products(coefs if step >= count else coefs[block], rows)
        return function(first + np.arange(len(z)), z + intercepts[block, None])

    return thread_map(of_block, range(0, count, step), workers)
