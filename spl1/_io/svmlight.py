"""Read LIBSVM files: parse the text to `Rows`, then number the columns."""

import numbers
import os
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spl1._io.labels import is_multilabel, label_sets, optional_labels, required_labels
from spl1._io.names import open_input, open_local
from spl1._io.rows import INT32_MAX, Header, Rows, parse_file
from spl1._io.text import BLOCK, decode, decompress
from spl1._kernels.io.svmlight import MAX_INDEX, MalformedLine
from spl1._runtime.warnings import warn


@overload
def read_svmlight(
    path: str | os.PathLike[str],
    *,
    multilabel: Literal[False] = ...,
    base: int | None = ...,
    n_features: int | None = ...,
    drop_outside: bool = ...,
    return_base: Literal[False] = ...,
) -> tuple[sparse.csr_array, NDArray[np.float64]]: ...
@overload
def read_svmlight(
    path: str | os.PathLike[str],
    *,
    multilabel: Literal[False] = ...,
    base: int | None = ...,
    n_features: int | None = ...,
    drop_outside: bool = ...,
    return_base: Literal[True],
) -> tuple[sparse.csr_array, NDArray[np.float64], int]: ...
@overload
def read_svmlight(
    path: str | os.PathLike[str],
    *,
    multilabel: Literal[True],
    base: int | None = ...,
    n_features: int | None = ...,
    n_labels: int | None = ...,
    drop_outside: bool = ...,
    return_base: Literal[False] = ...,
) -> tuple[sparse.csr_array, sparse.csr_array]: ...
@overload
def read_svmlight(
    path: str | os.PathLike[str],
    *,
    multilabel: Literal[True],
    base: int | None = ...,
    n_features: int | None = ...,
    n_labels: int | None = ...,
    drop_outside: bool = ...,
    return_base: Literal[True],
) -> tuple[sparse.csr_array, sparse.csr_array, int]: ...
def read_svmlight(
    path: str | os.PathLike[str],
    *,
    multilabel: bool = False,
    base: int | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    drop_outside: bool = False,
    return_base: bool = False,
) -> tuple[Any, ...]:
    """Read a file in LIBSVM (svmlight) format.

    Parameters
    ----------
    path : str or path-like
        The file. Compression (gzip, bzip2, xz) and the encoding are detected from its contents.
    multilabel : bool, default False
        Each row has a list of labels such as ``0,3``, or none. A first line "rows columns labels"
        gives the shapes, and sets the base to 0.
    base : {0, 1}, optional
        The index of the first column. By default 1, unless an index 0 occurs.
    n_features : int, optional
        The number of columns. By default, just enough for the largest index.
    n_labels : int, optional
        With `multilabel`, the number of columns of y. By default, just enough for the largest.
    drop_outside : bool, default False
        Drop entries whose index lies outside the columns that `base` and `n_features` give,
        and labels from `n_labels` up, instead of raising an error.
    return_base : bool, default False
        Also return the base that was used.

    Returns
    -------
    X : scipy.sparse.csr_array
        The float64 values, with sorted indices that are 32-bit where they fit.
    y : ndarray or scipy.sparse.csr_array
        The float64 labels. With `multilabel`, a matrix of 0 and 1 in which label k is column k.
    base : int
        Only with `return_base`.

    Raises
    ------
    ValueError
        If the file is malformed, ambiguous, damaged or empty. The message has the line and cause.

    Warns
    -----
    UserWarning
        If a label is a whole number that float64 cannot hold, so that labels may have merged.

    Examples
    --------
    Give a test file the columns of its training file::

        X, y, base = spl1.read_svmlight("train.svm", return_base=True)
        X_test, y_test = spl1.read_svmlight(
            "test.svm", base=base, n_features=X.shape[1], drop_outside=True
        )
    """
    if n_labels is not None and not multilabel:
        raise ValueError("n_labels needs multilabel=True")
    data = read_dataset(
        path,
        "several" if multilabel else "one",
        base=base,
        n_features=n_features,
        n_labels=n_labels,
        drop_outside=drop_outside,
    )
    if data.rounding:
        warn(data.rounding, UserWarning)
    return (data.X, data.y, data.base) if return_base else (data.X, data.y)


@dataclass
class Dataset:
    """What a file holds, with what the command line needs to know of how it was written."""

    X: sparse.csr_array
    y: NDArray[np.float64] | sparse.csr_array  # sparse for a multi-label file
    base: int
    smallest: int  # of the indices as written, dropped ones included
    largest: int
    n_blank_rows: int
    has_header: bool
    rounding: str | None  # where a whole label was rounded


