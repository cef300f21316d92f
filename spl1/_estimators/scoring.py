"""Score a model on held-out rows, which may lack some classes."""

import copy
import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import is_classifier
from sklearn.metrics import (
    average_precision_score,
    brier_score_loss,
    get_scorer,
    log_loss,
    roc_auc_score,
)

from spl1._estimators.base import LinearEstimator
from spl1._estimators.data import Data
from spl1._families import family_of
from spl1._prediction import collected
from spl1._runtime.warnings import warn
from spl1._validation.arguments import checked_choice


def scorable_rows(data: Data, held_out: Any, present: Any) -> Any:
    """The numbers of the held-out rows that have weight, and a class that is `present` in training.

    No alpha predicts a class that was never seen, and the vast loss of its rows would swamp the
    standard error. If one class is present, every alpha gives the same model and no row is kept.
    """
    rows = np.sort(np.arange(data.y.shape[0])[held_out])
    if data.sample_weight is not None:
        rows = rows[data.sample_weight[rows] > 0]
    return rows if present is None else rows[present[data.y[rows]] & (present.sum() > 1)]


def scorer_for(scoring: Any, loss: Any) -> Any:
    if not (family_of(loss).scorer_names and isinstance(scoring, str)):
        return get_scorer(scoring)
    checked_choice("for the Cox loss, scoring", scoring, ["concordance"])
    return _concordance


def _concordance(model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    return model.score(X, y, sample_weight)


def fold_scorer(scorer: Any, rows: Data) -> Callable[[LinearEstimator], float]:
    """The function that scores a model on these rows. It gives NaN if the score is undefined."""
    metric = getattr(scorer, "_score_func", None)  # set by scikit-learn's `make_scorer`
    classes = 0 if rows.classes is None else len(rows.classes)
    if classes > 2 and metric is roc_auc_score and "multi_class" not in scorer._kwargs:
        raise ValueError(
            f'scoring="roc_auc" needs two classes, but y has {classes}: '
            'use "roc_auc_ovr" or "roc_auc_ovo"'
        )
    weights = {}
    if rows.sample_weight is not None:
        if _takes_weights(scorer, metric):
            weights["sample_weight"] = rows.sample_weight
        elif np.ptp(rows.sample_weight):
            warn("scoring takes no sample_weight, so held-out rows count equally", UserWarning)
    if rows.many_targets:
        return partial(_score_targets, scorer, metric, rows, weights)
    lacks_a_class = rows.classes is not None and not rows.class_totals(None).all()
    if lacks_a_class and metric and scorer._response_method != "predict":
        scorer = copy.copy(scorer)
        scorer._score_func = _with_absent_classes(metric, rows.classes)
    return lambda model: float(scorer(model, rows.X, rows.labels, **weights))


def _score_targets(
    scorer: Any, metric: Any, rows: Data, weights: dict[str, Any], model: Any
) -> float:
    """A scorer's score of many targets. y stays sparse only beside sparse predictions."""
    labels = is_classifier(model)
    y = rows.y.astype(int) if labels else rows.y
    methods = np.atleast_1d(scorer._response_method).tolist() if metric else ["predict"]
    if sp.issparse(y) and labels and methods == ["predict"] and y.shape[1] > 1:
        y = y.tocsr()
    elif sp.issparse(y):
        y = y.toarray()
        model._label_table = "dense"  # this is the fold's own copy
    if methods == ["predict"]:
        return float(scorer(_predicting_here(model), rows.X, y, **weights))
    # The scorer itself would take two labels for two classes, and drop a column.
    method = next(getattr(model, name) for name in methods if hasattr(model, name))
    values = np.asarray(collected(method(rows.X)))
    if metric in (log_loss, brier_score_loss):  # these would take a row's labels for its classes
        y = y.ravel()
        weights = {name: each.repeat(values.shape[1]) for name, each in weights.items()}
        values = values.ravel()
        metric = partial(log_loss, labels=[0, 1]) if metric is log_loss else metric
    by_label = scorer._kwargs.get("average", "macro") in ("macro", "weighted")
    if metric in (roc_auc_score, average_precision_score) and by_label:
        ranked = y.any(axis=0) & ~y.all(axis=0)  # the labels for which the metric is defined
        if not ranked.any():
            return np.nan
        y = y[:, ranked]
        values = values[:, ranked]
    return float(scorer._sign * metric(y, values, **scorer._kwargs, **weights))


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
