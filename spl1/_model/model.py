"""Apply a fitted model to new rows. For a Dask array, each result is a lazy Dask array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._families import Family
from spl1._lazy import collected, rowwise
from spl1._model.products import map_products, product
from spl1._runtime.typing import Coefficients, PerOutput, Vector
from spl1._validation import arguments as check
from spl1._validation import frames

Result = TypeVar("Result")

# A vectorised argmax is so much quicker than a sort that this many in turn still win.
MOST_ARGMAXES = 64


@dataclass(kw_only=True, eq=False)
class Model:
    """Its linear predictor is z = X @ coef.T + intercept + offset.

    Attributes
    ----------
    coef : dense or sparse. A vector gives a vector z, and each row of a table gives a column.
    family : None for a result of `minimize`, whose prediction is z itself.
    classes : the sorted labels of one target, or the numbers of many labels.
    many_targets : whether the columns of z are separate targets, and not the classes of one.
    sparse_labels : whether many labels are predicted as a sparse matrix.
    column_names : those of the data frame that it was fitted on.
    baseline : of Cox's model, for the same z.
    """

    coef: Coefficients
    intercept: PerOutput
    family: Family | None
    classes: NDArray[Any] | None = None
    many_targets: bool = False
    sparse_labels: bool = False
    column_names: Sequence[str] | None = None
    baseline: BaselineHazard | None = None

    def check_frame(self, X: Any, offset: Any) -> None:
        """Refuse a data frame whose columns, or whose rows, are in another order."""
        frames.check_column_names(X, self.column_names)
        frames.check_row_order(X, offset=offset)

    def decision_function(self, X: Any, offset: Any) -> Vector:
        self.check_frame(X, offset)
        z = rowwise(partial(product, coef=self.coef), X)
        z += self.intercept
        if not (check.is_dask_array(z) and check.is_dask(offset)):
            return z if offset is None else z + self._checked_offset(offset, z.shape[0])
        from spl1.distributed._arrays import like_rows

        shared = self._is_shared(offset)
        offset = like_rows("offset", offset, z, () if shared else z.shape[1:])
        offset = rowwise(partial(check.checked_finite, "offset"), offset)
        return z + (offset[:, None] if shared else offset)

    def mean(self, X: Any, offset: Any) -> Vector:
        z = self.decision_function(X, offset)
        return z if self.family is None else rowwise(self.family.mean, z)

    def probabilities(self, X: Any, offset: Any) -> Vector:
        """A column for each class or label."""
        return rowwise(self._probabilities, self.decision_function(X, offset))

    def survival(self, X: Any, offset: Any, times: ArrayLike, stratum: ArrayLike | None) -> Vector:
        """A column for each time. It is never lazy."""
        if self.baseline is None:
            raise ValueError("this model was saved without its baseline hazard: fit it again")
        return self.baseline.survival(collected(self.decision_function(X, offset)), times, stratum)

    def labels(self, X: Any, offset: Any) -> Any:
        """Each row's most probable class, or a matrix of 0 and 1 for many labels."""
        if check.is_dask(X):
            return rowwise(self._labels, self.decision_function(X, offset))
        blocks = self._map_blocks(self._labels, X, offset)
        return sp.vstack(blocks, format="csr") if self.sparse_labels else np.concatenate(blocks)

    def top(self, X: Any, offset: Any, k: int) -> tuple[NDArray[Any], Vector]:
        """Each row's k best classes or labels, with their probabilities or else their z."""
        assert self.classes is not None
        if check.checked_count("k", k, 1) > len(self.classes):
            raise ValueError(f"k is {k}, but the model has only {len(self.classes)} labels")
        choose = partial(self._top, k)
        if check.is_dask(X):
            z = self.decision_function(X, offset)
            return rowwise(lambda z: choose(z)[0], z), rowwise(lambda z: choose(z)[1], z)
        best, scores = zip(*self._map_blocks(choose, X, offset), strict=True)
        return np.concatenate(best), np.concatenate(scores)

    def _probabilities(self, z: Vector) -> Vector:
        assert self.family is not None
        return self.family.mean(z) if self.many_targets else self.family.probabilities(z)

    def _labels(self, z: Vector) -> Any:
        assert self.classes is not None
        if self.many_targets:
            return sp.csr_array(z > 0, dtype=int) if self.sparse_labels else (z > 0).astype(int)
        return self.classes[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)]

    def _top(self, k: int, z: Vector) -> tuple[NDArray[Any], Vector]:
        assert self.classes is not None
        assert self.family is not None
        by_class = np.column_stack([-z, z]) if z.ndim == 1 else z
        places = _largest(by_class, k)
        if self.many_targets:  # a label's score does not depend on the others
            return self.classes[places], self.family.mean(np.take_along_axis(z, places, 1))
        scores = self._probabilities(z) if self.family.gives_probabilities else by_class
        return self.classes[places], np.take_along_axis(scores, places, 1)

    def _map_blocks(
        self, function: Callable[[Vector], Result], X: Any, offset: Any
    ) -> list[Result]:
        """Apply a function to z a block of rows at a time, so that z is never whole."""
        self.check_frame(X, offset)
        if offset is not None:
            offset = self._checked_offset(offset, np.shape(X)[0])

        def finish(rows: slice, z: Vector) -> Result:
            z += self.intercept
            return function(z if offset is None else z + offset[rows])

        return map_products(finish, X, self.coef)

    def _is_shared(self, offset: Any) -> bool:
        """Whether it is one offset for each row, which holds for all targets."""
        return self.many_targets and np.shape(offset)[1:] in ((), (1,))

    def _checked_offset(self, offset: Any, rows: int) -> Vector:
        if self._is_shared(offset):
            return check.checked_offset(offset, (rows,))[:, None]
        return check.checked_offset(offset, (rows, *self.coef.shape[:-1]))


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
