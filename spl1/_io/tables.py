"""Read a CSV, TSV or Parquet table. DuckDB finds the dialect, and returns every cell as text."""

import codecs
import itertools
import os
import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from spl1._io.names import open_input
from spl1._io.other_formats import signature_of
from spl1._io.rows import HEAD_BYTES
from spl1._io.text import MAX_LINE_BYTES, decode, decompress, peek, whole_lines
from spl1._kernels.io.svmlight import MalformedLine
from spl1._runtime.extras import require_tables
from spl1._runtime.warnings import warn

require_tables("to read tables", "duckdb", "pyarrow")

import duckdb  # noqa: E402
import pyarrow as pa  # noqa: E402
import pyarrow.compute as pc  # noqa: E402
import pyarrow.parquet as pq  # noqa: E402

from spl1._io.cell_types import tidied, typed  # noqa: E402

MAX_ROW_BYTES = 2**24
FIELD = rb' *"[^"]*"(?=[,;|\t]|$)|[^,;|\t]+'  # of a line whose separator is not yet known


def read_table(
    path: str | os.PathLike[str],
    needed: Collection[str],
    *,
    strings: Collection[str] = (),
    others: bool = True,
) -> pa.Table:
    """Read a plain or compressed table, or standard input for "-".

    Parameters
    ----------
    needed : columns that it must have. They also tell the header from any titles above it.
    strings : columns that stay text, whatever they hold.
    others : whether to return the columns that are not needed too.
    """
    name = os.fsdecode(path)
    with open_input(name) as file:
        try:
            head, blocks = peek(decompress(file), HEAD_BYTES)
            if head.startswith(b"PAR1"):
                table = pq.ParquetFile(pa.BufferReader(b"".join(blocks))).read()
                table = _chosen(_without_index(table), needed, others)
                return pa.table(list(map(tidied, table.columns)), table.column_names)
            if other := signature_of(head):
                raise ValueError(f"this looks like {other}: save it as CSV, TSV or Parquet")
            cells = _under_header(_cells(decode(blocks), needed))
            chosen = _chosen(cells, needed, others)
            rest = [
                k for k, name in enumerate(cells.column_names) if not others and name not in needed
            ]
            return typed(chosen, strings, cells.select(rest).columns)
        except (ValueError, pa.ArrowException) as error:
            raise ValueError(f"{'standard input' if name == '-' else name}: {error}") from None


def _cells(blocks: Iterator[bytes], needed: Collection[str]) -> pa.Table:
    """The header and the rows below it. DuckDB reads a copy, since it cannot read a pipe twice."""
    head, blocks = peek(blocks, HEAD_BYTES)
    titles = _lines_above_header(head, needed)
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "table.csv")).open("wb") as file:
            file.writelines(itertools.islice(_lines(blocks), titles, None))
        has_tabs = b"\t" in b"".join(head.splitlines()[titles : titles + 1])
        return _parsed_tsv(copy, titles) if has_tabs else _parsed(copy, titles, quote='"')


def _parsed_tsv(file: Path, titles: int) -> pa.Table:
    """Spreadsheets quote the cells of TSV. In collections of text, a quote is often just text."""
    try:
        cells = _parsed(file, titles, quote='"')
    except ValueError:
        return _parsed(file, titles, quote="")
    for column in cells.columns:
        if (row := pc.index(pc.match_substring_regex(column, r"\n.*\t"), True).as_py()) > 0:
            warn(
                f"row {row} has a cell with lines and tabs: a stray quote may have joined rows",
                UserWarning,
            )
    return cells


