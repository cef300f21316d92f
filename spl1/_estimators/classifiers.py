"""Estimators for labels."""

import copy
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.metaestimators import available_if

from spl1._datafits.loss_base import Loss
from spl1._estimators.base import LinearEstimator, OneAlpha
from spl1._estimators.cross_validation import CrossValidated
from spl1._families import Family
from spl1._families.registry import check_estimators_loss, family_of, known_family
from spl1._lazy import collected
from spl1._model import Model
from spl1._results import Fit
from spl1._runtime.typing import PerOutput, Vector
from spl1._select.thresholds import TUNED
from spl1._task import ClassOptions, Task
from spl1._validation import arguments as check
from spl1._validation.frames import as_names, by_position, check_row_order, without_index


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearEstimator):
    loss: str | Loss = "logistic"
    multi_class: str = "auto"
    class_weight: dict[Any, float] | str | None = None
    threshold: float | ArrayLike | str = 0.5
    min_labels: int = 0
    groups: ArrayLike | None = None
    group_norm: str = "l2"
    group_l1: float = 0.0

    # "dense" or "sparse" if y was such a table of labels. An annotation would make it a parameter.
    _label_table = cast("str | None", None)

    def decision_function(self, X: Any, *, offset: ArrayLike | None = None) -> Vector:
        """Return ``X @ coef_.T + intercept_ + offset``.

        Parameters
        ----------
        X : sparse matrix, array or DataFrame of shape (rows, columns)
        offset : array-like, optional
            A known term of the linear predictor, as in `fit`.

        Returns
        -------
        ndarray with a column for each class or label
            For two classes it has the shape (rows,), and is positive for the second.
        """
        return self._apply(Model.decision_function, X, offset)

    def _gives_probabilities(self) -> bool:
        family = known_family(self.loss)
        return family is None or family.gives_probabilities

    def predict(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return each row's most probable class, or its labels that are above `threshold`.

        Parameters
        ----------
        X, offset
            As for `decision_function`.

        Returns
        -------
        ndarray of shape (rows,), or a matrix of 0 and 1 of shape (rows, labels)
            The matrix is a CSR array if y was sparse.
        """
        return self._apply(Model.labels, X, offset)

    def predict_top(
        self, X: Any, k: int, *, offset: ArrayLike | None = None
    ) -> tuple[NDArray[Any], Vector]:
        """Return each row's k most probable classes or labels, and their probabilities.

        It works through blocks of rows, and never builds an array of all rows by all labels.

        Parameters
        ----------
        X, offset
            As for `decision_function`.
        k : int
            How many to return for each row.

        Returns
        -------
        labels, scores : ndarray of shape (rows, k)
            Entries of `classes_`, the best first, and their `predict_proba`. If the loss gives no
            probabilities, the scores are those of `decision_function`.
        """
        return self._apply(Model.top, X, offset, k)

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any, *, offset: ArrayLike | None = None) -> Vector:
        """Return a column of probabilities for each class or label, in the order of `classes_`."""
        return self._apply(Model.probabilities, X, offset)

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any, *, offset: ArrayLike | None = None) -> Vector:
        """Return the logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset=offset))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy of ``predict(X, offset=offset)``.

        With many labels, a row counts only if all of them are right, as in scikit-learn.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        float
        """
        check_row_order(X, y, sample_weight=sample_weight, offset=offset)
        predictions = collected(self.predict(X, offset=without_index(offset)))
        y = collected(y)
        if len(self.classes_) == 1:  # scikit-learn takes no sparse matrix of one column
            y, predictions = (
                one.toarray() if sp.issparse(one) else one for one in (y, predictions)
            )
        return float(accuracy_score(y, predictions, sample_weight=sample_weight))

    @property
    def _model(self) -> Model:
        family = family_of(self.loss)
        many_targets = self._label_table is not None
        if not many_targets and self.coef_.shape[:-1] > (1,):
            family = family.for_many_classes(self.multi_class == "ovr")
        threshold = self.threshold
        if isinstance(threshold, str):
            threshold = getattr(self, "threshold_", threshold)
        labels = len(self.classes_) if many_targets else 1
        names = getattr(self, "target_names_", None)
        return self._model_of(
            many_targets,
            family=family,
            classes=self.classes_,
            sparse_labels=self._label_table == "sparse",
            threshold=_checked_threshold(threshold, family, labels, names),
            min_labels=_checked_min_labels(self.min_labels, labels),
        )

    def _adopt(self, fit: Fit, task: Task | None = None) -> None:
        super()._adopt(fit, task)
        model = fit._model
        classes = None if task is None else task.classes
        many_targets = model.many_targets and classes is None
        self._label_table = ("sparse" if model.sparse_labels else "dense") if many_targets else None
        self.classes_: Any = model.classes if classes is None else classes
        self.coef_ = fit.coef if fit.coef.ndim == 2 else fit.coef[None]
        self.intercept_ = np.atleast_1d(fit.intercept)

    def _warm_coef(self, task: Task) -> Any:
        earlier = copy.copy(self)  # whose labels need not suit the present threshold
        earlier.threshold = 0.5
        earlier.min_labels = 0
        return LinearEstimator._warm_coef(earlier, task)

    def _task(self, X: Any, y: Any, options: dict[str, Any], **kind: Any) -> Task:
        check_estimators_loss(self.loss, labelled=True)
        against_rest = (
            check.checked_choice("multi_class", self.multi_class, ("auto", "ovr")) == "ovr"
        )
        classifier = ClassOptions(self.class_weight, against_rest)
        task = super()._task(X, y, options, classifier=classifier, **kind)
        labels = np.shape(task.rows.y)[1] if task.many_targets else 1
        threshold = self.threshold
        if isinstance(threshold, str) and isinstance(self, CrossValidated):
            check.checked_choice("threshold, as a string,", threshold, TUNED)
            threshold = 0.0  # the rest is checked as for any number, before the work is done
        _checked_threshold(threshold, task.family, labels, as_names(task.target_labels))
        _checked_min_labels(self.min_labels, labels)
        return task

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _checked_threshold(threshold: Any, family: Family, labels: int, names: Any) -> PerOutput | None:
    """One number or one for each label, or None for the default."""
    if isinstance(threshold, str):
        raise ValueError(
            f"threshold={threshold!r} is no number. Only the fit of SparseLogisticRegressionCV "
            f"tunes one, for {' or '.join(map(repr, TUNED))}."
        )
    if isinstance(threshold, float | np.floating) and threshold == 0.5:
        return None
    if family.output_per_class or not family.gives_probabilities:
        raise ValueError(
            "threshold needs two classes or a table of labels, and a loss that gives probabilities"
        )
    threshold = by_position("threshold", threshold, None if names is None else (*names,), "label")
    if not np.ndim(threshold):
        return check.checked_number("threshold", threshold, 0, 1)
    thresholds = check.checked_weights("threshold", threshold, labels, "labels")
    check.checked_number("threshold", thresholds.max().item(), 0, 1)
    return thresholds


def _checked_min_labels(min_labels: Any, labels: int) -> int:
    if check.checked_count("min_labels", min_labels) > labels:
        raise ValueError(f"min_labels is {min_labels}, but a row can have only {labels}")
    return int(min_labels)


@dataclass(kw_only=True, repr=False, eq=False)
class SparseLogisticRegression(Classifier, OneAlpha):
    """Classification by the mean logistic loss plus ``alpha * |w|_1``.

    y holds a class for each row, or is a dense or sparse matrix of 0 and 1 with a column for each
    label. Each label gets the fit that it would get alone, unless `groups` span them all.

    Parameters
    ----------
    alpha : float or array-like of shape (labels,), optional
        The strength of the penalty: scikit-learn's and LIBLINEAR's ``1 / (C * rows)``. By default,
        a hundredth of `spl1.alpha_max`.
    loss : {"logistic", "probit", "squared_hinge"} or a binary spl1.losses.Loss
        The squared hinge gives LIBLINEAR's L1-regularised support vector classifier. It has no
        `predict_proba`, and nor has a loss object without a `mean`.
    multi_class : {"auto", "ovr"}
        For three or more classes. "auto" fits one multinomial model if the loss is logistic.
        "ovr", and any other loss, fits each class against the rest, all with the same alpha.
    class_weight : dict, Series or "balanced", optional
        Multiplies `sample_weight`. "balanced" gives every class the same total weight. A class
        with no weight stays in `classes_`, with zero coefficients and probability zero.
        It is not supported for multi-label data.
    threshold : float or array-like of shape (labels,)
        `predict` gives a label, or the second of two classes, if its probability is above this.
    min_labels : int
        `predict` adds a row's most probable labels until it has so many. This and `threshold` may
        be changed after the fit.
    alpha_per_target : bool
        Make each label's default alpha a hundredth of its own `alpha_max`. One alpha for all can
        leave rare labels with no coefficient.
    n_jobs : int, optional
        One-vs-rest models are fitted in batches, and this many batches at once. By default, one
        for each core.
    warm_start : bool
        Start from the coefficients of the last fit, if it had the same classes and columns.
    solver, l1_ratio, penalty_weights, groups, group_norm, group_l1, bounds, fit_intercept
        As for `spl1.solve`.
    standardize, tol, max_iter, max_time, random_state, callback, verbose
        As for `spl1.solve`.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
        The sorted labels. For multi-label data, the numbers of y's columns.
    coef_ : ndarray of shape (classes, columns), or (1, columns) for two classes
        The coefficients, as CSR if y was sparse. `sparsify` and `densify` convert them. Each level
        of a frame's strings or categories has one, and `named_coef` gives them by name.
    intercept_ : ndarray of shape (classes,), or (1,)
        One for each row of `coef_`.
    alpha_ : float, or ndarray of shape (labels,)
        The alpha that was used.
    objective_, dual_gap_ : float
        The objective, and an upper bound on how far it is above the optimum. For one-vs-rest and
        multi-label models, they are sums.
    converged_ : bool
        Whether the fit reached `tol`.
    n_iter_ : int
        The number of outer iterations. For one-vs-rest, the most that any class took.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (columns,)
        The names of X's columns, if they are strings.
    target_names_ : ndarray of shape (labels,)
        The names of y's columns, if it was a data frame.
    """

    l1_ratio: float = 1.0
    n_jobs: int | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class SparseLogisticRegressionCV(Classifier, CrossValidated):
    """`SparseLogisticRegression`, with alpha chosen by cross-validation on warm-started paths.

    Parameters
    ----------
    alphas, min_ratio, cv, rule, relax, adaptive, keep_path, alpha_per_target, n_jobs
        As for `LassoCV`.
    threshold : float, array-like, "f1_micro" or "f1_macro"
        The last two tune it on held-out predictions, once alpha is chosen: one threshold for the F1
        of all labels together, or one for each label's own. Of two classes, F1 is the second's.
    scoring : str or callable, optional
        Any scorer of scikit-learn's. By default, the mean log-probability of the held-out labels
        (for the squared hinge or a loss object, minus its mean), weighted as the training rows are.
        Other scorers do not see `class_weight`.
    l1_ratio : float or list of float
        As for `ElasticNetCV`.

    Attributes
    ----------
    alphas_, scores_, alpha_, alpha_best_, alpha_1se_, path_, l1_ratio_, gammas_, gamma_
        As for `LassoCV`.
    threshold_ : float, or ndarray of shape (labels,)
        The threshold, if it was tuned.

    See Also
    --------
    SparseLogisticRegression : The other parameters, and the attributes of the final fit.
    """

    l1_ratio: ArrayLike = 1.0
