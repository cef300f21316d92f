"""Dask arrays as blocks of whole rows."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask import delayed
from distributed import Future, futures_of
from numpy.typing import ArrayLike

from spl1._datafits.target_table import checked_table, is_table
from spl1._matrix.ingest import from_sparse_frame
from spl1._runtime.typing import Columns, Shape
from spl1._validation import arguments as check
from spl1._validation.frames import has_sparse_columns
from spl1.distributed._blocks import Chunk, Span, by_rows
from spl1.distributed._rounds import active_client, on_active_client

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd

Frame: TypeAlias = "dd.DataFrame | dd.Series"
Lazy: TypeAlias = "da.Array | Frame"
ByRow: TypeAlias = "Lazy | ArrayLike | Chunk | None"
"""Targets, weights or offsets, as the caller gives them."""


def in_row_blocks(given: Lazy, persist: bool = False) -> da.Array:
    """An array, frame or Series as an array in blocks that are whole rows, and of known size."""
    array = given if isinstance(given, da.Array) else _from_frame(given)
    if np.isnan(array.shape).any():
        # Counting the rows computes the blocks, so keep them if they will be needed.
        with on_active_client():
            array = (persisted(array) if persist else array.copy()).compute_chunk_sizes()
    array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    return persisted(array) if persist else array


def _from_frame(frame: Frame) -> da.Array:
    """A block for each partition, which is sparse if the frame has sparse columns."""
    if not has_sparse_columns(frame._meta):
        return frame.map_partitions(np.asarray)  # `to_dask_array` warns of text and categories
    shape = np.nan, len(frame.columns)
    blocks = map(delayed(_sparse_rows), frame.to_delayed())
    return da.concatenate([da.from_delayed(b, shape, meta=sp.csr_array((0, 0))) for b in blocks])


def _sparse_rows(partition: "pd.DataFrame") -> sp.csr_array:
    return sp.csr_array(from_sparse_frame(partition))


def persisted(array: da.Array) -> da.Array:
    """The array in the workers' memory. Its own `persist` goes to the configured scheduler."""
    return active_client().persist(array)


def computed(array: Lazy) -> Any:
    """A Dask array or frame in this process."""
    with on_active_client():
        return array.compute()


def checked_blocks(X: Lazy, persist: bool) -> da.Array:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has {X.ndim}")
    if persist and not isinstance(X, da.Array):
        for name, kind in X.dtypes.items():
            if kind.name == "category" or kind.kind in "mM":
                raise ValueError(
                    f"the column {name!r} of X is of type {kind.name}, but a Dask frame must hold "
                    "numbers: convert it first, as dask.dataframe.get_dummies does for categories"
                )
    if X.shape[1] != 0:  # Dask cannot cut an array that has no columns
        X = in_row_blocks(X, persist)
        if X.shape[0] != 0:
            return X
    raise ValueError(f"X needs at least one row and one column, but has shape {X.shape}")


def futures_in_order(array: da.Array) -> list[Future]:
    """Those of the blocks of a persisted array."""
    return sorted(futures_of(array), key=lambda future: future.key[1:])


def trailing_shape(values: ByRow) -> Shape:
    """The shape of one row's entry, which takes no computation even for a frame."""
    shape = getattr(values, "shape", None)
    return tuple((np.asarray(values).shape if shape is None else shape)[1:])


def is_scalar(values: object) -> bool:
    return (values.ndim if hasattr(values, "ndim") else np.ndim(np.asarray(values))) == 0


def spans(X: da.Array) -> list[Span]:
    return list(pairwise(accumulate(X.chunks[0], initial=0)))


def like_rows(name: str, values: ByRow, X: da.Array, shape: Shape = ()) -> "da.Array | Chunk":
    """An entry of this shape for each row of X: in X's blocks if lazy, and else in this process."""
    rows = _as_array(values)
    needed = (X.shape[0], *shape)
    if rows.shape not in (needed, (*needed, 1)):
        raise ValueError(f"{name} has shape {rows.shape}, but the rows of X need {needed}")
    if sp.issparse(rows):
        rows = checked_table(rows, len(X)).tocsr()
    if rows.shape != needed:
        rows = rows[..., 0]
    return rows.rechunk({0: X.chunks[0]}) if isinstance(rows, da.Array) else rows


def _as_array(values: ByRow) -> "da.Array | Chunk":
    if isinstance(values, da.Array):
        return in_row_blocks(values)
    if check.is_dask_frame(values):  # a frame of targets is dense, as on one machine
        return in_row_blocks(values.map_partitions(np.asarray))
    return values if sp.issparse(values) else np.asanyarray(values)


def persisted_vectors(
    X: da.Array, y: ByRow, sample_weight: ByRow, offset: ByRow
) -> list[da.Array | None]:
    """The three in X's blocks and in the workers' memory, where their entries are checked."""

    def placed(name: str, values: ByRow, shape: Shape = ()) -> da.Array | None:
        if values is None:
            return None
        if is_scalar(values):
            values = da.full(len(X), values)
        rows = like_rows(name, values, X, shape)
        if name == "y" and shape:  # each batch of targets is checked as it is written out
            assert isinstance(rows, da.Array)
            return persisted(rows)
        rows = da.asarray(rows).rechunk({0: X.chunks[0]})
        meta = np.empty((0,) * rows.ndim, rows.dtype if name == "y" else float)
        return persisted(rows.map_blocks(_checked_block, name, meta=meta))

    offset = placed("offset", offset, trailing_shape(offset))
    targets = trailing_shape(y) if is_table(y) else ()
    return [placed("y", y, targets), placed("sample_weight", sample_weight), offset]


def _checked_block(block: np.ndarray, name: str) -> np.ndarray:
    if name == "offset":
        return check.checked_finite(name, block)
    checked = check.checked_labels if name == "y" else check.checked_weights
    return checked(name, block, len(block), "rows")


def map_rows(function: Callable[[Chunk], Chunk], given: Lazy) -> da.Array:
    """The lazy result of a function that makes an entry, or a dense or CSR row, out of each row."""
    array = in_row_blocks(given)
    height = int(array.ndim > 1 or array.dtype != object)  # a zero cannot stand in for any label
    sample = function(np.zeros((height, *array.shape[1:]), array.dtype))
    inner = "pq"[: sample.ndim - 1]
    return da.blockwise(
        function,
        "i" + inner,
        array,
        "ijk"[: array.ndim],
        new_axes=dict(zip(inner, sample.shape[1:], strict=True)),
        concatenate=True,
        meta=sample[:0],
    )


def within_blocks(rows: Columns, spans: list[Span]) -> list[Columns]:
    """Those of these rising rows that each block has, by their numbers in it."""
    return [rows[slice(*rows.searchsorted(span))] - span[0] for span in spans]


def take_rows(X: da.Array, chosen: Columns) -> da.Array:
    """X[chosen], for rising row numbers. It is lazy, so its blocks are never all held at once."""
    parts = zip(X.to_delayed().ravel(), within_blocks(chosen, spans(X)), strict=True)
    taken = [
        da.from_delayed(delayed(_take)(block, rows), (len(rows), X.shape[1]), meta=X)
        for block, rows in parts
    ]
    return da.concatenate(taken)


def _take(block: Chunk, rows: Columns) -> Chunk:
    return by_rows(block).source[rows]
