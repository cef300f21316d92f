"""The checks that scikit-learn expects of an estimator, with its messages."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import get_tags
from sklearn.utils.validation import column_or_1d, validate_data

from spl1._datafits.target_table import shape_of
from spl1._matrix.ingest import from_sparse_frame
from spl1._validation import arguments as check
from spl1._validation import frames


def checked_matrix(estimator: Any, X: Any, *, reset: bool) -> Any:
    """X, with its width and column names noted in the estimator or compared with those there."""
    if not reset and _needs_no_check(estimator, X):
        return X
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
    if lazy is not None:
        return lazy
    return from_sparse_frame(checked) if sparse_frame else checked


def _needs_no_check(estimator: Any, X: Any) -> bool:
    """Whether scikit-learn would pass it as it is. Asking would be most of one row's time."""
    if hasattr(estimator, "feature_names_in_") or not (type(X) is np.ndarray or sp.issparse(X)):
        return False
    width = getattr(estimator, "n_features_in_", None)
    return X.shape[1:] == (width,) and X.shape[0] > 0 and X.dtype.kind in "biuf"


def check_form_of_y(estimator: Any, y: Any) -> None:
    name = type(estimator).__name__
    if y is None:
        raise ValueError(f"{name} requires y to be passed, but the target y is None")
    shape = shape_of(y)
    if get_tags(estimator).target_tags.single_output:
        if shape[1:] == (1,) and not (sp.issparse(y) or check.is_dask(y)):
            column_or_1d(np.zeros(shape), warn=True)
    elif len(shape) < 2:
        single = name.removeprefix("MultiTask")
        raise ValueError(f"{name} needs a column of y for each target: for one, use {single}")
