"""X on a worker: a shard's blocks of rows, as one matrix for the length of a task.

Dask holds each block as plain arrays, which it can measure, spill and move. A block is the caller's
own chunk wherever the kernels can read that in place, and otherwise a copy.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof
from numpy.typing import ArrayLike, NDArray

from spl1._kernels.runtime.indices import union
from spl1._matrix import Matrix, as_matrix
from spl1._matrix.layouts import ByColumns, ByRows
from spl1._matrix.wide import on_used_columns
from spl1._runtime.typing import Columns, Vector
from spl1.distributed._answers import Moments, SparseTable

# A block with more columns than this, and than entries, is copied without its empty columns. Every
# product would otherwise take longer over a vector as wide as X than over the entries.
WIDE = 2**18

Chunk: TypeAlias = np.ndarray | sp.sparray | sp.spmatrix
Chosen: TypeAlias = Columns | slice  # some of a vector's entries, or all without a copy
Span = tuple[int, int]  # a block's first row, and the row after its last


# Until its releases of late 2026, Dask measures scipy's sparse matrices but not its sparse arrays.
# It remembers what it found for each class, so a rule for their common base would come too late.
for _kind in sp.csr_array, sp.csc_array, sp.coo_array:
    if sizeof.dispatch(_kind) is sizeof.dispatch(object):
        sizeof.register(_kind, sizeof.dispatch(sp.csr_matrix))


def bytes_of(chunk: Chunk) -> int:
    """Right even for a chunk that was made before its worker imported this module."""
    return sizeof(chunk)


class Narrow(NamedTuple):
    """A block on some of the columns of X: all that it has entries in, or all that are needed."""

    source: Chunk
    columns: Columns


Held: TypeAlias = Chunk | Narrow  # a block, as Dask holds it


class Inspection(NamedTuple):
    norms: SparseTable
    entries: int
    to_copy: list[bool]  # for each block, whether to read it through `readable`

    def merge(self, other: "Inspection") -> "Inspection":
        entries = self.entries + other.entries
        return Inspection(self.norms.merge(other.norms), entries, self.to_copy + other.to_copy)


def inspect(chunks: list[Chunk], spans: list[Span], width: int) -> Inspection:
    """Check every entry of a shard's chunks. All later tasks trust them."""
    found = []
    for chunk, (start, stop) in zip(chunks, spans, strict=True):
        if np.shape(chunk) != (shape := (stop - start, width)):
            raise ValueError(
                f"a chunk of X has shape {np.shape(chunk)}, but its Dask array says {shape}"
            )
        chunk = _aligned(chunk)
        with in_rows(start, stop):
            matrix, columns = _checked(chunk)
        same = columns is None and np.may_share_memory(_values(matrix.source), _values(chunk))
        found.append(
            Inspection(SparseTable.of(matrix.norms, columns, width), matrix.entries, [not same])
        )
    return reduce(Inspection.merge, found)


