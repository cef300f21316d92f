"""Apply a fitted model to new rows. For a Dask array, the result is a lazy Dask array."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._datafits.losses import Loss
from spl1._families import family_of
from spl1._matrix import Matrix, as_matrix
from spl1._matrix.layouts import ByColumns, ByRows
from spl1._matrix.wide import drop_empty_columns
from spl1._runtime.pool import thread_map
from spl1._runtime.threads import share_of_cores
from spl1._runtime.typing import Columns, Vector
from spl1._validation import arguments as check

Result = TypeVar("Result")

BLOCK_ENTRIES = 2**20  # the predictions of one block of rows
# A vectorised argmax is so much quicker than a sort that this many in turn still win.
MOST_ARGMAXES = 64


def rowwise(function: Callable[[Any], Any], array: Any) -> Any:
    """Apply a function that treats each row by itself: block by block, to a Dask array."""
    if not check.is_dask(array):
        return function(array)
    from spl1.distributed._arrays import map_rows

    return map_rows(function, array)


def collected(values: Any) -> Any:
    """The values in this process, if they are Dask's. Sparse blocks stay sparse."""
    if not check.is_dask(values):
        return values
    from spl1.distributed._arrays import computed

    return computed(values)


def mean_prediction(loss: str | Loss | None, z: Vector) -> Vector:
    return z if loss is None else rowwise(family_of(loss).mean, z)


@dataclass(frozen=True)
class LinearPredictor:
    """z = X @ coef.T + intercept + offset.

    Attributes
    ----------
    coef : dense or sparse. A vector gives a vector z, and each row of a table gives a column.
    many_targets : whether the columns of z are separate targets, and not the classes of one.
    """

    coef: Any
    intercept: Any
    many_targets: bool = False

    def __call__(self, X: Any, offset: Any) -> Vector:
        z = rowwise(self._product, X) + self.intercept
        if not (check.is_dask_array(z) and check.is_dask(offset)):
            return z if offset is None else z + self._checked_offset(offset, z.shape[0])
        from spl1.distributed._arrays import like_rows

        shared = self._is_shared(offset)
        offset = like_rows("offset", offset, z, () if shared else z.shape[1:])
        offset = rowwise(partial(check.checked_finite, "offset"), offset)
        return z + (offset[:, None] if shared else offset)

    def map_blocks(self, function: Callable[[Vector], Result], X: Any, offset: Any) -> list[Result]:
        """Apply a function to z a block of rows at a time, so that z is never whole."""
        matrix, coef = self._aligned(X)
        if offset is not None:
            offset = self._checked_offset(offset, matrix.shape[0])

        def finish(rows: slice, z: Vector) -> Result:
            z += self.intercept
            return function(z if offset is None else z + offset[rows])

        return _map_products(finish, matrix, coef)

    def top(
        self, X: Any, k: Any, offset: Any, labels: NDArray[Any], link: Callable[[Vector], Vector]
    ) -> tuple[NDArray[Any], Vector]:
        """Each row's k labels of the largest z, with what `link` makes of z for them."""
        if check.checked_count("k", k, 1) > len(labels):
            raise ValueError(f"k is {k}, but the model has only {len(labels)} labels")

        def choose(z: Vector) -> tuple[NDArray[Any], Vector]:
            places = _largest(np.column_stack([-z, z]) if z.ndim == 1 else z, k)
            if self.many_targets:  # a label's score does not depend on the others
                return labels[places], link(np.take_along_axis(z, places, 1))
            return labels[places], np.take_along_axis(link(z), places, 1)

        if check.is_dask(X):
            z = self(X, offset)
            return rowwise(lambda z: choose(z)[0], z), rowwise(lambda z: choose(z)[1], z)
        best, scores = zip(*self.map_blocks(choose, X, offset), strict=True)
        return np.concatenate(best), np.concatenate(scores)

    def _product(self, X: Any) -> Vector:
        matrix, coef = self._aligned(X)
        if not sp.issparse(coef):
            return _dense_product(matrix, coef)
        product = np.empty((matrix.shape[0], coef.shape[0]))
        _map_products(product.__setitem__, matrix, coef)
        return product

    def _aligned(self, X: Any) -> tuple[Matrix, Any]:
        """X and the coefficients, without the empty columns of a very wide X."""
        matrix = as_matrix(X)
        width = self.coef.shape[-1]
        if matrix.shape[1] != width:
            raise ValueError(f"X has {matrix.shape[1]} columns, but the model has {width}")
        matrix, used = drop_empty_columns(matrix)
        if not sp.issparse(self.coef):
            return matrix, self.coef if used is None else self.coef[..., used]
        coef = sp.csr_array(self.coef.reshape(-1, width))
        coef = coef if used is None else _columns_of(coef, used)
        return matrix, coef.toarray()[0] if self.coef.ndim == 1 else coef

    def _is_shared(self, offset: Any) -> bool:
        """Whether it is one offset for each row, which holds for all targets."""
        return self.many_targets and np.shape(offset)[1:] in ((), (1,))

    def _checked_offset(self, offset: Any, rows: int) -> Vector:
        if self._is_shared(offset):
            return check.checked_offset(offset, (rows,))[:, None]
        return check.checked_offset(offset, (rows, *self.coef.shape[:-1]))


