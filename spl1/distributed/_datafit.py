"""`Datafit` whose rows are on a cluster.

Each method is a round of the local datafit's method, whose answers are merged. Images and dual
vectors are only recipes, which the workers follow in the rounds that need them. The workers never
scale their columns: `scale` is applied here, on the way out and back.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spl1._datafits.base import Datafit
from spl1._datafits.multinomial import MultinomialDatafit, SoftmaxSums
from spl1._datafits.sums import Sums
from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._matrix.base import scaled
from spl1._runtime.typing import NO_COLUMNS, Columns, PerOutput, PerTarget, Vector
from spl1.distributed import _sample, _tasks
from spl1.distributed._answers import Moments, SparseTable, add_each
from spl1.distributed._matrix import LONGEST_REQUEST
from spl1.distributed._rounds import Each, Merge, T, WorkerValue
from spl1.distributed._rows import DistributedRows
from spl1.distributed._tasks import Image, Model, OnShard, Report


class MergedSoftmaxSums(SoftmaxSums):
    def __init__(self, value: PerOutput, slope: PerOutput, hessian: PerOutput) -> None:
        self.value = float(value)
        self.slope = np.asarray(slope)
        self.hessian = np.asarray(hessian)


@dataclass
class State:
    """The workers' predictions, with their report."""

    z: WorkerValue
    report: Report
    sums: Sums | SoftmaxSums
    watched: Columns  # the columns of `report.products`
    compared_with: str | None  # the name of the z that `report.moved` refers to


class RawGrad(NamedTuple):
    """The state's raw_grad + raw_hessian * (change + shift)"""

    state: State
    change: Image | None
    shift: PerOutput

    @property
    def recipe(self) -> tuple[WorkerValue, Image | None, PerOutput]:
        return self.state.z, self.change, self.shift


def columns_of(change: Image | None) -> Columns | None:
    return NO_COLUMNS if change is None else change.columns


def _both(left: Columns | None, right: Columns | None) -> Columns | None:
    return None if left is None or right is None else np.concatenate([left, right])


