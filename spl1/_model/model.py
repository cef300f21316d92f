"""Apply a fitted model to new rows. For a Dask array, each result is a lazy Dask array."""

import reprlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._encoders import Encoding
from spl1._families import Family
from spl1._lazy import collected, rowwise
from spl1._matrix.wide import as_sparse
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
    column_names, target_names : those of the data frames that were X and y in the fit.
    encoding : turns the caller's table or documents into the X of the formula.
    baseline : of Cox's model, for the same z.
    threshold : the probability above which a label, or the second of two classes, is predicted.
        None stands for z = 0, which is a half.
    min_labels : each row gets at least so many of many labels.
    """

    coef: Coefficients
    intercept: PerOutput
    family: Family | None
    classes: NDArray[Any] | None = None
    many_targets: bool = False
    sparse_labels: bool = False
    column_names: Sequence[str] | None = None
    target_names: Sequence[str] | None = None
    encoding: Encoding | None = None
    baseline: BaselineHazard | None = None
    threshold: PerOutput | None = None
    min_labels: int = 0

    # Names

    def names(self, given: ArrayLike | None = None) -> Any:
        """One for each column of `coef`: those given, or its own, or else their numbers."""
        width = self.coef.shape[-1]
        if given is not None:
            return check.one_for_each("feature_names", np.asarray(given, object), width, "columns")
        if self.encoding is not None:
            return self.encoding.names()
        return range(width) if self.column_names is None else self.column_names

    def output_names(self) -> list[Any]:
        """The class or target of each row of `coef`. A vector has none."""
        if self.coef.ndim == 1:
            return []
        if self.target_names is not None:
            return list(self.target_names)
        return list(range(self.coef.shape[0])) if self.classes is None else self.classes.tolist()

    def output_of(self, target: Any) -> int:
        """The row of `coef` for a class, or for one of many targets by its name or number."""
        names = self.output_names()
        if target in names:
            return names.index(target)
        if self.many_targets and target in range(len(names)):
            return int(target)
        advice = f"give one of {reprlib.repr(names)}" if names else "leave it out"
        fault = "several classes or targets" if target is None else f"no class or target {target!r}"
        raise ValueError(f"the model has {fault}: {advice}")

    def nonzeros(self, target: Any) -> dict[int, float]:
        """One output's by column, largest first. For the first of two classes they are negated."""
        table = as_sparse(self.coef.reshape(-1, self.coef.shape[-1]))
        two_classes = [] if self.coef.ndim > 1 or self.classes is None else self.classes.tolist()
        if target in two_classes:
            table = -table if target == two_classes[0] else table
        elif target is not None or table.shape[0] > 1:
            table = table[[self.output_of(target)]]
        _, columns, values = sp.find(table)
        order = np.argsort(-np.abs(values), kind="stable")
        return dict(zip(columns[order].tolist(), values[order].tolist(), strict=True))

    def named_coef(self, target: Any, feature_names: ArrayLike | None) -> dict[Any, float]:
        nonzeros = self.nonzeros(target)
        names = self.names(feature_names)
        named = [names[column] for column in nonzeros]
        if len(set(named)) < len(named):
            raise ValueError(f"two columns have the name {Counter(named).most_common(1)[0][0]!r}")
        return dict(zip(named, nonzeros.values(), strict=True))

    # Predictions

    def matrix(self, X: Any, offset: Any) -> Any:
        """The caller's X, encoded. A frame whose rows or columns are out of order is refused."""
        frames.check_row_order(X, offset=offset)
        if self.encoding is not None:
            return self.encoding.transform(X)
        frames.check_column_names(X, self.column_names)
        return X

    def decision_function(self, X: Any, offset: Any) -> Vector:
        X = self.matrix(X, offset)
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

    def predictions(self, X: Any) -> Any:
        """Its labels if it has classes, and else the mean."""
        return self.mean(X, None) if self.classes is None else self.labels(X, None)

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
        assert self.family is not None
        if z.ndim == 2 and not self.many_targets:
            return self.classes[z.argmax(axis=1)]
        chosen = z > 0 if self.threshold is None else self.family.mean(z) > self.threshold
        if not self.many_targets:
            return self.classes[chosen.astype(int)]
        if self.min_labels:
            short = np.flatnonzero(chosen.sum(axis=1) < self.min_labels)
            # A label that is chosen already may be less probable than one with a higher threshold.
            best = _largest(np.where(chosen[short], np.inf, z[short]), self.min_labels)
            chosen[short[:, None], best] = True
        return sp.csr_array(chosen, dtype=int) if self.sparse_labels else chosen.astype(int)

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
        X = self.matrix(X, offset)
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
