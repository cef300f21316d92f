"""Count the words and phrases of documents, with Arrow's string kernels.

Each distinct string is handled once. All that is done for each word of the text is on integers.
"""

import unicodedata

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._runtime.extras import require_tables

require_tables("to encode text", "pyarrow")

import pyarrow as pa  # noqa: E402
import pyarrow.compute as pc  # noqa: E402

# A word is letters, digits, the marks that Indic scripts write vowels with, and the two joiners
# that Persian and Sinhala have inside words. It begins with a letter or digit. It may have
# apostrophes, but not at its end.
BETWEEN_WORDS = r"[^\pL\pN\pM\x{200C}\x{200D}']+"
NOT_A_START = r"^[^\pL\pN]+"
# Stand-ins for the apostrophe, and what is not seen: soft hyphens, and selectors of emoji styles.
PLAIN = str.maketrans("\u2019\u00b4", "''", "\u00ad\ufe0e\ufe0f")
SORTED_AT_ONCE = 2048  # terms, which stay in the nearest cache

Integers = NDArray[np.integer]


def count_terms(documents: list[str], ngrams: int) -> tuple[list[str], sp.csr_array]:
    """The terms, and how often each document has each: sorted words, sorted pairs, and so on."""
    words, word_at, row_at = _words(documents)
    space = pa.scalar(" ", pa.large_string())
    names = words
    terms = words.to_pylist()
    tables = [_tabulated(row_at, word_at, (len(documents), len(words)))]
    # A phrase is a shorter phrase and one more word. These arrays have an entry for each phrase.
    term_at = word_at
    ends = np.arange(len(word_at), dtype=np.min_scalar_type(len(word_at)))
    has_next = np.r_[row_at[1:] == row_at[:-1], False]
    for _ in range(1, ngrams):
        longer = has_next[ends]
        ends = ends[longer] + 1
        keys, term_at = _numbered(pa.array(term_at[longer] * np.int64(len(words)) + word_at[ends]))
        shorter, last = np.divmod(keys.to_numpy(), len(words) or 1)
        names = pc.binary_join_element_wise(names.take(shorter), words.take(last), space)
        terms += names.to_pylist()
        tables.append(_tabulated(row_at[ends], term_at, (len(documents), len(names))))
    return terms, sp.hstack(tables, format="csr")


def _words(documents: list[str]) -> tuple[pa.Array, Integers, Integers]:
    """The sorted distinct words, and for each word of the text its place there and its document."""
    # The text is cut quickly at spaces, and only the distinct chunks are folded and cut in full.
    chunks = pc.ascii_split_whitespace(pc.ascii_lower(pa.array(documents, pa.large_string())))
    chunk_starts = chunks.offsets.to_numpy()
    chunks = chunks.flatten().dictionary_encode()
    folded = [each if each.isascii() else _folded(each) for each in chunks.dictionary.to_pylist()]
    pieces = pc.split_pattern_regex(pa.array(folded, pa.large_string()), BETWEEN_WORDS)
    trimmed = pc.utf8_rtrim(pc.replace_substring_regex(pieces.flatten(), NOT_A_START, ""), "'")
    is_word = pc.not_equal(trimmed, "")
    words, places = _numbered(trimmed.filter(is_word))
    offsets = np.r_[0, np.cumsum(is_word.to_numpy(zero_copy_only=False))][pieces.offsets.to_numpy()]
    in_text = pa.LargeListArray.from_arrays(offsets, places).take(chunks.indices)
    lengths = np.diff(in_text.offsets.to_numpy()[chunk_starts])
    rows = np.repeat(np.arange(len(documents), dtype=np.int32), lengths)
    return words, in_text.flatten().to_numpy(), rows


def _folded(text: str) -> str:
    lower = unicodedata.normalize("NFKC", text.translate(PLAIN)).lower()
    return lower.replace("i\u0307", "i")  # the Turkish dotted capital leaves a second dot


def _numbered(values: pa.Array) -> tuple[pa.Array, Integers]:
    """`np.unique` with the inverse, by hashing: only the distinct values are sorted."""
    encoded = values.dictionary_encode()
    if pa.types.is_integer(values.type):
        order = encoded.dictionary.to_numpy().argsort()  # vectorised, and Arrow's is not
    else:
        order = pc.sort_indices(encoded.dictionary).to_numpy()
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return encoded.dictionary.take(order), ranks[encoded.indices.to_numpy()]


def _tabulated(rows: Integers, columns: Integers, shape: tuple[int, int]) -> sp.csr_array:
    """How often each (row, column) occurs. The rows must not fall.

    Sorting integers, a few whole rows at a time, is quicker than SciPy's sort of each row.
    """
    cells = rows * np.int64(shape[1])
    cells += columns
    for piece in np.split(cells, rows.searchsorted(rows[::SORTED_AT_ONCE])):
        piece.sort()
    # The k-th repeat, at place p, adds one to the distinct cell p - k.
    repeats = 1 + np.flatnonzero(cells[1:] == cells[:-1])
    cells = np.delete(cells, repeats)
    counts = np.ones(len(cells), np.int32)
    np.add.at(counts, repeats - np.arange(1, len(repeats) + 1), np.int32(1))
    indptr = cells.searchsorted(np.arange(shape[0] + 1) * shape[1])
    cells %= shape[1] or 1
    index = np.int32 if len(cells) < 2**31 else np.int64
    return sp.csr_array((counts, cells.astype(index), indptr.astype(index)), shape)
