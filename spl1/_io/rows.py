"""Parse LIBSVM text to `Rows`, a block at a time."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spl1._io.other_formats import explain_other_format
from spl1._io.text import BLOCK, MAX_LINE_BYTES, peek, whole_lines
from spl1._kernels.io.svmlight import BLANK_LINE, MAX_INDEX, ONE_SPACE, MalformedLine, parse

INT32_MAX = 2**31 - 1
HEAD_BYTES = 2**16  # what is kept of a file's start, to tell its format if it is refused
HEADER = rb"(?:\xef\xbb\xbf)?[ \t]*(\d{1,18})[ \t]+(\d{1,18})[ \t]+(\d{1,18})[ \t]*(?![^\r\n#])"
TWO_COUNTS = rb"(?:\xef\xbb\xbf)?[ \t]*\d+[ \t]+\d+[ \t]*[\r\n]"


class Header(NamedTuple):
    """The first line of a file from the Extreme Classification repository."""

    n_rows: int
    n_features: int
    n_labels: int


@dataclass
class Rows:
    """The rows of a file, or of a piece of one, sorted and with the file's own indices."""

    labels: NDArray[np.float64]  # of all the rows, one after another
    label_counts: NDArray[np.int32]  # for each row
    lines: NDArray[np.int64]  # where each row stands, for messages
    indptr: NDArray[np.int64]
    indices: NDArray[np.signedinteger]
    values: NDArray[np.float64]
    smallest: int  # of the indices; MAX_INDEX when there are none
    largest: int  # -1 when there are none
    # A line with no field may or may not be a row, so only their runs are kept: pairs of the
    # number of rows before a run, and its length.
    spaces: NDArray[np.int64]  # lines of exactly one space
    blanks: NDArray[np.int64]  # all others
    rounded_line: int  # the first with a whole label that float64 cannot hold, or 0
    header: Header | None = None

    @property
    def multilabel_height(self) -> int:
        """The number of rows if the file is multi-label, so that a line of one space is a row."""
        return self.lines.size + int(self.spaces[:, 1].sum())

    def line_of(self, entry: np.integer) -> int:
        return int(self.lines[np.searchsorted(self.indptr, entry, side="right") - 1])

    def with_empty_rows(self, runs: NDArray[np.int64]) -> "Rows":
        """Insert a row with neither labels nor entries for each line of these runs."""
        if not runs.size:
            return self
        at = np.repeat(runs[:, 0], runs[:, 1])
        return replace(
            self,
            label_counts=np.insert(self.label_counts, at, 0),
            lines=np.insert(self.lines, at, 0),
            indptr=np.insert(self.indptr, at, self.indptr[at]),
        )

    def rounding(self) -> MalformedLine | None:
        """The complaint about a whole label that was rounded, if there is one."""
        cause = "the label is a whole number above 2^53, which float64 rounds, so labels may merge"
        return MalformedLine(self.rounded_line, cause) if self.rounded_line else None


