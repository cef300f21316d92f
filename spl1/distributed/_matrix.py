"""X on a cluster, as the client sees it: shards of blocks, and a copy of the working columns."""

import operator
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from distributed import Client, Future, wait

from spl1._kernels.runtime.indices import places, union
from spl1._matrix import MatrixView
from spl1._matrix.kronecker import KroneckerEye
from spl1._runtime.typing import NO_COLUMNS, Columns, Vector
from spl1.distributed._arrays import Lazy, checked_blocks, futures_in_order, spans, within_blocks
from spl1.distributed._blocks import Held, Inspection, Narrow, Shard, bytes_of, inspect, readable
from spl1.distributed._rounds import (
    Each,
    Shards,
    WorkerValue,
    active_client,
    memory_of_workers,
    new_name,
)

# Dask starts to spill at 60% of a worker's limit. Blocks that take this share leave room for the
# fit's vectors below that, and are taken to stay in memory.
FITS = 0.4
# Otherwise the working columns are copied, unless they have more than this share of X's norms.
MOST_COPIED = 0.25
# When columns are added, those of earlier working sets are dropped if the copy would have over
# this many times the columns now wanted.
MOST_KEPT = 4
# A request for over this many columns costs more than the sparse answer on all of them.
LONGEST_REQUEST = 2**18

Blocks = Each | WorkerValue  # a list of blocks for each shard


class DistributedMatrix:
    """X, checked once. Every fit on it shares the blocks: folds, targets and l1 ratios.

    A shard is as many of one worker's blocks as a task may read. A pass over X is a task for each,
    so Dask streams them through memory if they do not all fit.

    Attributes
    ----------
    members : the numbers of each shard's blocks.
    shapes : that of each shard.
    norms : each column's L1 norm.
    spills : whether X is too large to stay in the workers' memory.
    copied : the columns that have a copy of their own. Being small and used in most rounds, it
        stays in memory.
    """

    def __init__(self, X: Lazy) -> None:
        client = active_client()
        self.array = checked_blocks(X, persist=True)
        self.shape = self.array.shape
        width = self.shape[1]
        self.spans = spans(self.array)
        chunks = futures_in_order(self.array)
        wait(chunks)
        self.memory = memory_of_workers(client)
        held = _by_worker(client, chunks, _sizes(client, chunks, self.array.chunks[0]))
        self.spills = any(sum(own.values()) > FITS * self.memory.limit for own in held.values())
        groups = {worker: _groups(sizes, self.memory.task) for worker, sizes in held.items()}
        self.shards = Shards(client, [worker for worker in groups for _ in groups[worker]])
        self.members = [group for own in groups.values() for group in own]
        self.shapes = Each(
            (sum(stop - start for start, stop in own), width) for own in self.dealt(self.spans)
        )
        self.tallest = max(height for height, _ in self.shapes)

        arguments = self.dealt(chunks), self.dealt(self.spans), width
        found = self.shards.ask(Inspection.merge, inspect, *arguments)
        self.norms = found.norms.dense()
        self.entries = found.entries
        name = new_name("block")
        for k, copy in zip(np.concatenate(self.members).tolist(), found.to_copy, strict=True):
            if copy:
                chunks[k] = client.submit(readable, chunks[k], key=(name, k))
        self.blocks = self.dealt(chunks)
        self.copied = NO_COLUMNS
        self._copy: Blocks = self.blocks

    def dealt(self, of_blocks: Sequence[object]) -> Each:
        """From an item for each block, a list of them for each shard."""
        return Each([of_blocks[k] for k in own] for own in self.members)

    def keep(self, columns: Columns) -> bool:
        """Have these rising columns at hand for many rounds. Returns whether they are `copied`."""
        if not self.spills or self.has_copy_of(columns):
            return self.spills
        for wanted in union(self.copied, columns), columns:
            small = self.norms[wanted].sum() <= MOST_COPIED * self.norms.sum()
            if small and 0 < len(wanted) <= MOST_KEPT * len(columns):
                self.copied = wanted
                self._copy = WorkerValue(copy_columns, self.blocks, self.shapes, wanted)
                return True
        self.copied = NO_COLUMNS
        self._copy = self.blocks
        return False

    def has_copy_of(self, columns: Columns | None) -> bool:
        if columns is None or not len(self.copied) > 0:
            return False
        return bool((places(self.copied, np.unique(columns % self.shape[1])) >= 0).all())

    def holding(self, columns: Columns | None) -> Blocks | None:
        """The least to read for the columns of these coefficients: nothing, their copy or X."""
        if columns is not None and not len(columns):
            return None
        return self._copy if self.has_copy_of(columns) else self.blocks

    def predictions(self, values: Vector, columns: Columns, outputs: int, rows: Columns) -> Vector:
        """The table X[rows] @ w of so many outputs, for rising rows. None of X is copied."""
        if not len(columns):
            return np.zeros((outputs, len(rows)))
        own = self.dealt(within_blocks(rows, self.spans))
        arguments = self.holding(columns), self.shapes, values, columns, outputs, own
        of_blocks = self.shards.ask(operator.add, predict_rows, *arguments)
        return np.hstack([of_blocks[k] for k in np.concatenate(self.members).argsort()])


def _sizes(client: Client, chunks: list[Future], heights: tuple[int, ...]) -> dict[int, int]:
    """The bytes of each block that has rows."""
    booked = client.nbytes([chunk.key for chunk in chunks], summary=False)
    sizes = {k: booked[chunks[k].key] for k, height in enumerate(heights) if height}
    # Less than a byte for each row shows a block that Dask could not measure: see `bytes_of`.
    doubtful = [k for k, size in sizes.items() if size < heights[k]]
    measured = client.map(bytes_of, [chunks[k] for k in doubtful], key=new_name("size"))
    return sizes | dict(zip(doubtful, client.gather(measured), strict=True))


def _by_worker(
    client: Client, chunks: list[Future], sizes: dict[int, int]
) -> dict[str, dict[int, int]]:
    """The numbers and sizes of the blocks that each worker holds, wherever Dask has put them."""
    holders = client.who_has(chunks)
    held = defaultdict[str, dict[int, int]](dict)
    for k, size in sizes.items():
        candidates = sorted(holders.get(chunks[k].key, ())) or [""]  # failed, or lost just now
        held[min(candidates, key=lambda worker: len(held.get(worker, ())))][k] = size
    return held


def _groups(sizes: dict[int, int], most: int) -> list[list[int]]:
    """Runs of blocks of at most so many bytes, or of one block."""
    groups: list[list[int]] = []
    total = 0
    for k, size in sizes.items():
        if not groups or total + size > most:
            groups.append([])
            total = 0
        groups[-1].append(k)
        total += size
    return groups


def copy_columns(blocks: list[Held], shape: tuple[int, int], columns: Columns) -> list[Narrow]:
    copies = []
    for block in Shard(blocks, shape).blocks:
        at, own = block.find_some(columns)
        if len(own) or block.columns is None:
            copies.append(Narrow(block.take(own), columns[at]))
        else:  # a matrix needs a column, so a block that has none of these keeps another
            copies.append(Narrow(block.take(np.arange(1)), block.columns[:1]))
    return copies


def predict_rows(
    blocks: list[Held],
    shape: tuple[int, int],
    values: Vector,
    columns: Columns,
    outputs: int,
    chosen: list[Columns],
) -> list[Vector]:
    shard = Shard(blocks, shape)
    table = KroneckerEye(MatrixView(shard), outputs).matvec(values, columns)
    return [table[:, rows].take(own, axis=1) for (_, rows), own in zip(shard, chosen, strict=True)]
