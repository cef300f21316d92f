"""The default collector: minus the mean held-out loss, for a stretch of alphas at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.targets import normalised_weights
from spl1._families.base import HeldOutLoss
from spl1._results import Path
from spl1._runtime.typing import Columns, Vector
from spl1._task import Task
from spl1._task.design import Design

MOST_PREDICTIONS = 2**21  # held at once, unless one model of one target has more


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
        losses = []
        for _, y, z in target_blocks(task, *_outputs_of(path), rows):
            y = np.ascontiguousarray(2 * y - 1 if loss.binary else y, float)
            losses.append(loss._evaluate(y, weights, z)[2].value)
        scores = np.where(learnt, -np.concatenate(losses).reshape(len(path), -1), np.nan)
        return scores if self.by_target else mean_of_targets(scores)[:, None]


def target_blocks(
    task: Task, coefs: sp.csr_array, intercepts: Vector, rows: Columns
) -> Iterator[tuple[Columns, Vector, Vector]]:
    """The numbers of a few targets, with their y and z on these rows, model after model."""
    table = task.rows.y[rows].reshape(len(rows), -1).T
    offset = None if task.rows.offset is None else task.rows.offset[rows].T
    for places, z in _predictions(task.design, coefs, intercepts, rows, 1):
        targets = places % table.shape[0]
        if offset is not None:
            z += offset[targets] if offset.ndim == 2 else offset
        yield targets, table[targets].toarray() if sp.issparse(table) else table[targets], z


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
    blocks = _predictions(design, *_outputs_of(path), loss.rows, outputs)
    losses = [loss.of(z.reshape(-1, outputs, len(loss.rows))) for _, z in blocks]
    return -np.concatenate(losses)[:, None]


def _outputs_of(path: Path) -> tuple[sp.csr_array, Vector]:
    """The coefficients and intercepts of the outputs of all its models, one after another."""
    return path._by_output(range(len(path))), path.intercepts.ravel()


def _predictions(
    design: Design, coefs: sp.csr_array, intercepts: Vector, rows: Columns, together: int
) -> Iterator[tuple[Columns, Vector]]:
    """Xw + b on these rows for each of these outputs, by few products.

    Each block has a multiple of `together` outputs, and comes with their numbers.
    """
    length = design.shape[0] if design.local else len(rows)
    step = together * max(1, MOST_PREDICTIONS // (together * length))
    for first in range(0, len(intercepts), step):
        block = slice(first, first + step)
        z = design.products(coefs if step >= len(intercepts) else coefs[block], rows)
        yield first + np.arange(len(z)), z + intercepts[block, None]
