"""The families whose y holds a label for each row."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from spl1._datafits.local import LocalDatafit
from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import LOSSES
from spl1._datafits.multinomial import MultinomialDatafit
from spl1._datafits.targets import Rows, check_values, checked_row_weights
from spl1._families.rowwise import Rowwise, Separable, Summary
from spl1._matrix import MatrixView
from spl1._problem.smooth import Point
from spl1._runtime.typing import PerOutput, Shape, Vector
from spl1._validation import arguments as check
from spl1._validation import limits

# The best intercept of a class with no weight is minus infinity. This stands for infinity: it is
# beyond the other classes' scores even on rows far from the training data, and finite in float32.
CERTAIN = 1e30
TINY = float(np.finfo(float).tiny)
SURPRISE = -math.log(TINY)  # the most that one held-out label may cost
_NOT_LABELS = "is y a column of identifiers, or of numbers for a regression?"


class Labelled(Rowwise):
    """It finds the classes."""

    labelled = True

    def checked_rows(self, y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
        if offset is not None and not self.output_per_class:  # else its shape needs the classes
            offset = check.checked_offset(offset, (count,))
        weights = checked_row_weights(sample_weight, count)
        return Rows(check.checked_labels("y", y, count, "rows of X"), weights, offset)

    def summarised(self, rows: Rows) -> Summary:
        labels = _distinct(rows.y)
        classes = labels if rows.weights.all() else _distinct(rows.y[rows.weights > 0])
        self.check_class_count(len(classes))
        return super().summarised(rows)._replace(classes=classes, labels=labels)

    def merged(self, blocks: Sequence[Summary], fit_intercept: bool) -> Summary:
        summary = super().merged(blocks, fit_intercept)
        classes = np.unique(np.concatenate([block.classes for block in blocks]))
        if len(classes) == 1:
            labels = np.concatenate([block.labels for block in blocks])
            if lost := labels[labels != classes[0]].tolist():
                raise ValueError(
                    f"sample_weight leaves only one class: class {lost[0]!r} has no weight"
                )
            raise ValueError(
                f"y needs two or more classes, but has 1 class: {classes.tolist()[0]!r}"
            )
        self.check_class_count(len(classes))
        return summary._replace(classes=classes)

    def check_class_count(self, count: int) -> None:
        check_not_identifiers(count)


class Binary(Labelled, Separable):
    """A loss of two labels, which it sees as -1 and 1."""

    @property
    def gives_probabilities(self) -> bool:
        return type(self.loss).mean is not Loss.mean

    def checked_rows(self, y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
        rows = super().checked_rows(y, sample_weight, offset, count)
        if rows.weights.any():
            check_values(self.loss, rows.y)
        return rows

    def check_class_count(self, count: int) -> None:
        if count > 2:
            raise ValueError(
                f"y must have exactly two classes for this loss, but has {count} "
                '(try loss="multinomial" for classes, or "binomial" for shares)'
            )

    def for_many_classes(self, against_rest: bool) -> Labelled:
        if self.name == "logistic" and not against_rest:
            return MULTINOMIAL
        return OneAgainstRest(self.name, self.argument, self.loss)

    def encoded_y(self, y: NDArray[Any], weights: Vector, classes: Any) -> Vector:
        return 2.0 * (y == classes[1]) - 1

    def mean(self, z: Vector) -> Vector:
        with np.errstate(over="ignore"):  # a loss object may take exp(CERTAIN) on its way to 0
            return super().mean(z)

    def probabilities(self, z: Vector) -> Vector:
        positive = self.mean(z)
        # Built-in losses are symmetric, and 1 - positive would round a small chance to zero.
        negative = 1 - positive if self.name is None else self.mean(-z)
        return np.column_stack([negative, positive])

    def row_losses(self, y: NDArray[Any], z: Vector) -> Vector:
        losses = self.losses(2.0 * y - 1, z[:, 0])
        return np.minimum(losses, SURPRISE) if self._is_log_probability else losses

    @property
    def _is_log_probability(self) -> bool:
        return self.name is not None and self.gives_probabilities


class OneAgainstRest(Binary):
    """A binary model for each of three or more classes. They are fitted as many labels."""

    output_per_class = True

    def probabilities(self, z: Vector) -> Vector:
        each = np.maximum(self.mean(z), TINY)
        each[z <= -CERTAIN] = 0  # even where the other classes' chances underflow
        return each / each.sum(axis=1, keepdims=True)

    def row_losses(self, y: NDArray[Any], z: Vector) -> Vector:
        if self._is_log_probability:
            return _surprise(self.probabilities(z), y)
        signs = 2.0 * (y == np.arange(z.shape[1])[:, None]) - 1
        return self.losses(signs, z).sum(axis=1)


class Multinomial(Labelled):
    """One model of all classes, whose probabilities are the softmax of their outputs."""

    output_per_class = True
    gives_probabilities = True

    def for_two_classes(self) -> Binary:
        return Binary("logistic", "logistic", LOSSES["logistic"])

    def of_each_target(self) -> Loss:
        raise ValueError(
            "y is a table, but the multinomial loss needs one label for each row. "
            'For several labels to a row, use loss="logistic".'
        )

    def encoded(self, rows: Rows, summary: Summary) -> Rows:
        shape = len(rows.y), *self.outputs(summary)
        most = limits.MOST_ROWS_BY_CLASSES
        limits.check_limit("y", math.prod(shape), "rows times classes", most, _NOT_LABELS)
        if rows.offset is not None:  # its shape is known only now
            rows = rows._replace(offset=check.checked_offset(rows.offset, shape))
        return super().encoded(rows, summary)

    def encoded_y(self, y: NDArray[Any], weights: Vector, classes: Any) -> Vector:
        return np.where(weights > 0, classes.searchsorted(y), 0.0)

    def outputs(self, summary: Summary) -> Shape:
        assert summary.classes is not None
        return summary.classes.shape

    def block_datafit(
        self, X: MatrixView, rows: Rows, outputs: Shape, fit_intercept: bool, separate: bool
    ) -> LocalDatafit:
        return MultinomialDatafit(X, outputs[0], rows, fit_intercept)

    def best_constant(self, mean_y: PerOutput) -> PerOutput:
        return np.log(mean_y)

    def sum_of_targets(self, y: Vector, weights: Vector, outputs: tuple[int, ...]) -> PerOutput:
        return np.bincount(y.astype(int), weights, *outputs).astype(float)

    def intercept(self, point: Point) -> PerOutput:
        """A shift of them all changes nothing, so they are made to sum to zero."""
        return point.intercept - np.mean(point.intercept)

    def mean(self, z: Vector) -> Vector:
        return special.softmax(z, axis=1)

    def row_losses(self, y: NDArray[Any], z: Vector) -> Vector:
        return _surprise(self.mean(z), y)


MULTINOMIAL = Multinomial("multinomial", "multinomial")


def check_not_identifiers(classes: int) -> None:
    limits.check_limit("y", classes, "classes", limits.MOST_CLASSES, _NOT_LABELS)


def _surprise(probabilities: Vector, y: NDArray[Any]) -> Vector:
    """Minus the log-probability of each row's class, under each model."""
    return -np.log(np.maximum(probabilities[:, y, np.arange(len(y))], TINY))


def _distinct(labels: NDArray[Any]) -> NDArray[Any]:
    """The labels, each at least once. Finding two takes no sort."""
    if not len(labels):
        return labels
    first = labels == labels[0]
    pair = labels[[0, first.argmin()]]
    return pair if (first | (labels == pair[1])).all() else np.unique(labels)