def _columns_of(coef: sp.csr_array, used: Columns) -> sp.csr_array:
    """coef[:, used], which scipy does with a work array as long as a row."""
    kept = np.isin(coef.indices, used)
    pointers = np.r_[0, kept.cumsum()][coef.indptr]
    arrays = coef.data[kept], used.searchsorted(coef.indices[kept]), pointers
    return sp.csr_array(arrays, (coef.shape[0], len(used)))


def _dense_product(matrix: Matrix, coef: Any) -> Vector:
    """X @ coef.T, one output at a time."""
    outputs = (row.toarray().ravel() for row in coef) if sp.issparse(coef) else np.atleast_2d(coef)
    with share_of_cores():
        matrix.validate()
        z = np.transpose([matrix.matvec(np.ascontiguousarray(w)) for w in outputs])
    return z.reshape(matrix.shape[0], *coef.shape[:-1])


def _map_products(
    function: Callable[[slice, Vector], Result], matrix: Matrix, coef: Any
) -> list[Result]:
    """``function(rows, X[rows] @ coef.T)`` for each block of rows."""
    count, width = matrix.shape
    per_row = coef.shape[0] if coef.ndim == 2 else 1
    small = not sp.issparse(coef) and count * per_row <= BLOCK_ENTRIES
    if small or not isinstance(matrix, ByRows | ByColumns):  # an operator has no rows to take
        return [function(slice(None), _dense_product(matrix, coef))]
    with share_of_cores():
        matrix.validate()  # scipy trusts the indices
    sparse = sp.issparse(matrix.source)
    X = matrix.source.tocsr() if sparse else matrix.source
    height = max(1, BLOCK_ENTRIES // max(per_row, 0 if sparse else width))
    transposed = sp.csr_array(coef.T) if sp.issparse(coef) else None

    def of_block(first: int) -> Result:
        rows = slice(first, first + height)
        if transposed is None:
            return function(rows, _dense_product(as_matrix(X[rows]), coef))
        z = X[rows] @ transposed
        return function(rows, z.toarray() if sparse else z)

    return thread_map(of_block, range(0, max(count, 1), height))


def _largest(z: Vector, k: int) -> NDArray[np.intp]:
    """The places of each row's k largest entries, falling. Of equals, the first comes first."""
    if k > MOST_ARGMAXES:
        return np.argsort(-z, axis=1, kind="stable")[:, :k].copy()
    rest = z.copy(order="C")
    places = np.empty((len(z), k), np.intp)
    for column in places.T:
        column[:] = rest.argmax(axis=1)
        rest[np.arange(len(z)), column] = -np.inf
    return places
