"""What `solve` and `path` return."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from typing import Any, overload

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.loss_base import Loss
from spl1._encoders import Encoding
from spl1._families import family_of
from spl1._lazy import collected
from spl1._matrix.wide import zeros
from spl1._model import Model
from spl1._problem.smooth import Iterate
from spl1._runtime.typing import Vector
from spl1._validation.arguments import checked_number

PRINTED_MODELS = 11


@dataclass(frozen=True)
class Record:
    """The state of a fit after one outer iteration.

    Attributes
    ----------
    iteration : int
        Zero for the starting point.
    seconds : float
        The time since the call began.
    alpha, objective : float
        The strength of the penalty, and the mean loss plus the penalty.
    gap : float
        The duality gap. NaN if there is none, or if it was not computed at this iteration.
    nonzeros : int
        The number of nonzero coefficients.
    counts : mapping
        Statistics of the solver, such as its Hessian-vector products so far, and the shortcuts that
        it took. Their names may change.
    coef, intercept : ndarray, float or None
        The iterate, in the units of X. With many targets, it has the rows of one batch. Only a
        record that is given to a callback has it: a history, a copy and a pickle hold None.
    """

    # The iterate is no field, so that a record compares, prints and converts as plain numbers.
    __slots__ = ("__dict__", "__weakref__", "_iterate")

    iteration: int
    seconds: float
    alpha: float
    objective: float
    gap: float
    nonzeros: int
    counts: Mapping[str, float]

    @property
    def coef(self) -> Vector | None:
        if not hasattr(self, "_iterate"):
            return None
        shape, iterate = self._iterate
        coef = zeros(shape)
        coef.flat[iterate.support] = iterate.values
        return coef

    @property
    def intercept(self) -> Any:
        return self._iterate[1].intercept if hasattr(self, "_iterate") else None

    def _showing(self, shape: tuple[int, ...], iterate: Iterate) -> "Record":
        shown = copy(self)
        object.__setattr__(shown, "_iterate", (shape, iterate))
        return shown

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """One fitted model, as `solve` returns it.

    Attributes
    ----------
    coef : ndarray of shape (columns,), or with a row for each class or target
        In the units of X. Zeros are exact. It is a CSR array if y was sparse.
    intercept : float, or ndarray with an entry for each class or target
        Zero if none was fitted.
    objective : float
        The mean loss plus the penalty. With many targets, it and `gap` are sums over them.
    gap : float
        The duality gap, an upper bound on ``objective - optimum``. NaN if the problem has none.
    explained : float
        One minus the loss over that of the model with no coefficients: R squared for the squared
        loss, and glmnet's ``dev.ratio`` for any. NaN for a result of `minimize`.
    converged : bool
        Whether the fit reached `tol`.
    n_iter : int
        The number of outer iterations.
    history : list of Record
        One for the starting point and one for each iteration.
    alpha : float, or ndarray of shape (targets,)
        The strength of the penalty.
    loss : str or Loss
        The loss that was fitted. None for a result of `minimize`.
    classes : ndarray or None
        The sorted labels, for a classification loss. With two, the second is the positive one.
        For multi-label data, 0 and 1.
    """

    coef: Any = field(repr=False)
    intercept: Any
    objective: float
    gap: float
    converged: bool
    n_iter: int
    history: list[Record] = field(repr=False)
    alpha: Any
    loss: str | Loss | None
    classes: NDArray[Any] | None = field(repr=False)
    # Pickles that lack the next fields get the defaults from the class.
    explained: float = math.nan
    _column_names: tuple[str, ...] | None = field(default=None, repr=False)  # of a data frame
    _target_names: tuple[str, ...] | None = field(default=None, repr=False)
    _encoding: Encoding | None = field(default=None, repr=False)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """Return ``X @ coef.T + intercept + offset``.

        Parameters
        ----------
        X : sparse matrix, array or DataFrame of shape (rows, columns)
            After a fit on a DataFrame, a DataFrame must have the same columns in the same order.
            If it had strings or categories, X must be a frame, in any order.
        offset : array-like, optional
            A known term of the linear predictor, as in `solve`.

        Returns
        -------
        ndarray of shape (rows,), or with a column for each class or target
        """
        return self._model.decision_function(X, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """Return the mean of y: for a binary loss, the probability of the positive label.

        For the Cox loss it is the relative hazard, exp(z). For the squared hinge, which gives no
        probabilities, it is z itself.

        Parameters
        ----------
        X, offset
            As for `decision_function`.

        Returns
        -------
        ndarray of shape (rows,), or with a column for each class or target
        """
        return self._model.mean(X, offset)

    def predict_top(
        self, X: Any, k: int, offset: ArrayLike | None = None
    ) -> tuple[NDArray[Any], Vector]:
        """Return each row's k most probable classes or labels, and their probabilities.

        It works through blocks of rows, and never builds an array of all rows by all labels.

        Parameters
        ----------
        X, offset
            As for `predict`.
        k : int
            How many to return for each row.

        Returns
        -------
        labels, scores : ndarray of shape (rows, k)
            The best come first. With many labels, each is the number of its column in y. The
            scores are what `predict` gives for them.
        """
        if self.classes is None or self.coef.ndim == 1:
            raise ValueError("predict_top needs a fit of the multinomial loss, or of many labels")
        return self._model.top(X, offset, k)

    def named_coef(
        self, target: Any = None, *, feature_names: ArrayLike | None = None
    ) -> dict[Any, float]:
        """Return the nonzero coefficients by name, the largest in size first.

        Parameters
        ----------
        target : optional
            A class, or the name or number of one of many targets. Needed if there are several.
        feature_names : array-like of shape (columns,), optional
            Such as an encoder's ``get_feature_names_out()``. By default, those of the columns and
            levels of the data frame that was X, or else the columns' numbers.

        Returns
        -------
        dict
        """
        return self._model.named_coef(target, feature_names)

    @property
    def _model(self) -> Model:
        family = None if self.loss is None else family_of(self.loss)
        if family is not None and self.classes is not None and len(self.classes) > 2:
            family = family.for_many_classes(against_rest=True)  # as on a classifier's `path_`
        many_targets = self.coef.ndim == 2 and family is not None and not family.output_per_class
        many_labels = many_targets and self.classes is not None
        return Model(
            coef=self.coef,
            intercept=self.intercept,
            family=family,
            classes=np.arange(self.coef.shape[0]) if many_labels else self.classes,
            many_targets=many_targets,
            sparse_labels=many_labels and sp.issparse(self.coef),
            column_names=self._column_names,
            target_names=self._target_names,
            encoding=self._encoding,
        )


class Path(Sequence[Fit]):
    """A regularisation path, as `path` returns it.

    It is a sequence of models for decreasing alphas, and ``path[k]`` is the k-th, as a `Fit`. A
    slice is a list of them. It prints as a table.

    Attributes
    ----------
    alphas, intercepts, objectives, gaps, explained, converged, n_iter : ndarray
        The attributes of `Fit`, with one entry for each model.
    coefs : scipy.sparse.csr_array
        One row for each model. A model's classes or targets follow one another in its row.
    """

    def __init__(
        self,
        models: Mapping[str, Sequence[Any]],
        shared: Mapping[str, Any],
        coefs: sp.csr_array,
        shape: tuple[int, ...],
        sparse: bool = False,
    ) -> None:
        """The fits' attributes but `coef`: a sequence of each that varies, and those `shared`."""
        self._models = models
        self._shared = shared
        self._shape = shape
        self._sparse = sparse  # whether each fit's `coef` is
        self.coefs = coefs
        self.alphas = np.array(models["alpha"])
        self.intercepts = np.array(models["intercept"])
        self.objectives = np.array(models["objective"])
        self.gaps = np.array(models["gap"])
        self.explained = np.array(models["explained"])
        self.converged = np.array(models["converged"])
        self.n_iter = np.array(models["n_iter"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold a `Fit` for each model, and lack some attributes."""
        if fits := state.pop("_fits", None):
            names = [one.name for one in fields(Fit) if one.name != "coef"]
            models = {name: [getattr(fit, name) for fit in fits] for name in names}
            explained = np.array(models["explained"])
            vars(self).update(_models=models, _shared={}, _sparse=False, explained=explained)
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.alphas)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no model {index} in a path of {len(self)}")
        k = range(len(self))[index]
        own = {name: values[k] for name, values in self._models.items()}
        own["intercept"] = copy(own["intercept"])
        return Fit(
            coef=self._sparse_coef(k) if self._sparse else self._coef(k), **own, **self._shared
        )

    def at(self, alpha: float) -> Fit:
        """Return the model whose alpha is nearest to this one. Nothing is interpolated.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Fit
        """
        if not len(self):
            raise ValueError("the path has no model")
        return self[int(np.abs(self.alphas - checked_number("alpha", alpha)).argmin())]

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """Return each model's `Fit.predict`, with the alphas as the last axis.

        Parameters
        ----------
        X, offset
            As for `Fit.decision_function`.

        Returns
        -------
        ndarray of shape (rows, alphas), or (rows, classes or targets, alphas)
        """
        X = self.at(0)._model.matrix(X, offset)  # a frame is encoded only once
        means = [collected(replace(fit, _encoding=None).predict(X, offset)) for fit in self]
        return np.stack(means, axis=-1)

    def _coef(self, k: int) -> Vector:
        entries = slice(*self.coefs.indptr[k : k + 2])
        coef = zeros(self._shape)
        coef.flat[self.coefs.indices[entries]] = self.coefs.data[entries]
        return coef

    def _sparse_coef(self, index: int) -> sp.csr_array:
        """One model's coefficients, with a row for each output."""
        k = range(len(self))[index]
        return self._by_output(range(k, k + 1))

    def _by_output(self, models: range) -> sp.csr_array:
        """The coefficients of a run of models, with a row for each output of each."""
        cuts = self.coefs.indptr[models.start : models.stop + 1]
        entries = slice(cuts[0], cuts[-1])
        width = self._shape[-1]
        outputs = self.coefs.shape[1] // width
        rows, columns = np.divmod(self.coefs.indices[entries].astype(np.int64), width)
        rows += outputs * np.arange(len(models)).repeat(np.diff(cuts))
        pointers = rows.searchsorted(np.arange(len(models) * outputs + 1))
        arrays = self.coefs.data[entries].copy(), columns, pointers
        return sp.csr_array(arrays, (len(models) * outputs, width))

    def __repr__(self) -> str:
        """A table of evenly spaced models, from the first to the last."""
        lines = [f"Path of {len(self)} model{'s' * (len(self) != 1)}"]
        lines.append(f"{'':>5} {'alpha':>10} {'nonzeros':>9} {'explained':>10} {'gap':>8}")
        nonzeros = np.diff(self.coefs.indptr)
        for k in np.linspace(0, len(self) - 1, min(len(self), PRINTED_MODELS)).round().astype(int):
            alpha, gap = self.alphas[k], self.gaps[k]
            explained = round(self.explained[k], 4) + 0.0  # rounding may leave minus zero
            lines.append(f"{k:5} {alpha:10.4g} {nonzeros[k]:9} {explained:10.4f} {gap:8.1e}")
        return "\n".join(lines)
