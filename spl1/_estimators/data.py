"""All that the estimators do with their input. The entries of X are the core's to check."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import get_tags
from sklearn.utils.validation import column_or_1d, validate_data

from spl1._api.design import Design, design_of
from spl1._api.options import ObjectiveOptions
from spl1._datafits.cox import Cox
from spl1._datafits.survival import Survival, checked_survival
from spl1._datafits.target_table import checked_table, is_table
from spl1._matrix import as_matrix
from spl1._matrix.ingest import from_sparse_frame
from spl1._matrix.layouts import ByColumns, ByRows
from spl1._prediction import collected, rowwise
from spl1._runtime.typing import Vector
from spl1._validation import arguments as check
from spl1._validation import frames

VECTORS = "y", "sample_weight", "offset"


@dataclass(frozen=True)
class Data:
    """Training rows. With `classes`, y holds each label's place among them.

    Many targets are an array or a CSC matrix, with no `classes`. Survival times are records.

    `columns` are the labels of a data frame's columns, and `renamed` says whether they differ from
    those of the estimator's previous fit.
    """

    X: Any
    design: Design
    y: Any
    sample_weight: Vector | None
    offset: Vector | None
    classes: NDArray[Any] | None = None
    class_weight: Vector | None = None
    columns: frames.Labels = None
    renamed: bool = False

    @property
    def many_targets(self) -> bool:
        return self.y.ndim == 2

    @property
    def survival(self) -> Survival | None:
        return checked_survival(self.y, len(self.y)) if self.y.dtype.names else None

    @property
    def labels(self) -> NDArray[Any]:
        """y as the caller gave it."""
        return self.y if self.classes is None else self.classes[self.y]

    @property
    def weights(self) -> Vector | None:
        """Each row's weight in the loss."""
        if self.class_weight is None:
            return self.sample_weight
        weights = rowwise(self.class_weight.take, self.y)
        return weights if self.sample_weight is None else weights * self.sample_weight

    def present_classes(self) -> Any:
        """For each class, whether its rows have any weight. None if there are no classes."""
        return None if self.classes is None else self.class_totals(self.weights) > 0

    def class_totals(self, weights: Vector | None) -> Vector:
        assert self.classes is not None
        return collected(np.bincount(self.y, weights, len(self.classes)))

    def targets(self, chosen: slice) -> Vector:
        """Some of many targets, as a table of shape (targets, rows)."""
        table = self.y[:, chosen].T
        return table.toarray() if sp.issparse(table) else table

    def offsets(self, chosen: slice) -> Vector | float:
        """Their offsets, in a shape that broadcasts to that."""
        if self.offset is None:
            return 0.0
        return self.offset.T[chosen] if self.offset.shape == self.y.shape else self.offset.ravel()

    def splittable(self) -> "Data":
        """The same in the form for folds. X is checked, since scipy's indexing trusts it."""
        if not self.design.local:  # the splitters and scorers need the vectors here
            data = self._with_vectors(collected)
            return (
                replace(data, y=checked_table(data.y, len(self.X))) if data.many_targets else data
            )
        self.design.matrix.validate()
        return replace(self, design=self.design.by_columns())

    def restricted_to(self, chosen: Any) -> "Data":
        """The same, with each row's weight multiplied by the number of times that it is chosen."""
        rows = self.y.shape[0]
        counts = np.bincount(np.arange(rows)[chosen], minlength=rows).astype(float)
        weights = counts if self.sample_weight is None else counts * self.sample_weight
        return replace(self, sample_weight=weights)

    def vectors(self, chosen: Any) -> "Data":
        """These rows of all but X."""
        return self._with_vectors(lambda vector: vector[chosen])

    def rows(self, chosen: Any) -> "Data":
        """A copy of these rows, for a scorer. Of a Dask array, it is lazy."""
        if not self.design.local:
            from spl1.distributed._arrays import take_rows

            return replace(self.vectors(chosen), X=take_rows(self.X, chosen))
        matrix = as_matrix(self.X)
        if not isinstance(matrix, ByRows | ByColumns):
            raise ValueError(f"scoring cannot take rows from a {type(self.X).__name__}")
        X = matrix.source[chosen]
        # scikit-learn multiplies two sparse matrices only of one type.
        return replace(self.vectors(chosen), X=X.astype(float, copy=False) if sp.issparse(X) else X)

    def _with_vectors(self, function: Callable[[Any], Any]) -> "Data":
        vectors = {name: getattr(self, name) for name in VECTORS}
        return replace(self, **{k: function(v) for k, v in vectors.items() if v is not None})


