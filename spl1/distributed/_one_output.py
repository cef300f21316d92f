"""The datafit of one output on a cluster, which saves rounds in two ways.

A round takes far longer than a small product, so each evaluation also reports three products on
the *watched* columns. The gradient, the intercept's response to a step and the Hessian's diagonal
all follow from these on the client. They are the working columns if those have a copy, and
otherwise all that are like the ones asked about so far.

And the inner solver works on a Gram matrix, which serves for several steps.
"""

import math

import numpy as np

from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import lookup, places, union
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, PerOutput, Vector
from spl1.distributed import _tasks
from spl1.distributed._datafit import DistributedDatafit, RawGrad, State
from spl1.distributed._gram import Gram, most_columns
from spl1.distributed._matrix import LONGEST_REQUEST
from spl1.distributed._rounds import WorkerValue
from spl1.distributed._tasks import Image, Report

# Beyond this many columns, a sample of the rows is preferred to a Gram matrix. At this size each
# worker sends 34 MB of one, and the client holds 200 MB.
MOST_COLUMNS = 4096
# A Gram matrix, scaled to each new diagonal, serves until the rows' curvature has moved by this
# share of its total, and for this many steps at most: ill-conditioned problems need the true one.
STALE = 0.15
MOST_REUSES = 3
# On up to this many columns a new one costs little more than the round, and often saves several.
CHEAP = 256
# Steps are damped on columns that have entries in less than about this share of the rows.
RARE = 0.2


class OneOutputDatafit(DistributedDatafit):
    _watched: Columns = NO_COLUMNS
    _mean_squares: Vector = NO_VALUES  # of the watched columns, if the loss is self-concordant
    _reference: WorkerValue | None = None  # each report says how far it is from this z

    def curvature_dot(self, state: State, change: Image) -> PerOutput:
        if (products := self._products(state, change.columns)) is None:
            return super().curvature_dot(state, change)
        return dot(products[1], change.values)

    def fast_hessian(
        self, state: State, columns: Columns, workspace: Workspace, fresh: bool
    ) -> Hessian | None:
        if not len(columns) or not state.sums.curvature > 0:
            return None
        largest = most_columns(self.X.memory.task)
        usual = min(MOST_COLUMNS, largest)
        if len(columns) <= usual:
            return self._from_gram(state, columns, workspace, fresh, usual)
        workspace.drop(Gram)
        self._reference = None
        sampled = super().fast_hessian(state, columns, workspace, fresh)
        if sampled is None and len(columns) <= largest:
            return self._from_gram(state, columns, workspace, fresh, len(columns))
        return sampled

    def _from_gram(
        self, state: State, columns: Columns, workspace: Workspace, fresh: bool, most: int
    ) -> Hessian:
        total = float(state.sums.curvature)
        gram = workspace.get(Gram)
        exact = fresh or len(columns) <= CHEAP or (gram and gram.reuses == MOST_REUSES)
        limit = 0 if exact else STALE * total
        wanted = columns if gram is None else union(np.sort(gram.columns), columns)
        if gram is None or self._moved(state, gram) > limit or len(wanted) > most:
            gram = workspace.keep(Gram(state.z, total, self.fit_intercept))
            self._reference = self._reference if fresh or self.quadratic else state.z
            wanted = columns
        stale = self._moved(state, gram) > 0
        self.X.keep(wanted)
        self._watch(state, wanted)
        norms = self.rows.norms
        if len(new := gram.missing(columns)):
            order = np.concatenate([gram.columns, new[np.argsort(-norms[new])]])
            scale = self._scaled(np.ones(len(order)), order)
            means = self.fit_intercept * _reported_on(state, order)[1] / total
            gram.extend(self.ask, order, means, norms[order] / self.weighted_rows, scale)
        gram.reuses += stale
        block = gram.block(columns, total, self._diagonal(state, columns) if stale else None)
        if self.self_concordant:
            block.self_concordance = self._scaled(self._entry_sizes(columns), columns)
        return block

    def _entry_sizes(self, columns: Columns) -> Vector:
        """The size of the entries of each of these watched columns if it is rare, or zero."""
        sizes = self.rows.norms[columns] / self.weighted_rows
        squares = lookup(self._watched, self._mean_squares, columns)
        rare = (sizes > 0) & (sizes * sizes < RARE * squares)
        return np.divide(squares, sizes, np.zeros(len(sizes)), where=rare)

    def _diagonal(self, state: State, columns: Columns) -> Vector:
        """The Hessian's diagonal, with NaN where a large mean cancels it."""
        _, sums, squares = _reported_on(state, columns)
        diagonal = squares - self.fit_intercept * sums * (sums / state.sums.curvature)
        diagonal[diagonal < 1e-6 * squares] = np.nan
        return self._scaled(self._scaled(diagonal, columns), columns)

    def _rmatvec(self, vector: RawGrad, columns: Columns | None) -> Vector:
        if vector.change is not None or (found := self._products(vector.state, columns)) is None:
            return super()._rmatvec(vector, columns)
        return found[0] + vector.shift * found[1]

    def _moved(self, state: State, gram: Gram) -> float:
        if state.z is gram.z or self.quadratic:
            return 0.0
        return state.report.moved if state.compared_with == gram.z.name else math.inf

    def _wanted(self) -> tuple[Columns, WorkerValue | None]:
        # Another fit may have replaced the copy. A report is not worth a pass over X on disk then.
        at_hand = not len(self.X.copied) or self.X.has_copy_of(self._watched)
        return self._watched if at_hand else NO_COLUMNS, self._reference

    def _products(self, state: State, columns: Columns | None) -> Vector | None:
        """The report's products on these columns, or None if they are not worth watching."""
        if columns is None or len(columns) > LONGEST_REQUEST:
            return None
        if not _contains(state.watched, columns):
            if len(self.X.copied):
                return None
            self._watch(state, columns)
        return _reported_on(state, columns)

    def _watch(self, state: State, columns: Columns) -> None:
        """Have these rising columns in the state's report, and in those to come."""
        copied = self.X.has_copy_of(columns)
        watched = self._watched
        if copied:
            watched = self.X.copied
        elif not _contains(watched, columns):
            watched = union(watched, union(columns, self._alike(columns)))
        new = watched is not self._watched
        self._watched = watched
        if new or not _contains(state.watched, columns):
            other = self._reference
            with_squares = new and self.self_concordant
            arguments = state.z, watched, other, with_squares
            report = self.ask(Report.merge, _tasks.report, watched, *arguments)
            state.report = report  # its sums are those of the same z
            state.watched = watched
            state.compared_with = other.name if other else None
            if with_squares:
                self._mean_squares = report.products[3]

    def _alike(self, columns: Columns) -> Columns:
        """The columns likely to follow these: nearly as heavy as all but a few of them."""
        alike = np.flatnonzero(self.norms > np.quantile(self.norms[columns], 0.05) / 2)
        return alike if len(alike) <= LONGEST_REQUEST else NO_COLUMNS


def _contains(watched: Columns, columns: Columns) -> bool:
    return bool((places(watched, columns) >= 0).all())


def _reported_on(state: State, columns: Columns) -> Vector:
    """The three products on these watched columns, in any order."""
    return state.report.products[:3].take(state.watched.searchsorted(columns), axis=1)
