"""A fold is a weight of zero on its held-out rows, so that no rows of X are copied."""

from collections.abc import Iterable, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import Columns
from spl1._task import Task
from spl1._task.options import PenaltyOptions
from spl1._validation.arguments import checked_labels
from spl1._validation.limits import MOST_FOLDS, check_limit


class Fold(NamedTuple):
    """The rows to score on, and how the task that trains differs from the whole.

    Attributes
    ----------
    counts : how often each row is trained on. None stands for once, unless held out.
    penalty : its own, if that depends on the training rows.
    """

    held_out: Columns
    counts: NDArray[np.unsignedinteger] | None = None
    penalty: PenaltyOptions | None = None

    def training(self, task: Task) -> Task:
        counts = self.counts
        if counts is None:
            counts = np.ones(task.design.shape[0], np.uint8)
            counts[self.held_out] = 0
        if self.penalty is not None:
            task = replace(task, penalty=replace(self.penalty, l1_ratio=task.penalty.l1_ratio))
        return task.weighted(counts)

    def scorable_rows(self, task: Task, training: Task) -> Columns:
        """The held-out rows that have weight, and a class that training has seen.

        No alpha predicts a class that was never seen, and the vast loss of its rows would swamp the
        standard error. If training has nothing to learn, no row is kept.
        """
        rows = self.held_out if training.can_be_fitted() else self.held_out[:0]
        rows = rows[task.rows.weights[rows] > 0]
        return rows if training.present is None else rows[training.present[task.rows.y[rows]]]


def checked_folds(splits: Iterable[Any], rows: int) -> list[Fold]:
    """From pairs of training and held-out rows, which are never all held at once."""
    every_row = np.arange(rows)
    folds: list[Fold] = []
    if isinstance(splits, Sized):
        check_fold_count(len(splits))
    for split in splits:
        check_fold_count(len(folds) + 1)
        try:
            training, held_out = (every_row[chosen] for chosen in split)
            counts = np.bincount(training, minlength=rows)
            held_out = np.sort(held_out)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"cv must give pairs of training and held-out rows, out of {rows}, or a fold "
                f"number for each row: {error}"
            ) from None
        if np.array_equal(np.flatnonzero(counts != 1), held_out) and not counts[held_out].any():
            folds.append(Fold(held_out))
        else:
            folds.append(Fold(held_out, counts.astype(np.min_scalar_type(counts.max()))))
    return folds


def numbered_folds(numbers: Any, rows: int) -> list[Fold]:
    """A fold for each distinct number but -1, whose rows are never held out."""
    labels, places = np.unique(
        checked_labels("cv", numbers, rows, "rows of X"), return_inverse=True
    )
    if len(labels) < 2:
        raise ValueError("cv gives every row the same fold number, which leaves none to train on")
    check_fold_count(len(labels))
    members = np.split(places.argsort(kind="stable"), np.bincount(places).cumsum()[:-1])
    return [Fold(own) for label, own in zip(labels.tolist(), members, strict=True) if label != -1]


def check_fold_count(count: int) -> None:
    check_limit("cv", count, "folds", MOST_FOLDS)
