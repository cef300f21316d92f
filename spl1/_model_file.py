"""`save` and `load`. docs/files.md defines the format, which every later release must read."""

import json
import math
import os
import re
import zlib
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._families import NAMED, PARAMETRISED, Family, built_in, family_of
from spl1._io.atomic import write_atomically
from spl1._io.svmlight import check_columns
from spl1._matrix.wide import as_dense, as_sparse
from spl1._results import Fit
from spl1._validation.limits import MOST_COEFFICIENTS

VERSION = 2
REGRESSORS = ("Lasso", "ElasticNet", "GroupLasso", "LassoCV", "ElasticNetCV")
MULTI_TASK = ("MultiTaskLasso", "MultiTaskElasticNet", "MultiTaskLassoCV", "MultiTaskElasticNetCV")
CLASSIFIERS = ("SparseLogisticRegression", "SparseLogisticRegressionCV")
ESTIMATORS = REGRESSORS + MULTI_TASK + CLASSIFIERS

NULL = type(None)
FIELDS: dict[str, tuple[type, ...]] = {
    "model": (str,),
    "loss": (str, NULL),
    "settings": (dict,),
    "width": (int,),
    "base": (int, NULL),
    "classes": (list, NULL),
    "feature_names": (list, NULL),
    "alpha": (float, int, list),
    "l1_ratio": (float, int, NULL),
    "objective": (float, int, NULL),
    "gap": (float, int, NULL),
    "converged": (bool,),
    "n_iter": (int,),
    "rows": (list,),
}
# The fields that format 2 adds. A model is written in format 1 if all are false and it has one of
# that format's losses.
FLAGS = ("many_targets", "sparse_coef", "sparse_labels")
FIRST_LOSSES = ("squared", "logistic", "probit", "poisson", "multinomial", None)
OPTIONAL_NUMBERS = ("explained", "gamma")
ROW_FIELDS: dict[str, tuple[type, ...]] = {
    "intercept": (float, int),
    "columns": (list,),
    "values": (list,),
}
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

Document = dict[str, Any]


def save(model: Any, path: str | os.PathLike[str], *, base: int | None = None) -> None:
    """Write a model to a small text file, which every later release of spl1 will read.

    The file holds no pickle. If saving fails or is interrupted, an earlier file stays whole.

    Parameters
    ----------
    model : Fit, or a fitted estimator of spl1's
        Its loss must be a built-in one, and its labels numbers, booleans or strings.
    path : str or path-like
    base : {0, 1}, optional
        The index of the first column in the LIBSVM file that it was trained on.
    """
    check_columns(base, None)
    document = _describe(model) | {"base": None if base is None else int(base)}
    try:
        _check(document)  # write nothing that `load` would refuse
    except ValueError as error:
        raise ValueError(f"this model cannot be saved: {error}") from None
    version = 2 if any(map(document.get, FLAGS)) or document["loss"] not in FIRST_LOSSES else 1
    names = [*(FLAGS if version == 2 else ()), *FIELDS]
    names += [name for name in ("loss_parameter", *OPTIONAL_NUMBERS) if document[name] is not None]
    body = json.dumps({name: document[name] for name in names}, allow_nan=False).encode()
    write_atomically(path, b"spl1 model %d\n%s\ncrc32 %08x\n" % (version, body, zlib.crc32(body)))


def load(path: str | os.PathLike[str], *, return_base: bool = False) -> Any:
    """Read a model that `save` wrote. Nothing in the file is ever run.

    Parameters
    ----------
    path : str or path-like
    return_base : bool
        Also return the base that was saved.

    Returns
    -------
    model : Fit or estimator
        Of the class that was saved, with the same predictions. A `Fit` comes without its history.
        An estimator comes without cross-validation's scores, and with defaults for settings that
        are not plain numbers or strings.
    base : int or None
        Only with `return_base`.

    Raises
    ------
    ValueError
        If the file is not a model file, or is truncated, damaged, or from a newer release.
    """
    name = os.fsdecode(path)
    with open(name, "rb") as file:
        try:
            document = _read(file)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    model = _build(document)
    return (model, document["base"]) if return_base else model


