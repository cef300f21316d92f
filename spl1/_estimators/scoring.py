"""Measure a fold's models by one of scikit-learn's scorers, or the caller's own."""

import copy
import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.metrics import (
    average_precision_score,
    brier_score_loss,
    check_scoring,
    get_scorer,
    log_loss,
    roc_auc_score,
)
from sklearn.utils import _safe_indexing

from spl1._datafits.targets import checked_row_weights
from spl1._families import family_of
from spl1._lazy import collected
from spl1._results import Path
from spl1._runtime.typing import Columns, Vector
from spl1._runtime.warnings import warn
from spl1._select.held_out import learnt_targets
from spl1._task import Task
from spl1._validation.arguments import checked_choice


def scorer_for(estimator: Any) -> Any:
    """The scorer that its `scoring` stands for, or None for the default."""
    scoring = estimator.scoring
    family = family_of(estimator.loss)
    if isinstance(scoring, str) and family.scorer_names:
        checked_choice(f"for the loss {family.name!r}, scoring", scoring, family.scorer_names)
        return _own_score
    scorer = check_scoring(estimator, scoring) if callable(scoring) else get_scorer(scoring)
    methods = np.atleast_1d(getattr(scorer, "_response_method", "predict")).tolist()
    if not any(hasattr(estimator, method) for method in methods):
        raise ValueError(
            f"scoring={scoring!r} needs {' or '.join(methods)}, which "
            f"{type(estimator).__name__} lacks with loss={estimator.loss!r}"
        )
    return scorer


