"""Choose alpha by held-out scores, of which higher is better."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from spl1._fit import Controls, Workers, alpha_max, alpha_max_of_each, fit, fit_at
from spl1._fit.reporting import heading
from spl1._fit.schedule import THREADS
from spl1._matrix.wide import as_sparse
from spl1._results import Fit, Path
from spl1._runtime.typing import Columns, PerOutput, Vector
from spl1._runtime.warnings import warn
from spl1._select import stopping
from spl1._select.folds import Fold
from spl1._select.held_out import MinusLoss, mean_of_targets
from spl1._select.recipes import Recipe, adaptive_penalty, relaxed
from spl1._select.resampling import Collector, FoldPath, Resampling, run_folds
from spl1._select.scores import choose, mean_and_error
from spl1._task import Task
from spl1._task.alphas import RIDGE_L1_RATIO, Grid, checked_grid
from spl1._validation.arguments import checked_number

# The alphas that must follow the best before the default search may stop. The held-out loss is
# smooth in alpha. Other scores are not, and separate targets have their best at different alphas.
PATIENCE = 2
LONG_PATIENCE = 4
# The folds' tolerance is this many times the caller's. They only rank the alphas, and a gap is
# about the square root of the error that it bounds. On the default grid, fits also start close.
GRID_SLACK = 100
DEFAULT_SLACK = 1000
RULES = "best", "1se"

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What a search scored, and what it chose.

    Attributes
    ----------
    task : that of all the rows, with the chosen l1 ratio and any adaptive weights.
    grids : of shape (recipes, alphas).
    scores : of shape (recipes, variants, alphas, folds).
    by_rule : the alpha that each rule would choose.
    start : a fold's coefficients at the chosen alpha, if there are any.
    """

    search: "Search"
    task: Task
    folds: list[Fold]
    grids: Vector
    scores: Vector
    recipe: Recipe
    by_rule: dict[str, PerOutput]
    gamma: float
    start: sp.csr_array | None

    @property
    def alpha(self) -> PerOutput:
        return self.by_rule[self.search.rule]

    def refit(self, controls: Controls, init: Any = None, workers: Workers = THREADS) -> Fit:
        """The chosen model on all the rows. It starts from `init` if it has no `start`."""
        init = init if self.start is None else self.start
        model = fit_at(self.task, self.alpha, controls, init=init, workers=workers)
        if self.gamma == 1:
            return model
        alphas = [self.gamma * model.alpha]
        return relaxed(self.task, as_sparse(model.coef), alphas, replace(controls))[0]

    def path(self, controls: Controls, workers: Workers) -> Path:
        """The models of all the rows, at each alpha that was scored for the chosen recipe."""
        alphas = self.grids[self.search.recipes.index(self.recipe)]
        return fit(self.task, alphas.tolist(), controls, workers=workers)

    def on_folds(
        self, measure: Callable[[Task, Fit, Columns], Result], controls: Controls
    ) -> list[Result | None]:
        """Fit the chosen model on each fold, and `measure` it with that task and the held-out rows.

        The fits start from zero: a loose fit would remember a start that had seen those rows.
        """
        jobs = [(fold, measure, _looser(controls, GRID_SLACK)) for fold in self.folds]
        return run_folds(self._on_fold, jobs, self.task, controls, self.search.n_jobs)

    def _on_fold(
        self, fold: Fold, measure: Callable[[Task, Fit, Columns], Result], controls: Controls
    ) -> Result | None:
        training = fold.training(self.task)
        if not len(held_out := fold.scorable_rows(self.task, training)):
            return None
        model = replace(self, task=training, start=None).refit(replace(controls))
        return measure(training, model, held_out)


