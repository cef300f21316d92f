"""What the labels of data frames and Series say about order. No library of theirs is imported."""

import reprlib
import sys
from collections import Counter
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._runtime.warnings import warn
from spl1._validation.arguments import is_dask, is_dask_frame

Labels = tuple[Any, ...] | None


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether it is of one of these classes of pandas."""
    pandas = sys.modules.get("pandas")
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in kinds)


def has_sparse_columns(X: Any) -> bool:
    return is_pandas(X, "DataFrame") and any(is_pandas(kind, "SparseDtype") for kind in X.dtypes)


def column_labels(X: Any) -> Labels:
    """The labels of a data frame's columns, or None for any other X."""
    if _is_like_pandas(X):  # whose labels may repeat, which narwhals refuses
        return tuple(X.columns)
    frame = _as_frame(X)
    return None if frame is None else tuple(frame.columns)


def has_levels(X: Any) -> bool:
    """Whether X is a frame in memory with categories, or with strings that are not all numbers."""
    if is_pandas(X, "DataFrame"):
        kinds = X.dtypes.tolist()
        objects = (X.iloc[:, k] for k, dtype in enumerate(kinds) if dtype.kind in "OSU")
        return any(map(_is_codes, kinds)) or not all(map(_are_numbers, objects))
    if (frame := _as_frame(X)) is None:
        return False
    import narwhals

    strings = (frame[name] for name, dtype in frame.schema.items() if dtype == narwhals.String)
    codes = narwhals.Categorical, narwhals.Enum
    return any(dtype in codes for dtype in frame.schema.values()) or not all(
        map(_are_numbers, strings)
    )


def _are_numbers(column: Any) -> bool:
    values = column.to_numpy()
    try:
        values.astype(float)
    except (TypeError, ValueError):
        return False
    return not any(isinstance(value, str) and "_" in value for value in values)  # 1_2 is not 12


def check_quantities(X: Any) -> None:
    """Refuse documents, and the codes and times that might pass for numbers."""
    is_objects = isinstance(X, np.ndarray) and X.dtype == object
    if is_objects and {np.datetime64, np.timedelta64} & set(map(type, X.flat)):
        raise ValueError("X holds dates, durations or NaT: convert them to floats")
    is_flat = isinstance(X, list | tuple) or getattr(X, "ndim", 2) == 1
    if is_flat and not is_dask(X) and isinstance(next(iter(X), None), str):
        raise ValueError("X is a list of documents: use make_pipeline(spl1.Encoder(), estimator)")
    kinds = X.dtypes.items() if _is_like_pandas(X) else ()
    if wrong := [name for name, dtype in kinds if dtype.kind in "mM" or _is_codes(dtype)]:
        raise ValueError(
            f"X has times, or in a Dask frame categories, in the columns {reprlib.repr(wrong)}: "
            "convert quantities to floats, and give each category a column of its own"
        )
    if not _is_like_pandas(X) and (frame := _as_frame(X)) is not None:
        _check_times(frame)


def _check_times(frame: Any) -> None:
    """Programs may rely on polars' giving its times as numbers, so that is only warned of."""
    if not (times := [name for name, dtype in frame.schema.items() if dtype.is_temporal()]):
        return
    found = f"X has times in the columns {reprlib.repr(times)}"
    if not frame.implementation.is_polars():
        raise ValueError(f"{found}: convert them to floats")
    warn(f"{found}, which count in their own type's unit: convert them to floats", UserWarning)


def _is_codes(dtype: Any) -> bool:
    """Categories that are floats or booleans stand for their values."""
    if is_pandas(dtype, "CategoricalDtype"):
        return dtype.categories.dtype.kind not in "fb"
    return dtype.kind == "O" and str(dtype).startswith("dictionary")


def _is_like_pandas(X: Any) -> bool:
    return is_pandas(X, "DataFrame") or (is_dask_frame(X) and X.ndim == 2)


def _as_frame(X: Any) -> Any:
    """X as narwhals sees it if it is a data frame, and else None."""
    if X is None or isinstance(X, np.ndarray | list) or sp.issparse(X):
        return None
    import narwhals  # only now, since arrays need not wait for it

    frame = narwhals.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, narwhals.DataFrame) else None


def in_order_of(values: Any, labels: Labels) -> Any:
    """A data frame that has these columns in another order, as an array that has them in this."""
    own = None if labels is None or is_dask_frame(values) else column_labels(values)
    if own is None or labels is None or own == labels or Counter(own) != Counter(set(labels)):
        return values
    places = {label: place for place, label in enumerate(own)}
    return np.asarray(values)[:, [places[label] for label in labels]]


