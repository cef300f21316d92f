"""Regression of many targets that all use the same columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spl1._estimators.base import OneAlpha
from spl1._estimators.cross_validation import CrossValidated
from spl1._estimators.regressors import Regressor
from spl1._results import Fit
from spl1._task import Task


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTask(Regressor):
    groups: ArrayLike | None = None
    group_norm: str = "l2"
    group_l1: float = 0.0

    def _task(self, X: Any, y: Any, options: dict[str, Any], **kind: Any) -> Task:
        return super()._task(X, y, options, multi_task=True, **kind)

    def _adopt(self, fit: Fit, task: Task | None = None) -> None:
        super()._adopt(fit, task)
        if self.coef_.ndim == 1:  # y was one dense column
            self.coef_ = self.coef_[None]
            self.intercept_ = np.array([self.intercept_])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskLasso(MultiTask, OneAlpha):
    """Regression of many targets that keeps or drops each column for all of them.

    Minimises ``|Y - X W' - b|^2 / (2 * rows) + alpha * sum_j |W[:, j]|_2``, as scikit-learn's
    estimator of this name does. y must have the shape (rows, targets).

    Parameters
    ----------
    groups : array-like of shape (columns,), optional
        Keep or drop these groups of columns, in place of single columns.
    group_norm, group_l1
        As for `GroupLasso`.

    Attributes
    ----------
    coef_ : ndarray, or CSR array if y was sparse, of shape (targets, columns)
    intercept_ : ndarray of shape (targets,)

    See Also
    --------
    Lasso : The other parameters and attributes.
    """


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskElasticNet(MultiTask, OneAlpha):
    """`MultiTaskLasso` with a ridge penalty too, mixed as in `ElasticNet`.

    Parameters
    ----------
    l1_ratio : float
        From 0 (ridge, which needs a given `alpha`) to 1.

    See Also
    --------
    MultiTaskLasso : The other parameters, and the attributes.
    """

    l1_ratio: float = 0.5


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskLassoCV(MultiTask, CrossValidated):
    """`MultiTaskLasso`, with one alpha for all targets chosen by cross-validation.

    See Also
    --------
    LassoCV : The parameters and attributes of cross-validation.
    MultiTaskLasso : Those of the model.
    """


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskElasticNetCV(MultiTask, CrossValidated):
    """`MultiTaskElasticNet`, with alpha and perhaps `l1_ratio` chosen by cross-validation.

    See Also
    --------
    ElasticNetCV : The parameters and attributes of cross-validation.
    MultiTaskLasso : Those of the model.
    """

    l1_ratio: ArrayLike = 0.5
