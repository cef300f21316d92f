"""The working set's Hessian, summed on the workers so that the inner solver needs no rounds."""

import math
from collections.abc import Callable

import numpy as np

from spl1._hessians.base import DenseHessian
from spl1._kernels.matrix.shard import SparseTail, adjust, unpack
from spl1._kernels.runtime.threads import thread_count
from spl1._runtime.threads import blas_threads
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, Vector
from spl1.distributed._answers import add_each
from spl1.distributed._blocks import Block, Shard
from spl1.distributed._rounds import WorkerValue
from spl1.distributed._tasks import Local

# Beyond this many columns a triangle travels in float32, which then saves time.
MOST_IN_FLOAT64 = 512
# Rounding to float32 moves the eigenvalues by about this share of the diagonal.
FLOAT32_RIDGE = 1e-6
DENSE_ENTRIES_AT_ONCE = 2**20


def most_columns(task_bytes: int) -> int:
    """The order of the largest square matrix that a task has room for."""
    return math.isqrt(task_bytes // 8)


class SummedHessian(DenseHessian):
    self_concordance: Vector | None = None


class Gram:
    """X' diag(curvature) X at one state, centred or not, on the columns asked for so far.

    Attributes
    ----------
    columns : in the order of their arrival, which is that of the packed `triangle`.
    """

    def __init__(self, z: WorkerValue, total: float, centred: bool) -> None:
        self.z = z
        self.total = total
        self.centred = centred
        self.columns = NO_COLUMNS
        self.triangle = NO_VALUES
        self.varies = np.empty(0, bool)
        self.reuses = 0  # the steps at other states that it has served

    def missing(self, columns: Columns) -> Columns:
        return np.setdiff1d(columns, self.columns, assume_unique=True)

    def extend(
        self,
        ask: Callable[..., tuple[np.ndarray, Vector]],
        columns: Columns,
        means: Vector,
        sizes: Vector,
        scale: Vector,
    ) -> None:
        """Grow to `columns`, which begin with the present ones, in one round of a datafit's `ask`.

        `means` and `sizes` are roughly those of the workers' entries, and `scale` multiplies them.
        """
        first = len(self.columns)
        count = len(columns)
        units = np.where(sizes > 0, sizes, 1) * np.sqrt(self.total)  # so that float32 has the range
        tail, sums = ask(add_each, sum_tail, columns, self.z, columns, first, means, 1 / units)
        # The sums are about `means`. Their own means are what is left to take off.
        sums = self.centred * sums / (units * np.sqrt(self.total))
        ridge = FLOAT32_RIDGE if tail.dtype == np.float32 else 0
        tail = tail.astype(float)
        new = np.arange(first, count)
        diagonal = (new * (new + 3) - first * (first + 1)) // 2
        # What centring leaves of a constant column is rounding, and must not look like a feature.
        rounding = 1e-6 * tail[diagonal] + (1e-14 * means[new] / units[new]) ** 2 * self.total
        self.varies = np.concatenate([self.varies, tail[diagonal] - sums[new] ** 2 > rounding])
        tail[diagonal] *= 1 + ridge
        adjust(tail, first, sums, -sums / 2, self.varies * units * scale)
        self.columns = columns
        self.triangle = np.concatenate([self.triangle, tail]) if first else tail

    def block(self, columns: Columns, total: float, diagonal: Vector | None) -> SummedHessian:
        """The block, scaled to another state's total curvature and, unless NaN, to its diagonal.

        The columns' correlations change much more slowly than their curvatures do.
        """
        order = self.columns.argsort()
        places = order[self.columns.searchsorted(columns, sorter=order)]
        ratios = np.full(len(columns), total / self.total)
        if diagonal is not None:
            own = self.triangle[places * (places + 3) // 2]
            np.divide(diagonal, own, ratios, where=(own > 0) & (diagonal > 0))
        matrix = np.empty((len(columns), len(columns)))
        unpack(self.triangle, places, np.sqrt(ratios), matrix)
        return SummedHessian(matrix)


def sum_tail(
    local: Local, z: Vector, columns: Columns, first: int, means: Vector, factors: Vector
) -> tuple[np.ndarray, Vector]:
    """The tail of F A' C A F, and A' C 1, for A = X[:, columns] - means.

    C has the curvatures on its diagonal, and F the factors.
    """
    state = local.state(z)
    centre = _explicit_centre(local.shard, state.raw_hessian, columns, means)
    summing = SparseTail(first, centre, local.shard.entries)
    dense = []
    for block, rows in local.shard:
        if block.matrix.sparse:
            summing.add(block.matrix.view, block.places(columns), state.raw_hessian[rows])
        else:
            dense.append((block, state.raw_hessian[rows]))
    tail, sums = summing.total()
    if dense:
        _add_dense(dense, columns, first, centre, tail, sums)
    rest = means - centre
    total = state.sums.curvature
    adjust(tail, first, rest, total * rest / 2 - sums, factors)
    return tail.astype(np.float32 if len(columns) > MOST_IN_FLOAT64 else float), sums - total * rest


def _explicit_centre(shard: Shard, curvatures: Vector, columns: Columns, means: Vector) -> Vector:
    """The means that must be taken off entry by entry, since they may dwarf their column's spread.

    In such a column, the row of most curvature has an entry close to the mean.
    """
    unit = np.zeros(len(curvatures))
    unit[curvatures.argmax()] = 1
    row = shard.rmatvec(unit, columns)  # it skips the rows of the zeros
    return np.where(np.abs(row - means) < 0.01 * np.abs(means), means, 0)


def _add_dense(
    blocks: list[tuple[Block, Vector]],
    columns: Columns,
    first: int,
    centre: Vector,
    tail: Vector,
    sums: Vector,
) -> None:
    """What `SparseTail` does, by BLAS."""
    square = np.zeros((len(columns) - first, len(columns)))
    step = DENSE_ENTRIES_AT_ONCE // len(columns)
    with blas_threads(thread_count()):
        for block, raw_hessian in blocks:
            X = block.source
            own = block.find_some(columns)[1]
            for start in range(0, len(X), step):
                root = np.sqrt(raw_hessian[start : start + step])
                A = (X[start : start + step].take(own, axis=1) - centre) * root[:, None]
                square += A[:, first:].T @ A
                sums += root @ A
    tail += square[np.tri(*square.shape, first, dtype=bool)]
