"""The families whose loss is a sum over the rows.

The rows may lie in blocks on a cluster, so they are prepared in three stages: each block is checked
and summarised, the summaries are merged, and each block is encoded by the result. Data in memory is
one block. A row of weight zero counts for nothing in any of them.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.local import LocalDatafit
from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import LogLink
from spl1._datafits.separable import SeparableDatafit
from spl1._datafits.target_table import is_table
from spl1._datafits.targets import NO_WEIGHT, Rows, check_values, checked_row_weights
from spl1._families.base import Classes, Family, HeldOutLoss, Viewer, with_offsets
from spl1._kernels.runtime import arrays
from spl1._matrix import Matrix, MatrixView
from spl1._runtime.typing import PerOutput, Shape, Vector
from spl1._validation import arguments as check


class Summary(NamedTuple):
    """What one block needs to know of the others. Only rows with weight are counted."""

    heaviest: float  # of the weights
    total: float  # of the weights, in units of the heaviest, so that it cannot overflow
    rows: int
    classes: Classes = None
    labels: Classes = None  # of all rows, for an error message
    nonzero: bool = False  # whether any target is


class Rowwise(Family):
    """The three stages, as far as they concern the weights and offsets."""

    def datafit(
        self, X: Matrix, viewer: Viewer, rows: Rows, fit_intercept: bool
    ) -> tuple[LocalDatafit, Classes]:
        summary = self.merged([self.summarised(rows)], fit_intercept)
        rows = self.encoded(rows, summary)
        outputs = self.outputs(summary)
        view = viewer(X.by_columns() if outputs else X, rows.weights)
        datafit = self.block_datafit(view, rows, outputs, fit_intercept, separate=False)
        return datafit, summary.classes

    def by_blocks(self) -> "Rowwise":
        return self

    def is_many_targets(self, y: Any) -> bool:
        return is_table(y)

    def summarised(self, rows: Rows) -> Summary:
        heaviest = float(rows.weights.max())
        total = float((rows.weights / (heaviest or 1)).sum())
        return Summary(heaviest, total, int(np.count_nonzero(rows.weights)))

    def merged(self, blocks: Sequence[Summary], fit_intercept: bool) -> Summary:
        heaviest = max(block.heaviest for block in blocks)
        if not heaviest:
            raise ValueError(NO_WEIGHT)
        total = sum(block.total * (block.heaviest / heaviest) for block in blocks)
        return Summary(heaviest, total, sum(block.rows for block in blocks))

    def encoded(self, rows: Rows, summary: Summary) -> Rows:
        """The rows as a datafit takes them, with weights that sum to one over all blocks."""
        weights = rows.weights / summary.heaviest / summary.total
        offset = rows.offset
        if offset is not None:
            offset = np.ascontiguousarray(np.where(weights > 0, offset.T, 0))
        return Rows(self.encoded_y(rows.y, weights, summary.classes), weights, offset)

    @abstractmethod
    def encoded_y(self, y: NDArray[Any], weights: Vector, classes: Any) -> Vector: ...

    def outputs(self, summary: Summary) -> Shape:
        """() if a row has one prediction, and else how many it has."""
        return ()

    @abstractmethod
    def block_datafit(
        self, X: MatrixView, rows: Rows, outputs: Shape, fit_intercept: bool, separate: bool
    ) -> LocalDatafit:
        """The datafit of encoded rows. Its outputs may be `separate` targets."""

    @abstractmethod
    def best_constant(self, mean_y: PerOutput) -> PerOutput:
        """A first guess at the best intercepts, given the mean of the encoded y."""

    def sum_of_targets(self, y: Vector, weights: Vector, outputs: tuple[int, ...]) -> PerOutput:
        """The weighted sum, over some rows, of what each output predicts."""
        return arrays.dots(weights, y)

    def held_out_loss(self, rows: Rows, training: Vector, held_out: Vector) -> HeldOutLoss:
        scored = np.flatnonzero(held_out)
        y = rows.y[scored]

        def mean_losses(z: Vector) -> Vector:
            with np.errstate(over="ignore"):  # an infinite loss rules that alpha out
                losses = self.row_losses(y, with_offsets(z, rows.offset, scored))
                return np.average(losses, axis=1, weights=held_out[scored])

        return HeldOutLoss(scored, mean_losses)

    @abstractmethod
    def row_losses(self, y: NDArray[Any], z: Vector) -> Vector:
        """From z of shape (models, outputs, rows) to the losses, of shape (models, rows).

        Labels come as the numbers of their classes.
        """


@dataclass(frozen=True)
class Separable(Rowwise):
    """A `Loss`: each prediction has a target of its own."""

    loss: Loss

    takes_many_targets = True

    def of_each_target(self) -> Loss:
        return self.loss

    def block_datafit(
        self, X: MatrixView, rows: Rows, outputs: Shape, fit_intercept: bool, separate: bool
    ) -> LocalDatafit:
        return SeparableDatafit(X, self.loss, rows, fit_intercept, separate)

    def best_constant(self, mean_y: PerOutput) -> PerOutput:
        return self.loss._best_constant(mean_y)

    def mean(self, z: Vector) -> Vector:
        return np.reshape(self.loss.mean(z.ravel()), z.shape)

    def losses(self, y: Vector, z: Vector) -> Vector:
        """The loss of each entry of z. The methods of a `Loss` take only vectors."""
        return np.reshape(self.loss.value(np.broadcast_to(y, z.shape).ravel(), z.ravel()), z.shape)


class Numeric(Separable):
    """A loss of numbers."""

    @property
    def positive_only(self) -> bool:
        return isinstance(self.loss, LogLink)

    def checked_rows(self, y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
        weights = checked_row_weights(sample_weight, count)
        y = check.one_for_each("y", check.checked_finite("y", y), count, "rows of X")
        if weights.any():
            check_values(self.loss, self.encoded_y(y, weights, None))
        return Rows(y, weights, None if offset is None else check.checked_offset(offset, (count,)))

    def can_fit(self, rows: Rows, fit_intercept: bool) -> bool:
        if self.positive_only and fit_intercept:
            return bool(rows.y[rows.weights > 0].any())
        return super().can_fit(rows, fit_intercept)

    def summarised(self, rows: Rows) -> Summary:
        return super().summarised(rows)._replace(nonzero=self.can_fit(rows, fit_intercept=True))

    def merged(self, blocks: Sequence[Summary], fit_intercept: bool) -> Summary:
        summary = super().merged(blocks, fit_intercept)
        if fit_intercept and not any(block.nonzero for block in blocks):
            name = type(self.loss).__name__
            raise ValueError(f"y is zero on every row, so the {name} loss has no best intercept")
        return summary

    def encoded_y(self, y: NDArray[Any], weights: Vector, classes: Any) -> Vector:
        """Rows without weight borrow another's target, which is sure to be harmless."""
        return y if weights.all() else np.where(weights > 0, y, y[weights.argmax()] * weights.any())

    def row_losses(self, y: NDArray[Any], z: Vector) -> Vector:
        return self.losses(y, z[:, 0])
