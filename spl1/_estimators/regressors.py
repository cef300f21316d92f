"""Estimators for numeric targets."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.metaestimators import available_if

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._datafits.cox import Cox
from spl1._datafits.loss_base import Loss
from spl1._estimators.base import LinearEstimator, OneAlpha
from spl1._estimators.cross_validation import CrossValidated
from spl1._families.registry import check_estimators_loss, family_of, known_family
from spl1._lazy import collected
from spl1._matrix.wide import as_sparse
from spl1._model import Model
from spl1._runtime.typing import Vector
from spl1._task import Task
from spl1._validation.frames import check_row_order, without_index


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(RegressorMixin, LinearEstimator):
    loss: str | Loss | Cox = "squared"

    # The fields of a `BaselineHazard`. An annotation would make it a parameter.
    _baseline = cast("dict[str, Any] | None", None)

    def predict(self, X: Any, *, offset: ArrayLike | None = None) -> Vector:
        """Return the predicted mean of y, or for the Cox loss the relative hazard.

        Parameters
        ----------
        X : sparse matrix, array or DataFrame of shape (rows, columns)
        offset : array-like of shape (rows,) or (rows, targets), optional

        Returns
        -------
        ndarray of shape (rows,), or (rows, targets)
        """
        return self._apply(Model.mean, X, offset)

    def _gives_survival(self) -> bool:
        return family_of(self.loss).gives_survival

    @available_if(_gives_survival)
    def decision_function(self, X: Any, *, offset: ArrayLike | None = None) -> Vector:
        """Return the logarithm of the relative hazard. Only for the Cox loss.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (rows,)
        """
        return self._apply(Model.decision_function, X, offset)

    @available_if(_gives_survival)
    def predict_survival(
        self,
        X: Any,
        times: ArrayLike,
        stratum: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Vector:
        """Return each row's chance of no event up to and including each time.

        Only for the Cox loss. The baseline hazard is Breslow's estimate from the training rows.

        Parameters
        ----------
        X, offset
            As for `predict`.
        times : array-like of shape (times,)
            In any order, and of the same kind as the times of y.
        stratum : label, or array-like of shape (rows,), optional
            Needed if y had strata.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        check_row_order(X, stratum=stratum)
        return self._apply(Model.survival, X, offset, times, stratum)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the coefficient of determination, R squared, of ``predict(X, offset=offset)``.

        With many targets it is their mean. For the Cox loss it is Harrell's concordance index.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        float
        """
        check_row_order(X, y, sample_weight=sample_weight, offset=offset)
        z = collected(self._apply(Model.decision_function, X, without_index(offset)))
        return family_of(self.loss).score(collected(y), z, sample_weight)

    @property
    def _model(self) -> Model:
        return self._model_of(
            np.ndim(self.intercept_) == 1,
            family=family_of(self.loss),
            baseline=None if self._baseline is None else BaselineHazard(**self._baseline),
        )

    def _estimate_baseline(self, task: Task) -> None:
        self._baseline = None
        if task.family.gives_survival:
            (z,) = task.design.products(as_sparse(self.coef_), np.arange(task.design.shape[0]))
            self._baseline = task.family.baseline_hazard(task.rows, z + self.intercept_)._asdict()

    def _task(self, X: Any, y: Any, options: dict[str, Any], **kind: Any) -> Task:
        check_estimators_loss(self.loss, labelled=False)
        return super()._task(X, y, options, **kind)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = known_family(self.loss)
        tags.target_tags.positive_only = family is not None and family.positive_only
        # Counts may have many targets too, but scikit-learn checks this tag with negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags


@dataclass(kw_only=True, repr=False, eq=False)
class Lasso(Regressor, OneAlpha):
    """Regression with an L1 penalty: ``mean((y - Xw - b)**2) / 2 + alpha * |w|_1``.

    Each column of a two-dimensional y is a target, and gets the fit that it would get alone.

    Parameters
    ----------
    alpha : float or array-like of shape (targets,), optional
        The strength of the penalty, on the scale of scikit-learn and glmnet. By default, a
        hundredth of `spl1.alpha_max`.
    loss : {"squared", "poisson", "binomial", "cox"} or an object from spl1.losses
        Such as `spl1.losses.Huber` or `spl1.losses.Cox`. For "binomial", y is a share from 0 to 1.
        For Cox's model, y has the columns (time, event), or comes from `spl1.survival`.
    alpha_per_target : bool
        Make each target's default alpha a hundredth of its own `alpha_max`.
    warm_start : bool
        Start from the coefficients of the last fit, if it had the same columns and targets.
    solver, penalty_weights, bounds, fit_intercept, standardize
        As for `spl1.solve`.
    tol, max_iter, max_time, random_state, callback, verbose
        As for `spl1.solve`.

    Attributes
    ----------
    coef_ : ndarray of shape (columns,) or (targets, columns)
        The coefficients, as CSR if y was sparse. `sparsify` and `densify` convert them. Each level
        of a frame's strings or categories has one, and `named_coef` gives them by name.
    intercept_ : float, or ndarray of shape (targets,)
        Zero if none was fitted. For the Cox loss it only keeps the hazards within range.
    alpha_ : float, or ndarray of shape (targets,)
        The alpha that was used.
    objective_, dual_gap_ : float
        The objective, and an upper bound on how far it is above the optimum. With many targets,
        they are sums.
    converged_ : bool
        Whether the fit reached `tol`.
    n_iter_, n_features_in_ : int
        The numbers of outer iterations, and of columns.
    feature_names_in_ : ndarray of shape (columns,)
        The names of X's columns, if they are strings.
    target_names_ : ndarray of shape (targets,)
        The names of y's columns, if it was a data frame.
    """


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNet(Regressor, OneAlpha):
    """Regression with the penalty ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)``.

    Parameters
    ----------
    l1_ratio : float
        From 0 (ridge, which needs a given `alpha`) to 1 (the Lasso).

    See Also
    --------
    Lasso : The other parameters, and the attributes.
    """

    l1_ratio: float = 0.5


@dataclass(kw_only=True, repr=False, eq=False)
class GroupLasso(Regressor, OneAlpha):
    """Regression that keeps or drops whole groups of columns.

    Parameters
    ----------
    groups : array-like of shape (columns,), optional
        A label for each column. A group spans all targets. By default, there are no groups.
    group_norm : {"l2", "linf"}
        The norm of a group's coefficients: Euclidean, or the largest magnitude.
    group_l1 : float
        Above 0, the sparse-group penalty of `spl1.solve`, which also drops single columns.
    penalty_weights : array-like, optional
        One for each group, in sorted label order. By default 1, whatever the group's size.
    l1_ratio : float
        Below 1, adds a ridge penalty as `ElasticNet` does.

    See Also
    --------
    Lasso : The other parameters, and the attributes.
    """

    groups: ArrayLike | None = None
    group_norm: str = "l2"
    group_l1: float = 0.0
    l1_ratio: float = 1.0


@dataclass(kw_only=True, repr=False, eq=False)
class LassoCV(Regressor, CrossValidated):
    """`Lasso`, with alpha chosen by cross-validation on warm-started paths.

    Parameters
    ----------
    alphas : int or array-like, optional
        The candidates, or how many to space geometrically from `spl1.alpha_max` down: 30 if only
        `min_ratio` is given. With neither, alpha falls by about a fifth at a time until the
        held-out score has clearly passed its best, or has stopped improving.
    min_ratio : float, optional
        The smallest alpha as a fraction of `spl1.alpha_max`, when `alphas` is a count. By
        default, 0.001.
    cv : int, array-like of shape (rows,), splitter or iterable of (training rows, held-out rows)
        A count gives unshuffled folds, stratified for a classifier. An array gives each row's fold
        number, and rows with -1 are never held out.
    scoring : str or callable, optional
        Any scorer of scikit-learn's. By default, minus the mean loss on the held-out rows. For
        the Cox loss, that is what they add to the partial likelihood of the training rows, and
        "concordance" is the alternative.
    rule : {"best", "1se"}
        Take the best mean score, or the largest alpha within one standard error of it.
    relax : bool, float or list of float
        The relaxed Lasso: refit each model on its own nonzeros at ``gamma * alpha``, which undoes
        some of the shrinkage, and choose gamma with alpha. True tries 1, 0.75, 0.5, 0.25 and 0.01.
    adaptive : bool
        The adaptive Lasso: search again, with each penalty weight divided by the size of the
        coefficient that a first, default search gave. Each fold makes its own weights.
    keep_path : bool
        Also fit all the rows at each of `alphas_`, and keep those models as `path_`.
    alpha_per_target : bool
        Choose an alpha for each of many targets, by its own held-out loss. Unless `alphas` is a
        list, each target's candidates fall from its own `alpha_max`. It needs the default
        `scoring`, and works neither with `groups` nor in the multi-task estimators.
    n_jobs : int, optional
        The number of folds to fit in parallel, which divide the cores among them. By default, as
        many as there are cores, but one if X is small, if there are many targets, with a
        `callback`, or if `random_state` is a ``Generator``. Under a `callback`, each fold still has
        only its share of the cores, so that the result is the same as without.
    groups, group_norm, group_l1
        As for `GroupLasso`. These group the columns; the `groups` of `fit` group the rows.

    Attributes
    ----------
    alphas_ : ndarray of shape (alphas,)
        The alphas that were scored, from large to small. With `alpha_per_target`, those of the
        target that has the largest.
    scores_ : ndarray of shape (alphas, folds)
        The held-out scores, of which higher is better, averaged over any targets. NaN where
        `callback` or `max_time`, which applies to each fold's path, ended that path. With `relax`,
        it gains a first axis for `gammas_`.
    alpha_, l1_ratio_ : float
        The chosen values. With `alpha_per_target`, `alpha_` has an entry for each target.
    alpha_best_, alpha_1se_ : float
        The alpha that each `rule` gives, of which `alpha_` is one.
    path_ : spl1.Path
        With `keep_path`, the models of all the rows at `l1_ratio_`, before any relaxing.
    gammas_, gamma_ : ndarray, float
        The gammas that were scored, from large to small, and the chosen one. Without `relax`,
        empty and 1. If `gamma_` is below 1, `objective_` and `dual_gap_` are those of the refit.

    See Also
    --------
    Lasso : The other parameters, and the attributes of the final fit on all the rows.
    """

    groups: ArrayLike | None = None
    group_norm: str = "l2"
    group_l1: float = 0.0


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNetCV(Regressor, CrossValidated):
    """`ElasticNet`, with alpha and perhaps `l1_ratio` chosen by cross-validation.

    Parameters
    ----------
    l1_ratio : float or list of float
        With a list, `alphas_` and `scores_` gain a first axis, with one entry for each. The
        alphas of ridge, which is 0, start at `spl1.alpha_max` for an `l1_ratio` of 0.001.

    See Also
    --------
    LassoCV : The other parameters, and the attributes.
    """

    l1_ratio: ArrayLike = 0.5
    groups: ArrayLike | None = None
    group_norm: str = "l2"
    group_l1: float = 0.0
