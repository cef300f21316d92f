"""X @ coef.T for the caller's new rows, whole or a block of rows at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from spl1._matrix import Matrix, as_matrix
from spl1._matrix.layouts import ByColumns, ByRows
from spl1._matrix.wide import drop_empty_columns, on_used_columns
from spl1._runtime.pool import thread_map
from spl1._runtime.threads import share_of_cores
from spl1._runtime.typing import Coefficients, Columns, Vector

Result = TypeVar("Result")

BLOCK_ENTRIES = 2**20  # the predictions of one block of rows
# Up to this many multiplications, NumPy is done before the kernels' threads could be set up.
FEW_TERMS = 2**16
# Up to this many outputs each take a pass over X. Four times as many do if X would be transposed.
FEW_OUTPUTS = 8


def product(X: Any, coef: Coefficients) -> Vector:
    if _is_small(X, coef):
        return _small_product(X, coef)
    matrix, coef = _aligned(X, coef)
    if not _pays_by_blocks(matrix, coef):
        return _by_outputs(matrix, coef)
    z = np.empty((matrix.shape[0], coef.shape[0]))
    _by_blocks(z.__setitem__, matrix, coef)
    return z


def map_products(
    function: Callable[[slice, Vector], Result], X: Any, coef: Coefficients
) -> list[Result]:
    """``function(rows, X[rows] @ coef.T)`` for each block of rows."""
    if _is_small(X, coef):
        return [function(slice(None), _small_product(X, coef))]
    matrix, coef = _aligned(X, coef)
    if not _pays_by_blocks(matrix, coef):
        return [function(slice(None), _by_outputs(matrix, coef))]
    return _by_blocks(function, matrix, coef)


def _is_small(X: Any, coef: Coefficients) -> bool:
    """Whether X is a few sound rows. Whatever is wrong with them is left to `as_matrix` to name."""
    dense = type(X) is np.ndarray
    if type(coef) is not np.ndarray or not (dense or (sp.issparse(X) and X.format == "csr")):
        return False
    values = X if dense else X.data
    width = coef.shape[-1]
    terms = max(values.size, len(X if dense else X.indptr) if X.ndim else 0) * (coef.size // width)
    if X.shape[1:] != (width,) or coef.ndim > 2 or terms > FEW_TERMS:
        return False
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return False
    return dense or _has_sound_indices(X)


def _has_sound_indices(X: sp.csr_array) -> bool:
    pointers = X.indptr.tolist()
    indices = X.indices
    if len(pointers) != X.shape[0] + 1 or pointers != sorted(pointers) or pointers[0] != 0:
        return False
    if indices.dtype.kind != "i" or not indices.shape == X.data.shape == (pointers[-1],):
        return False
    return bool(indices.min(initial=0) >= 0 and indices.max(initial=0) < X.shape[1])


def _small_product(X: Any, coef: Vector) -> Vector:
    if not sp.issparse(X):
        return np.asarray(X @ coef.T, float)
    terms = (coef.take(X.indices, axis=-1) * X.data).T
    z = np.zeros((X.shape[0], *coef.shape[:-1]))
    np.add.at(z, np.arange(len(z)).repeat(X.indptr[1:] - X.indptr[:-1]), terms)
    return z


def _aligned(X: Any, coef: Coefficients) -> tuple[Matrix, Coefficients]:
    """X and the coefficients, without the empty columns of a very wide X."""
    matrix = as_matrix(X)
    width = coef.shape[-1]
    if matrix.shape[1] != width:
        raise ValueError(f"X has {matrix.shape[1]} columns, but the model has {width}")
    matrix, used = drop_empty_columns(matrix)
    if not sp.issparse(coef):
        return matrix, coef if used is None else coef[..., used]
    table = sp.csr_array(coef.reshape(-1, width))
    table = table if used is None else _columns_of(table, used)
    return matrix, table.toarray()[0] if coef.ndim == 1 else table


def _columns_of(coef: sp.csr_array, used: Columns) -> sp.csr_array:
    """coef[:, used], which scipy does with a work array as long as a row."""
    kept = np.isin(coef.indices, used)
    pointers = np.r_[0, kept.cumsum()][coef.indptr]
    arrays = coef.data[kept], used.searchsorted(coef.indices[kept]), pointers
    return sp.csr_array(arrays, (coef.shape[0], len(used)))


def _pays_by_blocks(matrix: Matrix, coef: Coefficients) -> bool:
    """An operator has no rows to take."""
    if coef.ndim != 2 or not matrix.stored:
        return False
    transposes = matrix.sparse and isinstance(matrix, ByColumns)
    return sp.issparse(coef) or len(coef) > FEW_OUTPUTS * (4 if transposes else 1)


def _by_outputs(matrix: Matrix, coef: Coefficients) -> Vector:
    outputs = (row.toarray().ravel() for row in coef) if sp.issparse(coef) else np.atleast_2d(coef)
    with share_of_cores():
        matrix.validate()
        z = np.transpose([matrix.matvec(np.ascontiguousarray(w, float)) for w in outputs])
    return z.reshape(matrix.shape[0], *coef.shape[:-1])


def _by_blocks(
    function: Callable[[slice, Vector], Result], matrix: Matrix, coef: Coefficients
) -> list[Result]:
    assert isinstance(matrix, ByRows | ByColumns)
    with share_of_cores():
        matrix.validate()  # scipy trusts the indices
    count, width = matrix.shape
    X = matrix.source.tocsr() if matrix.sparse else matrix.source
    if sp.issparse(coef):
        transposed = sp.csr_array(coef.T)
    elif not matrix.sparse:
        transposed = coef.T
    elif matrix.entries < width:  # a copy of all the coefficients would cost more than the product
        narrow, used = on_used_columns(ByRows(X))
        X, transposed = narrow.source, np.ascontiguousarray(coef.T[used])
    else:
        transposed = np.ascontiguousarray(coef.T)
    height = max(1, BLOCK_ENTRIES // max(coef.shape[0], 0 if matrix.sparse else width))

    def of_block(first: int) -> Result:
        rows = slice(first, first + height)
        z = X[rows] @ transposed
        return function(rows, z.toarray() if sp.issparse(z) else np.asarray(z, float))

    return thread_map(of_block, range(0, max(count, 1), height))
