"""What an encoder has learnt, as a value of plain data."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import accumulate, chain, pairwise
from typing import Self, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spl1._encoders.parts import Indicators, Number, Part, Terms
from spl1._encoders.table import DOCUMENTS, Level, Table
from spl1._validation.limits import MOST_NGRAMS

KINDS: dict[str, type[Part]] = {"number": Number, "indicators": Indicators, "terms": Terms}


@dataclass(frozen=True, repr=False)
class Encoding:
    """A map from a table, or a list of documents, to the columns of a matrix.

    Attributes
    ----------
    columns : the names of the table that it was learnt from, or None for a list of documents.
    parts : the output columns, in order. No part is empty.
    """

    columns: tuple[str, ...] | None
    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        return sum(map(len, self.parts))

    def transform(self, X: object) -> sp.csr_array:
        """Columns are found by name, and only those that the parts read must be there."""
        if self.columns is not None and (isinstance(X, np.ndarray) or sp.issparse(X)):
            raise ValueError(
                "X must be a table, as it was in the fit, since its columns are found by name"
            )
        table = Table(X)
        if table.is_documents != (self.columns is None):
            expected = "a list of strings" if self.columns is None else "a table"
            raise ValueError(f"X must be {expected}, as it was in the fit")
        return side_by_side([part.transform(table) for part in self.parts], table.rows)

    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names()]

    def sources(self) -> NDArray[np.int64]:
        """For each output column, the place among `columns` of the first that it comes from."""
        places = {name: k for k, name in enumerate(self.columns or [DOCUMENTS])}
        firsts = [places[part.columns[0]] for part in self.parts]
        return np.repeat(firsts, [len(part) for part in self.parts])

    def inputs(self) -> dict[str, bool]:
        """The columns that it reads, each with whether it expects strings there."""
        read = [zip(part.columns, part.reads_strings(), strict=True) for part in self.parts]
        return dict(sorted(chain(*read)))  # of a column's parts, one that has strings comes last

    def pruned(self, kept: ArrayLike) -> Self:
        """The encoding whose matrix is exactly these columns of this one's. They must rise."""
        kept = np.asarray(kept, np.int64)
        if (np.diff(kept, prepend=-1, append=self.width) <= 0).any():
            raise ValueError(f"the columns to keep must rise, from 0 to at most {self.width - 1}")
        spans = pairwise(accumulate(map(len, self.parts), initial=0))
        parts = []
        for part, span in zip(self.parts, spans, strict=True):
            if len(own := kept[slice(*kept.searchsorted(span))] - span[0]):
                parts.append(part.pruned(own.tolist()))
        return replace(self, parts=tuple(parts))

    def to_plain(self) -> dict[str, object]:
        """Dicts, tuples, strings, numbers, booleans and None, as `json.dumps` takes them."""
        names = {kind: name for name, kind in KINDS.items()}
        parts = [
            {"kind": names[type(part)]} | {f.name: getattr(part, f.name) for f in fields(part)}
            for part in self.parts
        ]
        return {"columns": self.columns, "parts": parts}

    @classmethod
    def from_plain(cls, plain: object) -> Self:
        """The inverse of `to_plain`, even after JSON. Anything unsound is a `ValueError`."""
        match plain:
            case {"columns": None | [*_] as columns, "parts": [*parts]}:
                encoding = cls(columns and tuple(columns), tuple(map(_part, parts)))
                known = [DOCUMENTS] if columns is None else columns
                read = {name for part in encoding.parts for name in part.columns}
                if _are_distinct(known, str) and read <= set(known):
                    return encoding
        raise ValueError("the encoder's columns are malformed")

    def __reduce__(self) -> tuple[Callable[[object], Self], tuple[object]]:
        """Pickles hold the plain data, and so neither the parts' classes nor their caches."""
        return self.from_plain, (self.to_plain(),)

    def __repr__(self) -> str:
        return f"<Encoding of {self.width:,} columns>"


def side_by_side(blocks: list[sp.csr_array], rows: int) -> sp.csr_array:
    if len(blocks) > 1:
        return sp.hstack(blocks, format="csr")
    return blocks[0] if blocks else sp.csr_array((rows, 0))


def _part(plain: object) -> Part:
    match plain:
        case {"kind": "number", "columns": [str(name)]}:
            return Number((name,))
        case {"kind": "indicators", "columns": [*names], "levels": [_, *_] as levels}:
            if len(names) in (1, 2) and _are_distinct(names, str):
                rows = tuple(_levels(each, len(names)) for each in levels)
                if _are_distinct(list(rows), tuple):
                    return Indicators(tuple(names), rows)
        case {
            "kind": "terms",
            "columns": [str(name)],
            "ngrams": int(ngrams),
            "documents": int(documents),
            "terms": [*terms],
            "frequencies": [*frequencies],
        } if 1 <= ngrams <= MOST_NGRAMS and 0 < len(terms) == len(frequencies):
            possible = all(isinstance(n, int) and 0 < n <= documents < 2**53 for n in frequencies)
            if possible and _are_distinct(terms, str):
                return Terms((name,), ngrams, documents, tuple(terms), tuple(frequencies))
    raise ValueError("a part of the encoder is malformed")


def _levels(plain: object, count: int) -> tuple[Level, ...]:
    match plain:
        case [*levels] if len(levels) == count and all(isinstance(v, Level) for v in levels):
            return cast(tuple[Level, ...], tuple(levels))
    raise ValueError("a level of the encoder is malformed")


def _are_distinct(values: list[object], kind: type) -> bool:
    return all(isinstance(value, kind) for value in values) and len(set(values)) == len(values)