def checked_matrix(estimator: Any, X: Any, *, reset: bool) -> Any:
    """X, with its width and column names noted in the estimator or compared with those there."""
    lazy = None
    if check.is_dask(X):
        from spl1.distributed._arrays import checked_blocks

        lazy = checked_blocks(X, persist=reset)  # a fit reads it more than once
        X = X._meta if check.is_dask_frame(X) else lazy  # a frame with the columns and no rows
    sparse_frame = frames.has_sparse_columns(X)
    special = sp.issparse(X) or isinstance(X, LinearOperator | np.ma.MaskedArray)
    checked = validate_data(
        estimator,
        X,
        reset=reset,
        skip_check_array=lazy is not None or sparse_frame or special,
        ensure_all_finite=False,
    )
    # scikit-learn notes and compares the names only if all are strings.
    if reset:
        estimator._column_names = frames.as_names(frames.column_labels(X))
    else:
        frames.check_column_names(X, estimator._column_names)
    if lazy is not None:
        return lazy
    return from_sparse_frame(checked) if sparse_frame else checked


def training_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, options: ObjectiveOptions
) -> Data:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None")
    frames.check_row_order(X, y, sample_weight=sample_weight, offset=offset)
    columns = frames.column_labels(X)
    earlier = getattr(estimator, "feature_names_in_", estimator._column_names)
    renamed = not (earlier is None or columns is None or tuple(earlier) == frames.as_names(columns))
    X = checked_matrix(estimator, X, reset=True)
    design = design_of(X, options)
    takes_vectors = get_tags(estimator).target_tags.single_output
    if (
        not takes_vectors
        and len(y.shape if hasattr(y, "shape") else np.asarray(y, object).shape) < 2
    ):
        name = type(estimator).__name__
        single = name.removeprefix("MultiTask")
        raise ValueError(f"{name} needs a column of y for each target: for one, use {single}")
    if not design.local and check.is_dask(y):
        from spl1.distributed._arrays import persisted_vectors

        y, sample_weight, offset = persisted_vectors(X, y, sample_weight, offset)
        return Data(X, design, y, sample_weight, offset, columns=columns, renamed=renamed)
    rows = X.shape[0]
    each = "rows of X"
    if options.loss == "cox" or isinstance(options.loss, Cox):
        y = checked_survival(y, rows).records()
    elif is_table(y):
        y = checked_table(y, rows)
    else:
        y = y if np.ma.is_masked(y) else column_or_1d(y, warn=takes_vectors)
        y = check.checked_labels("y", y, rows, each)
    if sample_weight is not None:
        sample_weight = check.checked_weights("sample_weight", sample_weight, rows, each)
        if not sample_weight.any():
            raise ValueError("sample_weight is zero on every row")
    if offset is not None:
        offset = check.checked_offset(offset, (rows, *np.shape(offset)[1:]))
    return Data(X, design, y, sample_weight, offset, columns=columns, renamed=renamed)


def with_classes(data: Data, class_weight: Any) -> Data:
    if data.many_targets:
        if class_weight is not None:
            raise ValueError("class_weight is not supported for multi-label data")
        return data
    classes = collected(np.unique(data.y))
    places = rowwise(classes.searchsorted, data.y)
    if len(classes) == 1:
        raise ValueError(f"y needs two classes or more, but has 1 class: {classes.tolist()[0]!r}")
    if len(classes) > 2 and any(map(_is_fractional, classes)):
        raise ValueError(
            "Unknown label type: y is continuous, and a classifier needs classes. "
            'For shares from 0 to 1, use a regressor with loss="binomial".'
        )
    data = replace(data, y=places, classes=classes)
    if class_weight is not None:
        data = replace(data, class_weight=_class_weights(class_weight, classes, data))
    if not data.present_classes().any():
        raise ValueError("sample_weight and class_weight are zero for every class")
    return data


def _is_fractional(label: Any) -> bool:
    if isinstance(label, numbers.Integral) or not isinstance(label, numbers.Real | Decimal):
        return False
    return not float(label).is_integer()


def _class_weights(class_weight: Any, classes: NDArray[Any], data: Data) -> Vector:
    if frames.is_pandas(class_weight, "Series"):
        if not class_weight.index.is_unique:
            raise ValueError("class_weight has an index that repeats a label")
        class_weight = class_weight.to_dict()
    if isinstance(class_weight, Mapping):
        labels = classes.tolist()
        # A fold may lack a class, so an unknown label is only suspect if a known one is left out.
        if (unknown := class_weight.keys() - labels) and set(labels) - class_weight.keys():
            raise ValueError(f"class_weight names {unknown.pop()!r}, which is not a label in y")
        weights = [class_weight.get(label, 1) for label in labels]
        return check.checked_weights("class_weight", weights, len(classes), "classes")
    if not isinstance(class_weight, str) or class_weight != "balanced":
        raise ValueError(
            f"class_weight must be a dict, a Series, 'balanced' or None, not {class_weight!r}"
        )
    totals = data.class_totals(data.sample_weight)
    return totals.mean() / np.where(totals > 0, totals, np.inf)
