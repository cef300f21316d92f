"""From the checked fields of a file to its model."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._encoders import Encoding
from spl1._matrix.wide import as_dense
from spl1._model_file.schema import ATTRIBUTES, CLASSIFIERS, Document, family_in, fits_of
from spl1._results import Fit, Path


def build(document: Document) -> Any:
    kind = document["model"]
    encoding = Encoding.from_plain(document["encoding"]) if "encoding" in document else None
    if encoding is not None and encoding.width != document["width"]:
        raise ValueError("its encoding must give as many columns as its width")
    fits = fits_of(document)
    outputs = len(fits[0]["rows"])
    is_vector = outputs == 1 and kind not in CLASSIFIERS and not document["many_targets"]
    found = [_summary(fit, is_vector) for fit in fits]
    table = _table([row for fit in fits for row in fit["rows"]], document["width"])
    sparse = document["sparse_coef"]
    shared = _shared(document, encoding)
    if kind == "Path":
        models = {name: [each[name] for each in found] for name in found[0]}
        coefs = sp.csr_array(table.reshape(len(fits), outputs * document["width"]))
        shape = (document["width"],) if is_vector else (outputs, document["width"])
        return Path(models, shared, coefs, shape, sparse)
    coef = table if sparse else as_dense(table)[0 if is_vector else slice(None)]
    fit = Fit(coef=coef, **found[0], **shared)
    if kind == "Fit":
        return fit
    if "pipeline" not in document:
        return _estimator(document, fit, encoding)
    assert encoding is not None
    return _pipeline(document["pipeline"], encoding, _estimator(document, fit, None))


def _table(rows: list[Document], width: int) -> sp.csr_array:
    values = np.concatenate([np.array(row["values"], float) for row in rows])
    columns = np.concatenate([np.array(row["columns"], np.int64) for row in rows])
    pointers = np.cumsum([0, *(len(row["columns"]) for row in rows)])
    return sp.csr_array((values, columns, pointers), (len(rows), width))


def _summary(fit: Document, is_vector: bool) -> Document:
    """The attributes of a `Fit` that vary along a path, but for `coef`."""
    names = "alpha", "objective", "gap", "explained", "converged", "n_iter"
    found = {name: math.nan if fit.get(name) is None else fit[name] for name in names}
    if isinstance(fit["alpha"], list):
        found["alpha"] = np.array(fit["alpha"], float)
    intercept = np.array([row["intercept"] for row in fit["rows"]], float)
    return found | {"intercept": float(intercept[0]) if is_vector else intercept, "history": []}


def _shared(document: Document, encoding: Encoding | None) -> Document:
    """Its other attributes."""
    family = family_in(document)
    columns = document["feature_names"] if encoding is None else encoding.columns
    targets = document.get("target_names")
    return {
        "loss": family and family.argument,
        "classes": _labels(document["classes"]),
        "_column_names": columns and tuple(columns),
        "_target_names": targets and tuple(targets),
        "_encoding": encoding,
    }


def _labels(labels: list[Any] | None) -> NDArray[Any] | None:
    if labels is None:
        return None
    # As fixed-width text, one long label would lengthen them all. NumPy rounds huge integers.
    plain = not isinstance(labels[0], str) and np.array(labels).tolist() == labels
    return np.array(labels, None if plain else object)


def _estimator(document: Document, fit: Fit, encoding: Encoding | None) -> Any:
    from spl1 import _estimators

    estimator = _with_settings(getattr(_estimators, document["model"])(), document["settings"])
    estimator.loss = fit.loss
    names = document["feature_names"]
    fitted = {attribute: getattr(fit, name) for name, attribute in ATTRIBUTES.items()} | {
        "n_features_in_": document["width"],
        "classes_": fit.classes,
        "l1_ratio_": document["l1_ratio"],
        "gamma_": document.get("gamma", 1.0) if hasattr(estimator, "relax") else None,
        "feature_names_in_": None if names is None else np.array(names, object),
        "_baseline": _baseline(document["baseline"]) if "baseline" in document else None,
    }
    if document["model"] in CLASSIFIERS:
        threshold = document.get("threshold", 0.5)
        tuned = isinstance(estimator.threshold, str)
        fitted["threshold_" if tuned else "threshold"] = (
            np.array(threshold) if isinstance(threshold, list) else threshold
        )
        fitted["min_labels"] = document.get("min_labels", 0)
        if document["many_targets"]:
            fitted["classes_"] = np.arange(len(document["rows"]))
            fitted["_label_table"] = "sparse" if document["sparse_labels"] else "dense"
    vars(estimator).update({name: value for name, value in fitted.items() if value is not None})
    estimator._adopt_names(encoding, fit._target_names)
    estimator._model  # noqa: B018 (it checks the threshold and min_labels)
    return estimator


def _baseline(fields: Document) -> Document:
    return {
        "times": np.array(fields["times"], float),
        "log_hazards": np.array(fields["log_hazards"], float),
        "cuts": np.array(fields["cuts"], np.int64),
        "labels": _labels(fields["labels"]),
    }


def _pipeline(fields: Document, encoding: Encoding, estimator: Any) -> Any:
    from sklearn.pipeline import Pipeline

    from spl1._encoders.transformer import Encoder

    encoder = _with_settings(Encoder(text=fields["text"] or None), fields["settings"])
    encoder._encoding = encoding
    return Pipeline(list(zip(fields["steps"], (encoder, estimator), strict=True)))


def _with_settings(estimator: Any, settings: Document) -> Any:
    known = estimator.get_params().keys() & settings.keys()
    return estimator.set_params(**{name: settings[name] for name in known})
