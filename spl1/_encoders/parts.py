"""The three kinds of output column. A part is those that come from the same columns of a table."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._encoders.table import DOCUMENTS, Level, Table, combinations
from spl1._runtime.typing import Vector

MISSING = "(missing)"


@dataclass(frozen=True)
class Number:
    """A column as it is."""

    columns: tuple[str]

    def __len__(self) -> int:
        return 1

    def names(self) -> list[str]:
        return list(self.columns)

    def reads_strings(self) -> list[bool]:
        return [False]

    def transform(self, table: Table) -> sp.csr_array:
        return sp.csr_array(table[self.columns[0]].numbers()[:, None])

    def pruned(self, kept: list[int]) -> Self:
        return self


@dataclass(frozen=True)
class Indicators:
    """One for each level of a column, or for each pair of levels of two."""

    columns: tuple[str, ...]
    levels: tuple[tuple[Level, ...], ...]  # for each indicator, a level of each column

    def __len__(self) -> int:
        return len(self.levels)

    def names(self) -> list[str]:
        return [" & ".join(map(_condition, self.columns, levels)) for levels in self.levels]

    def reads_strings(self) -> list[bool]:
        return [True in kinds for kinds in self._has_text]

    def transform(self, table: Table) -> sp.csr_array:
        for name, has_text in zip(self.columns, self._has_text, strict=True):
            found = {isinstance(v, str) for v in table[name].factor.levels if v is not None}
            if found and has_text and found.isdisjoint(has_text):
                now, then = ("text", "numbers") if True in found else ("numbers", "text")
                raise ValueError(
                    f"the column {name!r} of X holds {now}, but its levels are {then}, so none "
                    "would match"
                )
        distinct, codes = combinations([table[name] for name in self.columns])
        places = np.array([self._places.get(levels, -1) for levels in distinct], np.int32)[codes]
        known = places >= 0
        indptr = np.r_[0, np.cumsum(known)].astype(np.int32)
        return sp.csr_array((np.ones(indptr[-1]), places[known], indptr), (table.rows, len(self)))

    def pruned(self, kept: list[int]) -> Self:
        return replace(self, levels=tuple(self.levels[k] for k in kept))

    @cached_property
    def _places(self) -> dict[tuple[Level, ...], int]:
        return {levels: place for place, levels in enumerate(self.levels)}

    @cached_property
    def _has_text(self) -> list[set[bool]]:
        """For each column: True if a level is text, and False if one is a number."""
        by_column = zip(*self.levels, strict=True)
        return [{isinstance(v, str) for v in levels if v is not None} for levels in by_column]


def _condition(column: str, level: Level) -> str:
    return f"{column}={MISSING if level is None else level}"


@dataclass(frozen=True)
class Terms:
    """The weights of words and phrases: (1 + log tf) * idf / sqrt(the document's distinct terms).

    Unknown terms count among the distinct ones, so no weight depends on which others are kept.
    """

    columns: tuple[str]
    ngrams: int
    documents: int  # in training
    terms: tuple[str, ...]
    frequencies: tuple[int, ...]  # how many of those documents have each term

    def __len__(self) -> int:
        return len(self.terms)

    def names(self) -> list[str]:
        (name,) = self.columns
        return list(self.terms) if name == DOCUMENTS else [f"{name}={term}" for term in self.terms]

    def reads_strings(self) -> list[bool]:
        return [True]

    def transform(self, table: Table) -> sp.csr_array:
        from spl1._encoders.terms import count_terms

        terms, counts = count_terms(table[self.columns[0]].documents(), self.ngrams)
        places = np.fromiter(map(self._places.get, terms, repeat(-1)), np.int32, len(terms))
        return self.weights(counts, places)

    def weights(self, counts: sp.csr_array, places: NDArray[np.int32]) -> sp.csr_array:
        """From the counts of all terms, and each one's place among these or -1."""
        distinct = np.diff(counts.indptr)
        columns, values, indptr = places[counts.indices], counts.data, counts.indptr
        if not (known := columns >= 0).all():
            indptr = np.flatnonzero(known).searchsorted(indptr).astype(indptr.dtype)
            columns, values = columns[known], values[known]
        values = (1 + np.log(np.arange(values.max(initial=0) + 1).clip(1)))[values]
        values *= self._idf[columns]
        values /= np.repeat(np.sqrt(distinct), np.diff(indptr))
        return sp.csr_array((values, columns, indptr), (counts.shape[0], len(self)))

    def pruned(self, kept: list[int]) -> Self:
        terms = tuple(self.terms[k] for k in kept)
        return replace(self, terms=terms, frequencies=tuple(self.frequencies[k] for k in kept))

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self.terms, range(len(self)), strict=True))

    @cached_property
    def _idf(self) -> Vector:
        """Smoothed as if one more document had every term, and at least 1."""
        return 1 + np.log(
            (1 + self.documents) / (1 + np.fromiter(self.frequencies, np.int64, len(self)))
        )


Part = Number | Indicators | Terms
