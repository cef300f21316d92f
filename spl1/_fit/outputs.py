"""Deal a task's outputs to problems, and merge those problems' solutions.

An output is a row of coefficients: one target's, or one class's. All those of one target are one
problem. Many targets go in batches, which threads take whole. The targets of a batch share each
reading of X and each line of Python, and every one has its own intercept, step length and
certificate. Only the batches in hand have tables of rows, so memory follows the nonzeros of y and
of the coefficients. Classes that are fitted against the rest are such targets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.base import Datafit
from spl1._datafits.separable import SeparableDatafit
from spl1._datafits.target_table import TargetTable
from spl1._datafits.targets import Rows, normalised_weights
from spl1._driver.loop import Solution
from spl1._families.base import Classes
from spl1._families.labels import CERTAIN
from spl1._fit.setup import Setup, column_scale, posed, view_for
from spl1._fit.solutions import summed
from spl1._kernels.runtime.threads import thread_count
from spl1._lazy import rowwise
from spl1._matrix import wide
from spl1._problem.smooth import Iterate
from spl1._runtime.pool import LEAST_ENTRIES_FOR_THREADS
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, Vector
from spl1._task import Task
from spl1._validation import arguments as check

# A product with X takes this many vectors at a time, which also amortises the Python well.
BATCH = 24
# Batching gains about four times, so with many cores some go without a batch of their own. They
# serve as the batches' threads instead.
FEWEST_IN_BATCH = 8
# A batch's tables have at most this many entries, unless one target alone has more.
LARGEST_TABLE = 2**21
SMALL_TABLE = 2**17  # beyond which they have no more entries than X, or they would be the main cost


@dataclass(frozen=True, kw_only=True, eq=False)
class Outputs:
    """A task's rows, prepared for its problems.

    Attributes
    ----------
    shape : () if the model has a vector of coefficients, and else its number of outputs.
    constant : the intercept of each output that has nothing to learn, and NaN for the others.
    datafit : that of some outputs, given whether to fit intercepts and to keep them separate.
    scale : what the datafits multiply each column by.
    counts : the nonzeros of each of many targets. None for one target.
    batch_size : the most targets that one problem may have, or None if it must have them all.
    sparse : whether the model's coefficients should be.
    workers : how many problems to solve at once. None is one for each core.
    """

    task: Task
    shape: tuple[int, ...]
    constant: Vector
    datafit: Callable[[Columns, bool, bool], Datafit]
    scale: Vector | None = None
    classes: Classes = None
    counts: NDArray[np.int64] | None = None
    batch_size: int | None = None
    sparse: bool = False
    workers: int | None = None

    @property
    def one_target(self) -> bool:
        return self.counts is None

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return *self.shape, self.task.design.shape[1]

    @cached_property
    def varying(self) -> Columns:
        return np.flatnonzero(np.isnan(self.constant))

    def layout(self, together: bool) -> list[Columns]:
        """The outputs of each problem. Unless `together`, each separate target has its own."""
        varying = self.varying
        if self.counts is None or self.batch_size is None:
            return [varying] if len(varying) else []
        share = math.ceil(len(varying) / (self.workers or thread_count()))
        size = max(min(self.batch_size, max(share, FEWEST_IN_BATCH)), 1) if together else 1
        # Targets with about as many nonzeros take about as many steps. The slowest go first.
        order = varying[np.argsort(-self.counts[varying], kind="stable")]
        return [np.sort(order[first : first + size]) for first in range(0, len(order), size)]

    def set_up(self, chosen: Columns) -> Setup:
        """The problem of these outputs at alpha = 1, in units of their `strength`."""
        task = self.task
        separate = self.batch_size is not None and len(chosen) > 1
        strengths = None
        if separate and task.strengths is not None:
            strengths = task.strengths[chosen] / self.strength(chosen)
        bounds = self.bounds_of(chosen if len(chosen) > 1 else chosen[0])
        datafit = self.datafit(chosen, task.fit_intercept, separate)
        setup = posed(task, datafit, self.scale, bounds, strengths)
        support = self.rows_of(task.support, chosen)
        return setup if support is None else setup.on_support_of(support)

    def strength(self, chosen: Columns) -> float:
        """What alpha is multiplied by in the problem of these outputs."""
        return 1.0 if self.task.strengths is None else float(self.task.strengths[chosen].max())

    def rows_of(self, table: Any, chosen: Columns) -> Any:
        """These outputs' rows of a table of coefficients, which may be None."""
        return table if table is None or len(chosen) == len(self.constant) else table[chosen]

    def bounds_of(self, chosen: Any) -> Any:
        """The bounds option for these outputs: a side may have a row for each."""
        bounds = self.task.penalty.bounds
        if not self.shape or not np.iterable(bounds):
            return bounds
        return [np.asarray(b)[chosen] if np.shape(b) == self.coef_shape else b for b in bounds]

    def merged(self, alpha: float, layout: list[Columns], parts: list[Solution]) -> Solution:
        """The solution of all outputs. The constant ones have nothing left to gain."""
        if self.one_target and len(self.varying) == len(self.constant):
            return parts[0]
        width = self.coef_shape[-1]
        intercept = self.constant.copy()
        supports = [NO_COLUMNS]
        iterates = [part.iterate for part in parts]
        for chosen, part in zip(layout, iterates, strict=True):
            intercept[chosen] = part.intercept
            supports.append(chosen[part.support // width] * width + part.support % width)
        support = np.concatenate(supports)
        order = support.argsort(kind="stable")
        values = np.concatenate([NO_VALUES, *(part.values for part in iterates)])
        alpha *= self.strength(np.arange(len(intercept)))
        intercepts = intercept if self.shape else float(intercept[0])
        return summed(alpha, parts, Iterate(support[order], values[order], intercepts))


def outputs_of(task: Task, workers: int | None = None) -> Outputs:
    if task.many_targets:
        outputs = _of_many_targets(task, task.rows, workers)
        _check_constants_may_be_zero(outputs)
        return outputs
    return _of_one_target(task, task.rows) if task.present is None else _of_classes(task, workers)


def _of_one_target(task: Task, rows: Rows) -> Outputs:
    design = task.design
    datafit: Datafit
    if design.local:
        viewer = partial(view_for, task)
        datafit, classes = task.family.datafit(design.matrix, viewer, rows, task.fit_intercept)
        scale = datafit.matrix.scale
    else:
        from spl1.distributed._ingest import distributed_datafit

        datafit, classes = distributed_datafit(
            design.matrix, task.family, *rows, task.fit_intercept
        )
        scale = datafit.scale = column_scale(task, datafit.rows.column_moments)
    if design.shape[1] > wide.WIDE:
        wide.zeros((*datafit.outputs, design.shape[1]))  # be refused now, not after the fit
    return Outputs(
        task=task,
        shape=datafit.outputs,
        constant=np.full(math.prod(datafit.outputs), np.nan),
        datafit=lambda *_: datafit,
        scale=scale,
        classes=classes,
    )


def _of_many_targets(task: Task, rows: Rows, workers: int | None) -> Outputs:
    task = replace(task, design=task.design.by_columns())
    loss = task.family.of_each_target()
    targets: Any
    if task.design.local:
        targets = _LocalTargets(task, rows)
    else:
        from spl1.distributed._ingest import DistributedTargets

        targets = DistributedTargets(task.design.matrix, task.family, *rows)
        targets.scale = column_scale(task, targets.rows.column_moments)
    penalty = task.penalty
    # One target has one certificate only where the gap is a plain sum over its columns.
    shares = targets.batchable and loss._has_conjugate() and penalty.labels is None
    shares &= penalty.weights is None or bool(penalty.weights.all())
    table = min(max(task.design.entries or LARGEST_TABLE, SMALL_TABLE), LARGEST_TABLE)
    batch_size = min(BATCH, table // targets.rows_at_once) if shares else 1
    groups_span = task.many_targets and penalty.labels is not None
    return Outputs(
        task=task,
        shape=targets.census.counts.shape,
        constant=targets.census.constants(loss, task.fit_intercept),
        datafit=targets.datafit,
        scale=targets.scale,
        classes=np.array([0, 1]) if loss.binary else None,
        counts=targets.census.counts,
        batch_size=None if groups_span else batch_size,
        sparse=task.many_targets and targets.sparse,
        workers=1 if BATCH * task.design.entries < LEAST_ENTRIES_FOR_THREADS else workers,
    )


def _of_classes(task: Task, workers: int | None) -> Outputs:
    """A classifier's. A class with no weight is never predicted, and the only one always is."""
    present = task.present
    assert present is not None
    rows = task.rows
    per_class = task.family.output_per_class
    own = present if per_class else present[1:]
    constant = np.where(own, np.nan if present.sum() > 1 else CERTAIN, -CERTAIN)
    shape = own.shape if per_class else ()
    if present.sum() == 1:
        if task.design.local:
            task.design.matrix.validate()  # no product will
        return Outputs(
            task=task, shape=shape, constant=constant, datafit=_none, classes=task.classes
        )
    if per_class and task.family.takes_many_targets:
        table = rowwise(partial(_indicators, len(present)), rows.y)
        outputs = _of_many_targets(task, rows._replace(y=table), workers)
    else:
        if rows.offset is not None and not present.all():
            rows = rows._replace(offset=rows.offset[:, present])
        outputs = _of_one_target(task, rows)
    return replace(outputs, shape=shape, constant=constant, classes=task.classes)


def _none(*_: object) -> Datafit:
    raise AssertionError("constant outputs have no datafit")


def _indicators(classes: int, y: Columns) -> sp.csr_array:
    return sp.csr_array((np.ones(len(y)), y, np.arange(len(y) + 1)), (len(y), classes))


class _LocalTargets:
    """Makes each batch's datafit. `DistributedTargets` does the same for X on a cluster.

    Attributes
    ----------
    sparse : whether y is.
    rows_at_once : how many rows a table has.
    batchable : whether a product with X can serve several targets.
    """

    def __init__(self, task: Task, rows: Rows) -> None:
        X = task.design.matrix
        weights = normalised_weights(rows.weights, X.shape[0])
        self.table = TargetTable(task.family.of_each_target(), rows._replace(weights=weights))
        self.view = view_for(task, X, weights)
        self.view.validate()
        self.census = self.table.census
        self.scale = self.view.scale
        self.sparse = sp.issparse(rows.y)
        self.rows_at_once = X.shape[0]
        self.batchable = X.stored

    def datafit(self, targets: Columns, fit_intercept: bool, separate: bool) -> Datafit:
        rows = self.table.rows(targets, as_vector=len(targets) == 1)
        return SeparableDatafit(self.view, self.table.loss, rows, fit_intercept, separate)


def _check_constants_may_be_zero(outputs: Outputs) -> None:
    if outputs.task.penalty.bounds is None:
        return
    width = outputs.task.design.matrix.shape[1:]
    for target in np.flatnonzero(~np.isnan(outputs.constant)).tolist():
        lower, upper = check.checked_bounds(outputs.bounds_of(target), width)
        if (lower > 0).any() or (upper < 0).any():
            raise ValueError(f"target {target} is constant, but its bounds exclude zero")