def _describe(model: Any) -> Document:
    kind = type(model).__name__
    if isinstance(model, Fit):
        found = {name: getattr(model, name) for name in ATTRIBUTES}
        kind = "Fit"
        classes = model.classes
        settings = {}
        names = model._column_names
    elif type(model).__module__ == "spl1" and kind in ESTIMATORS:
        if not hasattr(model, "coef_"):
            raise ValueError(f"this {kind} is not fitted yet")
        found = {name: getattr(model, attribute) for name, attribute in ATTRIBUTES.items()}
        classes = None if model._model.many_targets else getattr(model, "classes_", None)
        settings = model.get_params(deep=False)
        names = getattr(model, "feature_names_in_", None)
    else:
        raise TypeError(f"save takes a Fit or one of spl1's estimators first, not a {kind}")
    family = None if model.loss is None else family_of(model.loss)
    if family and family.name is None:
        raise ValueError(
            "a model with your own Loss object cannot be saved: the file holds no code"
        )
    if model.loss is None and found["coef"].ndim > 1:
        raise ValueError("a result of minimize can be saved only if x0 is a vector")
    coef = as_sparse(found["coef"]).tocoo().tocsr()  # a copy, with sorted indices
    intercepts = np.ravel(found["intercept"]).tolist()
    left_out = ("loss", "n_jobs", "verbose")  # one has its own field; two are not the model's
    settings = {name: _plain(value) for name, value in settings.items() if name not in left_out}
    return {
        "model": kind,
        "loss": family and family.name,
        "loss_parameter": family and family.parameter,
        "explained": _finite(getattr(model, "explained", math.nan)),
        "gamma": model.gamma_ if getattr(model, "gamma_", 1) < 1 else None,
        "settings": {name: value for name, value in settings.items() if _is_scalar(value)},
        "width": coef.shape[1],
        "classes": None if classes is None else list(map(_plain, classes)),
        "feature_names": None if names is None else list(map(str, names)),
        "alpha": np.asarray(found["alpha"], float).tolist(),
        "l1_ratio": _plain(getattr(model, "l1_ratio_", None)),
        "objective": _finite(found["objective"]),
        "gap": _finite(found["gap"]),
        "converged": bool(found["converged"]),
        "n_iter": int(found["n_iter"]),
        "many_targets": model._model.many_targets,
        "sparse_coef": sp.issparse(found["coef"]),
        "sparse_labels": getattr(model, "_label_table", None) == "sparse",
        "rows": [
            {
                "intercept": intercept,
                "columns": coef.indices[start:stop].tolist(),
                "values": coef.data[start:stop].tolist(),
            }
            for intercept, (start, stop) in zip(intercepts, pairwise(coef.indptr), strict=True)
        ],
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value


def _is_scalar(value: Any) -> bool:
    return type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value))


def _read(file: BinaryIO) -> Document:
    heading = re.fullmatch(rb"spl1 model ([1-9]\d*)\r?\n", file.readline(32))
    if not heading:
        raise ValueError("this is not an spl1 model file")
    if (version := int(heading[1])) > VERSION:
        raise ValueError(
            f"the file has format {version}, and this release reads up to {VERSION}: upgrade spl1"
        )
    body = file.readline().rstrip(b"\r\n")
    checksum = re.fullmatch(rb"crc32 ([0-9a-f]{8})\s*", file.read(64))
    if not checksum:
        raise ValueError("the file is truncated or damaged: it does not end with its checksum")
    if int(checksum[1], 16) != zlib.crc32(body):
        raise ValueError("the file is damaged: its checksum does not match")
    try:
        document = json.loads(body)
        if version == 1 and isinstance(document, dict):
            document |= dict.fromkeys(FLAGS, False)
        _check(document)
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"the file does not hold a valid model: {error}") from None
    return document


def _check(document: Any) -> None:
    """Refuse, before anything is allocated, whatever would not predict soundly."""
    _check_types(document, FIELDS | dict.fromkeys(FLAGS, (bool,)))
    kind, width, rows = (document[name] for name in ("model", "width", "rows"))
    classes = document["classes"]
    names = document["feature_names"]
    if kind not in ("Fit", *ESTIMATORS):
        raise ValueError(f"the kind of model, {kind[:40]!r}, is unknown")
    size = width * (min(len(rows), 1) if document["sparse_coef"] else len(rows))
    if not 0 < size <= MOST_COEFFICIENTS:
        raise ValueError(
            f"it has {len(rows):,} x {width:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}"
        )
    if document["base"] not in (0, 1, None):
        raise ValueError("its base must be 0 or 1")
    if not all(map(_is_scalar, document["settings"].values())):
        raise ValueError("its settings must be numbers or strings")
    if names is not None and (len(names) != width or set(map(type, names)) != {str}):
        raise ValueError("its feature names must be one string for each column")
    if classes is not None:
        _check_classes(classes)
    optional = [document.get(name) for name in OPTIONAL_NUMBERS]
    _numbers([number for number in optional if number is not None], "summaries", float)
    if not _has_its_rows(document):
        raise ValueError("its kind, loss, classes and rows of coefficients do not agree")
    alphas = document["alpha"]
    if not isinstance(alphas, list):
        alphas = [alphas]
    elif not document["many_targets"] or len(alphas) != len(rows):
        raise ValueError("its alpha must be one number, or one for each of many targets")
    _numbers([*alphas, document["objective"] or 0, document["gap"] or 0], "summaries", float)
    for row in rows:
        _check_row(row, width)


def _check_types(document: Any, fields: dict[str, tuple[type, ...]]) -> None:
    for name, types in fields.items():
        if not isinstance(document, dict) or type(document.get(name, ...)) not in types:
            raise ValueError(f"its {name!r} is missing or of the wrong type")


