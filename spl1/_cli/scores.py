"""How well a model's predictions match a file's labels, in words."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.metrics import f1_score, r2_score

from spl1._lazy import collected, rowwise
from spl1._model import Model

RANKS = (1, 3, 5)  # at which the Extreme Classification repository reports precision


def of_one_target(model: Model, y: NDArray[Any], predictions: NDArray[Any]) -> str:
    return (squared_error if model.classes is None else accuracy)(y, predictions)


def of_labels(model: Model, X: Any, Y: sp.csr_array, predicted: sp.csr_array) -> list[str]:
    k = min(max(RANKS), model.coef.shape[0])
    best = collected(rowwise(lambda rows: model.top(rows, None, k)[0], X))
    return [precision(Y, best), f1(Y, predicted)]


def accuracy(y: NDArray[Any], predictions: NDArray[Any]) -> str:
    right = np.count_nonzero(y == predictions)
    return f"accuracy {right / len(y):.2%} ({right:,} of {len(y):,})"


def squared_error(y: NDArray[Any], predictions: NDArray[Any]) -> str:
    error = np.mean((y - predictions) ** 2)
    explained = f", R^2 {r2_score(y, predictions):.4f}" if np.ptp(y) and np.isfinite(error) else ""
    return f"mean squared error {error:.6g}{explained}"


def precision(Y: sp.csr_array, best: NDArray[Any]) -> str:
    """The share of each row's k best labels that it has, in the mean over all rows."""
    true = Y.tocoo()
    hits = (best[true.row] == true.col[:, None]).sum(axis=0).cumsum()
    shares = [f"at {k} {hits[k - 1] / (k * len(best)):.2%}" for k in RANKS if k <= len(hits)]
    return "precision " + ", ".join(shares)


def f1(Y: sp.csr_array, predicted: sp.csr_array) -> str:
    """F1 = 2 hits / (true + predicted): of all labels together, and the mean of each one's.

    That mean is over the labels that occur or are predicted. Y may have some that the model lacks.
    """
    labels = np.union1d(Y.indices, predicted.indices)
    # Only those labels are kept. With one column more, even a single label counts as a table.
    shape = Y.shape[0], len(labels) + 1
    true, found = (
        sp.csr_array((each.data, labels.searchsorted(each.indices), each.indptr), shape, dtype=int)
        for each in (Y, predicted)
    )
    kept = np.arange(len(labels))
    micro, macro = (f1_score(true, found, labels=kept, average=kind) for kind in ("micro", "macro"))
    return f"micro F1 {micro:.2%}, macro F1 {macro:.2%}"
