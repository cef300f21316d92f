"""Choose alpha by held-out scores, of which higher is better."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spl1._fit import Controls, Workers, alpha_max, alpha_max_of_each, fit_at
from spl1._fit.reporting import heading
from spl1._matrix.wide import as_sparse
from spl1._results import Fit
from spl1._runtime.typing import Vector
from spl1._runtime.warnings import warn
from spl1._select import stopping
from spl1._select.folds import Fold
from spl1._select.held_out import MinusLoss, mean_of_targets
from spl1._select.recipes import Recipe, relaxed
from spl1._select.resampling import Collector, FoldPath, Resampling
from spl1._select.scores import choose, mean_and_error
from spl1._task import Task
from spl1._task.alphas import Grid, checked_grid
from spl1._validation.arguments import checked_number

# The alphas that must follow the best before the default search may stop. The held-out loss is
# smooth in alpha. Other scores are not, and separate targets have their best at different alphas.
PATIENCE = 2
LONG_PATIENCE = 4


class Choice(NamedTuple):
    """What a search scored, and what it chose.

    Attributes
    ----------
    grids : of shape (recipes, alphas).
    scores : of shape (recipes, variants, alphas, folds).
    start : a fold's coefficients at the chosen alpha, if there are any.
    """

    grids: Vector
    scores: Vector
    recipe: Recipe
    alpha: float | Vector
    gamma: float
    start: sp.csr_array | None

    def refit(self, task: Task, controls: Controls, init: Any, workers: Workers) -> Fit:
        """The chosen model on all the rows. It starts from `init` if it has no `start`."""
        task = self.recipe.task(task)
        init = init if self.start is None else self.start
        model = fit_at(task, self.alpha, controls, init=init, workers=workers)
        if self.gamma == 1:
            return model
        return relaxed(task, as_sparse(model.coef), [self.gamma * model.alpha], replace(controls))[
            0
        ]


@dataclass(frozen=True, kw_only=True)
class Search:
    """The settings of a search.

    Attributes
    ----------
    grid : None for the default search, which goes on until the score has passed its best.
    scorer : None for minus the held-out loss.
    per_target : whether each of many targets chooses its own alpha, by that loss.
    """

    recipes: list[Recipe]
    grid: Grid | None
    scorer: Collector | None
    rule: str
    per_target: bool
    n_jobs: int | None

    def run(self, task: Task, folds: list[Fold], controls: Controls) -> Choice:
        if len(folds) < (least := 2 if self.rule == "1se" else 1):
            raise ValueError(f"cv gave {len(folds)} folds, and rule={self.rule!r} needs {least}")
        grids, strengths = self._grids(task)
        resampling = Resampling(
            replace(task, strengths=strengths),
            folds,
            self.recipes,
            self.scorer or MinusLoss(self.per_target),
            self._looser(controls),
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
        return self._choice(resampling, grids[:, : resampling.length])

    def _grids(self, task: Task) -> tuple[Vector, Vector | None]:
        """Each recipe's alphas, and each target's share of them if they differ.

        Targets may be in different units, so each falls from its own `alpha_max`.
        """
        default = Grid(stopping.STEP ** np.arange(stopping.MOST_ALPHAS), relative=True)
        alphas, relative = self.grid or default
        if not relative:
            return np.tile(alphas, (len(self.recipes), 1)), None
        if not self.per_target:
            return np.outer([alpha_max(recipe.task(task)) for recipe in self.recipes], alphas), None
        tops = np.array([alpha_max_of_each(recipe.task(task)) for recipe in self.recipes])
        shares = np.where(tops[0] > 0, tops[0] / (tops[0].max() or 1), 1)
        return np.outer(tops.max(axis=1), alphas), shares

    def _looser(self, controls: Controls) -> Controls:
        # Folds only rank the alphas, and a gap is about the square root of the error that it
        # bounds. On the default grid each fit also starts close to its solution.
        tol = checked_number("tol", controls.tol)
        factor = 100 if self.grid else 1000
        return replace(controls, tol=max(tol, factor * min(tol, 1e-4)))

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
            norm_ratio=_norm_ratio(task, paths[0]),
            regression=not task.family.labelled,
        )
        return stretch or for_targets

    def _choice(self, resampling: Resampling, grids: Vector) -> Choice:
        task = resampling.task
        measures = resampling.measures()
        scores = mean_of_targets(measures)
        one_class = task.present is not None and not task.can_be_fitted()
        row, column = (0, 0) if one_class else choose(np.concatenate(scores), self.rule)
        row, variant = divmod(row, scores.shape[1])
        recipe = self.recipes[row]
        gamma = recipe.gammas[variant] if recipe.gammas else 1.0
        if not self.per_target:
            start = resampling.paths[row][0].coefficients(column)
            return Choice(grids, scores, recipe, float(grids[row, column]), gamma, start)
        by_target = np.moveaxis(measures[row], -1, 0)
        columns = [0 if np.isnan(own).all() else choose(own, self.rule)[1] for own in by_target]
        alphas = grids[row, columns] * (1 if task.strengths is None else task.strengths)
        return Choice(grids, scores, recipe, alphas, gamma, None)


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