def as_names(labels: Labels) -> tuple[str, ...] | None:
    """The labels as text, which is how a model keeps them."""
    return None if labels is None else tuple(map(str, labels))


def check_column_names(X: Any, fitted: Sequence[str] | None) -> None:
    """Refuse a frame whose columns differ in name or order from those that a model was fitted on.

    A difference in width is left to the check of shapes.
    """
    if fitted is None or (names := as_names(column_labels(X))) is None:
        return
    for place, (name, expected) in enumerate(zip(names, fitted, strict=False)):
        if name != expected:
            raise ValueError(
                "X must have the columns that the model was fitted on, in the same order, "
                f"but its column {place} is {name!r} and not {expected!r}"
            )


def check_row_order(X: Any, y: Any = None, **vectors: Any) -> None:
    """Refuse a Series that has the row labels of the frame X in another order.

    Rows are paired by position, as in scikit-learn. They are never reordered, because a frame that
    was rebuilt from an array has new labels, and only the caller knows which pairing is meant.
    """
    if not is_pandas(X, "DataFrame"):
        return
    shuffled = {
        name: values.index
        for name, values in {"y": y, **vectors}.items()
        if is_pandas(values, "Series", "DataFrame") and _is_shuffle(values.index, X.index)
    }
    if not shuffled:
        return
    # Shuffled rows whose X was then rebuilt, as after scaling, are usual and pair up by position.
    rebuilt = "y" in shuffled and _is_default(X.index)
    refused = [name for name, index in shuffled.items() if not (rebuilt and index.equals(y.index))]
    name = refused[0] if refused else "y"
    message = _in_another_order(name, "X")
    if refused:
        raise ValueError(message)
    warn(f"{message}, as is done now.", UserWarning)


def check_same_order(**vectors: Any) -> None:
    """Refuse Series that have one another's row labels in different orders."""
    indexes = {name: one.index for name, one in vectors.items() if is_pandas(one, "Series")}
    for (name, index), (other, reference) in permutations(indexes.items(), 2):
        if _is_shuffle(index, reference):
            raise ValueError(_in_another_order(name, other))


def _in_another_order(name: str, other: str) -> str:
    return (
        f"{name} has the index of {other} in another order: pass {name}.loc[{other}.index] to pair "
        f"the rows by label, or {name}.to_numpy() to pair them by position"
    )


def without_index(values: Any) -> Any:
    return values.to_numpy() if is_pandas(values, "Series", "DataFrame") else values


def by_position(name: str, values: Any, labels: Labels, what: str = "column") -> Any:
    """A Series as an array with an entry for each label. Other values are returned as they are.

    A frame, which has a row for each class, is matched by its columns. A default index names
    nothing, and no index does if the columns have no labels.
    """
    if not is_pandas(values, "Series", "DataFrame"):
        return values
    if values.ndim == 2 and values.shape[1] == 1 and (labels is None or len(labels) > 1):
        values = values.iloc[:, 0]
    index = values.axes[-1]
    array = values.to_numpy()
    if _is_default(index) or tuple(index) == labels:
        return array
    if labels is None:
        if _is_shuffle(index, sys.modules["pandas"].RangeIndex(len(index))):
            raise ValueError(
                f"{name} has the numbers of the columns in another order: pass "
                f"{name}.sort_index() to match by number, or {name}.to_numpy() to match by position"
            )
        return array
    if not index.is_unique:
        raise ValueError(f"{name} cannot be matched by name, because its index repeats a label")
    places = {label: place for place, label in enumerate(index)}
    if missing := [label for label in labels if label not in places]:
        raise ValueError(
            f"{name} is matched by name, and its index lacks the {what} {missing[0]!r}: "
            "pass an array to match by position"
        )
    return array[..., [places[label] for label in labels]]


def _is_default(index: Any) -> bool:
    return is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1


def _is_shuffle(index: Any, reference: Any) -> bool:
    """Whether an index that is not the default one has the reference's labels in another order."""
    if _is_default(index) or len(index) != len(reference) or index.nlevels != reference.nlevels:
        return False
    if index.equals(reference) or not (index.isin(reference).all() and reference.isin(index).all()):
        return False
    return list(index) != list(reference)  # `equals` may tell apart indexes that differ in type
