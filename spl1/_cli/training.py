"""Read the training data, and settle its loss."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._cli import cluster
from spl1._cli.arguments import named_family
from spl1._cli.report import say, shown
from spl1._families import Family
from spl1._io.labels import check_no_stray_label
from spl1._io.names import redacted
from spl1._io.other_formats import EXPECTED
from spl1._io.svmlight import read_dataset

MOST_GUESSED_CLASSES = 100  # more whole numbers than this are likelier years or counts


class Training(NamedTuple):
    """A LIBSVM file has a `base`, and a table an `encoder` and perhaps `weights`."""

    X: Any
    y: Any
    family: Family
    base: int | None = None
    encoder: Any = None
    weights: NDArray[Any] | None = None


def training_data(options: Namespace, report: Any) -> Training:
    return (_from_libsvm if options.target is None else _from_table)(options, report)


def _from_libsvm(options: Namespace, report: Any) -> Training:
    labels: Any = "several" if options.multilabel else "detect"
    data: Any
    if cluster.is_wanted(options):
        data = cluster.read(options, labels)
        entries = data.entries
        options.data = redacted(options.data)  # from here on it serves only messages
    else:
        data = read_dataset(options.data, labels, base=options.base, dash_is_stdin=True)
        entries = data.X.nnz
    rows, columns = data.X.shape
    if not columns:
        raise ValueError(f"{options.data}: no row has a feature. {EXPECTED}")
    if data.y.ndim == 2:
        y, family, description = _many_labels(options, data.y, data.has_header)
    else:
        y, family, description = _one_label(options, data.y, data.rounding)
    shape = f"{rows:,} rows, {columns:,} columns from index {data.base}, {entries:,} entries"
    say("data", shape, report)
    say("loss", description, report)
    return Training(data.X, y, family, base=data.base)


def _from_table(options: Namespace, report: Any) -> Training:
    from spl1._cli import tables

    X, y, weights, encoder = tables.training_table(options)
    if options.event is None:
        y, family, description = _one_label(options, y, None)
    else:
        description = options.loss or "cox"
        family = named_family(description)
    say("data", f"{X.shape[0]:,} rows, {X.shape[1]:,} columns, {X.nnz:,} entries", report)
    for line in tables.describe(encoder._encoding):
        say(*line, report)
    say("loss", description, report)
    return Training(X, y, family, encoder=encoder, weights=weights)


def _one_label(
    options: Namespace, y: NDArray[Any], rounding: str | None
) -> tuple[Any, Family, str]:
    """y, its family and a description of that."""
    labels = np.unique(y)
    may_be_classes = (
        named_family(options.loss).labelled if options.loss else len(labels) <= MOST_GUESSED_CLASSES
    )
    if rounding and may_be_classes:
        raise ValueError(f"{rounding}: renumber the classes, or give --loss squared for quantities")
    numbers = labels.dtype.kind in "iuf"
    whole = numbers and not (labels % 1).any() and np.abs(labels).max() < 2**53
    loss, reason = (options.loss, "") if options.loss else _guess_loss(labels, whole, len(y))
    family = named_family(loss).for_two_classes()
    if not family.labelled:
        if labels.dtype == object:
            raise ValueError(f"the {loss} loss needs numbers, but a label is {shown(labels[0])}")
        return y, family, loss + reason
    y = y.astype(np.int64) if whole else y
    if len(labels) <= 2:
        return y, family, f"{family.name}{reason}"
    if numbers and not whole:
        cause = "the labels are not whole numbers below 2^53"
        raise ValueError(f"the {loss} loss needs classes, but {cause}")
    family = family.for_many_classes(getattr(options, "ovr", False))
    against_rest = family.takes_many_targets
    if against_rest and options.command == "path":
        raise ValueError(
            f"a path of the {loss} loss needs two classes, but there are {len(labels)}: "
            "use --loss multinomial"
        )
    return y, family, f"{family.name}{', one-vs-rest' * against_rest}{reason}"


def _many_labels(options: Namespace, Y: sp.csr_array, declared: bool) -> tuple[Any, Family, str]:
    """The same for a multi-label file, whose first line may have `declared` its labels."""
    loss = options.loss or "logistic"
    family = named_family(loss)
    if not family.labelled or family.output_per_class:
        raise ValueError(
            f"{options.data} is multi-label, but the {loss} loss needs one label a row"
        )
    if not Y.nnz:
        raise ValueError(f"{options.data}: no row has a label, so there is nothing to learn")
    if not declared:
        check_no_stray_label(Y)
    each = f"{Y.shape[1]:,} labels, of which a row has {Y.nnz / Y.shape[0]:.3g} on average"
    return Y, family, f"{loss}, for each of {each}"


def _guess_loss(labels: NDArray[Any], whole: bool, rows: int) -> tuple[str, str]:
    if len(labels) == 1:
        raise ValueError(
            f"every row has the label {shown(labels[0])}, so there is nothing to learn"
        )
    if len(labels) == 2:
        loss = "logistic"
        seen = f"are {shown(labels[0])} and {shown(labels[1])}"
    elif labels.dtype == object:
        if len(labels) > max(MOST_GUESSED_CLASSES, rows / 2):
            raise ValueError(
                f"the labels are {len(labels):,} different strings in {rows:,} rows, so they seem "
                "to be no classes. If they are, give --loss multinomial."
            )
        loss = "multinomial"
        seen = f"are {len(labels):,} strings"
    elif whole and len(labels) <= min(MOST_GUESSED_CLASSES, rows / 2):
        loss = "multinomial"
        seen = f"are {len(labels)} whole numbers"
    else:
        loss = "squared"
        seen = f"take {len(labels):,} values"
    return loss, f", since the labels {seen} (--loss chooses another)"
