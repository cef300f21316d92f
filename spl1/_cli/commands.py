"""``spl1 fit``, ``spl1 predict`` and ``spl1 path``."""

import io
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.model_selection import KFold, StratifiedKFold
from threadpoolctl import threadpool_limits

import spl1
from spl1._cli import cells, cluster, scores
from spl1._cli.arguments import named_family
from spl1._estimators import (
    ElasticNet,
    ElasticNetCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from spl1._families import family_of
from spl1._io.atomic import writable_target, write_atomically
from spl1._io.labels import check_no_stray_label
from spl1._io.names import local_matches, redacted
from spl1._io.other_formats import EXPECTED
from spl1._io.svmlight import Dataset, read_dataset
from spl1._lazy import collected, rowwise
from spl1._matrix.wide import as_sparse
from spl1._runtime.threads import thread_count, usable_cores
from spl1._select.scores import mean_and_error

MOST_GUESSED_CLASSES = 100  # more whole numbers than this are likelier years or counts


def run(options: Namespace) -> None:
    threads = options.threads and min(options.threads, usable_cores())
    with threadpool_limits(threads), cluster.connected(options):
        {"fit": fit, "predict": predict, "path": path}[options.command](options)


def fit(options: Namespace) -> None:
    _check_output(options, options.output)
    X, y, base, loss = _training_data(options, sys.stdout)
    model = _estimator(options, loss, y)
    began = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - began
    spl1.save(model, options.output, base=base)
    _say("alpha", _alpha_report(options, model))
    columns = as_sparse(model.coef_).indices
    used = len(np.unique(columns))
    _say("nonzeros", f"{len(columns):,}, in {used:,} of {X.shape[1]:,} columns")
    _say("objective", f"{model.objective_:.6g}, with duality gap {model.dual_gap_:.1e}")
    for line in _scores(model, X, y, collected(model.predict(X))):
        _say("training", line)
    _say("time", f"{seconds:.2f} s")
    _say("saved", options.output)


def predict(options: Namespace) -> None:
    model, base = spl1.load(options.model, return_base=True)
    model = _as_estimator(model)
    for flag in ("probabilities", "top"):
        if getattr(options, flag) and not hasattr(model, "classes_"):
            raise ValueError(f"--{flag} needs a classifier, but the loss is {model.loss}")
    if options.probabilities and not hasattr(model, "predict_proba"):
        raise ValueError(
            f"--probabilities needs a loss that gives them, which {model.loss} does not"
        )
    data = _new_data(options, base, model)
    X, y = data.X, data.y
    predictions = model.predict(X)
    sys.stdout.writelines(f"{line}\n" for line in _prediction_lines(options, model, X, predictions))
    sys.stdout.flush()
    labelled = np.full(X.shape[0], y.size > 0) if sp.issparse(y) else ~np.isnan(y)
    if not labelled.any():
        _say("score", "none, since the rows start with index:value and not a label", sys.stderr)
    elif sp.issparse(y):
        print(*_scores(model, X, y, predictions), sep="\n", file=sys.stderr)
    elif data.rounding and hasattr(model, "classes_"):
        _say("score", f"none. {data.rounding}", sys.stderr)
    elif predictions.dtype.kind in "OSU":
        _say("score", "none, since the model's classes are text and not numbers", sys.stderr)
    elif predictions.ndim == 1 and family_of(model.loss).name != "cox":
        if not labelled.all():
            _say("score", f"of the rows with a label, {labelled.sum():,} of {len(y):,}", sys.stderr)
        if hasattr(model, "classes_"):
            _note_unknown_labels(y[labelled], model.classes_)
        print(*_scores(model, X, y[labelled], predictions[labelled]), file=sys.stderr)


def _note_unknown_labels(y: NDArray[Any], classes: NDArray[Any]) -> None:
    if len(unknown := y[~np.isin(y, classes)]):
        note = (
            f"{len(unknown):,} rows have a label that the model lacks, such as {_shown(unknown[0])}"
            f": its classes go from {_shown(classes[0])} to {_shown(classes[-1])}"
        )
        _say("labels", note, sys.stderr)


def _shown(label: float) -> str:
    return str(label).removesuffix(".0")


def path(options: Namespace) -> None:
    if options.plot is not None:
        _check_output(options, options.plot)
        figure, image_format = _blank_figure(options.plot)
    X, y, base, loss = _training_data(options, sys.stderr)
    models = spl1.path(
        X,
        y,
        options.alphas,
        min_ratio=options.min_ratio,
        loss=named_family(loss).argument,
        **_settings(options),
    )
    if options.plot is not None:
        spl1.plot.coefficients(models, base + np.arange(X.shape[1]), ax=figure.subplots())
        figure.savefig(image := io.BytesIO(), format=image_format, dpi=150)
        write_atomically(options.plot, image.getvalue())
    print(f"{'alpha':>12} {'nonzeros':>9} {'objective':>14} {'gap':>8}")
    columns = models.alphas, np.diff(models.coefs.indptr), models.objectives, models.gaps
    for row in zip(*columns, strict=True):
        print("{:12.6g} {:9d} {:14.8g} {:8.1e}".format(*row))


def _say(topic: str, text: str, stream: Any = None) -> None:
    print(f"{topic:<10} {text}", file=stream, flush=True)


def _check_output(options: Namespace, output: str) -> None:
    """Refuse before the work is done, not after."""
    if not writable_target(output).exists():
        return
    if cluster.is_wanted(options):
        is_input = cluster.reads(options, output)
    else:
        is_input = any(os.path.samefile(output, name) for name in local_matches(options.data))
    if is_input:
        raise ValueError(f"{output} is the input: name another file to write")


def _blank_figure(name: str) -> tuple[Any, str]:
    spl1.plot  # noqa: B018 (it says how to install matplotlib)
    from matplotlib.figure import Figure

    image_format = os.path.splitext(name)[1][1:].lower()
    if image_format not in ("png", "pdf", "svg"):
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {name!r}")
    return Figure(layout="constrained"), image_format


def _training_data(options: Namespace, report: Any) -> tuple[Any, Any, int, str]:
    """X, y, the base and the loss."""
    labels: Any = "several" if options.multilabel else "detect"
    data: Any
    if cluster.is_wanted(options):
        data = cluster.read(options, labels)
        entries = data.entries
        options.data = redacted(options.data)  # from here on it serves only messages
    else:
        data = read_dataset(options.data, labels, base=options.base)
        entries = data.X.nnz
    X, y, base = data.X, data.y, data.base
    rows, columns = X.shape
    if not columns:
        raise ValueError(f"{options.data}: no row has a feature. {EXPECTED}")
    if y.ndim == 2:
        y, loss, description = _many_labels(options, y, data.has_header)
    else:
        y, loss, description = _one_label(options, y, data.rounding)
    shape = f"{rows:,} rows, {columns:,} columns from index {base}, {entries:,} entries"
    _say("data", shape, report)
    _say("loss", description, report)
    return X, y, base, loss


def _one_label(options: Namespace, y: NDArray[Any], rounding: str | None) -> tuple[Any, str, str]:
    """y, the loss and a description of it."""
    labels = np.unique(y)
    may_be_classes = (
        named_family(options.loss).labelled if options.loss else len(labels) <= MOST_GUESSED_CLASSES
    )
    if rounding and may_be_classes:
        raise ValueError(f"{rounding}: renumber the classes, or give --loss squared for quantities")
    whole = not (labels % 1).any() and np.abs(labels).max() < 2**53
    loss, reason = (options.loss, "") if options.loss else _guess_loss(labels, whole, len(y))
    if not named_family(loss).labelled:
        return y, loss, loss + reason
    if loss in ("logistic", "multinomial"):
        loss = "multinomial" if len(labels) > 2 else "logistic"
    if not whole and len(labels) > 2:
        cause = "the labels are not whole numbers below 2^53"
        raise ValueError(f"the {loss} loss needs classes, but {cause}")
    binary_only = loss != "multinomial" and len(labels) > 2
    if binary_only and options.command == "path":
        raise ValueError(
            f"a path of the {loss} loss needs two classes, but there are {len(labels)}: "
            "use --loss multinomial"
        )
    against_rest = getattr(options, "ovr", False) or binary_only
    name = loss
    if against_rest and len(labels) > 2:
        name = f"{loss.replace('multinomial', 'logistic')}, one-vs-rest"
    return y.astype(np.int64) if whole else y, loss, name + reason


def _many_labels(options: Namespace, Y: sp.csr_array, declared: bool) -> tuple[Any, str, str]:
    """The same for a multi-label file, whose first line may have `declared` its labels."""
    loss = options.loss or "logistic"
    if not named_family(loss).labelled or named_family(loss).output_per_class:
        raise ValueError(
            f"{options.data} is multi-label, but the {loss} loss needs one label a row"
        )
    if not Y.nnz:
        raise ValueError(f"{options.data}: no row has a label, so there is nothing to learn")
    if not declared:
        check_no_stray_label(Y)
    each = f"{Y.shape[1]:,} labels, of which a row has {Y.nnz / Y.shape[0]:.3g} on average"
    return Y, loss, f"{loss}, for each of {each}"


def _new_data(options: Namespace, model_base: int | None, model: Any) -> Dataset:
    """X with the model's columns, and y: sparse, or with NaN for each row that has no label."""
    base = model_base if options.base is None else options.base
    labels: Any = "optional_several" if getattr(model, "_label_table", None) else "optional"
    width = model.n_features_in_
    data = read_dataset(options.data, labels, base=base, n_features=width, drop_outside=True)
    if options.base is None:
        _check_base(options.data, data, model_base)
    if data.n_blank_rows and data.y.ndim == 1:
        _say("rows", f"each blank line ({data.n_blank_rows:,}) is a row of zeros", sys.stderr)
    return data


def _check_base(name: str, data: Dataset, model_base: int | None) -> None:
    """Look for signs that the file counts its columns otherwise than the training file did."""
    width = data.X.shape[1]
    if (
        model_base is None
        and data.smallest > 0
        and 0 < data.largest < width
        and not data.has_header
    ):
        raise ValueError(
            f"the model does not record the index of its first column, and {name} fits either: "
            "give --base 0 or --base 1, or pass base to spl1.save"
        )
    if model_base is None:
        note = f"{data.base}, a guess: the model does not record one (see --base)"
        _say("base", note, sys.stderr)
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
        _say("base", note, sys.stderr)


def _guess_loss(labels: NDArray[Any], whole: bool, rows: int) -> tuple[str, str]:
    if len(labels) == 1:
        raise ValueError(
            f"every row has the label {_shown(labels[0])}, so there is nothing to learn"
        )
    if len(labels) == 2:
        loss = "logistic"
        seen = f"are {_shown(labels[0])} and {_shown(labels[1])}"
    elif whole and len(labels) <= min(MOST_GUESSED_CLASSES, rows / 2):
        loss = "multinomial"
        seen = f"are {len(labels)} whole numbers"
    else:
        loss = "squared"
        seen = f"take {len(labels):,} values"
    return loss, f", since the labels {seen} (--loss chooses another)"


def _settings(options: Namespace) -> dict[str, Any]:
    return {
        "solver": options.solver,
        "l1_ratio": options.l1_ratio,
        "tol": options.tol,
        "standardize": options.standardize,
        "fit_intercept": not options.no_intercept,
        "verbose": sys.stderr.isatty(),
    }


def _estimator(options: Namespace, loss: str, y: Any) -> Any:
    settings = _settings(options)
    settings["loss"] = named_family(loss.replace("multinomial", "logistic")).argument
    multilabel = y.ndim == 2
    if options.alpha_per_label and not (multilabel and options.alpha is None):
        raise ValueError("--alpha-per-label needs a multi-label file, and no --alpha")
    plain = SparseLogisticRegression
    validated = SparseLogisticRegressionCV
    splitter = KFold
    most_folds = y.shape[0]
    n_jobs = None if multilabel else thread_count()  # many labels fill the cores by themselves
    if not named_family(loss).labelled:
        if options.ovr or options.balanced:
            raise ValueError(f"--ovr and --balanced need classes, but the loss is {loss}")
        plain = ElasticNet
        validated = ElasticNetCV
    elif multilabel:
        if options.balanced:
            raise ValueError(f"--balanced needs one label a row, but {options.data} is multi-label")
    else:
        settings |= {
            "multi_class": "ovr" if options.ovr else "auto",
            "class_weight": "balanced" if options.balanced else None,
            "n_jobs": n_jobs,
        }
        splitter = StratifiedKFold
        most_folds = np.unique_counts(y).counts.max()
    if options.alpha is not None:
        return plain(options.alpha, **settings)
    if options.folds > most_folds:
        raise ValueError(f"there are too few rows for {options.folds} folds: give --alpha")
    settings |= {
        "cv": splitter(options.folds, shuffle=True, random_state=0),  # files are often sorted
        "alpha_per_target": options.alpha_per_label,
        "n_jobs": n_jobs,
    }
    return validated(
        alphas=options.alphas, min_ratio=options.min_ratio, rule=options.rule, **settings
    )


def _as_estimator(model: Any) -> Any:
    """What was loaded, ready to predict labels, sparsely if many, from columns with no names."""
    if isinstance(model, spl1.Fit):
        fit = model
        model = ElasticNet(loss=fit.loss or "squared")
        if fit.classes is not None:
            model = SparseLogisticRegression(loss=str(fit.loss).replace("multinomial", "logistic"))
        model._adopt(fit)
    vars(model).pop("feature_names_in_", None)
    if getattr(model, "_label_table", None):
        model._label_table = "sparse"
    return model


def _alpha_report(options: Namespace, model: Any) -> str:
    if options.alpha is not None:
        searched = options.alphas or options.min_ratio or options.rule != "best"
        note = ", as given: the options for cross-validation do not apply" if searched else ""
        return f"{model.alpha_:.4g}{note}"
    how = f"by {options.folds}-fold cross-validation"
    if np.ndim(model.alpha_):
        return f"from {model.alpha_.min():.4g} to {model.alpha_.max():.4g}, {how} of each label"
    chosen = model.alphas_.tolist().index(model.alpha_)
    mean, error = mean_and_error(model.scores_[chosen])
    report = f"{model.alpha_:.4g}, {how}: held-out loss {-mean:.4g} +- {error:.2g}"
    if (options.alphas or options.min_ratio) and 0 < chosen == len(model.alphas_) - 1:
        report += " (the smallest tried: a lower --min-ratio may do better)"
    return report


def _prediction_lines(options: Namespace, model: Any, X: Any, predictions: Any) -> Iterator[str]:
    if options.top or (options.probabilities and sp.issparse(predictions)):
        k = min(options.top or max(scores.RANKS), len(model.classes_))
        for labels, chances in zip(*model.predict_top(X, k), strict=True):
            if options.probabilities:
                pairs = zip(labels.tolist(), chances.tolist(), strict=True)
                yield " ".join(cells.cell(label, " ", f":{chance:.6g}") for label, chance in pairs)
            else:
                yield cells.line(labels.tolist())
    elif sp.issparse(predictions):
        for labels in np.split(predictions.indices, predictions.indptr[1:-1]):
            yield ",".join(map(str, labels.tolist()))
    elif options.probabilities:
        _say(
            "columns", cells.line(["label", *(f"P({c})" for c in model.classes_)], " "), sys.stderr
        )
        for label, row in zip(predictions.tolist(), model.predict_proba(X), strict=True):
            yield " ".join([cells.cell(label, " "), *map("{:.6g}".format, row.tolist())])
    elif predictions.ndim == 2:
        yield from (" ".join(map(str, row.tolist())) for row in predictions)
    else:
        yield from map(cells.cell, predictions.tolist())


def _scores(model: Any, X: Any, y: Any, predictions: Any) -> list[str]:
    if sp.issparse(y):
        k = min(max(scores.RANKS), len(model.classes_))
        best = collected(rowwise(lambda rows: model.predict_top(rows, k)[0], X))
        return [scores.precision(y, best), scores.f1(y, predictions)]
    score = scores.accuracy if hasattr(model, "classes_") else scores.squared_error
    return [score(y, predictions)]
