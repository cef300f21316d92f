"""Many targets on one X: checked once, and written out a few at a time."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import LogLink
from spl1._datafits.targets import Rows, check_values, checked_row_weights
from spl1._matrix import as_matrix
from spl1._runtime.typing import EPSILON, Columns, Vector
from spl1._validation import arguments as check
from spl1._validation.limits import MOST_TARGETS, check_limit

# A label that never occurs has no best intercept. At minus this, its probability is below rounding.
CERTAIN_LOG_ODDS = 37.0
DOUBLINGS = 24  # of that, for losses with longer tails, such as Tweedie's at a power near two


def shape_of(y: Any) -> tuple[int, ...]:
    """A ragged y counts as a vector, which the check of one target then refuses."""
    try:
        return y.shape if hasattr(y, "shape") else np.asarray(y).shape
    except ValueError:
        return (len(y),)


def is_table(y: Any) -> bool:
    """Whether y holds many targets. One dense column is a single target."""
    shape = shape_of(y)
    if len(shape) == 2:
        check_limit("y", shape[1], "targets or labels", MOST_TARGETS, "drop its empty columns")
    return len(shape) == 2 and (sp.issparse(y) or shape[1] > 1)


def checked_target_rows(y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
    """The offset is a vector if all the targets share it."""
    y = checked_table(y, count)
    if offset is not None:
        shared = np.ndim(offset) < 2 or np.shape(offset)[1] == 1
        offset = check.checked_offset(offset, (count,) if shared else y.shape)
    return Rows(y, checked_row_weights(sample_weight, count), offset)


def checked_table(y: Any, rows: int) -> Any:
    """y as finite floats, in an array or in canonical CSC."""
    y = y if sp.issparse(y) else check.checked_finite("y", y)
    if y.shape[0] != rows or not y.shape[1]:
        raise ValueError(f"y has shape {y.shape}, but needs {rows} rows, as X has, and a column")
    if not sp.issparse(y):
        return y
    try:
        matrix: Any = as_matrix(y)
        matrix.validate()
    except ValueError as error:
        raise ValueError(str(error).replace("X ", "y ", 1)) from None
    arrays = matrix.source.data, matrix.source.indices, matrix.source.indptr
    table = sp.csc_array(type(matrix.source)(arrays, y.shape), dtype=float, copy=True)
    table.sum_duplicates()
    table.eliminate_zeros()
    return table


class Census(NamedTuple):
    """What tells the constant targets. Only rows with weight are counted."""

    counts: NDArray[np.int64]  # of each target's nonzeros
    rows: int
    largest_offset: float

    def merge(self, other: "Census") -> "Census":
        largest = max(self.largest_offset, other.largest_offset)
        return Census(self.counts + other.counts, self.rows + other.rows, largest)

    def constants(self, loss: Loss, fit_intercept: bool) -> Vector:
        """The intercept of each target that has no best one, and NaN for the others."""
        if not self.counts.all():  # a constant target is never written out, nor checked there
            loss._check_targets(np.zeros(1))
        constant = np.full(len(self.counts), np.nan)
        if fit_intercept and (loss.binary or isinstance(loss, LogLink)):
            if (absent := self.counts == 0).any():
                constant[absent] = self._vanishing_point(loss, -1 if loss.binary else 0, side=-1)
            if loss.binary and (always := self.counts == self.rows).any():
                constant[always] = self._vanishing_point(loss, 1, side=1)
        return constant

    def _vanishing_point(self, loss: Loss, y: float, side: int) -> float:
        """An intercept on this side of zero at which the loss of y is lost in rounding.

        NaN if there is none: the loss then has a minimum, and the target is fitted like any other.
        A convex loss that vanishes for the two extreme offsets does so for all between them.
        """
        intercepts = side * (CERTAIN_LOG_ODDS * 2.0 ** np.arange(DOUBLINGS) + self.largest_offset)
        with np.errstate(all="ignore"):
            low, high = (
                loss.value(np.full(DOUBLINGS, float(y)), intercepts + offset)
                for offset in (-self.largest_offset, self.largest_offset)
            )
        return next(iter(intercepts[np.maximum(low, high) <= EPSILON]), np.nan)


class TargetTable:
    """The columns of a checked y, with the row weights and offsets that they share.

    The weights sum to one over all rows, of which these may be a block.
    """

    def __init__(self, loss: Loss, rows: Rows) -> None:
        self.loss = loss
        self.y = rows.y.tocsc() if sp.issparse(rows.y) else rows.y
        self.weights = rows.weights
        self.kept = self.weights > 0
        self.offset = offset = (
            None if rows.offset is None else np.where(self.kept, rows.offset.T, 0)
        )
        if loss.binary:
            y = self.y
            values = y.data[self.kept[y.indices]] if sp.issparse(y) else y[self.kept]
            if len(wrong := values[(values != 0) & (values != 1)]):
                raise ValueError(f"y must hold 0 and 1 for many labels, but holds {wrong[0]:g}")
        counts = (self.y != 0).T @ self.kept.astype(np.int64)
        largest_offset = 0.0 if offset is None else float(np.abs(offset).max())
        self.census = Census(counts, int(self.kept.sum()), largest_offset)

    def rows(self, targets: Columns, as_vector: bool) -> Rows:
        """These targets as a table of shape (targets, rows), or the only one as a vector."""
        if sp.issparse(self.y):
            table = np.zeros((len(targets), len(self.weights)))
            for row, target in zip(table, targets, strict=True):
                entries = slice(*self.y.indptr[target : target + 2])
                row[self.y.indices[entries]] = self.y.data[entries]
        else:
            table = np.ascontiguousarray(self.y[:, targets].T)
        if not self.kept.all():  # such rows borrow another's target, which is sure to be harmless
            table = np.where(self.kept, table, table[:, [self.kept.argmax()]] * self.kept.any())
        if self.loss.binary:
            table = 2 * table - 1
        if self.kept.any():
            for target in table:
                check_values(self.loss, target)
        offset: Vector | None = self.offset
        if offset is not None:
            offset = offset[targets] if offset.ndim == 2 else np.tile(offset, (len(targets), 1))
            offset = offset[0] if as_vector else np.ascontiguousarray(offset)
        return Rows(table[0] if as_vector else table, self.weights, offset)
