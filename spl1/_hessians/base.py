"""Blocks of the smooth part's Hessian, in the forms that trade set-up time against speed of use."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.descent.gram import gram, gram_work
from spl1._kernels.descent.residuals import (
    ColumnResidual,
    CoupledResidual,
    GramResidual,
    Residual,
)
from spl1._kernels.descent.weighted_columns import WeightedColumns
from spl1._kernels.runtime import indices
from spl1._kernels.runtime.arrays import dot
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import NO_COLUMNS, Columns, Vector

# Beyond this many columns a dense block takes over 50 MB, and its factorisation too long to
# keep Ctrl-C waiting.
LARGEST_DENSE = 2500
FEW_USES = 6  # the steps of a single fit, which tell nothing of more to come
MOST_USES = 10

# A vector of the rows as weighted_columns.pyx holds it: u, mean_component and residual_scale.
WorkingResidual = tuple[NDArray[np.float32], float, float]


class Hessian(ABC):
    """A positive semi-definite matrix of order `size`.

    One that is `stored` has a `diagonal`, and its blocks cost in proportion to their size.
    """

    size: int
    stored = False

    @abstractmethod
    def matvec(self, vector: Vector) -> Vector:
        """H @ vector"""

    @property
    def diagonal(self) -> Vector | None:
        """The diagonal, if it can be had without `size` products."""
        return None

    @property
    def self_concordance(self) -> Vector | None:
        """About how fast each diagonal entry's logarithm can change with its coefficient."""
        return None

    @property
    def residual(self) -> Residual | None:
        """What coordinate descent needs of it, unless it is known only by products."""
        return None

    def on(self, places: Columns) -> "Hessian":
        """The block on these of its rows and columns."""
        return _Block(self, places)

    def dense(self) -> "DenseHessian":
        """The same matrix, written out."""
        matrix = np.array([self.matvec(unit) for unit in np.eye(self.size)]).reshape(
            self.size, self.size
        )
        return DenseHessian((matrix + matrix.T) / 2)

    def products_to_densify(self) -> float:
        """The time that `dense` takes, counted in products."""
        return self.size if self.size <= LARGEST_DENSE else np.inf


class _Block(Hessian):
    def __init__(self, whole: Hessian, places: Columns) -> None:
        self.whole = whole
        self.places = places
        self.size = len(places)

    def matvec(self, vector: Vector) -> Vector:
        spread = np.zeros(self.whole.size)
        spread[self.places] = vector
        return self.whole.matvec(spread)[self.places]

    @property
    def diagonal(self) -> Vector | None:
        return None if self.whole.diagonal is None else self.whole.diagonal[self.places]


class DenseHessian(Hessian):
    stored = True

    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix
        self.size = len(matrix)

    def matvec(self, vector: Vector) -> Vector:
        return np.einsum("ij,j->i", self.matrix, vector)  # not through a threaded BLAS

    @property
    def diagonal(self) -> Vector:
        return self.matrix.diagonal()

    @property
    def residual(self) -> Residual:
        return GramResidual(self.matrix)

    def on(self, places: Columns) -> "DenseHessian":
        return DenseHessian(self.matrix.take(places, axis=0).take(places, axis=1))

    def dense(self) -> "DenseHessian":
        return self

    def products_to_densify(self) -> float:
        return 0


@dataclass
class KnownGram:
    """The last block of A'A that needed new products, and the numbers of its columns.

    A has served `uses` blocks so far, and is expected to serve as many again, up to a limit.
    """

    uses: int = 0
    numbers: Columns = field(default_factory=lambda: NO_COLUMNS)
    matrix: Vector = field(default_factory=lambda: np.empty((0, 0)))


class WeightedHessian(Hessian):
    """A'A for packed columns A: right to float32 rounding.

    Blocks of one A may share what is `known` of A'A. `numbers` then say which columns each has.
    """

    stored = True

    def __init__(
        self,
        columns: WeightedColumns,
        exponential: bool = False,
        known: KnownGram | None = None,
        numbers: Columns | None = None,
    ) -> None:
        self.columns = columns
        self.size = len(columns.table)
        self.exponential = exponential
        self.known = known or KnownGram()
        self.numbers = np.arange(self.size) if numbers is None else numbers

    def matvec(self, vector: Vector) -> Vector:
        return self.columns.rmatvec(*self.columns.matvec(vector))

    @cached_property
    def diagonal(self) -> Vector:
        return self.columns.table["curvature"].copy()

    @property
    def self_concordance(self) -> Vector | None:
        return self.columns.table["mean_abs_entry"] if self.exponential else None

    @property
    def residual(self) -> Residual:
        return ColumnResidual(self.columns, self.diagonal)

    def on(self, places: Columns) -> "WeightedHessian":
        return WeightedHessian(self.columns.take(places), False, self.known, self.numbers[places])

    def dense(self) -> DenseHessian:
        known = self.known
        found = indices.places(known.numbers, self.numbers)
        with serial_blas():
            matrix = gram(self.columns, known.matrix, found)
        if (found < 0).any():
            known.numbers = self.numbers
            known.matrix = matrix
        return DenseHessian(matrix)

    def products_to_densify(self) -> float:
        if self.size > LARGEST_DENSE:
            return np.inf
        # A product reads every entry twice and clears the rows. Python adds as much as 10,000 more.
        product = 2 * self.columns.work + len(self.columns.sqrt_weights) / 4 + 10_000
        found = indices.places(self.known.numbers, self.numbers)
        # The first block's cost is shared with those to come. Each pays for its own columns.
        is_first = not len(self.known.numbers)
        uses = min(max(self.known.uses - FEW_USES, 1), MOST_USES) if is_first else 1
        return gram_work(self.columns, found, uses) / product


class CoupledHessian(Hessian):
    """X'(D - C)X, where C couples the rows, 0 <= C <= D, and (D - C) @ ones = 0.

    `bound` is X'DX = A'A on centred columns, `total` is D's trace, and `coupling` multiplies by C.
    """

    stored = True

    def __init__(
        self, bound: WeightedHessian, total: float, coupling: Callable[[Vector], Vector]
    ) -> None:
        self.bound = bound
        self.total = total
        self.coupling = coupling
        self.size = bound.size

    @cached_property
    def _inverse_roots(self) -> Vector:
        roots = self.bound.columns.sqrt_weights.astype(float) * self.total**0.5
        return np.divide(1, roots, np.zeros(len(roots)), where=roots > 0)

    def coupled_part(self, u: NDArray[np.float32], mean_component: float) -> tuple[Vector, float]:
        """M @ v and v @ M @ v, for the working residual v and H = A'(I - M)A."""
        change = (u - mean_component * self.bound.columns.sqrt_weights) * self._inverse_roots
        product = self.coupling(change)
        return product * self._inverse_roots, dot(change, product)

    def matvec(self, vector: Vector) -> Vector:
        u, mean_component, scale = self.bound.columns.matvec(vector)
        u -= self.coupled_part(u, mean_component)[0]
        return self.bound.columns.rmatvec(u, mean_component, scale)

    @property
    def diagonal(self) -> Vector:
        """An upper bound."""
        return self.bound.diagonal

    @property
    def self_concordance(self) -> Vector | None:
        return self.bound.self_concordance

    @property
    def residual(self) -> Residual:
        return CoupledResidual(self.bound.columns, self.diagonal, self.coupled_part)

    def on(self, places: Columns) -> "CoupledHessian":
        return CoupledHessian(self.bound.on(places), self.total, self.coupling)
