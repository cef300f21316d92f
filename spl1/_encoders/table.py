"""Any data frame, or a list of documents, as columns of numbers, levels or text."""

import datetime
import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import cached_property
from typing import Literal, NamedTuple

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import Vector
from spl1._runtime.warnings import warn
from spl1._validation.numerals import NUMERAL, are_nearly_all_numbers

Level = str | int | float | bool | None  # None is the missing value
DOCUMENTS = ""  # the name of the one column of a list of documents
MANY_LEVELS = 100  # from here on, strings that seldom recur are likelier documents or identifiers
TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class Factor(NamedTuple):
    """Row i has the level ``levels[codes[i]]``."""

    levels: list[Level]
    codes: NDArray[np.int64]


class Table:
    """The columns of X by their names as text. Each is read when it is first used."""

    def __init__(self, X: object) -> None:
        frame = nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)
        self.is_documents = not isinstance(frame, nw.DataFrame)
        if not isinstance(frame, nw.DataFrame):
            documents = frame if isinstance(frame, nw.Series) else _listed(X)
            self.columns = {DOCUMENTS: Column(DOCUMENTS, documents)}
            self.rows = len(documents)
            return
        self.columns = {
            str(each.name): Column(str(each.name), each) for each in frame.iter_columns()
        }
        self.rows = len(frame)
        if len(self.columns) < len(frame.columns):
            raise ValueError("two columns of X have the same name as text")

    def __getitem__(self, name: str) -> "Column":
        if name not in self.columns:
            raise ValueError(f"X has no column {name!r}")
        return self.columns[name]


def _listed(X: object) -> list[object]:
    is_flat = getattr(X, "ndim", 1) == 1 and not isinstance(X, str | bytes | Mapping)
    if not (is_flat and isinstance(X, Iterable)):
        raise ValueError(
            "X must be a pandas, polars or Arrow table in memory, or a list of strings, not "
            f"{type(X).__name__}"
        )
    return X.to_pylist() if hasattr(X, "to_pylist") else list(X)


class Column:
    """One column, which can be read in each of the three ways."""

    def __init__(self, name: str, source: nw.Series | list[object]) -> None:
        self.name = name
        self.source = source

    def kind(self) -> Literal["numbers", "levels"]:
        """How it is to be encoded, unless it is named as text."""
        dtype = self._dtype
        if dtype.is_numeric():
            return "numbers"
        if dtype in (nw.Categorical, nw.Enum):
            return "levels"
        if dtype.is_temporal() or dtype.is_nested():
            raise self._error(f"is of type {dtype}: convert it to numbers or categories")
        levels, codes = self.factor
        if dtype == nw.Boolean or {type(level) for level in levels} == {bool, type(None)}:
            return "levels" if None in levels else "numbers"
        if levels != [None] and not any(isinstance(level, str) for level in levels):
            return "numbers"
        counts = dict(zip(map(str, levels), np.bincount(codes).tolist(), strict=True))
        if are_nearly_all_numbers(counts):
            words = (text for text in counts if text != "None" and not NUMERAL.fullmatch(text))
            example = next(words, next(iter(counts)))
            raise self._error(
                f"holds strings that are nearly all numbers, with {example!r} among them: convert "
                "it to numbers, or to a categorical type if its values are levels"
            )
        if doubt := _doubt(levels, len(codes)):
            warn(str(self._error(doubt)), UserWarning)
        return "levels"

    def numbers(self) -> Vector:
        source = self.source
        if isinstance(source, nw.Series) and self._dtype.is_numeric():
            values = source.cast(nw.Float64).to_numpy()
        else:
            levels, codes = self.factor
            for level in levels:
                if isinstance(level, str):
                    raise self._error(f"must hold numbers, but has {level!r}")
            values = np.array(levels, float)[codes]
        if not (finite := np.isfinite(values)).all():
            raise self._error(
                f"has a missing or infinite number in row {finite.argmin()}, counted from 0: fill "
                "it in, or drop the row"
            )
        return values

    @cached_property
    def factor(self) -> Factor:
        values = self._values()
        try:
            places = dict.fromkeys(values, 0)
        except TypeError as error:
            raise self._error(f"holds what cannot be a level ({error})") from None
        if self._dtype == nw.Object and any(isinstance(value, TIMES) for value in places):
            raise self._error("holds dates or times: convert it to numbers or categories")
        levels: dict[Level, int] = {}
        for value in places:
            places[value] = levels.setdefault(_level(value), len(levels))
        return Factor(list(levels), np.fromiter(map(places.get, values), np.int64, len(values)))

    def documents(self) -> list[str]:
        """A missing document is an empty one."""
        documents = []
        for row, value in enumerate(self._values()):
            if not isinstance(value, str) and value is not None and not _is_nan(value):
                raise self._error(f"must hold strings, but row {row} is {type(value).__name__}")
            documents.append(value if isinstance(value, str) else "")
        return documents

    @property
    def _dtype(self) -> nw.dtypes.DType:
        return self.source.dtype if isinstance(self.source, nw.Series) else nw.Object()

    def _values(self) -> list[object]:
        """As Python's objects, with None for each library's marks of a missing value."""
        if isinstance(self.source, list):
            return self.source
        values = self.source.to_list()
        for row in np.flatnonzero(self.source.is_null().to_numpy()).tolist():
            values[row] = None
        return values

    def _error(self, cause: str) -> ValueError:
        subject = "X" if self.name == DOCUMENTS else f"the column {self.name!r} of X"
        return ValueError(f"{subject} {cause}")


def _doubt(levels: list[Level], rows: int) -> str | None:
    """Why these strings may not be the levels that were meant."""
    if len(levels) > max(MANY_LEVELS, 0.9 * rows):
        return (
            "has another string in nearly every row, and each becomes a level. If they are "
            "documents, name the column as text. If they are identifiers, drop it."
        )
    spellings: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        plain = unicodedata.normalize("NFKC", level).casefold().replace("\u2019", "'").strip(". ")
        if (other := spellings.setdefault(plain, level)) != level:
            return (
                f"has both {other!r} and {level!r}, which become separate levels. If that is "
                "meant, make the column categorical."
            )
    return None


def _level(value: object) -> Level:
    """The value as plain data. Equal numbers give one level, and other objects give their text."""
    if value is None or _is_nan(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal) and math.isfinite(value):
        whole = int(math.floor(value))  # noqa: RUF046 (its type is only like an int)
        return whole if value == whole else float(value)
    return unicodedata.normalize("NFC", str(value))


def _is_nan(value: object) -> bool:
    return isinstance(value, float | np.floating) and math.isnan(value)


def combinations(columns: list[Column]) -> tuple[list[tuple[Level, ...]], NDArray[np.int64]]:
    """The distinct rows of the levels of one column or two, and each row's place among them."""
    if len(columns) == 1:
        levels, codes = columns[0].factor
        return [(level,) for level in levels], codes
    first, second = (column.factor for column in columns)
    keys, codes = np.unique(first.codes * len(second.levels) + second.codes, return_inverse=True)
    pairs = (divmod(key, len(second.levels)) for key in keys.tolist())
    return [(first.levels[i], second.levels[j]) for i, j in pairs], codes
