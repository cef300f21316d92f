"""From X on a cluster and the caller's targets to datafits."""

from functools import reduce
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse as sp

from spl1._datafits.loss_base import Loss
from spl1._datafits.target_table import Census, TargetTable, checked_target_rows
from spl1._datafits.targets import Rows
from spl1._families import NAMED, Family
from spl1._runtime.typing import Columns, Vector
from spl1.distributed._arrays import ByRow, trailing_shape
from spl1.distributed._blocks import Chunk, Span, in_rows
from spl1.distributed._datafit import DistributedDatafit
from spl1.distributed._matrix import DistributedMatrix
from spl1.distributed._one_output import OneOutputDatafit
from spl1.distributed._rounds import WorkerValue
from spl1.distributed._rows import DistributedRows, joined, pieces
from spl1.distributed._tasks import Model


def distributed_datafit(
    X: DistributedMatrix,
    family: Family,
    y: ByRow,
    sample_weight: ByRow,
    offset: ByRow,
    fit_intercept: bool,
) -> tuple[DistributedDatafit, np.ndarray | None]:
    """The datafit of one target, and its classes if the loss has any."""
    rowwise = family.by_blocks()
    rows = DistributedRows(X, rowwise, y, sample_weight, offset, fit_intercept)
    model = Model(rowwise, X.shape[1], rowwise.outputs(rows.summary))
    return _datafit(rows, model, rows.encoded, fit_intercept), rows.summary.classes


def _datafit(
    rows: DistributedRows, model: Model, encoded: WorkerValue, fit_intercept: bool
) -> DistributedDatafit:
    kind = DistributedDatafit if model.outputs else OneOutputDatafit
    return kind(rows, model, encoded, fit_intercept)


class DistributedTargets:
    """Many targets, which stay on the workers. Each batch's table is written out there.

    Its attributes are those of `_LocalTargets` in `_fit/outputs.py`.
    """

    batchable = True
    scale: Vector | None = None

    def __init__(
        self, X: DistributedMatrix, family: Family, y: ByRow, sample_weight: ByRow, offset: ByRow
    ) -> None:
        self.family = family.by_blocks()
        self.loss = loss = family.of_each_target()
        self.sparse = sp.issparse(getattr(y, "_meta", y))
        self.rows_at_once = X.tallest
        # The weights are those of any one target.
        zeros = da.zeros(X.shape[0], chunks=(X.array.chunks[0],))
        squared = NAMED["squared"].by_blocks()
        self.rows = DistributedRows(X, squared, zeros, sample_weight, None, False)
        targets = trailing_shape(y)
        if targets == (0,):
            raise ValueError(f"y has shape {(X.shape[0], 0)}, but needs a column")
        offsets = () if trailing_shape(offset) in ((), (1,)) else targets
        given = pieces("y", y, X, targets), pieces("offset", offset, X, offsets)
        self._given = X.shards.placed(bundle, X.dealt(X.spans), *map(X.dealt, given))
        self.census = X.shards.ask(Census.merge, census, loss, self.rows.encoded, self._given)

    def datafit(self, targets: Columns, fit_intercept: bool, separate: bool) -> DistributedDatafit:
        outputs = () if len(targets) == 1 else targets.shape
        model = Model(self.family, self.rows.X.shape[1], outputs, separate)
        encoded = WorkerValue(batch, self.loss, self.rows.encoded, self._given, targets)
        datafit = _datafit(self.rows, model, encoded, fit_intercept)
        datafit.scale = self.scale
        return datafit


class Given(NamedTuple):
    """One block's part of the caller's targets and offsets."""

    span: Span
    y: Chunk
    offset: Vector | float | None


def bundle(spans: list[Span], y: list[Chunk], offsets: list[Vector | float | None]) -> list[Given]:
    return list(map(Given, spans, y, offsets))


def _tables(loss: Loss, weights: Vector, blocks: list[Given]) -> list[TargetTable]:
    tables = []
    for (start, stop), y, offset in blocks:
        own, weights = np.split(weights, [stop - start])
        with in_rows(start, stop):
            tables.append(TargetTable(loss, checked_target_rows(y, own, offset, len(own))))
    return tables


def census(loss: Loss, rows: Rows, blocks: list[Given]) -> Census:
    return reduce(Census.merge, (table.census for table in _tables(loss, rows.weights, blocks)))


def batch(loss: Loss, rows: Rows, blocks: list[Given], targets: Columns) -> Rows:
    tables = _tables(loss, rows.weights, blocks)
    return joined([table.rows(targets, as_vector=len(targets) == 1) for table in tables])
