"""What a search fits on each fold's rows, and at last on all the rows.

The relaxed Lasso (Meinshausen, 2007) refits a model's columns under a weaker penalty. The Lasso at
alpha selects the columns, and a Lasso at gamma * alpha on those alone estimates them. glmnet blends
the first fit with an unpenalised one instead. For least squares the two agree unless a sign
changes. But a blend minimises nothing, so it has no duality gap, and on separable classes the
unpenalised fit does not exist.

The adaptive Lasso (Zou, 2006) divides each column's penalty by the size of a first coefficient.
"""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._fit import Continuation, Controls, fit
from spl1._matrix.wide import as_sparse
from spl1._results import Fit, Path
from spl1._task import Task
from spl1._task.options import PenaltyOptions
from spl1._validation import arguments as check

GAMMAS = (1.0, 0.75, 0.5, 0.25, 0.01)  # glmnet's, but for its zero


@dataclass(frozen=True)
class Recipe:
    """A path at this `l1_ratio`, whose models are relaxed by each of the falling `gammas`."""

    l1_ratio: float
    gammas: tuple[float, ...] = ()

    @property
    def variants(self) -> int:
        """How many models it makes for each alpha."""
        return max(len(self.gammas), 1)

    def task(self, rows: Task) -> Task:
        """The task whose path it follows, from one that has a fold's row weights."""
        return rows.with_l1_ratio(self.l1_ratio)


def relaxed(task: Task, coef: sp.csr_array, alphas: list[float], controls: Controls) -> Path:
    """The models for these alphas on the nonzeros of `coef`, which has a row for each output."""
    return fit(replace(task, support=coef), alphas, controls, init=coef)


def adaptive_penalty(task: Task, first: Fit) -> PenaltyOptions:
    """The penalty for a second fit. Coefficients count in its units, which may be standardised."""
    coef = as_sparse(first.coef)
    columns = task.design.places(coef.indices)
    with closing(Continuation()) as continuation:
        scale = continuation.open(task).scale
    values = coef.data if scale is None else coef.data / scale[columns]
    squares = np.bincount(columns, values**2, task.penalty.columns)
    return task.penalty.adaptive(squares.astype(float))


def checked_recipes(l1_ratio: Any, relax: Any) -> list[Recipe]:
    """One for each of the caller's l1 ratios."""
    if not (ratios := np.ravel(l1_ratio).tolist()):
        raise ValueError("l1_ratio must be a number, or a non-empty list of numbers")
    gammas = _checked_gammas(relax)
    return [Recipe(check.checked_number("l1_ratio", ratio, 0, 1), gammas) for ratio in ratios]


def _checked_gammas(relax: Any) -> tuple[float, ...]:
    if isinstance(relax, bool | np.bool_):
        return GAMMAS if relax else ()
    if not np.size(relax):
        raise ValueError("relax must be True, False, or one or more numbers from 0 to 1")
    gammas = {check.checked_number("relax", gamma, 0, 1) for gamma in np.ravel(relax).tolist()}
    return tuple(sorted(gammas, reverse=True))
