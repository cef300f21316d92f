"""Make the targets out of the labels that were parsed."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spl1._io.other_formats import advice
from spl1._io.rows import INT32_MAX, Rows
from spl1._kernels.io.svmlight import LABEL_RULE, MAX_INDEX, MalformedLine
from spl1._validation.limits import MOST_ABSENT_FOR_EACH, MOST_ABSENT_LABELS


def optional_labels(rows: Rows) -> tuple[Rows, NDArray[np.float64]]:
    """Return the true rows and their labels, with NaN for a row that has none.

    Where no row has a label, a blank line is the only way to write a row of zeros, and is kept.
    """
    if rows.lines.size and not rows.labels.size:
        rows = rows.with_empty_rows(np.concatenate([rows.spaces, rows.blanks]))
    y = np.full(rows.lines.size, np.nan)
    y[rows.label_counts == 1] = rows.labels
    return rows, y


def required_labels(rows: Rows) -> NDArray[np.float64]:
    """Return the labels, of which each row must have one."""
    if (unlabelled := rows.lines[rows.label_counts == 0]).size:
        raise MalformedLine(int(unlabelled[0]), f"there is no label: {LABEL_RULE}")
    return rows.labels


def label_sets(
    rows: Rows, n_labels: int | None, drop_outside: bool
) -> tuple[Rows, sparse.csr_array]:
    """Return the true rows and their indicator matrix, in which label k is column k."""
    # scikit-learn writes a row with neither labels nor features as a line of one space.
    rows = rows.with_empty_rows(rows.spaces)
    invalid = (rows.labels < 0) | (rows.labels > MAX_INDEX) | (rows.labels % 1 != 0)
    cause = f"is not a whole number from 0 to {MAX_INDEX:,}, as those of a multi-label file must be"
    _refuse_labels(rows, invalid, f"{cause}; decimal commas must become points")
    width = int(rows.labels.max(initial=-1)) + 1
    if rows.header:
        width = rows.header.n_labels
        cause = f"is outside the {width:,} labels, counted from 0, that the first line declares"
        _refuse_labels(rows, rows.labels >= width, cause)
    width = width if n_labels is None else int(n_labels)
    inside = rows.labels < width
    if not drop_outside:
        cause = f"is outside n_labels={width}; drop_outside=True leaves such labels out"
        _refuse_labels(rows, ~inside, cause)

    shape = (rows.lines.size, width)
    dtype = np.int32 if max(*shape, inside.size) <= INT32_MAX else np.int64
    indptr = np.r_[0, np.cumsum(inside)][_label_indptr(rows)].astype(dtype)
    indices = rows.labels[inside].astype(dtype)
    Y = sparse.csr_array((np.ones(indices.size), indices, indptr), shape=shape)
    Y.sum_duplicates()
    Y.data[:] = 1  # a row's labels are a set
    return rows, Y


def is_multilabel(rows: Rows) -> bool:
    """Tell a multi-label file by its contents, and refuse one whose commas may be decimal."""
    counts = rows.label_counts
    if rows.header:
        return True
    if counts.max(initial=0) < 2:
        return False
    if rows.values.size == 0:
        raise ValueError(advice("a CSV table", "pandas.read_csv"))
    if counts.max() > 2 or (counts == 0).any():
        return True

    # Writers sort a row's labels, and a label may come first as well as second. The digits of a
    # fraction do neither, except that halves such as 4,5 stand beside a whole 5.
    starts = _label_indptr(rows)[:-1]
    firsts = rows.labels[starts[counts == 2]]
    seconds = rows.labels[starts[counts == 2] + 1]
    also_first = np.isin(np.unique(seconds), rows.labels[starts[counts > 0]])
    if (firsts < seconds).all() and also_first.mean() > 0.5 and (seconds != 5).any():
        return True
    raise MalformedLine(
        int(rows.lines[np.argmax(counts == 2)]),
        "the comma in the label may be a decimal comma or join two labels. Write decimal points, "
        "or mark a multi-label file with a first line of three counts, 'rows columns labels'",
    )


def check_no_stray_label(Y: sparse.csr_array) -> None:
    """Refuse a numbering of labels that is nearly all unused, as a stray label makes it."""
    present = len(np.unique(Y.indices))
    if Y.shape[1] - present > max(MOST_ABSENT_LABELS, MOST_ABSENT_FOR_EACH * present):
        row = Y.indptr.searchsorted(Y.indices.argmax(), side="right")
        raise ValueError(
            f"row {row:,} has the label {Y.indices.max()}, but only {present:,} labels occur, and "
            "each number up to the largest would get a model: correct it, renumber the labels "
            "from 0, or declare them in a first line 'rows columns labels'"
        )


def _label_indptr(rows: Rows) -> NDArray[np.int64]:
    return np.r_[0, np.cumsum(rows.label_counts, dtype=np.int64)]


def _refuse_labels(rows: Rows, refused: NDArray[np.bool_], cause: str) -> None:
    if refused.any():
        first = np.argmax(refused)
        row = np.searchsorted(_label_indptr(rows), first, side="right") - 1
        raise MalformedLine(int(rows.lines[row]), f"the label {rows.labels[first]:.15g} {cause}")
