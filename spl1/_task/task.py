"""`Task`, and the one way to it from the caller's arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.target_table import checked_target_rows
from spl1._datafits.targets import NO_WEIGHT, Rows
from spl1._encoders import learn_encoding
from spl1._families import Family, family_of
from spl1._lazy import collected
from spl1._runtime.typing import Vector
from spl1._task.classes import ClassOptions, class_totals, numbered_rows
from spl1._task.design import Design, design_of
from spl1._task.options import ObjectiveOptions, PenaltyOptions, checked_penalty
from spl1._validation import arguments as check
from spl1._validation import frames


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A fold is the same task with other row weights, and a relaxed fit one with a `support`.

    Attributes
    ----------
    rows : y, the weights and the offsets. Beside X on a cluster they may be as the caller gave
        them, lazy or None, and each worker then checks its own.
    many_targets : whether each column of y is a target. Locally, y is then an array or CSC.
    target_labels : those of its columns, if it was a data frame.
    classes : a classifier's. y then holds their numbers, and each has its place in the model even
        if its rows have no weight.
    strengths : what alpha is multiplied by for each of many targets. None stands for ones.
    support : coefficients with a row for each output. Their zeros must stay zero.
    """

    design: Design
    family: Family
    rows: Rows
    penalty: PenaltyOptions
    fit_intercept: bool
    standardize: bool
    many_targets: bool
    target_labels: frames.Labels = None
    classes: NDArray[Any] | None = None
    strengths: Vector | None = None
    support: sp.csr_array | None = None

    def weighted(self, factors: NDArray[Any]) -> "Task":
        """The same with each row's weight multiplied by its factor."""
        return replace(self, rows=self.rows._replace(weights=self.rows.weights * factors))

    def with_l1_ratio(self, l1_ratio: float) -> "Task":
        return replace(self, penalty=replace(self.penalty, l1_ratio=l1_ratio))

    def without_names(self) -> "Task":
        """The same, whose models take the rows of `design.X` and not those of a data frame."""
        return replace(self, design=replace(self.design, labels=None, encoding=None))

    def for_many_fits(self) -> "Task":
        """The same with X checked and held by columns, and with its rows in this process."""
        if self.design.local:
            self.design.matrix.validate()  # scipy's indexing trusts it
            return replace(self, design=self.design.by_columns())
        if self.classes is None and not self.many_targets:
            from spl1.distributed._rows import DistributedRows

            # The workers can say in which block a fault lies.
            X = self.design.matrix
            DistributedRows(X, self.family.by_blocks(), *self.rows, self.fit_intercept)
        given = Rows._make(map(collected, self.rows))
        rows = _checked_rows(self.family, given, self.design.shape[0], self.many_targets)
        return replace(self, rows=rows)

    @cached_property
    def present(self) -> NDArray[np.bool_] | None:
        """For each of a classifier's classes, whether its rows have any weight."""
        if self.classes is None:
            return None
        return class_totals(self.rows.y, self.rows.weights, len(self.classes)) > 0

    def can_be_fitted(self) -> bool:
        """Whether there is anything to learn from these weights. In a fold there may not be."""
        if self.present is not None:
            return bool(self.present.sum() > 1)
        if self.many_targets:
            return bool(self.rows.weights.any())
        return self.family.can_fit(self.rows, self.fit_intercept)

    def features(self) -> set[str]:
        """What it asks of a solver, beyond what every solver takes."""
        return self.penalty.features() | self.design.features()

    def checked_alpha(self, alpha: Any) -> float | Vector:
        """The caller's alpha: a number, or one for each of many targets."""
        if not (self.many_targets and np.ndim(alpha)):
            return check.checked_number("alpha", alpha)
        if self.penalty.labels is not None:
            raise ValueError("alpha must be one number with groups, which span the targets")
        alpha = frames.by_position("alpha", alpha, self.target_labels, "target")
        return check.checked_weights("alpha", alpha, np.shape(self.rows.y)[1], "targets").copy()


def checked_task(
    X: Any,
    y: Any,
    options: ObjectiveOptions,
    *,
    convert: Callable[[Any], Any] | None = None,
    classifier: ClassOptions | None = None,
    multi_task: bool = False,
) -> Task:
    """Check all the input but the entries of X, which the first product with it checks.

    Parameters
    ----------
    convert : turns X into an array, once the labels of a data frame have been read.
    classifier : makes one target a classifier's, which may have any number of classes.
    multi_task : makes each column a group across many targets, unless there are groups.
    """
    family = family_of(options.loss)
    many_targets = family.is_many_targets(y)
    if multi_task:
        family.of_each_target()
    frames.check_row_order(X, y, sample_weight=options.sample_weight, offset=options.offset)
    labels = frames.column_labels(X)
    options = options.in_order_of(labels)
    encoding = None
    if labels and frames.has_levels(X):
        encoding, X = learn_encoding(X)
        options = options.for_levels(encoding.sources(), len(labels))
    frames.check_quantities(X)
    design = design_of(convert(X) if convert else X, options.treats_columns_alike())
    design = replace(design, labels=labels, encoding=encoding)
    width = design.matrix.shape[1]  # without the empty columns of a very wide X
    if multi_task and many_targets and options.groups is None:
        options = replace(options, groups=np.arange(width))

    target_labels = frames.column_labels(y) if many_targets else None
    rows = Rows(y, options.sample_weight, frames.in_order_of(options.offset, target_labels))
    classes = None
    if classifier and not many_targets:
        family, rows, classes = numbered_rows(design, family, rows, classifier)
    elif classifier and classifier.class_weight is not None:
        raise ValueError("class_weight is not supported for multi-label data")
    elif design.local:
        rows = _checked_rows(family, rows, design.shape[0], many_targets)
    if not design.local:
        family.by_blocks()
    return Task(
        design=design,
        family=family,
        rows=rows,
        penalty=checked_penalty(options, width),
        fit_intercept=options.fit_intercept,
        standardize=options.standardize,
        many_targets=many_targets,
        target_labels=target_labels,
        classes=classes,
    )


def _checked_rows(family: Family, given: Rows, count: int, many_targets: bool) -> Rows:
    if many_targets:
        family.of_each_target()
        rows = checked_target_rows(*given, count)
    else:
        rows = family.checked_rows(*given, count)
    if not rows.weights.any():
        raise ValueError(NO_WEIGHT)
    return rows
