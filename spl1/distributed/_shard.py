"""What runs on the workers: `LocalSamples` on each block, merged over a worker's blocks."""

import operator
import threading
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from spl1._kernels import rows
from spl1._matrix import as_matrix
from spl1._matrix.layouts import ByRows
from spl1._problem.losses import Loss
from spl1._problem.samples import LocalSamples, State
from spl1._typing import Columns, Vector


class Block(NamedTuple):
    """Some rows. All but X have been checked."""

    X: Any
    y: Any
    weights: Vector
    offset: Vector | None


class Image(NamedTuple):
    """X[:, columns] @ values, not yet computed."""

    values: Vector
    columns: Columns | None


class Report(NamedTuple):
    """What the solver is about to ask of a state. See `DistributedSamples`."""

    sums: Vector  # the fields of `Sums`
    products: Vector  # X'slopes and X'curvatures, on the watched columns
    largest: Vector  # the largest size of a slope, and of a curvature
    moved: float  # the L1 distance of the curvatures from those of another state

    def merge(self, other: "Report") -> "Report":
        return Report(
            self.sums + other.sums,
            self.products + other.products,
            np.maximum(self.largest, other.largest),
            self.moved + other.moved,
        )


class Moments(NamedTuple):
    """`Matrix.moments` of some rows, with the total that it was given."""

    total: float
    means: Vector
    squares: Vector

    def merge(self, other: "Moments") -> "Moments":
        """The formula for parallel variances, in which nothing cancels."""
        total, apart = self.total + other.total, other.means - self.means
        share = other.total / total if total else 0.0
        squares = self.squares + other.squares + self.total * share * apart * apart
        return Moments(total, self.means + share * apart, squares)


def add_each(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, left, right))


def by_rows(X: Any) -> ByRows:
    """A block as a matrix whose entries have been checked."""
    matrix = as_matrix(X)
    matrix.check()
    source = matrix.source  # type: ignore[attr-defined]
    if isinstance(matrix, ByRows):
        return matrix
    matrix = ByRows(source.tocsr() if sp.issparse(source) else np.ascontiguousarray(source))
    matrix.check()
    return matrix


class Shard:
    """The blocks that one worker holds. A vector of rows is a list, with a piece for each block.

    No method changes the value of another, so a copy that is rebuilt elsewhere serves as well.
    The matrices do cache columns, which `lock` guards.
    """

    def __init__(self, blocks: list[Block], loss: Loss) -> None:
        self.blocks, self.loss, self.lock = blocks, loss, threading.Lock()
        self.matrices = [by_rows(block.X) for block in blocks]
        self.parts = [
            LocalSamples(matrix, loss, *block[1:])
            for matrix, block in zip(self.matrices, blocks, strict=True)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.blocks, self.loss)

    def __sizeof__(self) -> int:
        # For Dask, which counts X already, as chunks of the caller's array.
        return sum(sizeof(block[1:]) for block in self.blocks)

    def _with(self, states: list[State]) -> Iterable[tuple[LocalSamples, State]]:
        return zip(self.parts, states, strict=True)

    def keep(self, value: Any) -> Any:
        """The value itself, which so travels to the worker only once."""
        return value

    def evaluate(self, states: list[Any] | None, change: Image | None, shift: float) -> list[State]:
        return [
            part.evaluate(state, change and part.times(*change), shift)[0]
            for part, state in self._with(states or [None] * len(self.parts))
        ]

    def report(
        self, states: list[State], watched: Columns | None, other: list[State] | None
    ) -> Report:
        def of_block(part: LocalSamples, state: State, earlier: State) -> Report:
            vectors = state.slopes, state.curvatures
            return Report(
                np.array(state.sums),
                np.array([part.correlate(vector, watched) for vector in vectors]),
                np.array([part.drift(vector, vector)[1] for vector in vectors]),
                float(np.abs(state.curvatures - earlier.curvatures).sum()),
            )

        return reduce(Report.merge, map(of_block, self.parts, states, other or states))

    def survey(self, states: list[State]) -> tuple[Vector, Vector]:
        norms = reduce(operator.add, (matrix.norms for matrix in self.matrices))
        return self.report(states, None, None).products, norms

    def correlate(
        self, states: list[State], change: Image | None, shift: float, columns: Columns | None
    ) -> Vector:
        products = (
            part.correlate(_slopes(part, state, change, shift), columns)
            for part, state in self._with(states)
        )
        return reduce(operator.add, products)

    def slack(self, states: list[State], change: Image | None, shift: float, scale: float) -> float:
        return sum(
            part.slack(state, _slopes(part, state, change, shift), scale)
            for part, state in self._with(states)
        )

    def largest_slope(self, states: list[State], change: Image | None, shift: float) -> float:
        vectors = (_slopes(part, state, change, shift) for part, state in self._with(states))
        return max(rows.drift(vector, vector)[1] for vector in vectors)

    def moments(
        self, states: list[State] | None, columns: Columns | None, centred: bool
    ) -> Moments:
        """Weighted by the curvatures, or with no states by the rows' own weights."""
        weights = [s.curvatures for s in states] if states else [p.weights for p in self.parts]

        def of_block(matrix: ByRows, weights: Vector) -> Moments:
            total = centred * float(weights.sum())
            return Moments(total, *matrix.moments(weights, total, columns))

        return reduce(Moments.merge, map(of_block, self.matrices, weights))

    def curvature_product(
        self, states: list[State], change: Image, shift: float
    ) -> tuple[Vector, float]:
        products = (
            part.curvature_product(state, *change, shift) for part, state in self._with(states)
        )
        return reduce(add_each, products)


def _slopes(part: LocalSamples, state: State, change: Image | None, shift: float) -> Vector:
    return part.slopes(state, change and part.times(*change), shift)