class GrowingArray:
    """An array that is reallocated as it grows: joining pieces would take twice the memory."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self.dtype = dtype
        self.buffer = bytearray()

    def extend(self, items: NDArray) -> None:
        self.buffer += items.astype(self.dtype, copy=False).data

    def widened(self) -> "GrowingArray":
        wide = GrowingArray(np.int64)
        items = self.array()
        for start in range(0, items.size, BLOCK):
            wide.extend(items[start : start + BLOCK])
        return wide

    def array(self) -> NDArray:
        return np.frombuffer(self.buffer, self.dtype)


def parse_file(blocks: Iterator[bytes], *, optional: bool = False, several: bool = False) -> Rows:
    """Parse text from the start of a file, which may have a header or be in another format."""
    head, blocks = peek(blocks, HEAD_BYTES)
    header = None
    if match := re.match(HEADER, head):
        header = Header(*map(int, match.groups()))
        if several:
            blocks = itertools.chain([b"#"], blocks)  # as a comment, it still counts as line 1
    try:
        rows = parse_rows(blocks, optional=optional, several=several)
    except MalformedLine as error:
        if re.match(TWO_COUNTS, head) and b":" in head:
            cause = "a header 'rows columns' is not read: remove this first line"
            raise MalformedLine(1, f"{cause}, or add the number of labels to it") from None
        if explanation := explain_other_format(head):
            raise MalformedLine(error.args[0], explanation) from None
        if header and not several:
            cause = "a first line 'rows columns labels' needs multilabel=True in spl1.read_svmlight"
            raise MalformedLine(1, cause) from None
        raise
    return replace(rows, header=header)


def parse_rows(blocks: Iterable[bytes], *, optional: bool = False, several: bool = False) -> Rows:
    """Parse text that starts on a line of its own and comes in blocks, cut anywhere."""
    labels = GrowingArray(np.float64)
    label_counts = GrowingArray(np.int32)
    values = GrowingArray(np.float64)
    lines = GrowingArray(np.int64)
    indptr = GrowingArray(np.int64)
    indices = GrowingArray(np.int32)
    empty_lines = {ONE_SPACE: GrowingArray(np.int64), BLANK_LINE: GrowingArray(np.int64)}
    indptr.extend(np.zeros(1))
    line = 1
    rounded_line = 0
    n_rows = 0
    n_entries = 0
    smallest = MAX_INDEX
    largest = -1
    for text in whole_lines(blocks):
        if text is None:
            raise MalformedLine(line, f"it is longer than the limit of {MAX_LINE_BYTES:,} bytes")
        parsed = parse(text, line, optional, several)
        new_labels, counts, new_lines, ends, new_indices, new_values, line, rising, rounded = parsed
        rounded_line = rounded_line or rounded
        if not (is_row := counts >= 0).all():
            rows_before = np.cumsum(is_row)
            for kind, runs in empty_lines.items():
                places, lengths = np.unique_counts(rows_before[counts == kind])
                runs.extend(np.column_stack([n_rows + places, lengths]).ravel())
            counts, new_lines, ends = counts[is_row], new_lines[is_row], ends[is_row]
        if not rising:
            new_indices, new_values = sort_rows(counts, new_lines, ends, new_indices, new_values)
        smallest = int(new_indices.min(initial=smallest))
        largest = int(new_indices.max(initial=largest))
        if largest > INT32_MAX and indices.dtype is np.int32:
            indices = indices.widened()
        labels.extend(new_labels)
        label_counts.extend(counts)
        lines.extend(new_lines)
        indptr.extend(ends + n_entries)
        indices.extend(new_indices)
        values.extend(new_values)
        n_rows += counts.size
        n_entries += new_values.size
    return Rows(
        labels=labels.array(),
        label_counts=label_counts.array(),
        lines=lines.array(),
        indptr=indptr.array(),
        indices=indices.array(),
        values=values.array(),
        smallest=smallest,
        largest=largest,
        spaces=empty_lines[ONE_SPACE].array().reshape(-1, 2),
        blanks=empty_lines[BLANK_LINE].array().reshape(-1, 2),
        rounded_line=rounded_line,
    )


def sort_rows(
    label_counts: NDArray, lines: NDArray, ends: NDArray, indices: NDArray, values: NDArray
) -> tuple[NDArray, NDArray]:
    """Sort each row by index. A repeated index is refused: it could mean the sum or the last."""
    X = sparse.csr_array((values, indices, np.r_[0, ends]), shape=(ends.size, MAX_INDEX + 1))
    X.sort_indices()
    if not X.has_canonical_format:
        repeats = np.flatnonzero(np.diff(X.indices) == 0) + 1
        entry = repeats[~np.isin(repeats, ends)][0]
        row = np.searchsorted(ends, entry, side="right")
        cause = f"index {X.indices[entry]} occurs more than once"
        if label_counts[row] == 0:
            cause += " (a first field of the form label:weight is taken for index:value)"
        raise MalformedLine(int(lines[row]), cause)
    return X.indices, X.data
