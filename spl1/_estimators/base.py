"""What every estimator shares: it makes a task of its settings, and is a view of the model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from spl1._encoders import Encoding
from spl1._estimators.conventions import check_form_of_y, checked_matrix
from spl1._fit import Controls, Workers, alpha_max_of_each, fit_at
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
# their model as plain attributes, which users may assign, and which keep pickles simple.
@dataclass(kw_only=True, repr=False, eq=False)
class LinearEstimator(BaseEstimator, ABC):
    solver: str | Solver = "auto"
    penalty_weights: ArrayLike | str | None = None
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    fit_intercept: bool = True
    standardize: bool = False
    alpha_per_target: bool = False
    tol: float = 1e-4
    max_iter: int | None = None
    max_time: float | None = None
    warm_start: bool = False
    random_state: int | np.random.Generator | None = 0
    callback: Callable[[Record], Any] | None = None
    verbose: bool = False

    # Annotations would make these parameters.
    _column_names = cast("tuple[str, ...] | None", None)
    _encoding = cast("Encoding | None", None)
    # That of the held-out rows, in the copy that a scorer gets. Scorers have no way to pass one.
    _held_out_offset = cast("Vector | None", None)

    # `SelectFromModel` keeps the nonzeros if it reads this, and otherwise those above the mean.
    penalty = "l1"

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
        check_is_fitted(self, "coef_")
        return self._model.named_coef(target, feature_names)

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
        self._adopt_names(fit._encoding, fit._target_names)

    def _adopt_names(self, encoding: Encoding | None, targets: Sequence[str] | None) -> None:
        self._encoding = encoding
        if encoding is not None:
            self.feature_names_in_ = np.array(encoding.columns, object)
            self.n_features_in_ = len(self.feature_names_in_)
        if targets is not None:
            self.target_names_ = np.array(targets, object)

    def _estimate_baseline(self, task: Task) -> None:
        """Add what the adopted model needs from the task's rows. Only Cox's needs anything."""

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """A copy to fit. The estimator takes on all of its attributes, or after an error none."""
        draft = copy.copy(self)
        for name in ("target_names_", "threshold_", "path_"):  # not every fit has these
            draft.__dict__.pop(name, None)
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

    def _has_alpha_for_each(self, task: Task) -> bool:
        if not (
            check.checked_flag("alpha_per_target", self.alpha_per_target) and task.many_targets
        ):
            return False
        if getattr(self, "scoring", None) is not None or task.penalty.labels is not None:
            raise ValueError("alpha_per_target needs the default scoring, and no groups of columns")
        return True

    def _warm_coef(self, task: Task) -> Any:
        """`coef_`, if a warm start is wanted and it has the task's columns and outputs."""
        if not (check.checked_flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return None
        model = self._model
        if model.encoding != task.design.encoding:
            return None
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
            target_names=getattr(self, "target_names_", None),
            encoding=self._encoding,
            **attributes,
        )

    def _apply(self, method: Callable[..., Result], X: Any, offset: Any, *more: Any) -> Result:
        """Call a method of the model, after scikit-learn's checks."""
        if not hasattr(self, "coef_"):
            check_is_fitted(self, "coef_")
        model = self._model
        if model.encoding is not None:
            return method(model, X, offset, *more)
        converted = checked_matrix(self, X, reset=False)
        if converted is not X:  # the model will not see the frame's labels
            frames.check_row_order(X, offset=offset)
            if not hasattr(self, "feature_names_in_"):  # or scikit-learn has compared them
                frames.check_column_names(X, model.column_names)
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
            The training data. It may also be a `LinearOperator` or a Dask array. A frame with
            strings or categories goes through the default `spl1.Encoder`.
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
            alpha, relative = self._alpha_for(task)
            model = fit_at(
                task,
                alpha,
                self._controls(),
                relative=relative,
                init=self._warm_coef(task),
                workers=self._workers(task),
            )
            draft._adopt(model, task)
            draft._estimate_baseline(task)
        return self

    def _alpha_for(self, task: Task) -> tuple[float | Vector, bool]:
        """The alpha, and whether it is in units of `alpha_max`."""
        if self.alpha is not None:
            return task.checked_alpha(self.alpha), False
        if not self._has_alpha_for_each(task):
            return DEFAULT_RATIO, True
        tops = alpha_max_of_each(task)
        return DEFAULT_RATIO * np.where(tops > 0, tops, tops.max()), False  # constants take any