class DistributedDatafit(Datafit[State, RawGrad, Image]):
    """`encoded` has each shard's `Rows`, with the weights of `rows`."""

    def __init__(
        self, rows: DistributedRows, model: Model, encoded: WorkerValue, fit_intercept: bool
    ) -> None:
        self.X = rows.X
        self.rows = rows
        self.model = model
        self.encoded = encoded
        self.shape = rows.X.shape
        self.outputs = model.outputs
        self.separate_targets = model.separate_targets
        self.fit_intercept = fit_intercept
        self.weighted_rows = rows.summary.rows
        self.scale: Vector | None = None
        self._softmax = not model.family.takes_many_targets
        if not self._softmax:
            self.take_properties_of(model.family.of_each_target())
        else:
            self.quadratic = MultinomialDatafit.quadratic
            self.self_concordant = MultinomialDatafit.self_concordant
            self.has_conjugate = MultinomialDatafit.has_conjugate
        self._mean_y, self._mean_offset, self.abs_offset_sum = self.ask(
            add_each, _tasks.row_sums, NO_COLUMNS
        )
        self._samples = 0  # drawn so far, which seeds the next

    def ask(
        self,
        merge: Merge[T],
        function: Callable[..., T],
        columns: Columns | None,
        *arguments: object,
    ) -> T:
        """A round of a function in `_tasks`, which reads the columns of these coefficients."""
        return self.X.shards.ask(merge, OnShard(function), *self._local(columns), *arguments)

    @cached_property
    def norms(self) -> Vector:
        return scaled(self.rows.norms, self.scale, None)

    def matvec(self, values: Vector, columns: Columns | None) -> Image:
        return Image(self._scaled(values, columns), columns)

    def rmatvec(self, vector: RawGrad, columns: Columns | None) -> Vector:
        return self._scaled(self._rmatvec(vector, columns), columns)

    def rmatmat(self, vectors: RawGrad, columns: Columns) -> Vector:
        return self._scaled(self._rmatmat(vectors, columns), columns)

    def initial_intercept(self) -> PerOutput:
        guess: PerOutput = np.zeros(self.outputs)
        if self.fit_intercept:
            guess = self.model.family.best_constant(self._mean_y) - self._mean_offset
        return guess if self.outputs else float(guess)

    def evaluate(self, state: State | None, change: Image | None, shift: PerOutput) -> State:
        watched, other = self._wanted()
        local = self._local(_both(watched, columns_of(change)))
        base = None if state is None else state.z
        arguments = *local, base, change, shift, watched, other
        z, report = self.X.shards.ask_and_keep(Report.merge, OnShard(_tasks.evaluate), *arguments)
        sums = MergedSoftmaxSums(*report.sums) if self._softmax else Sums(*report.sums)
        return State(z, report, sums, watched, other.name if other else None)

    def raw_grad(self, state: State, change: Image | None, shift: PerOutput) -> RawGrad:
        return RawGrad(state, change, shift)

    def dot(self, raw_grad: RawGrad, change: Image) -> PerOutput:
        terms = self._rmatvec(raw_grad, change.columns) * change.values
        return self.sum_by_output(terms, change.columns)

    def max_abs_change(self, new: RawGrad, old: RawGrad) -> tuple[PerOutput, PerOutput]:
        # This bound rules out no column, but a pass by rows costs the same for any number of them.
        size = self._size(new)
        return 0 * size if new is old else size + self._size(old), size

    def fenchel_young_gap(
        self, state: State, dual: RawGrad, scale: PerTarget, change: Image | None
    ) -> PerTarget:
        assert dual.state is state
        columns = columns_of(dual.change)
        return self.ask(operator.add, _tasks.fenchel_young_gap, columns, *dual.recipe, scale)

    def curvature_dot(self, state: State, change: Image) -> PerOutput:
        return self.curvature_form(state, change, 0.0)[1]

    def curvature_form(
        self, state: State, change: Image, shift: PerOutput
    ) -> tuple[float, PerOutput]:
        return self.ask(add_each, _tasks.curvature_form, change.columns, state.z, change, shift)

    def moments(self, state: State, columns: Columns | None) -> tuple[Vector, Vector]:
        means, squares = self._moments(state, columns)
        return self._scaled(means, columns), self._scaled(self._scaled(squares, columns), columns)

    def curvature_product(
        self, state: State, values: Vector, columns: Columns | None, shift: PerOutput
    ) -> tuple[Vector, PerOutput]:
        change = self.matvec(values, columns)
        if self._softmax and self.fit_intercept:  # the classes' shifts interact over all the rows
            shift = shift + state.sums.newton_step(self.curvature_form(state, change, shift)[1])
        arguments = columns, state.z, change, shift
        product, totals = self.ask(add_each, _tasks.curvature_product, *arguments)
        return self._scaled(product, columns), totals

    def fast_hessian(
        self, state: State, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        """A local datafit's Hessian, on rows that are brought here: see `_sample`."""
        distinct, places = np.unique(columns % self.shape[1], return_inverse=True)
        self.X.keep(distinct)
        outputs = math.prod(self.outputs)
        plan = _sample.plan(self.X, len(distinct), len(columns), outputs, whole=fresh)
        if plan is None:
            return None
        # The coefficients' numbers in a problem that has only these columns.
        renumbered = columns // self.shape[1] * len(distinct) + places
        scores = None
        if not plan.whole:
            means, squares = self._moments(state, columns)
            totals = np.atleast_1d(self.fit_intercept * state.sums.curvature)
            scores = _sample.Scores(renumbered, means, squares, totals)
        self._samples += 1
        seeds = Each((self._samples, k) for k in range(len(self.X.shapes)))
        arguments = state.z, distinct, plan, scores, seeds
        drawn = self.ask(operator.add, _sample.draw, distinct, *arguments)
        scale = None if self.scale is None else self.scale[distinct]
        return _sample.hessian(drawn, self.model, scale, self.fit_intercept, renumbered)

    def _local(
        self, columns: Columns | None
    ) -> tuple[Model, WorkerValue, Each | WorkerValue | None]:
        return self.model, self.encoded, self.X.holding(columns)

    def _wanted(self) -> tuple[Columns, WorkerValue | None]:
        """The columns that a report is to watch, and the z that it is to be compared with."""
        return NO_COLUMNS, None

    def _rmatvec(self, vector: RawGrad, columns: Columns | None) -> Vector:
        return self._picked(lambda distinct: self._rmatmat(vector, distinct), columns)

    def _rmatmat(self, vectors: RawGrad, columns: Columns | None) -> Vector:
        if columns is not None and not len(columns):
            return np.zeros((math.prod(self.outputs), 0))
        asked = None if columns is None or len(columns) > LONGEST_REQUEST else columns
        read = _both(columns, columns_of(vectors.change))
        table = self.ask(SparseTable.merge, _tasks.rmatmat, read, *vectors.recipe, asked).dense()
        return table if columns is None or asked is not None else table.take(columns, axis=1)

    def _moments(self, state: State, columns: Columns | None) -> Vector:
        def table(distinct: Columns | None) -> Vector:
            if distinct is not None and not len(distinct):
                return np.zeros((2, 1, 0))
            arguments = distinct, state.z, distinct, self.fit_intercept
            return self.ask(Moments.merge, _tasks.moments, *arguments).table.dense()

        return self._picked(table, columns)

    def _picked(self, on: Callable[[Columns | None], Vector], columns: Columns | None) -> Vector:
        """These coefficients' entries of a table of outputs by columns, in its last two axes."""
        if not self.outputs:
            return on(columns)[..., 0, :]
        width = self.shape[1]
        columns = np.arange(self.outputs[0] * width) if columns is None else columns
        distinct, places = np.unique(columns % width, return_inverse=True)
        table = on(distinct)
        # Outputs that share their curvatures share one row of moments.
        return table[..., columns // width % table.shape[-2], places]

    def _size(self, vector: RawGrad) -> PerOutput:
        """At least the size of each output's largest entry."""
        if vector.change is not None:
            larger: Merge[PerOutput] = np.maximum
            return self.ask(larger, _tasks.largest_slope, vector.change.columns, *vector.recipe)
        slope, curvature = vector.state.report.largest
        return slope + vector.state.sums.length(np.full(self.outputs, vector.shift)) * curvature

    def _scaled(self, values: Vector, columns: Columns | None) -> Vector:
        """Values of these coefficients, times the scales of their columns."""
        if self.scale is None:
            return values
        if columns is None:
            return values * np.tile(self.scale, self.outputs)
        return values * self.scale[columns % self.shape[1]]
