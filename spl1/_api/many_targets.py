"""Fit many targets on one X, in batches that threads take whole.

The targets of a batch are the outputs of one problem. They share each reading of X and each line of
Python, and every one has its own intercept, step length and certificate. Only the batches in hand
have tables of rows, so memory follows the nonzeros of y and of the coefficients.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._api.design import Design
from spl1._api.fitting import Controls, Solution, as_path, solutions
from spl1._api.options import ObjectiveOptions, PenaltyOptions
from spl1._api.reporting import checked_callback, target_counter
from spl1._api.setup import LEAST_ALPHA_RATIO, Setup, checked_init, column_scale, posed, view_for
from spl1._datafits.base import Datafit
from spl1._datafits.separable import SeparableDatafit
from spl1._datafits.target_table import TargetTable
from spl1._datafits.targets import normalised_weights
from spl1._driver.path import alpha_max_and_solution
from spl1._families import Family, family_of
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.threads import thread_count
from spl1._matrix import Matrix
from spl1._problem.duality_gap import Certificate
from spl1._results import Path, Record
from spl1._runtime.pool import LEAST_ENTRIES_FOR_THREADS, thread_map
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, Vector
from spl1._validation import arguments as check
from spl1.solvers._base import Run, Solved, Solver

# A product with X takes this many vectors at a time, which also amortises the Python well.
BATCH = 24
# A batch's tables have at most this many entries, unless one target alone has more.
LARGEST_TABLE = 2**21


class _LocalTargets:
    """Makes each batch's datafit. `DistributedTargets` does the same for X on a cluster.

    Attributes
    ----------
    sparse : whether y is.
    rows_at_once : how many rows a table has.
    batchable : whether a product with X can serve several targets.
    """

    def __init__(
        self, X: Matrix, family: Family, y: Any, options: ObjectiveOptions, penalty: PenaltyOptions
    ) -> None:
        weights = normalised_weights(options.sample_weight, X.shape[0])
        self.table = TargetTable(family.of_each_target(), y, weights, options.offset)
        self.view = view_for(X, weights, options, penalty)
        self.view.validate()
        self.census = self.table.census
        self.scale = self.view.scale
        self.sparse = sp.issparse(y)
        self.rows_at_once = X.shape[0]
        self.batchable = X.stored

    def datafit(self, targets: Columns, fit_intercept: bool, separate: bool) -> Datafit:
        rows = self.table.rows(targets, as_vector=len(targets) == 1)
        return SeparableDatafit(self.view, self.table.loss, rows, fit_intercept, separate)


def _distributed_targets(
    X: Any, family: Family, y: Any, options: ObjectiveOptions, penalty: PenaltyOptions
) -> Any:
    from spl1.distributed._ingest import DistributedTargets

    targets = DistributedTargets(X, family, y, options.sample_weight, options.offset)
    targets.scale = column_scale(targets.rows.column_moments, options, penalty)
    return targets


class ManyTargets:
    """The problems of a two-dimensional y. `Continuation` explains `on_support`."""

    def __init__(
        self, design: Design, y: Any, options: ObjectiveOptions, on_support: bool = False
    ) -> None:
        family = family_of(options.loss)
        loss = family.of_each_target()
        self.design = design = design.by_columns()
        self.options = options
        self.loss = loss
        self.on_support = on_support
        self.penalty = PenaltyOptions(options, design.matrix.shape[1])
        self.targets = (_LocalTargets if design.local else _distributed_targets)(
            design.matrix, family, y, options, self.penalty
        )
        self.constant = self.targets.census.constants(loss, options.fit_intercept)
        self.shape = len(self.constant), design.shape[1]
        self.varying = np.flatnonzero(np.isnan(self.constant))
        for target in np.flatnonzero(~np.isnan(self.constant)).tolist():
            self._check_zero_is_allowed(target)
        # Each batch's last solutions, from which the next alpha goes on.
        self.solved: list[list[Solved]] = []
        self.layout: list[int] = []  # the sizes of those batches

    def alpha_max(self, run: Run) -> float:
        def of_batch(targets: Columns) -> float:
            with closing(self._set_up(targets)) as setup:
                return alpha_max_and_solution(setup.problem, setup.start(None), run)[0]

        return max(thread_map(of_batch, self._batches(True), self._workers), default=0.0)

    def fit(
        self,
        alphas: Sequence[Any],
        init: Any,
        solver: Solver,
        controls: Controls,
        run: Run,
        **attributes: Any,
    ) -> Path:
        """Each of `alphas` is a number, but an only one may have an entry for each target."""
        if np.ndim(alphas[0]) and self.penalty.labels is not None:
            raise ValueError("alpha must be one number with groups, which span the targets")
        together = solver._batches_targets and np.min(alphas) > LEAST_ALPHA_RATIO * np.max(alphas)
        batches = self._batches(together)
        if (layout := list(map(len, batches))) != self.layout:
            self.layout = layout
            self.solved = [[] for _ in batches]
        table = None if init is None else checked_init(init, self.shape)
        seed = int(run.rng.integers(2**63))
        stop = _SharedCallback(checked_callback(controls.callback))
        # If the path may be cut short, no batch may run ahead of the others.
        interruptible = controls.callback is not None or run.deadline < math.inf
        interruptible |= controls.max_nonzeros is not None
        legs = [[alpha] for alpha in alphas] if interruptible else [alphas]

        def fit_batch(job: tuple[int, Sequence[Any]]) -> list[Solution]:
            number, leg = job
            targets = batches[number]
            solved = self.solved[number]
            rng = np.random.default_rng([seed, number])
            own = replace(run, rng=rng, solved=solved, workspace=Workspace())
            strengths = None
            if np.ndim(leg[0]):
                strengths = leg[0][targets]
                leg = [float(strengths.max())]
                strengths = None if len(targets) == 1 else strengths / leg[0]
            with closing(self._set_up(targets, strengths)) as setup:
                if self.on_support:
                    assert table is not None
                    setup = setup.on_support_of(table[targets])
                driver = controls.driver(solver, own, stop if controls.callback else None)
                if solved:
                    _, support, values, intercept = solved[-1]
                    null = setup.problem.smooth.null
                    start = null.moved(support, values, intercept - null.intercept)
                else:
                    start = setup.start(None if table is None else table[targets])
                found = solutions(setup, leg, start, driver)[0]
            self.solved[number] = own.solved
            count(len(targets))
            return found

        merged: list[Solution] = []
        with target_counter(controls.verbose, len(self.varying) * len(legs)) as count:
            for leg in legs:
                jobs = [(number, leg) for number in range(len(batches))]
                found = thread_map(fit_batch, jobs, self._workers)
                for k, alpha in enumerate(leg):
                    merged.append(self._merged(alpha, batches, [each[k] for each in found]))
                if stop.asked or run.expired() or controls.too_large(merged[-1]):
                    break
        attributes["classes"] = np.array([0, 1]) if self.loss.binary else None
        attributes |= {"sparse": self.targets.sparse, "too_large": controls.too_large}
        return as_path(merged, alphas, self.shape, run.tol, **attributes)

    @property
    def _workers(self) -> int | None:
        return 1 if BATCH * self.design.entries < LEAST_ENTRIES_FOR_THREADS else None

    def _batches(self, together: bool) -> list[Columns]:
        """Targets with about as many nonzeros take about as many steps. The slowest go first."""
        if self.penalty.labels is not None:
            return [self.varying] if len(self.varying) else []
        weights = self.penalty.weights
        # One target has one certificate only where the gap is a plain sum over its columns.
        together &= self.loss._has_conjugate() and (weights is None or bool(weights.all()))
        size = min(BATCH, LARGEST_TABLE // self.targets.rows_at_once)
        size = min(size, math.ceil(len(self.varying) / (self._workers or thread_count())))
        size = max(size, 1) if together and self.targets.batchable else 1
        order = self.varying[np.argsort(-self.targets.census.counts[self.varying], kind="stable")]
        return [np.sort(order[first : first + size]) for first in range(0, len(order), size)]

    def _set_up(self, targets: Columns, strengths: Vector | None = None) -> Setup:
        alone = len(targets) == 1
        separate = not alone and self.penalty.labels is None
        datafit = self.targets.datafit(targets, self.options.fit_intercept, separate)
        bounds = self._bounds_of(targets[0] if alone else targets)
        scale = self.targets.scale
        return posed(self.design, datafit, scale, self.penalty, bounds, strengths=strengths)

    def _bounds_of(self, targets: Any) -> Any:
        """The bounds option for these targets: a side may have a row for each."""
        bounds = self.options.bounds
        if not np.iterable(bounds):
            return bounds
        return [np.asarray(b)[targets] if np.shape(b) == self.shape else b for b in bounds]

    def _check_zero_is_allowed(self, target: int) -> None:
        if (bounds := self._bounds_of(target)) is not None:
            lower, upper = check.checked_bounds(bounds, self.design.matrix.shape[1:])
            if (lower > 0).any() or (upper < 0).any():
                raise ValueError(f"target {target} is constant, but its bounds exclude zero")

    def _merged(self, alpha: Any, batches: list[Columns], parts: list[Solution]) -> Solution:
        """The solution of all targets. The constant ones have nothing left to gain."""
        width = self.shape[1]
        intercept = self.constant.copy()
        supports = [NO_COLUMNS]
        for targets, part in zip(batches, parts, strict=True):
            intercept[targets] = part.intercept
            supports.append(targets[part.support // width] * width + part.support % width)
        support = np.concatenate(supports)
        order = support.argsort(kind="stable")
        values = np.concatenate([NO_VALUES, *(part.values for part in parts)])
        certificate = Certificate(
            sum(part.certificate.objective for part in parts),
            sum(part.certificate.gap for part in parts),
            max((part.certificate.error for part in parts), default=0.0),
        )
        history = _summed_history(float(np.max(alpha)), [part.history for part in parts])
        shortfall = next((part.shortfall for part in parts if part.shortfall), None)
        called_off = any(part.called_off for part in parts)
        deviance, null_deviance = (sum(part.deviances[k] for part in parts) for k in (0, 1))
        model = support[order], values[order], intercept, (deviance, null_deviance)
        return Solution(*model, certificate, history, shortfall, called_off)


class _SharedCallback:
    """The caller's callback, called by one batch at a time. Once it says stop, all of them do."""

    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self.lock = threading.Lock()
        self.asked = False

    def __call__(self, record: Record) -> bool:
        with self.lock:
            self.asked = self.asked or bool(self.callback(record))
            return self.asked


def _summed_history(alpha: float, histories: list[list[Record]]) -> list[Record]:
    """Iteration by iteration, where a batch that has finished stays at its last record."""
    summed = []
    for iteration in range(max(map(len, histories), default=1)):
        records = [history[min(iteration, len(history) - 1)] for history in histories]
        seconds = max((record.seconds for record in records), default=0.0)
        objective = float(sum(record.objective for record in records))
        gap = float(sum(record.gap for record in records))
        nonzeros = sum(record.nonzeros for record in records)
        summed.append(Record(iteration, seconds, alpha, objective, gap, nonzeros, {}))
    return summed