@dataclass(frozen=True, kw_only=True)
class Search:
    """The settings of a search.

    Attributes
    ----------
    grid : None for the default search, which goes on until the score has passed its best.
    scorer : None for minus the held-out loss.
    per_target : whether each of many targets chooses its own alpha, by that loss.
    adaptive : whether a first search gives the penalty's weights.
    """

    recipes: list[Recipe]
    grid: Grid | None
    scorer: Collector | None
    rule: str
    per_target: bool
    adaptive: bool
    n_jobs: int | None

    def run(self, task: Task, folds: list[Fold], controls: Controls) -> Choice:
        if len(folds) < (least := 2 if self.rule == "1se" else 1):
            raise ValueError(f"cv gave {len(folds)} folds, and rule={self.rule!r} needs {least}")
        if self.adaptive:
            return self._run_adaptive(task, folds, controls)
        grids, strengths = self._grids(task)
        resampling = Resampling(
            replace(task.without_names(), strengths=strengths),
            folds,
            self.recipes,
            self.scorer or MinusLoss(self.per_target),
            _looser(controls, GRID_SLACK if self.grid else DEFAULT_SLACK),
            self.n_jobs,
        )
        with (
            closing(resampling),
            heading(controls.verbose, f"Cross-validating on {len(folds)} folds"),
        ):
            if self.grid:
                resampling.advance(grids)
            else:
                self._advance_past_best(resampling, grids)
        return self._choice(task, folds, resampling, grids[:, : resampling.length])

    def _run_adaptive(self, task: Task, folds: list[Fold], controls: Controls) -> Choice:
        """Weights that had seen a fold's held-out rows would make noise seem predictable."""
        if task.many_targets and task.penalty.labels is None:
            raise ValueError("adaptive needs one target, or groups that span the targets")
        second = replace(self, adaptive=False)
        plain = [Recipe(recipe.l1_ratio) for recipe in self.recipes]
        first = replace(second, recipes=plain, grid=None, rule="best").run(task, folds, controls)
        penalty = adaptive_penalty(first.task, first.refit(replace(controls)))
        if not penalty.has_penalised_columns():
            return first  # no second fit could add any
        own = first.on_folds(lambda task, model, _: adaptive_penalty(task, model), controls)
        folds = [fold._replace(penalty=each) for fold, each in zip(folds, own, strict=True)]
        return second.run(replace(task, penalty=penalty), folds, controls)

    def _grids(self, task: Task) -> tuple[Vector, Vector | None]:
        """Each recipe's alphas, and each target's share of them if they differ.

        Targets may be in different units, so each falls from its own `alpha_max`.
        """
        default = Grid(stopping.STEP ** np.arange(stopping.MOST_ALPHAS), relative=True)
        alphas, relative = self.grid or default
        if not relative:
            return np.tile(alphas, (len(self.recipes), 1)), None
        ratios = np.array([recipe.l1_ratio for recipe in self.recipes])
        tasks = [task.with_l1_ratio(ratio or RIDGE_L1_RATIO) for ratio in ratios.tolist()]
        # Ridge starts far higher and its scores are smoother, so its default steps are doubled.
        steps = alphas ** np.where(ratios[:, None] > 0, 1, 1 if self.grid else 2)
        if not self.per_target:
            return np.array([[alpha_max(each)] for each in tasks]) * steps, None
        tops = np.array([alpha_max_of_each(each) for each in tasks])
        shares = np.where(tops[0] > 0, tops[0] / (tops[0].max() or 1), 1)
        return tops.max(axis=1, keepdims=True) * steps, shares

    def _advance_past_best(self, resampling: Resampling, grids: Vector) -> None:
        stretch = stopping.FIRST_STRETCH
        while stretch:
            resampling.advance(grids[:, resampling.length : resampling.length + stretch])
            pairs = zip(resampling.paths, resampling.measures(), strict=True)
            stretch = max(self._next_stretch(resampling.task, *pair) for pair in pairs)
        if resampling.length == stopping.MOST_ALPHAS:
            warn(
                "Cross-validation reached its smallest alpha, 1e-12 of alpha_max, without finding "
                "a best one. If the columns differ in their units, use standardize=True.",
                UserWarning,
            )

    def _next_stretch(self, task: Task, paths: list[FoldPath], measures: Vector) -> int:
        """For one recipe, whose measures have the shape (variants, alphas, folds, targets)."""
        measures = measures[:, :, [path.scorable for path in paths]]
        paths = [path for path in paths if path.scorable]
        if not paths or any(path.ended for path in paths):
            return 0
        for_targets = 0
        if self.per_target:
            measures = stopping.in_common_units(measures)
            for_targets = stopping.stretch_for_targets(measures[0])
        scores = mean_of_targets(measures)
        best_variants = np.nan_to_num(mean_and_error(scores)[0], nan=-np.inf).argmax(axis=0)
        stretch = stopping.next_stretch(
            scores[best_variants, np.arange(len(best_variants))],
            sizes=np.mean([path.sizes for path in paths], axis=0),
            patience=LONG_PATIENCE if self.scorer or self.per_target else PATIENCE,
            norm_ratio=lambda: _norm_ratio(task, paths[0]),
            regression=not task.family.labelled,
        )
        return stretch or for_targets

    def _choice(self, task: Task, folds: list[Fold], found: Resampling, grids: Vector) -> Choice:
        measures = found.measures()
        scores = mean_of_targets(measures)
        one_class = task.present is not None and not task.can_be_fitted()
        table = np.concatenate(scores)
        places = {rule: (0, 0) if one_class else choose(table, rule) for rule in RULES}
        row, variant = divmod(places[self.rule][0], scores.shape[1])  # the rules share their row
        recipe = self.recipes[row]
        start = None
        by_rule: dict[str, PerOutput]
        if self.per_target:
            shares = 1 if found.task.strengths is None else found.task.strengths
            by_rule = {rule: grids[row, _of_each(measures[row], rule)] * shares for rule in RULES}
        else:
            by_rule = {rule: float(grids[row, places[rule][1]]) for rule in RULES}
            start = found.paths[row][0].coefficients(places[self.rule][1])
        return Choice(
            search=self,
            task=recipe.task(task),
            folds=folds,
            grids=grids,
            scores=scores,
            recipe=recipe,
            by_rule=by_rule,
            gamma=recipe.gammas[variant] if recipe.gammas else 1.0,
            start=start,
        )


def _of_each(measures: Vector, rule: str) -> list[int]:
    """The place of each target's alpha. The targets are the last axis."""
    by_target = np.moveaxis(measures, -1, 0)
    return [0 if np.isnan(own).all() else choose(own, rule)[1] for own in by_target]


def _looser(controls: Controls, slack: float) -> Controls:
    tol = checked_number("tol", controls.tol)
    return replace(controls, tol=max(tol, slack * min(tol, 1e-4)))


def grid_of(alphas: Any, min_ratio: Any) -> Grid | None:
    """The grid that these options ask for, or None for the default search."""
    if alphas is None and min_ratio is None:
        return None
    return checked_grid(
        stopping.DEFAULT_COUNT if alphas is None else alphas,
        stopping.DEFAULT_MIN_RATIO if min_ratio is None else min_ratio,
    )


def _norm_ratio(task: Task, path: FoldPath) -> float:
    """The least norm of a column that this fold does not use yet, over the largest of any."""
    if task.standardize:
        return 1.0
    norms = task.design.matrix.norms
    unused = np.delete(norms, task.design.places(path.stretches[-1]._sparse_coef(-1).indices))
    return float(unused[unused > 0].min(initial=norms.max()) / (norms.max() or 1))
