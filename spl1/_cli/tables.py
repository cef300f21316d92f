"""The columns of a table in the roles that the options give them. It needs the extra "tables"."""

import re
from argparse import Namespace
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import spl1
from spl1._encoders import Encoding
from spl1._encoders.parts import Indicators, Number, Terms
from spl1._io.tables import pa, read_table  # which names the extra if Arrow is missing

KINDS = {Number: "numbers", Indicators: "categories", Terms: "text"}
CODE = re.compile(r"-?(0|[1-9]\d*)(\.0)?")
MOST_NAMED = 8  # columns of each kind, in the report


def training_table(
    options: Namespace,
) -> tuple[sp.csr_array, NDArray[Any], NDArray[Any] | None, Any]:
    """X, y, the rows' weights, and the encoder that made X."""
    roles = [options.target, options.event, options.start, options.stratum, options.weight]
    others = [name for name in roles if name is not None] + options.ignore
    strings = options.text + options.categorical
    categorical = [name for name in options.categorical if name != options.target]
    named = others + options.text + categorical
    if repeated := [name for name in named if named.count(name) > 1]:
        raise ValueError(f"the column {repeated[0]!r} is named twice: give it one role")
    table = read_table(options.data, named, strings=strings + options.ignore)

    def column(name: str | None, numbers: bool = True) -> Any:
        return None if name is None else _complete(table, name, numbers)

    y = column(options.target, numbers=options.event is not None)
    if options.event is not None:
        stratum = column(options.stratum, numbers=False)
        y = spl1.survival(y, column(options.event), column(options.start), stratum)
    weights = column(options.weight)
    table = table.drop_columns(others)
    if not table.num_columns:
        raise ValueError(f"{options.data}: there is no column to predict {options.target!r} from")
    for name in categorical:
        table = table.set_column(
            table.column_names.index(name), name, table[name].dictionary_encode()
        )
    encoder = spl1.Encoder(options.text or None, options.ngrams or 1, options.interactions or 1)
    return encoder.fit_transform(table), y, weights, encoder


def new_table(options: Namespace, encoding: Encoding, text_labels: bool) -> tuple[Any, Any]:
    """X under the encoding, and y if the options name it. Other columns are not even judged."""
    inputs = encoding.inputs()
    if encoding.columns is None:  # it was learnt from a list of documents
        if options.text is None:
            raise ValueError("the model takes documents: name their column with --text")
        inputs = {options.text: True}
    if options.target is not None:
        inputs[options.target] = text_labels
    strings = [name for name in inputs if inputs[name]]
    table = read_table(options.data, inputs, strings=strings, others=False)
    for name, codes in _codes(encoding).items():
        place = table.column_names.index(name)
        table = table.set_column(place, name, _spelt_as(codes, table[name]))
    X = encoding.transform(table[options.text] if encoding.columns is None else table)
    if options.target is None:
        return X, None
    return X, _complete(table, options.target, numbers=not text_labels)


def _codes(encoding: Encoding) -> dict[str, set[str]]:
    """The levels of each column in which they are whole numbers that are held as strings."""
    found: dict[str, set[str]] = {}
    for part in (part for part in encoding.parts if isinstance(part, Indicators)):
        for levels in part.levels:
            for name, level in zip(part.columns, levels, strict=True):
                if isinstance(level, str):
                    found.setdefault(name, set()).add(level)
    return {name: own for name, own in found.items() if all(map(CODE.fullmatch, own))}


def _spelt_as(codes: set[str], column: Any) -> Any:
    """The column as strings. pandas writes the code 1 as 1.0 in a file where another is blank."""
    spellings = {code.removesuffix(".0"): code for code in codes}
    cells = column.cast(pa.string()).combine_chunks().dictionary_encode()
    distinct = [
        cell if cell in codes else spellings.get(cell.removesuffix(".0"), cell)
        for cell in cells.dictionary.to_pylist()
    ]
    return pa.array(distinct, pa.string()).take(cells.indices)


def describe(encoding: Encoding) -> list[tuple[str, str]]:
    """Which columns were taken for what."""
    lines = []
    for kind, topic in KINDS.items():
        parts = [part for part in encoding.parts if type(part) is kind and len(part.columns) == 1]
        names = [part.columns[0] + f" ({len(part):,})" * (kind is not Number) for part in parts]
        if len(names) > MOST_NAMED:
            names[MOST_NAMED:] = [f"and {len(names) - MOST_NAMED:,} more"]
        if names:
            lines.append((topic, ", ".join(names)))
    return lines


def _complete(table: Any, name: str, numbers: bool) -> NDArray[Any]:
    values = table[name].to_pylist()
    if None in values:
        row = values.index(None) + 1
        raise ValueError(f"column {name!r}, row {row}: the value is missing. Drop such rows.")
    if isinstance(values[0], Decimal):
        return np.array(values, float)
    if not isinstance(values[0], str):
        return table[name].to_numpy()
    if numbers:
        raise ValueError(f"column {name!r} must hold numbers, but has {values[0]!r}")
    return np.array(values, object)