def _check_classes(classes: list[Any]) -> None:
    if not all(map(_is_scalar, classes)) or len({type(label) is str for label in classes}) != 1:
        raise ValueError("its labels must be all numbers, all booleans or all strings")
    if len(classes) < 2 or classes != sorted(set(classes)):
        raise ValueError("its labels must be two or more, sorted and distinct")


def _family_of(document: Document) -> Family | None:
    """None for a result of `minimize`. The loss itself checks its parameter."""
    name = document["loss"]
    return None if name is None else built_in(name, document.get("loss_parameter"))


def _loss_of(document: Document) -> Any:
    """The `loss` argument."""
    family = _family_of(document)
    return family and family.argument


def _has_its_rows(document: Document) -> bool:
    """Whether there is such a model, and it has this many rows of coefficients."""
    kind = document["model"]
    many = document["many_targets"]
    rows = len(document["rows"])
    classes = len(document["classes"] or ())
    if document["loss"] not in (None, *NAMED, *PARAMETRISED):
        return False
    if kind == "Fit" and document["sparse_coef"] and not many:
        return False
    if (family := _family_of(document)) is None:
        return kind == "Fit" and not many and not classes and rows == 1
    if many and not family.takes_many_targets:
        return False
    if kind in CLASSIFIERS:
        binary = family.labelled and not family.output_per_class
        return binary and (not classes if many else rows == (1 if classes == 2 else classes))
    if kind != "Fit":
        one_target = rows == 1 and kind not in MULTI_TASK
        return not family.labelled and not classes and (many or one_target)
    if family.output_per_class:
        return rows == classes
    return classes == (2 if family.labelled else 0) and (many or rows == 1)


def _check_row(row: Any, width: int) -> None:
    _check_types(row, ROW_FIELDS)
    columns = _numbers(row["columns"], "columns", int)
    if len(columns) + 1 != len(_numbers([*row["values"], row["intercept"]], "values", float)):
        raise ValueError("its columns and values differ in length")
    if (columns < 0).any() or (columns >= width).any() or (np.diff(columns) <= 0).any():
        raise ValueError("its columns must increase, from 0 to below its width")


def _numbers(items: list[Any], name: str, kind: type) -> NDArray[Any]:
    if set(map(type, items)) <= {int, kind}:
        array: NDArray[Any] = np.array(items, kind)
        if np.isfinite(array).all():
            return array
    raise ValueError(f"its {name} must be finite numbers of type {kind.__name__}")


def _build(document: Document) -> Any:
    kind, rows, classes = (document[name] for name in ("model", "rows", "classes"))
    values = np.concatenate([np.array(row["values"], float) for row in rows])
    columns = np.concatenate([np.array(row["columns"], np.int64) for row in rows])
    pointers = np.cumsum([0, *(len(row["columns"]) for row in rows)])
    coef = sp.csr_array((values, columns, pointers), (len(rows), document["width"]))
    coef = coef if document["sparse_coef"] else as_dense(coef)
    intercept = np.array([row["intercept"] for row in rows], float)
    found: Document = {name: document.get(name) for name in ATTRIBUTES}
    found = {name: math.nan if value is None else value for name, value in found.items()}
    if len(rows) == 1 and kind not in CLASSIFIERS and not document["many_targets"]:
        found.update(coef=coef if sp.issparse(coef) else coef[0], intercept=float(intercept[0]))
    else:
        found.update(coef=coef, intercept=intercept)
    if isinstance(found["alpha"], list):
        found["alpha"] = np.array(found["alpha"], float)
    if classes is not None:
        # As fixed-width text, one long label would lengthen them all. NumPy rounds huge integers.
        plain = not isinstance(classes[0], str) and np.array(classes).tolist() == classes
        classes = np.array(classes, None if plain else object)
    if kind == "Fit":
        names = document["feature_names"] and tuple(document["feature_names"])
        found["explained"] = (
            math.nan if document.get("explained") is None else document["explained"]
        )
        return Fit(
            **found, history=[], loss=_loss_of(document), classes=classes, _column_names=names
        )
    return _build_estimator(document, found, classes)


def _build_estimator(document: Document, found: Document, classes: Any) -> Any:
    from spl1 import _estimators

    estimator = getattr(_estimators, document["model"])()
    known = estimator.get_params().keys() & document["settings"].keys()
    settings = {name: document["settings"][name] for name in known} | {"loss": _loss_of(document)}
    names = document["feature_names"]
    fitted = {ATTRIBUTES[name]: value for name, value in found.items()} | {
        "n_features_in_": document["width"],
        "classes_": classes,
        "l1_ratio_": document["l1_ratio"],
        "gamma_": document.get("gamma", 1.0) if "relax" in estimator.get_params() else None,
        "feature_names_in_": None if names is None else np.array(names, object),
    }
    if document["many_targets"] and document["model"] in CLASSIFIERS:
        fitted["classes_"] = np.arange(len(document["rows"]))
        fitted["_label_table"] = "sparse" if document["sparse_labels"] else "dense"
    vars(estimator).update({name: value for name, value in fitted.items() if value is not None})
    return estimator.set_params(**settings)