def read_dataset(
    path: str | os.PathLike[str],
    labels: Literal["one", "optional", "several", "optional_several", "detect"],
    *,
    base: int | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    drop_outside: bool = False,
    dash_is_stdin: bool = False,
) -> Dataset:
    """Read a file once. `labels` says what a row has.

    That is "one" label, an "optional" one, or "several". With "detect", the contents choose between
    "one" and "several", and y is sparse for the latter. "optional_several" is "several", but
    "optional" for a file with no label at all.
    """
    check_columns(base, n_features, n_labels)
    name = os.fsdecode(path)
    with open_input(name) if dash_is_stdin else open_local(name) as file:
        try:
            text = decode(decompress(file))
            several = labels not in ("one", "optional")
            rows = parse_file(text, optional=labels != "one", several=several)
            if rows.header:
                n_rows = rows.multilabel_height
                base, n_features = apply_header(rows, rows.header, base, n_features, n_rows)
            n_written = rows.lines.size
            y = rows.labels
            unlabelled = not (rows.labels.size or rows.header)
            if labels == "optional" or (labels == "optional_several" and unlabelled):
                rows, y = optional_labels(rows)
            elif labels == "detect" and not is_multilabel(rows):
                y = required_labels(rows)
            elif several:
                rows, y = label_sets(rows, n_labels, drop_outside)
            if rows.lines.size == 0:
                raise ValueError("the file has no rows")
            base, n_features = choose_columns(rows.smallest, rows.largest, base, n_features)
            X = build_matrix(rows, base, n_features, drop_outside)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return Dataset(
        X,
        y,
        base,
        smallest=rows.smallest,
        largest=rows.largest,
        n_blank_rows=rows.lines.size - n_written,
        has_header=rows.header is not None,
        rounding=f"{name}: {rows.rounding()}" if rows.rounded_line else None,
    )


def check_columns(base: int | None, n_features: int | None, n_labels: int | None = None) -> None:
    for name, value, limit in [
        ("base", base, 1),
        ("n_features", n_features, MAX_INDEX + 1),
        ("n_labels", n_labels, MAX_INDEX + 1),
    ]:
        is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if value is not None and not (is_integer and 0 <= value <= limit):
            raise ValueError(f"{name} must be an integer from 0 to {limit:,}, not {value!r}")


def apply_header(
    rows: Rows, header: Header, base: int | None, n_features: int | None, n_rows: int
) -> tuple[int, int]:
    """Check some of a file's `n_rows` against its first line, and return the base and the width."""
    if n_rows != header.n_rows:
        raise MalformedLine(1, f"it declares {header.n_rows:,} rows, but the file has {n_rows:,}")
    if max(header.n_features, header.n_labels) > MAX_INDEX + 1:
        raise MalformedLine(1, f"it declares more than {MAX_INDEX + 1:,} columns or labels")
    if base == 1:
        raise MalformedLine(1, "a file that starts with 'rows columns labels' has base 0, not 1")
    if rows.largest >= header.n_features:
        raise MalformedLine(
            rows.line_of(np.argmax(rows.indices)),
            f"index {rows.largest} is outside the {header.n_features:,} columns, counted from 0, "
            "that the first line declares",
        )
    return 0, header.n_features if n_features is None else n_features


def choose_columns(
    smallest: int, largest: int, base: int | None, n_features: int | None
) -> tuple[int, int]:
    """Settle the base and the width, from the range of the indices where they are not given."""
    base = min(smallest, 1) if base is None else int(base)
    return base, max(largest + 1 - base, 0) if n_features is None else int(n_features)


def build_matrix(rows: Rows, base: int, n_features: int, drop_outside: bool) -> sparse.csr_array:
    """Make the matrix out of the arrays of `rows`, which it changes in place."""
    indptr = rows.indptr
    indices = rows.indices
    values = rows.values
    if rows.smallest < base or rows.largest >= base + n_features:
        if not drop_outside:
            raise outside_error(rows, base, n_features)
        indptr, indices, values = drop_entries(rows, base, base + n_features)
    shape = (rows.lines.size, n_features)
    dtype = np.int32 if max(*shape, values.size) <= INT32_MAX else np.int64
    columns = indices if indices.dtype == dtype else np.empty(indices.size, dtype)
    for start in range(0, indices.size, BLOCK):
        columns[start : start + BLOCK] = indices[start : start + BLOCK] - base
    X = sparse.csr_array((values, columns, indptr.astype(dtype, copy=False)), shape=shape)
    X.has_canonical_format = True
    return X


def outside_error(rows: Rows, base: int, n_features: int) -> MalformedLine:
    entry = np.argmin(rows.indices) if rows.smallest < base else np.argmax(rows.indices)
    return MalformedLine(
        rows.line_of(entry),
        f"index {rows.indices[entry]} is outside the columns given by base={base} and "
        f"n_features={n_features}; drop_outside=True leaves such entries out",
    )


def drop_entries(rows: Rows, first: int, stop: int) -> tuple[NDArray, NDArray, NDArray]:
    """Move the entries with first <= index < stop to the front, a block at a time."""
    indptr = np.zeros_like(rows.indptr)
    n_kept = 0
    for start in range(0, rows.indices.size, BLOCK):
        indices = rows.indices[start : start + BLOCK]
        values = rows.values[start : start + BLOCK]
        kept = np.flatnonzero((first <= indices) & (indices < stop))
        ending_here = slice(*np.searchsorted(rows.indptr, [start, start + BLOCK], side="right"))
        indptr[ending_here] = n_kept + np.searchsorted(kept, rows.indptr[ending_here] - start)
        rows.indices[n_kept : n_kept + kept.size] = indices[kept]
        rows.values[n_kept : n_kept + kept.size] = values[kept]
        n_kept += kept.size
    return indptr, rows.indices[:n_kept], rows.values[:n_kept]
