"""Targets, weights and offsets on a cluster: checked and encoded on each shard's own worker."""

import operator
from collections.abc import Sequence
from functools import cached_property

import dask.array as da
import numpy as np
import scipy.sparse as sp

from spl1._datafits.targets import Rows
from spl1._families.rowwise import Rowwise, Summary
from spl1._matrix.views import checked_norms
from spl1._runtime.typing import Shape, Vector
from spl1._validation import arguments as check
from spl1.distributed._answers import Moments, SparseTable
from spl1.distributed._arrays import (
    ByRow,
    futures_in_order,
    is_scalar,
    like_rows,
    persisted,
    trailing_shape,
)
from spl1.distributed._blocks import Chunk, Held, Shard, Span, in_rows
from spl1.distributed._matrix import DistributedMatrix
from spl1.distributed._rounds import WorkerValue


class DistributedRows:
    """The three stages of `_families/rowwise.py`, and what follows from X and the weights alone.

    Attributes
    ----------
    encoded : each shard's `Rows`.
    """

    def __init__(
        self,
        X: DistributedMatrix,
        family: Rowwise,
        y: ByRow,
        sample_weight: ByRow,
        offset: ByRow,
        fit_intercept: bool,
    ) -> None:
        if sp.issparse(y):
            raise ValueError("y must be a dense vector, not a sparse matrix")
        self.X = X
        offsets = trailing_shape(offset) if family.output_per_class else ()
        given = (
            X.dealt(pieces("y", y, X)),
            X.dealt(pieces("sample_weight", sample_weight, X)),
            X.dealt(pieces("offset", offset, X, offsets)),
        )
        checked = X.shards.placed(check_rows, family, X.dealt(X.spans), *given)
        found = X.shards.ask(operator.add, summarise, family, checked)
        self.summary = family.merged(found, fit_intercept)
        self.encoded = WorkerValue(encode, family, checked, self.summary)

    @cached_property
    def norms(self) -> Vector:
        """The columns' L1 norms over the rows that have weight."""
        X = self.X
        if self.summary.rows == X.shape[0]:
            return checked_norms(X.norms)
        found = X.shards.ask(SparseTable.merge, column_norms, X.blocks, X.shapes, self.encoded)
        return checked_norms(found.dense())

    def column_moments(self) -> tuple[Vector, Vector]:
        """The columns' weighted means and variances."""
        X = self.X
        self.norms  # noqa: B018 (it refuses entries that are too large to square)
        found = X.shards.ask(Moments.merge, column_moments, X.blocks, X.shapes, self.encoded)
        means, variances = found.table.dense()[:, 0]
        return means, variances


def pieces(name: str, values: ByRow, X: DistributedMatrix, shape: Shape = ()) -> Sequence[object]:
    """A future or a value for each block of X, where each row has an entry of this shape."""
    if name != "y" and not check.is_dask(values) and is_scalar(values):
        return [values if values is None else check.checked_finite(name, values)] * len(X.spans)
    rows = like_rows(name, values, X.array, shape)
    if isinstance(rows, da.Array):
        return futures_in_order(persisted(rows))
    return [rows[start:stop] for start, stop in X.spans]


def check_rows(family: Rowwise, spans: list[Span], *given: list[Chunk | None]) -> list[Rows]:
    blocks = []
    for (start, stop), y, weights, offset in zip(spans, *given, strict=True):
        with in_rows(start, stop):
            blocks.append(family.checked_rows(y, weights, offset, stop - start))
            family.summarised(blocks[-1])  # so that a third class is blamed on its block
    return blocks


def summarise(family: Rowwise, blocks: list[Rows]) -> list[Summary]:
    return [family.summarised(rows) for rows in blocks]


def encode(family: Rowwise, blocks: list[Rows], summary: Summary) -> Rows:
    return joined([family.encoded(rows, summary) for rows in blocks])


def joined(blocks: list[Rows]) -> Rows:
    """Encoded rows, one block after another."""
    return Rows._make(
        None if own[0] is None else np.concatenate(own, axis=-1)
        for own in zip(*blocks, strict=True)
    )


def column_norms(blocks: list[Held], shape: tuple[int, int], rows: Rows) -> SparseTable:
    shard = Shard(blocks, shape)
    return shard.table(shard.norms_over((rows.weights > 0).astype(float), shard.occupied), None)


def column_moments(blocks: list[Held], shape: tuple[int, int], rows: Rows) -> Moments:
    return Shard(blocks, shape).merged_moments(rows.weights[None], True, None)
