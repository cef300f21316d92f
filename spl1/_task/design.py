"""X as all the fits on it see it: checked once, and transposed at most once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._encoders import Encoding
from spl1._matrix import Matrix, MatrixView, as_matrix, wide
from spl1._matrix.kronecker import KroneckerEye
from spl1._matrix.layouts import ByColumns, ByRows
from spl1._runtime.typing import Columns, Vector
from spl1._validation import arguments as check
from spl1._validation import frames


@dataclass(frozen=True)
class Design:
    """Folds, targets and l1 ratios all share one.

    Attributes
    ----------
    X : as it was given or encoded, for the caller's splitters and scorers.
    matrix : a `Matrix`, or for Dask's arrays and frames a `DistributedMatrix`.
    shape : that of X.
    used : the columns of X that `matrix` has, unless it has them all.
    labels : those of the columns, if X was a data frame.
    encoding : what made X of that frame, if it had levels.
    by_rows : `matrix` as it was given, if that was CSR and it has since been transposed.
    """

    X: Any
    matrix: Any
    shape: tuple[int, int]
    used: Columns | None
    labels: frames.Labels = None
    encoding: Encoding | None = None
    by_rows: ByRows | None = None

    @property
    def local(self) -> bool:
        return isinstance(self.matrix, Matrix)

    @property
    def entries(self) -> int:
        """The number of them in this process's memory."""
        return self.matrix.entries if self.local else 0

    def features(self) -> set[str]:
        """What it asks of a solver."""
        if not self.local:
            return {"a Dask array"}
        return set() if self.matrix.stored else {"a LinearOperator"}

    def by_columns(self) -> "Design":
        """The same in the layout that suits many fits."""
        if not isinstance(self.matrix, ByRows):
            return self
        by_rows = self.matrix if self.matrix.sparse else None
        return replace(self, matrix=self.matrix.by_columns(), by_rows=by_rows)

    def places(self, columns: Columns) -> Columns:
        """Where `matrix` has these columns of X."""
        return columns if self.used is None else self.used.searchsorted(columns)

    def products(self, coef: sp.csr_array, rows: Columns) -> Vector:
        """coef @ X[rows].T, for rising rows. It reads only those, or only the columns in use."""
        places = self.places(coef.indices)
        if self.by_rows and self._quicker_by_rows(coef.shape[0], places, rows):
            shape = coef.shape[0], self.matrix.shape[1]
            table = sp.csr_array((coef.data, places, coef.indptr), shape)
            vectors = (table[[k]].toarray()[0] for k in range(shape[0]))
            return np.array([self.by_rows.view.major_dot(w, rows) for w in vectors])
        outputs = np.arange(coef.shape[0]).repeat(np.diff(coef.indptr))
        columns = outputs * self.matrix.shape[1] + places
        if not self.local:
            return self.matrix.predictions(coef.data, columns, coef.shape[0], rows)
        stacked = KroneckerEye(MatrixView(self.matrix), coef.shape[0])
        return stacked.matvec(coef.data, columns).take(rows, axis=1)

    def _quicker_by_rows(self, outputs: int, places: Columns, rows: Columns) -> bool:
        """The commonest words are always in use, and may alone outnumber a fold's entries."""
        n_rows, width = self.matrix.shape
        pointers = self.matrix.source.indptr
        in_columns = (pointers[1:][places] - pointers[places]).sum()
        return bool(outputs * (self.entries * len(rows) / n_rows + width) < in_columns)

    def copy_of_rows(self, rows: Columns) -> Any:
        """X[rows], for a scorer. Of a Dask array, it is lazy."""
        if not self.local:
            from spl1.distributed._arrays import take_rows

            return take_rows(self.matrix.array, rows)
        matrix = as_matrix(self.X)
        if not isinstance(matrix, ByRows | ByColumns):
            raise ValueError(f"scoring cannot take rows from a {type(self.X).__name__}")
        X = matrix.source[rows]
        # scikit-learn multiplies two sparse matrices only of one type.
        return X.astype(float, copy=False) if sp.issparse(X) else X


def design_of(X: Any, may_drop_columns: bool) -> Design:
    if check.is_dask(X):
        from spl1.distributed._matrix import DistributedMatrix

        remote = DistributedMatrix(X)
        return Design(X, remote, remote.shape, None)
    matrix = as_matrix(X)
    shape = matrix.shape
    if 0 in shape:
        raise ValueError(f"X needs at least one row and one column, but has shape {shape}")
    used = None
    if may_drop_columns:
        matrix, used = wide.drop_empty_columns(matrix)
    return Design(X, matrix, shape, used)
