"""Run a command. ``spl1 fit`` and ``spl1 path`` are here."""

import io
import os
import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import spl1
from spl1._cli import cluster, scores
from spl1._cli.report import say
from spl1._cli.saved import model_of, predict, show
from spl1._cli.training import Training, training_data
from spl1._estimators import (
    ElasticNet,
    ElasticNetCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from spl1._families import Family
from spl1._io.atomic import writable_target, write_atomically
from spl1._io.names import local_matches
from spl1._lazy import collected
from spl1._matrix.wide import as_sparse
from spl1._runtime.threads import thread_count, usable_cores
from spl1._select.scores import mean_and_error


def run(options: Namespace) -> None:
    threads = options.threads and min(options.threads, usable_cores())
    with threadpool_limits(threads), cluster.connected(options):
        {"fit": fit, "predict": predict, "path": path, "show": show}[options.command](options)


def fit(options: Namespace) -> None:
    _check_output(options, options.output)
    data = training_data(options, sys.stdout)
    model = _estimator(options, data.family, data.y)
    began = time.perf_counter()
    model.fit(data.X, data.y, data.weights)
    seconds = time.perf_counter() - began
    whole = model if data.encoder is None else make_pipeline(data.encoder, model)
    spl1.save(whole, options.output, base=data.base)
    say("alpha", _alpha_report(options, model))
    columns = as_sparse(model.coef_).indices
    used = len(np.unique(columns))
    say("nonzeros", f"{len(columns):,}, in {used:,} of {data.X.shape[1]:,} columns")
    say("objective", f"{model.objective_:.6g}, with duality gap {model.dual_gap_:.1e}")
    for line in _training_scores(model, data):
        say("training", line)
    say("time", f"{seconds:.2f} s")
    say("saved", options.output)


def _training_scores(estimator: Any, data: Training) -> list[str]:
    if data.family.gives_survival:
        return [f"concordance {estimator.score(data.X, data.y, data.weights):.4f}"]
    model = model_of(estimator)
    predictions = collected(model.predictions(data.X))
    if sp.issparse(data.y):
        return scores.of_labels(model, data.X, data.y, predictions)
    note = "" if data.weights is None else ", without the weights"
    return [scores.of_one_target(model, data.y, predictions) + note]


def path(options: Namespace) -> None:
    if options.plot is not None:
        _check_output(options, options.plot)
        figure, image_format = _blank_figure(options.plot)
    data = training_data(options, sys.stderr)
    models = spl1.path(
        data.X,
        data.y,
        options.alphas,
        min_ratio=options.min_ratio,
        loss=data.family.argument,
        sample_weight=data.weights,
        **_settings(options),
    )
    if options.plot is not None:
        if data.base is None:
            names = data.encoder.get_feature_names_out()
        else:
            names = data.base + np.arange(data.X.shape[1])
        spl1.plot.coefficients(models, names, ax=figure.subplots())
        figure.savefig(image := io.BytesIO(), format=image_format, dpi=150)
        write_atomically(options.plot, image.getvalue())
    print(f"{'alpha':>12} {'nonzeros':>9} {'objective':>14} {'gap':>8}")
    columns = models.alphas, np.diff(models.coefs.indptr), models.objectives, models.gaps
    for row in zip(*columns, strict=True):
        print("{:12.6g} {:9d} {:14.8g} {:8.1e}".format(*row))


def _check_output(options: Namespace, output: str) -> None:
    """Refuse before the work is done, not after."""
    if not writable_target(output).exists():
        return
    if cluster.is_wanted(options):
        is_input = cluster.reads(options, output)
    elif options.data == "-":
        is_input = os.path.samestat(os.stat(output), os.fstat(0))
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


def _settings(options: Namespace) -> dict[str, Any]:
    return {
        "solver": options.solver,
        "l1_ratio": options.l1_ratio,
        "tol": options.tol,
        "standardize": options.standardize,
        "fit_intercept": not options.no_intercept,
        "verbose": sys.stderr.isatty(),
    }


def _estimator(options: Namespace, family: Family, y: Any) -> Any:
    settings = _settings(options)
    settings["loss"] = family.for_two_classes().argument
    multilabel = y.ndim == 2
    if options.alpha_per_label and not (multilabel and options.alpha is None):
        raise ValueError("--alpha-per-label needs a multi-label file, and no --alpha")
    plain = SparseLogisticRegression
    validated = SparseLogisticRegressionCV
    splitter = KFold
    most_folds = y.shape[0]
    n_jobs = None if multilabel else thread_count()  # many labels fill the cores by themselves
    if not family.labelled:
        if options.ovr or options.balanced:
            raise ValueError(f"--ovr and --balanced need classes, but the loss is {family.name}")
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
