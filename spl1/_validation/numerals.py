"""Tell a column of numbers that is held as text from a column of categories."""

import re
from collections.abc import Mapping

# As people write them: with a decimal comma, grouped thousands, a currency or a per cent sign.
NUMERAL = re.compile(
    r"[(+\-\u2212]?[$€£¥]?\s*[+\-]?[.,]?\d[\d.,'\u2019\s]*([eE][+\-]?\d+)?\s*[%$€£¥)\-]?"
)
MISSING_MARKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".")
NEARLY_ALL = 0.8


def are_nearly_all_numbers(counts: Mapping[str, int]) -> bool:
    """Whether that holds of the rows or of the distinct strings, given each string's count.

    Marks of a missing value count for neither side.
    """
    given = {text: n for text, n in counts.items() if text.strip().lower() not in MISSING_MARKS}
    numeric = [n for text, n in given.items() if NUMERAL.fullmatch(text.strip())]
    if not numeric:
        return False
    return max(len(numeric) / len(given), sum(numeric) / sum(given.values())) >= NEARLY_ALL