def _parsed(file: Path, titles: int, quote: str) -> pa.Table:
    """The cells of a file, from which so many lines of titles have been taken."""
    with duckdb.connect() as database:
        try:
            # Left to guess, it would skip uneven rows and take apostrophes in text for quotes.
            rows = database.read_csv(
                str(file),
                header=False,
                skiprows=0,
                max_line_size=MAX_ROW_BYTES,
                all_varchar=True,
                quotechar=quote,
                escapechar=quote,
                comment="",
                allow_quoted_nulls=False,
                store_rejects=True,
            )
            cells = pa.table(rows)
            query = "SELECT line, error_message FROM reject_errors ORDER BY line LIMIT 1"
            rejected = database.execute(query).fetchone()
        except duckdb.Error as error:
            cause = str(error).replace(f' "{file}"', "").partition("\n")[0]
            expected = f"UTF-8, balanced quotes and rows of at most {MAX_ROW_BYTES:,} bytes"
            raise ValueError(f"a table must have {expected} ({cause})") from None
    if rejected:
        line, cause = rejected
        if "not utf-8" in cause.lower():
            cause = 'the text is not UTF-8: save the table so, in Excel as "CSV UTF-8"'
        raise MalformedLine(titles + line, cause)
    if cells.num_columns == 1 and cells.num_rows and "\t" in (cells[0][0].as_py() or "").strip():
        raise ValueError("the rows do not split at their tabs as the header does")
    return cells


def _lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The lines as DuckDB needs them: all ending in LF, and empty if they are blank."""
    for text in whole_lines(blocks):
        if text is None:
            raise ValueError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
        yield from (b"\n" if line.isspace() else line + b"\n" for line in text.splitlines())


def _lines_above_header(head: bytes, needed: Collection[str]) -> int:
    """The header is the first line that has the most of the needed names as fields."""
    text = head.removeprefix(codecs.BOM_UTF8)
    names = {name.encode() for name in needed}
    lines = text.splitlines() or [b""]
    fields = ({field.strip(b' "') for field in re.findall(FIELD, line)} for line in lines)
    found = [len(names & each) for each in fields]
    first = found.index(max(found))
    # A name that is wrapped within its cell has begun on an earlier line.
    if re.match(rb'[^"]*"([,;|\t]|$)', lines[first]):
        while sum(line.count(b'"') for line in lines[:first]) % 2:
            first -= 1
    return first


def _under_header(cells: pa.Table) -> pa.Table:
    """The rows below the header, trimmed, without empty rows and nameless columns."""
    columns = [pc.utf8_trim_whitespace(column) for column in cells.columns]
    # In a table of one column, only "" can write a row whose value is missing.
    has_value = pc.is_valid(columns[0])
    if len(columns) > 1:
        has_value = pc.greater(pc.max_element_wise(*map(pc.binary_length, columns)), 0)
    cells = pa.table(columns, cells.column_names).filter(has_value)
    if not cells.num_rows:
        raise ValueError("the table is empty")
    header = [column[0].as_py() or "" for column in cells.columns]
    # A copy, since `if_else` of older versions of Arrow misreads a slice of strings.
    cells = cells.take(np.arange(1, cells.num_rows)).rename_columns(header)
    for k, name in enumerate(header):
        if not name and pc.max(pc.binary_length(cells[k])).as_py():
            warn(f"column {k + 1} of the table has no name, and is left out", UserWarning)
    return cells.select([k for k, name in enumerate(header) if name])


def _without_index(table: pa.Table) -> pa.Table:
    """pandas writes a nameless index to Parquet as one more column."""
    return table.drop_columns([n for n in table.column_names if n.startswith("__index_level_")])


def _chosen(table: pa.Table, needed: Collection[str], others: bool) -> pa.Table:
    names = table.column_names
    for name in needed:
        if name not in names:
            found = ", ".join(repr(each[:40]) for each in names[:8]) + ", ..." * (len(names) > 8)
            raise ValueError(f"there is no column {name!r}: the header has {found}")
    for name, count in Counter(names).items():
        if count > 1 and (others or name in needed):
            raise ValueError(f"{count} columns have the name {name!r}")
    if not table.num_rows:
        raise ValueError("the table has no rows")
    return table if others else table.select([name for name in names if name in needed])