@contextmanager
def in_rows(start: int, stop: int) -> Iterator[None]:
    """An error within it says which block it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} (in the block of rows {start} to {stop - 1})") from None


def readable(chunk: Chunk) -> Held:
    """A copy of the chunk that the kernels can read by rows."""
    matrix, columns = _checked(chunk)
    return matrix.source if columns is None else Narrow(matrix.source, columns)


def by_rows(chunk: Chunk) -> ByRows:
    """A chunk as CSR or in C order, whose entries are checked by its first product."""
    matrix = as_matrix(chunk)
    if isinstance(matrix, ByRows):
        return matrix
    assert isinstance(matrix, ByColumns)
    matrix.validate()  # scipy trusts the indices
    return ByRows(matrix.source.tocsr() if matrix.sparse else np.ascontiguousarray(matrix.source))


def stacked(parts: list[Chunk]) -> Chunk:
    """Blocks of rows as one: an array if all are, and else CSR."""
    if any(map(sp.issparse, parts)):
        return sp.vstack(list(map(sp.csr_array, parts)), format="csr")
    return np.concatenate(parts)


def _checked(chunk: Chunk) -> tuple[ByRows, Columns | None]:
    matrix = by_rows(chunk)
    columns = None
    if matrix.shape[1] > max(WIDE, matrix.entries):
        matrix, columns = on_used_columns(matrix)
    matrix.validate()
    return matrix, columns


def _aligned(chunk: Chunk) -> Chunk:
    """Dask reads a spilled chunk back at any address. A kept copy would come back no better."""
    values = _values(chunk)
    return chunk.copy() if isinstance(values, np.ndarray) and not values.flags.aligned else chunk


def _values(chunk: Chunk) -> ArrayLike:
    return getattr(chunk, "data", ()) if sp.issparse(chunk) else chunk


class Block:
    """A checked block. Columns are asked for by their numbers in X, and None stands for all."""

    def __init__(self, held: Held) -> None:
        source = held.source if isinstance(held, Narrow) else held
        self.columns = held.columns if isinstance(held, Narrow) else None
        # A block that was moved or spilled may come back unaligned, or in another order.
        self.source = by_rows(source).source
        # With norms it is not checked again. Their values matter only to a cache that lasts.
        self.matrix = ByRows(self.source, np.broadcast_to(1.0, source.shape[1]))

    def find(self, columns: Columns | None) -> tuple[Chosen, Chosen]:
        """Indices of the columns that it has: among those asked for, and among its own."""
        if columns is not None:
            return self.find_some(columns)
        return slice(None) if self.columns is None else self.columns, slice(None)

    def find_some(self, columns: Columns) -> tuple[Chosen, Columns]:
        if self.columns is None:
            return slice(None), columns
        own = self.columns.searchsorted(columns).clip(max=len(self.columns) - 1)
        at = np.flatnonzero(self.columns[own] == columns)
        return at, own[at]

    def places(self, columns: Columns) -> NDArray[np.int32]:
        """For each of its columns, the place among these, or -1."""
        at, own = self.find_some(columns)
        places = np.full(self.source.shape[1], -1, np.int32)
        places[own] = np.arange(len(columns))[at]
        return places

    def take(self, own: Columns) -> Chunk:
        return self.source[:, own] if self.matrix.sparse else self.source.take(own, axis=1)


class Shard(Matrix):
    """Blocks on top of one another. They are never transposed, so only their products are used.

    With no blocks it has only a shape, which is enough for a datafit's work on the rows.
    """

    stored = False

    def __init__(self, held: list[Held] | None, shape: tuple[int, int]) -> None:
        self.blocks = list(map(Block, held or ()))
        self.shape = shape
        self.entries = sum(block.matrix.entries for block in self.blocks)
        ends = accumulate((block.source.shape[0] for block in self.blocks), initial=0)
        self._rows = [slice(*span) for span in pairwise(ends)]

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        """Each block, with its rows."""
        return zip(self.blocks, self._rows, strict=True)

    @cached_property
    def occupied(self) -> Columns | None:
        """Columns outside which it has no entry, or None for all."""
        own = [block.columns for block in self.blocks if block.columns is not None]
        return reduce(union, own) if len(own) == len(self.blocks) else None

    @property
    def norms(self) -> Vector:
        return self.norms_over(np.ones(self.shape[0]))

    def norms_over(self, rows: Vector, columns: Columns | None = None) -> Vector:
        return self._summed(ByRows.norms_over, rows[None], columns)[0]

    def matvec(self, values: Vector, columns: Columns | None = None) -> Vector:
        product = np.zeros(self.shape[0])
        if not values.any():
            return product
        for block, rows in self:
            at, own = block.find(columns)
            spread = np.zeros(block.source.shape[1])
            spread[own] = values[at]
            product[rows] = block.matrix.matvec(spread)
        return product

    def rmatvec(self, vector: Vector, columns: Columns | None = None) -> Vector:
        return self.rmatmat(vector[None], columns)[0]

    def rmatmat(self, vectors: Vector, columns: Columns | None = None) -> Vector:
        return self._summed(ByRows.rmatvec, vectors, columns)

    def table(self, values: Vector, columns: Columns | None) -> SparseTable:
        """Values on these columns, where None stands for the `occupied` ones, as an answer."""
        return SparseTable.of(values, self.occupied if columns is None else None, self.shape[1])

    def merged_moments(self, weights: Vector, centred: bool, columns: Columns | None) -> Moments:
        """`Matrix.moments` for each row of `weights`."""
        wanted = self.occupied if columns is None else columns

        def of_block(block: Block, rows: slice) -> Moments:
            at, own = block.find(wanted)
            some = None if isinstance(own, slice) else own
            totals = centred * weights[:, rows].sum(axis=1)
            values = np.zeros((2, len(weights), self._count(wanted)))
            for k, total in enumerate(totals.tolist()):
                values[:, k, at] = block.matrix.moments(weights[k, rows], total, some)
            return Moments(totals[:, None], self.table(values, columns))

        return reduce(Moments.merge, (of_block(*each) for each in self))

    def copy_of(self, columns: Columns) -> Chunk:
        """X[:, columns], for rising columns."""
        parts = []
        for block in self.blocks:
            at, own = block.find_some(columns)
            part = block.take(own)
            if not isinstance(at, slice) and len(own) < len(columns):
                narrow = sp.csr_array(part)
                arrays = narrow.data, at[narrow.indices], narrow.indptr
                part = sp.csr_array(arrays, (part.shape[0], len(columns)))
            parts.append(part)
        return stacked(parts)

    def _summed(
        self, product: Callable[[ByRows, Vector], Vector], vectors: Vector, columns: Columns | None
    ) -> Vector:
        total = np.zeros((len(vectors), self._count(columns)))
        for block, rows in self:
            at, own = block.find(columns)
            for out, vector in zip(total, vectors, strict=True):
                out[at] += product(block.matrix, vector[rows])[own]
        return total

    def _count(self, columns: Columns | None) -> int:
        return self.shape[1] if columns is None else len(columns)
