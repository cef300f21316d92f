"""A problem, stated so that any package can be given it and none marks its own work."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import huber, logsumexp, xlogy
from sklearn.metrics import mean_tweedie_deviance

import spl1
from spl1.losses import Huber, Tweedie

LOSSES = {  # of tables of rows by outputs
    "squared": lambda Y, Z: (Y - Z) ** 2 / 2,
    "logistic": lambda Y, Z: np.logaddexp(0, np.where(Y > 0, -Z, Z)),
    "poisson": lambda Y, Z: np.exp(Z) - Y * Z + xlogy(Y, Y) - Y,
    "multinomial": lambda Y, Z: logsumexp(Z, axis=1) - (Y * Z).sum(axis=1),
    "squared_hinge": lambda Y, Z: np.maximum(1 - np.where(Y > 0, Z, -Z), 0) ** 2,
}


def mean_loss(loss, Y, Z, weights=None):
    if weights is not None:
        return np.average(LOSSES[loss](Y, Z)[:, 0], weights=weights)
    if isinstance(loss, Huber):
        return huber(loss.delta, Y - Z).mean()
    if isinstance(loss, Tweedie):
        return mean_tweedie_deviance(Y, np.exp(Z), power=loss.power) / 2
    if loss == "cox":
        order = np.argsort(-Y[:, 0])
        times, events, z = *Y[order].T, Z[order, 0]
        at_risk = np.logaddexp.accumulate(z)[np.searchsorted(-times, -times, "right") - 1]
        return np.mean(events * (at_risk - z))
    return LOSSES[loss](Y, Z).sum() / len(Y)


@dataclass(frozen=True)
class Task:
    """Minimise mean loss + alpha * penalty for each alpha. The intercept is not penalised."""

    X: np.ndarray | sp.sparray | sp.spmatrix
    y: np.ndarray  # or a table of targets; labels are -1 and +1 in a vector, 0 and 1 in a table
    loss: str | Huber | Tweedie
    alphas: np.ndarray  # one for a single fit; decreasing for a path
    alpha_max: float
    fit_intercept: bool = True
    l1_ratio: float = 1.0
    groups: np.ndarray | None = None  # of the columns, rising from 0; a group spans all outputs
    offset: np.ndarray | None = None
    group_l1: float = 0.0
    bounds: tuple[int, None] | None = None  # (0, None), if any
    sample_weight: np.ndarray | None = None

    @classmethod
    def at_ratio(cls, X, y, loss, ratio, steps=1, fit_intercept=True, **model):
        """One fit at ratio * alpha_max, or a geometric path of `steps` fits down to there."""
        top = spl1.alpha_max(X, y, loss=loss, fit_intercept=fit_intercept, **model)
        alphas = top * np.geomspace(1, ratio, steps + 1)[1:]
        return cls(X, y, loss, alphas, top, fit_intercept, **model)

    @property
    def targets(self):
        """y as a table of rows by outputs, which are its classes or its columns."""
        if self.loss == "multinomial":
            return 1.0 * (self.y[:, None] == np.unique(self.y))
        return self.y.reshape(len(self.y), -1)

    def on_rows(self, rows):
        by_row = {name: getattr(self, name) for name in ("X", "y", "offset", "sample_weight")}
        return replace(self, **{name: a[rows] for name, a in by_row.items() if a is not None})

    def miniature(self):
        """The task on 200 rows that span y but for its extremes, 300 columns and large alphas."""
        order = np.argsort(self.y if self.y.ndim == 1 else self.y[:, 0])
        task = self.on_rows(order[np.linspace(0, len(order) - 1, 202)[1:-1].astype(int)])
        columns = np.sort(np.argsort(np.ravel(abs(task.X).sum(axis=0)))[-300:])
        if task.groups is not None:
            task = replace(task, groups=np.unique(task.groups[columns], return_inverse=True)[1])
        alphas = self.alpha_max * np.array([0.3, 0.2])[: len(self.alphas)]
        return replace(task, X=task.X[:, columns], alphas=alphas)

    def objectives(self, coefs, intercepts):
        """The objective at each alpha. `coefs` has a row for each, with the outputs end to end."""
        if len(intercepts) != len(self.alphas):  # the path stopped early
            return np.full(len(self.alphas), np.inf)
        Y = self.targets
        width = self.X.shape[1]
        coefs = sp.csr_array(coefs)
        used = np.unique(coefs.indices % width)
        X = self.X[:, used]
        coefs = coefs[:, (width * np.arange(coefs.shape[1] // width)[:, None] + used).ravel()]
        outputs = np.size(intercepts[0])
        offset = 0 if self.offset is None else self.offset[:, None]
        values = []
        for k, alpha in enumerate(self.alphas):
            W = coefs[[k]].toarray().astype(float).reshape(outputs, len(used))
            Z = X @ W.T + intercepts[k] + offset
            loss = mean_loss(self.loss, Y, Z, self.sample_weight)
            values.append(loss + alpha * self._penalty(W, used))
        return np.array(values)

    def _penalty(self, W, columns):
        squares = (W**2).sum(axis=0)
        l1 = abs(W).sum()
        if self.groups is not None:
            norms = np.sqrt(np.bincount(self.groups[columns], squares))
            l1 = (1 - self.group_l1) * norms.sum() + self.group_l1 * l1
        return self.l1_ratio * l1 + (1 - self.l1_ratio) / 2 * squares.sum()
