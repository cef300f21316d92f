"""What runs on the workers: a local datafit on each shard.

Between rounds, all that is kept of a state is the predictions z. A task evaluates the loss there
again, which costs less than holding, and perhaps spilling, its derivatives.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import numpy as np

from spl1._datafits.local import LocalDatafit
from spl1._datafits.multinomial import SoftmaxState, SoftmaxSums
from spl1._datafits.separable import SeparableState
from spl1._datafits.targets import Rows
from spl1._families.rowwise import Rowwise
from spl1._kernels.matrix.shard import Products
from spl1._kernels.runtime import arrays
from spl1._matrix import MatrixView
from spl1._runtime.typing import Columns, PerOutput, PerTarget, Vector
from spl1.distributed._answers import Moments, SparseTable, add_each
from spl1.distributed._blocks import Held, Shard
from spl1.distributed._rounds import T

Blocks: TypeAlias = list[Held] | None  # None, if the task needs no column of X


class Image(NamedTuple):
    """X[:, columns] @ values, not yet computed."""

    values: Vector
    columns: Columns | None


class Model(NamedTuple):
    """What a datafit is, apart from its rows."""

    family: Rowwise
    width: int
    outputs: tuple[int, ...] = ()
    separate_targets: bool = False

    def datafit(self, X: MatrixView, rows: Rows, fit_intercept: bool = False) -> LocalDatafit:
        """The local datafit. The offsets are left to z, and by default the intercepts too."""
        rows = rows._replace(offset=None)
        separate = self.separate_targets
        return self.family.block_datafit(X, rows, self.outputs, fit_intercept, separate)


class Local:
    """One shard's datafit, which is the first argument of each task here."""

    def __init__(self, model: Model, rows: Rows, blocks: Blocks) -> None:
        self.model = model
        self.rows = rows
        self.shard = Shard(blocks, (len(rows.weights), model.width))
        kept = None if rows.weights.all() else rows.weights > 0
        self.datafit = model.datafit(MatrixView(self.shard, kept=kept), rows)

    def state(self, z: Vector) -> SeparableState | SoftmaxState:
        return self.datafit.evaluate(None, z, 0.0)

    def image(self, change: Image | None) -> Vector | None:
        return None if change is None else self.datafit.matvec(*change)

    def raw_grad(self, z: Vector, change: Image | None, shift: PerOutput) -> Vector:
        return self.datafit.raw_grad(self.state(z), self.image(change), shift)

    def largest(self, table: Vector) -> PerOutput:
        return self.datafit.max_abs_change(table, table)[1]


class OnShard(Generic[T]):
    """Makes a `Local` of its first three arguments, and calls the function with that."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function
        self.__name__ = function.__name__

    def __call__(self, model: Model, rows: Rows, blocks: Blocks, *arguments: object) -> T:
        return self.function(Local(model, rows, blocks), *arguments)


class Report(NamedTuple):
    """What the solver is about to ask of a state. `OneOutputDatafit` explains the last two."""

    sums: tuple[PerOutput, ...]  # the loss, and its gradient and Hessian in the intercepts
    largest: Vector  # the largest size of a slope, and of a curvature, for each output
    products: Vector  # X'raw_grad, X'raw_hessian and (X * X)'raw_hessian, on the watched columns
    moved: float  # the L1 distance of the curvatures from those of another state

    def merge(self, other: "Report") -> "Report":
        return Report(
            add_each(self.sums, other.sums),
            np.maximum(self.largest, other.largest),
            self.products + other.products,
            self.moved + other.moved,
        )


def evaluate(
    local: Local,
    z: Vector | None,
    change: Image | None,
    shift: PerOutput,
    watched: Columns,
    other: Vector | None,
) -> tuple[Vector, Report]:
    """The new z and its `report`, in one task so that a block on disk is read once."""
    if z is None:
        z = local.rows.offset
    if z is None:
        z = np.zeros((*local.datafit.outputs, local.shard.shape[0]))
    z = arrays.advance(z, local.image(change), shift)
    return z, report(local, z, watched, other)


def report(
    local: Local,
    z: Vector,
    watched: Columns,
    other: Vector | None,
    with_squares: bool = False,
) -> Report:
    """`with_squares` adds a fourth product, (X * X)'weights."""
    state = local.state(z)
    raw_grad = local.datafit.raw_grad(state, None, 0.0)
    sums = state.sums
    curvature = sums.hessian if isinstance(sums, SoftmaxSums) else sums.curvature
    largest = [local.largest(raw_grad), local.largest(state.raw_hessian)]
    products = np.zeros((3, 0))
    if len(watched):
        products = _products(local.shard, watched, raw_grad, state.raw_hessian)
        if with_squares:
            weights = local.rows.weights
            products = np.r_[products, _products(local.shard, watched, weights, weights)[2:]]
    moved = 0.0
    if other is not None:
        moved = float(np.abs(state.raw_hessian - local.state(other).raw_hessian).sum())
    totals = sums.value, sums.slope, curvature
    return Report(totals, np.array(np.broadcast_arrays(*largest)), products, moved)


def _products(shard: Shard, columns: Columns, raw_grad: Vector, raw_hessian: Vector) -> Vector:
    products = Products(len(columns), shard.entries)
    for block, rows in shard:
        products.add(block.matrix.view, block.places(columns), raw_grad[rows], raw_hessian[rows])
    return products.total()


def row_sums(local: Local) -> tuple[PerOutput, ...]:
    """The weighted sums of y (or the classes' indicators) and the offsets, and `abs_offset_sum`."""
    y, weights, offset = local.rows
    of_y = local.model.family.sum_of_targets(y, weights, local.model.outputs)
    if offset is None:
        return of_y, 0.0, 0.0
    return of_y, arrays.dots(weights, offset), np.abs(offset).sum(axis=-1)


def rmatmat(
    local: Local, z: Vector, change: Image | None, shift: PerOutput, columns: Columns | None
) -> SparseTable:
    shard = local.shard
    vectors = np.atleast_2d(local.raw_grad(z, change, shift))
    wanted = shard.occupied if columns is None else columns
    return shard.table(shard.rmatmat(vectors, wanted), columns)


def fenchel_young_gap(
    local: Local, z: Vector, change: Image | None, shift: PerOutput, scale: PerTarget
) -> PerTarget:
    state = local.state(z)
    image = local.image(change)
    dual = local.datafit.raw_grad(state, image, shift)
    return local.datafit.fenchel_young_gap(state, dual, scale, image)


def largest_slope(local: Local, z: Vector, change: Image | None, shift: PerOutput) -> PerOutput:
    return local.largest(local.raw_grad(z, change, shift))


def moments(local: Local, z: Vector, columns: Columns | None, centred: bool) -> Moments:
    return local.shard.merged_moments(np.atleast_2d(local.state(z).raw_hessian), centred, columns)


def curvature_form(
    local: Local, z: Vector, change: Image, shift: PerOutput
) -> tuple[float, PerOutput]:
    return local.datafit.curvature_form(local.state(z), local.datafit.matvec(*change), shift)


def curvature_product(
    local: Local, z: Vector, change: Image, shift: PerOutput
) -> tuple[Vector, PerOutput]:
    return local.datafit.curvature_product(local.state(z), *change, shift)
