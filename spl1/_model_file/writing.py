"""From a model to the fields of its file."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._matrix.wide import as_sparse
from spl1._model import Model
from spl1._model_file.schema import ATTRIBUTES, ESTIMATORS, Document, is_scalar
from spl1._results import Fit, Path

UNSAVED = ("loss", "n_jobs", "verbose")  # one has its own field, and two are not the model's


def describe(saved: Any) -> Document:
    if isinstance(saved, Path):
        return _of_path(saved)
    if isinstance(saved, Fit):
        return _of_result(saved) | _of_fit(saved, saved._model)
    if hasattr(saved, "steps"):
        return _of_pipeline(saved)
    return _of_estimator(saved, _fitted(saved)._model)


def _of_result(fit: Fit) -> Document:
    if fit.loss is None and fit.coef.ndim > 1:
        raise ValueError("a result of minimize can be saved only if x0 is a vector")
    return _of_model("Fit", fit._model, fit.classes, sp.issparse(fit.coef))


def _of_path(path: Path) -> Document:
    if not len(path):
        raise ValueError("this path has no model to save")
    fits = [_of_fit(fit, fit._model) for fit in path]
    return _of_result(path[0]) | {"model": "Path", "fits": fits}


def _of_estimator(estimator: Any, model: Model) -> Document:
    classes = None if model.many_targets else model.classes
    document = _of_model(type(estimator).__name__, model, classes, sp.issparse(estimator.coef_))
    if not hasattr(estimator, "feature_names_in_"):
        document["feature_names"] = None
    document |= {
        "settings": _settings(estimator),
        "l1_ratio": _plain(getattr(estimator, "l1_ratio_", None)),
        "sparse_labels": model.sparse_labels,
    }
    if getattr(estimator, "gamma_", 1) < 1:
        document["gamma"] = estimator.gamma_
    return document | _of_fit(estimator, model)


def _of_pipeline(pipeline: Any) -> Document:
    """Only the encoder's columns that have a coefficient are kept."""
    from spl1._encoders.transformer import Encoder

    names, steps = zip(*pipeline.steps, strict=True)
    if len(steps) != 2 or type(steps[0]) is not Encoder:
        raise TypeError("save takes a pipeline only of spl1.Encoder and one of spl1's estimators")
    encoder, estimator = steps
    model = _fitted(estimator)._model
    width = model.coef.shape[-1]
    if not hasattr(encoder, "_encoding") or encoder._encoding.width != width:
        raise ValueError("the pipeline's estimator was not fitted on the columns of its encoder")
    coef = as_sparse(model.coef.reshape(-1, width))
    used = np.unique(coef.indices) if coef.nnz else [0]  # a matrix needs a column
    model = replace(model, coef=coef[:, used], encoding=encoder._encoding.pruned(used))
    text = [] if encoder.text is None else list(map(str, np.ravel(encoder.text)))
    own = {"steps": list(names), "settings": _settings(encoder), "text": text}
    return _of_estimator(estimator, model) | {"pipeline": own}


def _fitted(estimator: Any) -> Any:
    kind = type(estimator).__name__
    if type(estimator).__module__ != "spl1" or kind not in ESTIMATORS:
        raise TypeError(f"save takes a Fit, a Path or one of spl1's estimators first, not a {kind}")
    if not hasattr(estimator, "coef_"):
        raise ValueError(f"this {kind} is not fitted yet")
    return estimator


def _of_model(kind: str, model: Model, classes: Any, sparse: bool) -> Document:
    """The fields that the models of a path would share."""
    family = model.family
    if family and family.name is None:
        raise ValueError(
            "a model with your own Loss object cannot be saved: the file holds no code"
        )
    if family and kind in ESTIMATORS:
        family = family.for_two_classes()
    has_names = model.column_names is not None and model.encoding is None
    baseline = model.baseline and model.baseline._asdict()
    optional = {
        "loss_parameter": family and family.parameter,
        "target_names": _listed(model.target_names),
        "encoding": model.encoding and model.encoding.to_plain(),
        "threshold": np.asarray(model.threshold).tolist(),
        "min_labels": model.min_labels or None,
        "baseline": baseline and {name: _listed(values) for name, values in baseline.items()},
    }
    return {
        "many_targets": model.many_targets,
        "sparse_coef": sparse,
        "sparse_labels": False,
        "model": kind,
        "loss": family and family.name,
        "settings": {},
        "width": model.coef.shape[-1],
        "classes": _listed(classes),
        "feature_names": _listed(model.column_names) if has_names else None,
        "l1_ratio": None,
    } | {name: value for name, value in optional.items() if value is not None}


def _of_fit(owner: Any, model: Model) -> Document:
    """The fields of one model. `owner` is a `Fit` or an estimator."""
    found = {
        name: getattr(owner, name if isinstance(owner, Fit) else attribute)
        for name, attribute in ATTRIBUTES.items()
    }
    table = as_sparse(model.coef.reshape(-1, model.coef.shape[-1]))
    coef = table.tocoo().tocsr()  # a copy, with sorted indices
    intercepts = np.ravel(model.intercept).tolist()
    explained = _finite(getattr(owner, "explained", math.nan))
    return ({} if explained is None else {"explained": explained}) | {
        "alpha": np.asarray(found["alpha"], float).tolist(),
        "objective": _finite(found["objective"]),
        "gap": _finite(found["gap"]),
        "converged": bool(found["converged"]),
        "n_iter": int(found["n_iter"]),
        "rows": [
            {
                "intercept": intercept,
                "columns": coef.indices[start:stop].tolist(),
                "values": coef.data[start:stop].tolist(),
            }
            for intercept, (start, stop) in zip(intercepts, pairwise(coef.indptr), strict=True)
        ],
    }


def _settings(estimator: Any) -> Document:
    settings = {name: _plain(value) for name, value in estimator.get_params(deep=False).items()}
    return {k: value for k, value in settings.items() if is_scalar(value) and k not in UNSAVED}


def _listed(values: Any) -> list[Any] | None:
    return None if values is None else list(map(_plain, values))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value
