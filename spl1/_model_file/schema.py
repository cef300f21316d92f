"""The fields of a model file, and the check that they describe a model which predicts soundly."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spl1._families import NAMED, PARAMETRISED, Family, built_in
from spl1._validation.limits import MOST_COEFFICIENTS

Document = dict[str, Any]
Fields = dict[str, tuple[type, ...]]

VERSION = 3
RESULTS = ("Fit", "Path")
REGRESSORS = ("Lasso", "ElasticNet", "GroupLasso", "LassoCV", "ElasticNetCV")
MULTI_TASK = ("MultiTaskLasso", "MultiTaskElasticNet", "MultiTaskLassoCV", "MultiTaskElasticNetCV")
CLASSIFIERS = ("SparseLogisticRegression", "SparseLogisticRegressionCV")
ESTIMATORS = REGRESSORS + MULTI_TASK + CLASSIFIERS

NULL = type(None)
FIELDS: Fields = {
    "model": (str,),
    "loss": (str, NULL),
    "settings": (dict,),
    "width": (int,),
    "base": (int, NULL),
    "classes": (list, NULL),
    "feature_names": (list, NULL),
    "l1_ratio": (float, int, NULL),
}
# A path has these in each of its "fits", and any other model beside the rest.
FIT_FIELDS: Fields = {
    "alpha": (float, int, list),
    "objective": (float, int, NULL),
    "gap": (float, int, NULL),
    "converged": (bool,),
    "n_iter": (int,),
    "rows": (list,),
}
ROW_FIELDS: Fields = {"intercept": (float, int), "columns": (list,), "values": (list,)}
BASELINE_FIELDS: Fields = {
    "times": (list,),
    "log_hazards": (list,),
    "cuts": (list,),
    "labels": (list, NULL),
}
# What the later formats add. A model is written in the first that can hold it.
FLAGS = ("many_targets", "sparse_coef", "sparse_labels")
PARTS = ("encoding", "pipeline", "threshold", "min_labels", "baseline", "fits")
FIRST_LOSSES = ("squared", "logistic", "probit", "poisson", "multinomial", None)
SECOND_LOSSES = (*FIRST_LOSSES, "squared_hinge", "huber", "tweedie", "cox")
# An estimator's attribute for each of a `Fit`'s.
ATTRIBUTES = {
    "coef": "coef_",
    "intercept": "intercept_",
    "alpha": "alpha_",
    "objective": "objective_",
    "gap": "dual_gap_",
    "converged": "converged_",
    "n_iter": "n_iter_",
}


def version_for(document: Document) -> int:
    if document["loss"] not in SECOND_LOSSES or any(name in document for name in PARTS):
        return 3
    return 2 if any(map(document.get, FLAGS)) or document["loss"] not in FIRST_LOSSES else 1


def upgraded(document: Any, version: int) -> Any:
    """A document of any format as one of the present. Fields that its format lacks are ignored."""
    if version == VERSION or not isinstance(document, dict):
        return document
    document = {name: value for name, value in document.items() if name not in PARTS}
    return document | dict.fromkeys(FLAGS if version == 1 else (), False)


def fits_of(document: Document) -> list[Document]:
    return document["fits"] if document["model"] == "Path" else [document]


def family_in(document: Document) -> Family | None:
    """None for a result of `minimize`. The loss itself checks its parameter."""
    name = document["loss"]
    return None if name is None else built_in(name, document.get("loss_parameter"))


def is_scalar(value: Any) -> bool:
    return type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value))


def check(document: Any) -> None:
    """Refuse, before anything is allocated, whatever would not predict soundly.

    The encoding and the thresholds are checked by what is built of them.
    """
    _check_types(document, FIELDS | dict.fromkeys(FLAGS, (bool,)))
    kind = document["model"]
    if kind not in RESULTS + ESTIMATORS:
        raise ValueError(f"the kind of model, {kind[:40]!r}, is unknown")
    if document["base"] not in (0, 1, None):
        raise ValueError("its base must be 0 or 1")
    _check_settings(document["settings"])
    if document["classes"] is not None:
        _check_labels(document["classes"], "labels", 2)
    if document.get("gamma") is not None:
        _numbers([document["gamma"]], "summaries", float)
    if kind == "Path":
        _check_types(document, {"fits": (list,)})
    for fit in fits_of(document):
        _check_fit(document, fit)
    if len(heights := {len(fit["rows"]) for fit in fits_of(document)}) != 1:
        raise ValueError("a path must have a model, and the same classes or targets in each")
    (rows,) = heights
    if not _has_its_rows(document, rows):
        raise ValueError("its kind, loss, classes and rows of coefficients do not agree")
    _check_names(document["feature_names"], document["width"], "feature", "column")
    _check_names(document.get("target_names"), rows, "target", "target")
    if "pipeline" in document:
        _check_pipeline(document)
    if "baseline" in document:
        _check_baseline(document["baseline"])


def _check_types(document: Any, fields: Fields) -> None:
    for name, types in fields.items():
        if not isinstance(document, dict) or type(document.get(name, ...)) not in types:
            raise ValueError(f"its {name!r} is missing or of the wrong type")


def _check_settings(settings: Document) -> None:
    if not all(map(is_scalar, settings.values())):
        raise ValueError("its settings must be numbers or strings")


def _check_names(names: Any, count: int, kind: str, what: str) -> None:
    if names is not None and (
        type(names) is not list or len(names) != count or set(map(type, names)) != {str}
    ):
        raise ValueError(f"its {kind} names must be one string for each {what}")


def _check_labels(labels: list[Any], name: str, least: int) -> None:
    if not all(map(is_scalar, labels)) or len({type(label) is str for label in labels}) != 1:
        raise ValueError(f"its {name} must be all numbers, all booleans or all strings")
    if len(labels) < least or labels != sorted(set(labels)):
        raise ValueError(f"its {name} must be {least} or more, sorted and distinct")


def _check_fit(document: Document, fit: Any) -> None:
    _check_types(fit, FIT_FIELDS)
    width = document["width"]
    rows = fit["rows"]
    size = width * (min(len(rows), 1) if document["sparse_coef"] else len(rows))
    if not 0 < size <= MOST_COEFFICIENTS:
        raise ValueError(
            f"it has {len(rows):,} x {width:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}"
        )
    alphas = fit["alpha"]
    if not isinstance(alphas, list):
        alphas = [alphas]
    elif not document["many_targets"] or len(alphas) != len(rows) or document["model"] == "Path":
        raise ValueError("its alpha must be one number, or one for each of many targets")
    summaries = [fit.get(name) for name in ("objective", "gap", "explained")]
    _numbers([*alphas, *(each for each in summaries if each is not None)], "summaries", float)
    for row in rows:
        _check_row(row, width)


def _has_its_rows(document: Document, rows: int) -> bool:
    """Whether there is such a model, and it has this many rows of coefficients."""
    kind = document["model"]
    many = document["many_targets"]
    classes = len(document["classes"] or ())
    if document["loss"] not in (None, *NAMED, *PARAMETRISED):
        return False
    if kind in RESULTS and document["sparse_coef"] and not many:
        return False
    if (family := family_in(document)) is None:
        return kind in RESULTS and not many and not classes and rows == 1
    if many and not family.takes_many_targets:
        return False
    if kind in CLASSIFIERS:
        binary = family.labelled and not family.output_per_class
        return binary and (not classes if many else rows == (1 if classes == 2 else classes))
    if kind not in RESULTS:
        one_target = rows == 1 and kind not in MULTI_TASK
        return not family.labelled and not classes and (many or one_target)
    if family.output_per_class or (family.labelled and classes > 2):
        return rows == classes and not many
    return classes == (2 if family.labelled else 0) and (many or rows == 1)


def _check_row(row: Any, width: int) -> None:
    _check_types(row, ROW_FIELDS)
    columns = _numbers(row["columns"], "columns", int)
    if len(columns) + 1 != len(_numbers([*row["values"], row["intercept"]], "values", float)):
        raise ValueError("its columns and values differ in length")
    if (columns < 0).any() or (columns >= width).any() or (np.diff(columns) <= 0).any():
        raise ValueError("its columns must increase, from 0 to below its width")


def _check_pipeline(document: Document) -> None:
    _check_types(document["pipeline"], {"steps": (list,), "settings": (dict,), "text": (list,)})
    _check_names(document["pipeline"]["steps"], 2, "step", "of two steps")
    _check_settings(document["pipeline"]["settings"])
    if document["model"] not in ESTIMATORS or "encoding" not in document:
        raise ValueError("its pipeline must have an encoding and an estimator")


def _check_baseline(baseline: Any) -> None:
    _check_types(baseline, BASELINE_FIELDS)
    times = _numbers(baseline["times"], "event times", float)
    hazards = _numbers(baseline["log_hazards"], "hazards", float)
    cuts = _numbers(baseline["cuts"], "cuts", int)
    if (labels := baseline["labels"]) is not None:
        _check_labels(labels, "strata", 1)
    if not (
        len(cuts) == len(labels or [None]) + 1
        and cuts[0] == 0
        and cuts[-1] == len(times) == len(hazards)
        and (np.diff(cuts) >= 0).all()
        and np.isin(1 + np.flatnonzero(np.diff(times) <= 0), cuts).all()
    ):
        raise ValueError("its baseline must have a hazard for each of a stratum's rising times")


def _numbers(items: list[Any], name: str, kind: type) -> NDArray[Any]:
    if set(map(type, items)) <= {int, kind}:
        array: NDArray[Any] = np.array(items, kind)
        if np.isfinite(array).all():
            return array
    raise ValueError(f"its {name} must be finite numbers of type {kind.__name__}")
