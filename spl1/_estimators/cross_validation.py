"""The estimators' side of a search: splitters, scorers, metadata routing and the attributes."""

import numbers
from collections.abc import Callable, Sized
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from spl1._datafits.targets import checked_row_weights
from spl1._estimators.base import LinearEstimator
from spl1._estimators.scoring import ScorerCollector, scorer_for
from spl1._lazy import collected
from spl1._runtime.typing import Vector
from spl1._select.folds import Fold, check_fold_count, checked_folds, numbered_folds
from spl1._select.recipes import checked_recipes
from spl1._select.search import RULES, Choice, Search, grid_of
from spl1._select.thresholds import tuned_threshold
from spl1._task import Task
from spl1._validation.arguments import checked_choice, checked_flag
from spl1._validation.frames import check_row_order

Metadata = dict[str, Any]


@dataclass(repr=False, eq=False)
class CrossValidated(LinearEstimator):
    _: KW_ONLY
    alphas: int | ArrayLike | None = None
    min_ratio: float | None = None
    cv: Any = 5
    scoring: str | Callable[..., float] | None = None
    rule: str = "best"
    relax: bool | ArrayLike = False
    adaptive: bool = False
    keep_path: bool = False
    n_jobs: int | None = None

    # Row groups are routed here if the splitter asks for them.
    __metadata_request__fit = {"groups": False}  # noqa: RUF012

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose alpha by cross-validation, then fit all the rows with it.

        Parameters
        ----------
        X : sparse matrix, array or DataFrame of shape (rows, columns)
            The training data.
        y : array-like of shape (rows,), or array or sparse matrix of shape (rows, targets)
            The targets or labels.
        sample_weight : array-like of shape (rows,), optional
            Non-negative weights of the rows, in the fits and in the held-out scores.
        offset : array-like of shape (rows,), or with a column for each class or target, optional
            A known term of the linear predictor, such as the logarithm of an exposure.
        groups : array-like of shape (rows,), optional
            Labels of rows, for a splitter such as ``GroupKFold``.
        **params
            With scikit-learn's metadata routing, whatever else the splitter or the scorer requests.

        Returns
        -------
        self
        """
        rule = checked_choice("rule", self.rule, RULES)
        keep_path = checked_flag("keep_path", self.keep_path)
        recipes = checked_recipes(getattr(self, "l1_ratio", 1.0), self.relax)
        if recipes[0].gammas and (self.solver != "auto" or self.alpha_per_target):
            raise ValueError("relax needs the default solver, and one alpha for all targets")
        scorer = scorer_for(self)
        grid = grid_of(self.alphas, self.min_ratio)
        given = {"sample_weight": sample_weight, "offset": offset}
        check_row_order(X, cv=self.cv)
        with self._draft() as draft:
            task = draft._task(X, y, given | {"l1_ratio": recipes[0].l1_ratio}).for_many_fits()
            for_splitter, for_scorer = self._routed(scorer, given | {"groups": groups}, params)
            y = _y_for_callers(task, y)
            search = Search(
                recipes=recipes,
                grid=grid,
                scorer=None if scorer is None else ScorerCollector(draft, scorer, y, for_scorer),
                rule=rule,
                per_target=self._has_alpha_for_each(task),
                adaptive=checked_flag("adaptive", self.adaptive),
                n_jobs=self.n_jobs,
            )
            choice = search.run(task, self._folds(task, y, for_splitter), self._controls())
            model = choice.refit(self._controls(), self._warm_coef(task), self._workers(task))
            draft._adopt(model, task)
            draft._estimate_baseline(task)
            draft._adopt_choice(choice)
            if keep_path:
                draft.path_ = choice.path(self._controls(), self._workers(task))
            if isinstance(average := getattr(self, "threshold", None), str):
                weights = checked_row_weights(collected(sample_weight), task.design.shape[0])
                draft.threshold_ = tuned_threshold(choice, average, weights, self._controls())
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the routing of `fit`'s metadata: to the estimator, its splitter and its scorer."""
        return (
            MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
            .add(
                scorer=scorer_for(self),
                method_mapping=MethodMapping().add(caller="fit", callee="score"),
            )
        )

    def _routed(self, scorer: Any, named: Metadata, params: Metadata) -> tuple[Metadata, Metadata]:
        """The splitter's metadata, and the scorer's. A scorer is weighted unless it declines."""
        for_splitter = {"groups": named["groups"]}
        requests = {}
        routed = {}
        if get_config()["enable_metadata_routing"]:
            requests = get_routing_for_object(scorer).score.requests
            routing = process_routing(self, "fit", **params)
            for_splitter |= routing["splitter"]["split"]
            routed = routing["scorer"]["score"]
        elif params:
            raise TypeError(f"fit() got an unexpected keyword argument {min(params)!r}")
        wanted = [name for name in named if requests.get(name) is True]
        if requests.get("sample_weight") is None:
            wanted.append("sample_weight")
        for_scorer = {name: collected(named[name]) for name in wanted if named[name] is not None}
        return for_splitter, for_scorer | routed

    def _folds(self, task: Task, y: Any, metadata: Metadata) -> list[Fold]:
        rows = task.design.shape[0]
        numbered = None if task.classes is None else task.rows.y
        if self.cv is None or isinstance(self.cv, numbers.Integral):
            splitter = check_cv(self.cv, numbered, classifier=is_classifier(self))
            check_fold_count(splitter.n_splits)
            blank = np.empty((rows, 0))  # the splitter would convert X
            return checked_folds(splitter.split(blank, numbered, metadata["groups"]), rows)
        if _is_a_vector(self.cv):
            return numbered_folds(self.cv, rows)
        if isinstance(self.cv, str) or not hasattr(self.cv, "split"):
            return checked_folds(self.cv if np.iterable(self.cv) else [self.cv], rows)
        if numbered is not None and not _can_be_stratified(task.classes):
            y = numbered  # scikit-learn would not stratify by such labels
        groups = metadata.pop("groups")
        if type(self.cv).__module__.startswith("sklearn."):  # others need not know their number
            check_fold_count(self.cv.get_n_splits(task.design.X, y, groups))
        return checked_folds(self.cv.split(task.design.X, y, groups, **metadata), rows)

    def _adopt_choice(self, choice: Choice) -> None:
        scores = choice.scores if choice.recipe.gammas else choice.scores[:, 0]
        listed = np.ndim(getattr(self, "l1_ratio", 1.0))
        self.alphas_: Vector = choice.grids if listed else choice.grids[0]
        self.scores_: Vector = scores if listed else scores[0]
        self.alpha_ = choice.alpha
        self.alpha_best_, self.alpha_1se_ = (choice.by_rule[rule] for rule in RULES)
        self.l1_ratio_ = choice.recipe.l1_ratio
        self.gammas_ = np.array(choice.recipe.gammas)
        self.gamma_ = choice.gamma


def _is_a_vector(cv: Any) -> bool:
    if hasattr(cv, "split") or not (isinstance(cv, Sized) and np.iterable(cv)):
        return False
    return np.isscalar(next(iter(cv), None))


def _can_be_stratified(classes: Any) -> bool:
    if classes.dtype == object:
        return isinstance(classes[0], str)
    return classes.dtype.kind in "biuU" or (classes.dtype.kind == "f" and not (classes % 1).any())


def _y_for_callers(task: Task, given: Any) -> Any:
    if task.classes is not None:
        return task.classes[task.rows.y]
    return task.family.y_for_callers(given, task.rows.y)