def _own_score(model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    return model.score(X, y, sample_weight)


class ScorerCollector:
    """Shows each model to the scorer as a copy of the estimator. y and `metadata` have all rows."""

    def __init__(self, estimator: Any, scorer: Any, y: Any, metadata: dict[str, Any]) -> None:
        self.estimator = copy.copy(estimator)
        self.estimator.cv = None  # a generator of folds could not be sent to another process
        vars(self.estimator).pop("feature_names_in_", None)  # the rows are no longer a data frame
        if isinstance(getattr(estimator, "threshold", None), str):
            self.estimator.threshold = 0.5  # it is tuned only once alpha is chosen
        self.scorer = scorer
        self.y = y
        self.metadata = metadata

    def __call__(self, task: Task, training: Task, held_out: Columns) -> Callable[[Path], Vector]:
        X = task.design.copy_of_rows(held_out)
        score = self._scorer(task, training, held_out)
        model = copy.copy(self.estimator)
        model._held_out_offset = None if task.rows.offset is None else task.rows.offset[held_out]

        def score_of(path: Path, k: int) -> float:
            model._adopt(path[k], task)
            if callable(model.scoring):  # no named scorer needs it
                model._estimate_baseline(training)
            try:
                with np.errstate(over="ignore"):
                    return score(model, X)
            except ValueError:
                if not _overflows(model, X):
                    raise
                return -np.inf  # as under the default score, this rules the alpha out

        return lambda path: np.array([[score_of(path, k)] for k in range(len(path))])

    def _scorer(self, task: Task, training: Task, held_out: Columns) -> Callable[..., float]:
        """The function of a model and the held-out X. It gives NaN if the score is undefined."""
        scorer = self.scorer
        metric = getattr(scorer, "_score_func", None)  # set by scikit-learn's `make_scorer`
        classes = 0 if task.classes is None else len(task.classes)
        if classes > 2 and metric is roc_auc_score and "multi_class" not in scorer._kwargs:
            raise ValueError(
                f'scoring="roc_auc" needs two classes, but y has {classes}: '
                'use "roc_auc_ovr" or "roc_auc_ovo"'
            )
        y = _safe_indexing(self.y, held_out)
        metadata = self._metadata_of(held_out, task.design.shape[0], metric)
        if task.many_targets:
            return partial(_score_targets, scorer, metric, y, learnt_targets(training), metadata)
        lacks_a_class = classes and len(np.unique(task.rows.y[held_out])) < classes
        if lacks_a_class and metric and scorer._response_method != "predict":
            scorer = copy.copy(scorer)
            scorer._score_func = _with_absent_classes(metric, task.classes)
        return lambda model, X: float(scorer(model, X, y, **metadata))

    def _metadata_of(self, held_out: Columns, rows: int, metric: Any) -> dict[str, Any]:
        metadata = {
            name: _safe_indexing(values, held_out) if np.shape(values)[:1] == (rows,) else values
            for name, values in self.metadata.items()
        }
        if (given := metadata.pop("sample_weight", None)) is not None:
            weights = checked_row_weights(given, len(held_out))
            if _takes_weights(self.scorer, metric):
                metadata["sample_weight"] = weights
            elif np.ptp(weights):
                warn("scoring takes no sample_weight, so held-out rows count equally", UserWarning)
        return metadata


def _overflows(model: Any, X: Any) -> bool:
    """Whether a far-out row has a prediction that metrics refuse: infinite, or a mean of zero."""
    if is_classifier(model):
        return False
    with np.errstate(over="ignore"):
        means = collected(model.predict(X))
        vanishes = family_of(model.loss).positive_only and not means.all()
        return bool(vanishes or not np.isfinite(means**2).all())


def _score_targets(
    scorer: Any,
    metric: Any,
    y: Any,
    learnt: NDArray[np.bool_],
    metadata: dict[str, Any],
    model: Any,
    X: Any,
) -> float:
    """A scorer's score of many targets. y stays sparse only beside sparse predictions."""
    labels = is_classifier(model)
    y = y.astype(int) if labels else y
    methods = np.atleast_1d(scorer._response_method).tolist() if metric else ["predict"]
    if sp.issparse(y) and labels and methods == ["predict"] and y.shape[1] > 1:
        y = y.tocsr()
    elif sp.issparse(y):
        y = y.toarray()
        model._label_table = "dense"  # this is the fold's own copy
    if methods == ["predict"]:
        return float(scorer(_predicting_here(model), X, y, **metadata))
    # The scorer itself would take two labels for two classes, and drop a column.
    method = next(getattr(model, name) for name in methods if hasattr(model, name))
    values = np.asarray(collected(method(X)))
    if metric in (log_loss, brier_score_loss):  # these would take a row's labels for its classes
        values = np.where(learnt, values, y).ravel()  # as under the default score
        metadata = {name: np.repeat(each, y.shape[1]) for name, each in metadata.items()}
        y = y.ravel()
        metric = partial(log_loss, labels=[0, 1]) if metric is log_loss else metric
    by_label = scorer._kwargs.get("average", "macro") in ("macro", "weighted")
    if metric in (roc_auc_score, average_precision_score) and by_label:
        ranked = y.any(axis=0) & ~y.all(axis=0)  # the labels for which the metric is defined
        if not ranked.any():
            return np.nan
        y = y[:, ranked]
        values = values[:, ranked]
    return float(scorer._sign * metric(y, values, **scorer._kwargs, **metadata))


def _predicting_here(model: Any) -> Any:
    """A copy whose predictions are never lazy: metrics cannot collect sparse blocks."""
    predict = model.predict
    model = copy.copy(model)
    model.predict = wraps(predict)(lambda X: collected(predict(X)))
    return model


def _takes_weights(scorer: Any, metric: Any) -> bool:
    if metric is roc_auc_score and scorer._kwargs.get("multi_class") == "ovo":
        return False  # it has the parameter, and refuses it
    parameters = inspect.signature(metric or scorer).parameters.values()
    return any(one.name == "sample_weight" or one.kind is one.VAR_KEYWORD for one in parameters)


def _with_absent_classes(metric: Any, classes: Any) -> Any:
    """A metric of probabilities or decision values that does not need every class to be in y."""
    takes_labels = "labels" in inspect.signature(metric).parameters

    @wraps(metric)
    def score(y: Any, values: Any, **options: Any) -> Any:
        if metric in (roc_auc_score, average_precision_score):
            indicators = y[:, None] == classes
            seen = indicators.any(axis=0)
            if seen.sum() < 2:
                return np.nan
            if options.get("multi_class") != "ovo":  # average over the classes that are here
                return metric(indicators[:, seen].astype(int), values[:, seen], **options)
        return metric(y, values, **({"labels": classes} if takes_labels else {}) | options)

    return score
