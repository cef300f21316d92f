"""From columns of text to numbers and booleans, with no silent guess about a separator."""

from collections.abc import Collection, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from spl1._validation.numerals import MISSING_MARKS, are_nearly_all_numbers

WHOLE = r"[+-]?\d+"
WITH_POINT = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
WITH_COMMA = WITH_POINT.replace(r"\.", ",")
# The mark in 1,234 or 1.234 may be decimal, or set off the thousands.
MAY_BE_GROUPED = r"[+-]?(\d+|[1-9]\d{0,2}[.,]\d{3})"


def typed(
    cells: pa.Table, strings: Collection[str], unwanted: Iterable[pa.ChunkedArray]
) -> pa.Table:
    """Empty cells become nulls, and so do marks such as NA among numbers or booleans.

    The file's `unwanted` columns are not judged, but may show its decimal mark.
    """
    columns = {name: _without(cells[name], [""]) for name in cells.column_names}
    given = {
        k: _without(column, MISSING_MARKS) for k, column in columns.items() if k not in strings
    }
    marks = {name: _decimal_mark(column) for name, column in given.items()}
    unsure = [name for name in given if marks[name] and _all_match(given[name], MAY_BE_GROUPED)]
    sure = {mark for name, mark in marks.items() if mark and name not in unsure}
    if unsure and not sure:
        others = (_without(column, MISSING_MARKS) for column in unwanted)
        clear = (column for column in others if not _all_match(column, MAY_BE_GROUPED))
        sure = {mark for mark in map(_decimal_mark, clear) if mark}
    for name in unsure:
        # With three decimals 900 would be written 900.000, so beside it 1.200 may be the larger.
        usual = set() if pc.any(_matches(given[name], WHOLE)).as_py() else {"."}
        if marks[name] not in (sure or usual):
            cause = "may have a decimal mark or grouped thousands"
            raise _refusal(name, given[name], WHOLE, f"{cause}: write 1234 or 1.2340")
    for name, column in given.items():
        if column.null_count == len(column):
            continue
        if marks[name] is not None:
            columns[name] = _numbers(column, marks[name])
        elif _all_match(column, "(?i:true|false)"):
            columns[name] = column.cast(pa.bool_())
        elif are_nearly_all_numbers(_counts(column)):
            has_commas = pc.any(_matches(column, r"[+-]?\d*,\d+")).as_py() and "." not in sure
            cause = "is no plain number, though nearly all of the column is numbers"
            raise _refusal(name, column, WITH_COMMA if has_commas else WITH_POINT, cause)
    return pa.table(columns) if columns else cells


def tidied(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column that has a type already, with any strings as a CSV file of it would give them."""
    if pa.types.is_dictionary(column.type):
        return tidied(column.cast(column.type.value_type)).dictionary_encode()
    if column.type not in (pa.string(), pa.large_string()):
        return column
    return _without(pc.utf8_trim_whitespace(column), [""])


def _decimal_mark(column: pa.ChunkedArray) -> str | None:
    """It is "" for whole numbers, and None unless all the cells are numbers."""
    for mark, pattern in {"": WHOLE, ".": WITH_POINT, ",": WITH_COMMA}.items():
        if _all_match(column[:100], pattern) and _all_match(column, pattern):
            return mark
    return None


def _numbers(column: pa.ChunkedArray, mark: str | None) -> pa.ChunkedArray:
    column = pc.replace_substring(pc.utf8_ltrim(column, "+"), ",", ".")
    try:
        return column.cast(pa.float64() if mark else pa.int64())
    except pa.ArrowInvalid:  # whole, but beyond 64 bits
        return column.cast(pa.float64())


def _without(column: pa.ChunkedArray, marks: Collection[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(pc.ascii_lower(column), pa.array(marks)), None, column)


def _matches(column: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(column, f"^({pattern})$")


def _all_match(column: pa.ChunkedArray, pattern: str) -> bool:
    return pc.all(_matches(column, pattern), min_count=0).as_py()


def _counts(column: pa.ChunkedArray) -> dict[str, int]:
    values, counts = pc.value_counts(column.drop_null()).flatten()
    return dict(zip(values.to_pylist(), counts.to_pylist(), strict=True))


def _refusal(name: str, column: pa.ChunkedArray, pattern: str, cause: str) -> ValueError:
    """The error for the first cell that does not match."""
    row = pc.index(_matches(column, pattern), False).as_py()
    return ValueError(f"column {name!r}, row {row + 1}: {column[row].as_py()!r} {cause}")
