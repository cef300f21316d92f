"""Learn an `Encoding` from a table or a list of documents."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from spl1._encoders.encoding import Encoding, side_by_side
from spl1._encoders.parts import Indicators, Number, Part, Terms
from spl1._encoders.table import DOCUMENTS, Column, Level, Table, combinations
from spl1._validation import limits
from spl1._validation.arguments import checked_count


def learn_encoding(
    X: object,
    *,
    text: str | Iterable[str] | None = None,
    ngrams: int = 1,
    interactions: int = 1,
    min_count: int = 1,
) -> tuple[Encoding, sp.csr_array]:
    """The encoding, and X under it. The options are those of `spl1.Encoder`."""
    ngrams = checked_count("ngrams", ngrams, 1)
    limits.check_limit("ngrams", ngrams, "words in a phrase", limits.MOST_NGRAMS)
    interactions = checked_count("interactions", interactions, 1)
    limits.check_limit("interactions", interactions, "columns in a term", 2)
    min_count = checked_count("min_count", min_count, 1)
    table = Table(X)
    if not table.rows:
        raise ValueError("X has no rows")
    documents = _text_columns(table, text)
    kinds = {
        name: "text" if name in documents else column.kind()
        for name, column in table.columns.items()
    }
    categorical = [table[name] for name, kind in kinds.items() if kind == "levels"]
    pairs = _pairs(categorical, table.rows) if interactions == 2 else []

    learnt: list[tuple[Part, sp.csr_array | None]] = []
    for name, kind in kinds.items():
        if kind == "text":
            learnt.append(_terms(table[name], ngrams, min_count))
        elif kind == "levels":
            learnt.append((_indicators([table[name]], min_count), None))
        else:
            learnt.append((Number((name,)), None))
    learnt += [(_indicators(pair, min_count), None) for pair in pairs]
    learnt = [(part, block) for part, block in learnt if len(part)]
    if not learnt:
        raise ValueError(f"X has no number, and no word or level in min_count={min_count} rows")
    columns = None if table.is_documents else tuple(table.columns)
    blocks = [part.transform(table) if block is None else block for part, block in learnt]
    return Encoding(columns, tuple(part for part, _ in learnt)), side_by_side(blocks, table.rows)


def _text_columns(table: Table, text: str | Iterable[str] | None) -> set[str]:
    if table.is_documents:
        if text is not None:
            raise ValueError("text names columns of a table, but X is a list of documents")
        return {DOCUMENTS}
    if text is None:
        return set()
    names = [text] if isinstance(text, str) or not isinstance(text, Iterable) else text
    return {table[str(name)].name for name in names}


def _pairs(columns: list[Column], rows: int) -> list[list[Column]]:
    owner = "with interactions=2, X"
    advice = "give the encoder fewer categorical columns"
    limits.check_limit(owner, len(columns), "categorical columns", limits.MOST_PAIRED, advice)
    entries = rows * math.comb(len(columns), 2)
    limits.check_limit(owner, entries, "entries for pairs", limits.MOST_PAIR_ENTRIES, advice)
    return list(map(list, itertools.combinations(columns, 2)))


def _indicators(columns: list[Column], min_count: int) -> Indicators:
    distinct, codes = combinations(columns)
    common = itertools.compress(distinct, np.bincount(codes) >= min_count)
    levels = sorted(common, key=lambda each: [_rank(level) for level in each])
    return Indicators(tuple(column.name for column in columns), tuple(levels))


def _rank(level: Level) -> tuple[bool, bool, Level]:
    """Numbers come first, then text, and the missing value last."""
    return level is None, isinstance(level, str), level


def _terms(column: Column, ngrams: int, min_count: int) -> tuple[Terms, sp.csr_array]:
    """The part, and the column under it, from one reading of the text."""
    from spl1._encoders.terms import count_terms

    terms, counts = count_terms(column.documents(), ngrams)
    frequencies = np.bincount(counts.indices, minlength=len(terms))
    kept = frequencies >= min_count
    part = Terms(
        columns=(column.name,),
        ngrams=ngrams,
        documents=counts.shape[0],
        terms=tuple(itertools.compress(terms, kept.tolist())),
        frequencies=tuple(frequencies[kept].tolist()),
    )
    return part, part.weights(counts, np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32))
