"""``spl1 predict`` and ``spl1 show``, which work on the `Model` of whatever was saved."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import spl1
from spl1._cli import cells, scores
from spl1._cli.report import say, shown
from spl1._encoders.encoding import Encoding
from spl1._encoders.parts import Number
from spl1._families import family_of
from spl1._io.svmlight import Dataset, read_dataset
from spl1._model import Model


def predict(options: Namespace) -> None:
    saved, base = spl1.load(options.model, return_base=True)
    if isinstance(saved, spl1.Path):
        raise ValueError(f"{options.model} holds a path: in Python, save one model, path.at(alpha)")
    model = model_of(saved)
    encoding = model.encoding
    if options.text is not None and (encoding is None or encoding.columns is not None):
        raise ValueError("--text is only for a model that was fitted on a list of documents")
    model = replace(model, encoding=None)
    assert model.family is not None
    loss = model.family.argument
    for flag in ("probabilities", "top"):
        if getattr(options, flag) and model.classes is None:
            raise ValueError(f"--{flag} needs a classifier, but the loss is {loss}")
    if options.probabilities and not model.family.gives_probabilities:
        raise ValueError(f"--probabilities needs a loss that gives them, which {loss} does not")
    if encoding is None and (options.table or options.target is not None):
        if model.column_names is None:
            raise ValueError(f"{options.model} has no names for its columns, so it reads no table")
        names = tuple(model.column_names)
        encoding = Encoding(names, tuple(Number((name,)) for name in names))
    if encoding is not None:
        from spl1._cli import tables

        text_labels = model.classes is not None and isinstance(model.classes[0], str)
        X, y = tables.new_table(options, encoding, text_labels)
        _score(model, y, _write_predictions(options, model, X, ","))
    else:
        data = _new_data(options, base, model)
        _score_file(model, data, _write_predictions(options, model, data.X, " "))


def show(options: Namespace) -> None:
    saved, base = spl1.load(options.model, return_base=True)
    if isinstance(saved, spl1.Path):
        print(saved)
        return
    model = model_of(saved)
    outputs = model.output_names()
    if not outputs:  # of two classes, the coefficients speak for the second
        outputs = [None if model.classes is None else model.classes.tolist()[-1]]
    names = model.names()
    if isinstance(names, range):
        names = range(base or 0, (base or 0) + len(names))  # as in the training file
    for output, intercept in zip(outputs, np.ravel(model.intercept), strict=True):
        nonzeros = model.nonzeros(output)
        heading = "" if output is None else f"{_printable(output)}: "
        print(f"{heading}{len(nonzeros):,} nonzeros, intercept {intercept:.4g}")
        for column, value in islice(nonzeros.items(), options.top):
            print(f"{value:+12.4g}  {_printable(names[column])}")


def model_of(saved: Any) -> Model:
    """That of a fit, an estimator or a pipeline. It predicts many labels sparsely."""
    if hasattr(saved, "steps"):
        return replace(model_of(saved[-1]), encoding=saved[0]._encoding)
    model = saved._model
    family = model.family or family_of("squared")  # a result of `minimize` predicts z
    return replace(model, family=family, sparse_labels=model.many_targets and family.labelled)


def _printable(name: object) -> str:
    """A line end or an escape in a name must not act on the terminal."""
    return str(name) if str(name).isprintable() else repr(name)


def _write_predictions(options: Namespace, model: Model, X: Any, separator: str) -> Any:
    predictions = model.predictions(X)
    lines = _prediction_lines(options, model, X, predictions, separator)
    sys.stdout.writelines(f"{line}\n" for line in lines)
    sys.stdout.flush()
    return predictions


def _prediction_lines(
    options: Namespace, model: Model, X: Any, predictions: Any, separator: str
) -> Iterator[str]:
    if model.classes is None:
        columns = predictions.reshape(len(predictions), -1)
        yield from (separator.join(map(str, row)) for row in columns.tolist())
        return
    if model.target_names is not None and model.sparse_labels and separator == ",":
        model = replace(model, classes=np.array(model.target_names, object))
    assert model.classes is not None
    if options.top or (options.probabilities and model.sparse_labels):
        k = min(options.top or max(scores.RANKS), len(model.classes))
        for labels, chances in zip(*model.top(X, None, k), strict=True):
            if options.probabilities:
                pairs = zip(labels.tolist(), chances.tolist(), strict=True)
                yield separator.join(cells.cell(k, separator, f":{p:.6g}") for k, p in pairs)
            else:
                yield cells.line(labels.tolist())
    elif model.sparse_labels:
        for labels in np.split(predictions.indices, predictions.indptr[1:-1]):
            yield cells.line(model.classes[labels].tolist())
    elif options.probabilities:
        header = ["label", *(f"P({label})" for label in model.classes)]
        say("columns", cells.line(header, separator), sys.stderr)
        for label, row in zip(predictions.tolist(), model.probabilities(X, None), strict=True):
            yield separator.join(
                [cells.cell(label, separator), *map("{:.6g}".format, row.tolist())]
            )
    else:
        yield from map(cells.cell, predictions.tolist())


def _score_file(model: Model, data: Dataset, predictions: Any) -> None:
    y = data.y
    labelled = np.full(y.shape[0], y.size > 0) if sp.issparse(y) else ~np.isnan(y)
    if not labelled.any():
        say("score", "none, since the rows start with index:value and not a label", sys.stderr)
    elif sp.issparse(y):
        print(*scores.of_labels(model, data.X, y, predictions), sep="\n", file=sys.stderr)
    elif data.rounding and model.classes is not None:
        say("score", f"none. {data.rounding}", sys.stderr)
    elif predictions.dtype.kind in "OSU":
        say("score", "none, since the model's classes are text and not numbers", sys.stderr)
    else:
        if not labelled.all():
            say("score", f"of the rows with a label, {labelled.sum():,} of {len(y):,}", sys.stderr)
        _score(model, y[labelled], predictions[labelled])


def _score(model: Model, y: NDArray[Any] | None, predictions: Any) -> None:
    """One label for each row is no measure of many targets, or of survival."""
    assert model.family is not None
    if y is None:
        return
    if model.many_targets or model.family.gives_survival:
        say("score", "none, since this model's y has several columns", sys.stderr)
        return
    if (classes := model.classes) is not None:
        known = set(classes.tolist())
        if unknown := [label for label in y.tolist() if label not in known]:
            note = (
                f"{len(unknown):,} rows have a label that the model lacks, such as "
                f"{shown(unknown[0])}: its classes go from {shown(classes[0])} to "
                f"{shown(classes[-1])}"
            )
            say("labels", note, sys.stderr)
    print(scores.of_one_target(model, y, predictions), file=sys.stderr)


def _new_data(options: Namespace, model_base: int | None, model: Model) -> Dataset:
    """X with the model's columns, and y: sparse, or with NaN for each row that has no label."""
    base = model_base if options.base is None else options.base
    labels: Any = "optional_several" if model.sparse_labels else "optional"
    width = model.coef.shape[-1]
    data = read_dataset(
        options.data, labels, base=base, n_features=width, drop_outside=True, dash_is_stdin=True
    )
    if options.base is None:
        _check_base(options.data, data, model_base)
    if data.n_blank_rows and data.y.ndim == 1:
        say("rows", f"each blank line ({data.n_blank_rows:,}) is a row of zeros", sys.stderr)
    return data


def _check_base(name: str, data: Dataset, model_base: int | None) -> None:
    """Look for signs that the file counts its columns otherwise than the training file did."""
    width = data.X.shape[1]
    if model_base is None:
        if data.smallest > 0 and 0 < data.largest < width and not data.has_header:
            raise ValueError(
                f"the model does not record the index of its first column, and {name} fits either: "
                "give --base 0 or --base 1, or pass base to spl1.save"
            )
        note = f"{data.base}, a guess: the model does not record one (see --base)"
        say("base", note, sys.stderr)
    elif model_base == 1 and data.smallest == 0:
        # Either the files differ, or both count from 0 and training never met the first column.
        raise ValueError(
            f"{name} has an index 0, but the model's columns start at index 1. Give --base 0 if "
            "its index 0 is the training file's index 1, or --base 1 if both number their columns "
            "alike, so that index 0 is unknown and ignored"
        )
    elif model_base == 0 and data.smallest > 0 and data.largest >= width:
        # A few sparse rows with a new feature look the same, so this is no error.
        note = (
            f"0, as in training, but {name} has no index 0 and goes past the last column, "
            f"{width - 1}: give --base 1 if it counts from 1, or --base 0 if not"
        )
        say("base", note, sys.stderr)
