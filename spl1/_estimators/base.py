"""What every estimator shares: it makes a task of its settings, and is a view of the model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from spl1._estimators.conventions import check_form_of_y, checked_matrix
from spl1._fit import Controls, Workers, fit_at
from spl1._matrix.wide import as_dense, as_sparse
from spl1._model import Model
from spl1._results import Fit, Record
from spl1._runtime.context import fit_context
from spl1._runtime.typing import Vector
from spl1._select.parallel import workers_for_classes
from spl1._task import ObjectiveOptions, Task, checked_task
from spl1._validation import arguments as check
from spl1._validation import frames
from spl1.solvers._base import Solver

DEFAULT_RATIO = 0.01  # of alpha_max. No fixed alpha suits both tf-idf and raw counts.

Result = TypeVar("Result")


# As dataclasses, the estimators get the plain `__init__` that scikit-learn asks for. They hold
# their model as plain attributes, which users may assign, so their pickles name no private class.
@dataclass(kw_only=True, repr=False, eq=False)
class LinearEstimator(BaseEstimator, ABC):
    solver: str | Solver = "auto"
    penalty_weights: ArrayLike | None = None
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-4
    max_iter: int | None = None
    max_time: float | None = None
    warm_start: bool = False
    random_state: int | np.random.Generator | None = 0
    callback: Callable[[Record], Any] | None = None
    verbose: bool = False

    # Annotations would make these parameters.
    _column_names = cast("tuple[str, ...] | None", None)
    # That of the held-out rows, in the copy that a scorer gets. Scorers have no way to pass one.
    _held_out_offset = cast("Vector | None", None)

    # `SelectFromModel` keeps the nonzeros if it reads this, and otherwise those above the mean.
    penalty = "l1"

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR array with a row for each output, and return the estimator."""
        check_is_fitted(self, "coef_")
        self.coef_: Any = as_sparse(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an ndarray, and return the estimator."""
        check_is_fitted(self, "coef_")
        coef = as_dense(self.coef_)
        self.coef_ = coef if np.ndim(self.intercept_) else coef.reshape(-1)
        return self

    @property
    @abstractmethod
    def _model(self) -> Model:
        """The one that the fitted attributes describe now."""

    def _adopt(self, fit: Fit, task: Task | None = None) -> None:
        """Set the fitted attributes, from a fit of this task or from one of `solve`."""
        self.coef_ = fit.coef
        self.intercept_: Any = fit.intercept
        self.alpha_: Any = fit.alpha
        self.objective_ = float(fit.objective)
        self.dual_gap_ = float(fit.gap)
        self.converged_ = fit.converged
        self.n_iter_ = fit.n_iter
        self.n_features_in_ = fit.coef.shape[-1]

    def _estimate_baseline(self, task: Task) -> None:
        """Add what the adopted model needs from the task's rows. Only Cox's needs anything."""

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """A copy to fit. The estimator takes on all of its attributes, or after an error none."""
        draft = copy.copy(self)
        with fit_context():
            yield draft
        self.__dict__ = draft.__dict__

    def _task(self, X: Any, y: Any, options: dict[str, Any], **kind: Any) -> Task:
        """The task of the settings and these further `options`. It notes the columns of X."""
        objective = ObjectiveOptions(**self._settings(ObjectiveOptions) | options)

        def convert(X: Any) -> Any:
            X = checked_matrix(self, X, reset=True)
            check_form_of_y(self, y)  # scikit-learn expects the errors in this order
            return X

        task = checked_task(X, y, objective, convert=convert, **kind)
        self._column_names = frames.as_names(task.design.labels)
        return task

    def _controls(self) -> Controls:
        return Controls(**self._settings(Controls))

    def _settings(self, kind: type) -> dict[str, Any]:
        names = (field.name for field in fields(kind))
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def _workers(self, task: Task) -> Workers:
        """`n_jobs` and joblib's configuration apply to the classes of X in this process."""
        if task.classes is None or not task.design.local:
            return Workers()
        return workers_for_classes(getattr(self, "n_jobs", None), self._controls())

    def _warm_coef(self, task: Task) -> Any:
        """`coef_`, if a warm start is wanted and it has the task's columns and outputs."""
        if not (check.checked_flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return None
        model = self._model
        names = frames.as_names(task.design.labels)
        renamed = not (model.column_names is None or names in (None, tuple(model.column_names)))
        if renamed or model.coef.shape[-1] != task.design.shape[1]:
            return None
        if task.many_targets:
            alike = model.many_targets and model.coef.shape[0] == np.shape(task.rows.y)[1]
        elif task.classes is not None and model.classes is not None:
            alike = not model.many_targets and task.classes.tolist() == model.classes.tolist()
        else:
            alike = np.size(model.intercept) == 1
        return self.coef_ if alike else None

    def _model_of(self, many_targets: bool, **attributes: Any) -> Model:
        coef = self.coef_
        if coef.shape[:-1] == (1,) and not many_targets:
            coef = coef.reshape(coef.shape[-1])
        return Model(
            coef=coef,
            intercept=self.intercept_,
            many_targets=many_targets,
            column_names=getattr(self, "feature_names_in_", self._column_names),
            **attributes,
        )

    def _apply(self, method: Callable[..., Result], X: Any, offset: Any, *more: Any) -> Result:
        """Call a method of the model, after scikit-learn's checks."""
        if not hasattr(self, "coef_"):
            check_is_fitted(self, "coef_")
        model = self._model
        converted = checked_matrix(self, X, reset=False)
        model.check_frame(X, offset)
        own = self._held_out_offset
        if offset is None and own is not None and converted.shape[0] == len(own):
            offset = own
        return method(model, converted, offset, *more)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@dataclass(repr=False, eq=False)
class OneAlpha(LinearEstimator):
    alpha: float | ArrayLike | None = None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, an earlier model stays whole.

        Parameters
        ----------
        X : sparse matrix, array or DataFrame of shape (rows, columns)
            The training data. It may also be a `LinearOperator` or a Dask array.
        y : array-like of shape (rows,), or array or sparse matrix of shape (rows, targets)
            The targets or labels.
        sample_weight : array-like of shape (rows,), optional
            Non-negative weights of the rows.
        offset : array-like of shape (rows,), or with a column for each class or target, optional
            A known term of the linear predictor, such as the logarithm of an exposure.

        Returns
        -------
        self
        """
        with self._draft() as draft:
            task = draft._task(X, y, {"sample_weight": sample_weight, "offset": offset})
            relative = self.alpha is None
            model = fit_at(
                task,
                DEFAULT_RATIO if relative else task.checked_alpha(self.alpha),
                self._controls(),
                relative=relative,
                init=self._warm_coef(task),
                workers=self._workers(task),
            )
            draft._adopt(model, task)
            draft._estimate_baseline(task)
        return self
