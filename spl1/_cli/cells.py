"""Labels as the command line writes them: CSV that reads back, and that no spreadsheet runs."""

import re
from collections.abc import Iterable

# Apostrophes before a formula's first character count too, so that the mark can be taken off again.
FORMULA = re.compile(r"['\s]*[=+\-@]|'*[\t\r]")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet may split a line at any of these, whatever the separator was meant to be.
NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]|^\s|\s$|^$')


def cell(label: object, separator: str = ",", suffix: str = "") -> str:
    """The label and the suffix as one field. Numbers are written as they are."""
    if not isinstance(label, str):
        return f"{label}{suffix}"
    if FORMULA.match(label) and not NUMBER.fullmatch(label):
        label = f"'{label}"
    text = label + suffix
    if separator in text or NEEDS_QUOTES.search(text):
        return '"{}"'.format(text.replace('"', '""'))
    return text


def line(labels: Iterable[object], separator: str = ",") -> str:
    return separator.join(cell(label, separator) for label in labels)
