"""`solve`, `path` and `alpha_max`."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spl1 import _fit
from spl1._datafits.loss_base import Loss
from spl1._fit import Controls
from spl1._results import Fit, Path, Record
from spl1._runtime.context import fit_context
from spl1._task import ObjectiveOptions, Task, checked_task
from spl1._task.alphas import RIDGE_L1_RATIO, checked_grid
from spl1._validation import arguments as check
from spl1._validation import frames
from spl1.solvers._base import Solver


def solve(
    X: Any,
    y: Any,
    alpha: float | ArrayLike,
    *,
    loss: str | Loss = "squared",
    solver: str | Solver = "auto",
    l1_ratio: float = 1.0,
    penalty_weights: ArrayLike | str | None = None,
    groups: ArrayLike | None = None,
    group_norm: str = "l2",
    group_l1: float = 0.0,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    fit_intercept: bool = True,
    standardize: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    init: Fit | ArrayLike | None = None,
    random_state: int | np.random.Generator | None = 0,
    callback: Callable[[Record], Any] | None = None,
    verbose: bool = False,
) -> Fit:
    """Fit one L1-regularised model, and prove its accuracy with a duality gap.

    Minimises, over the coefficients w within `bounds` and the intercept b::

        weighted mean of loss(y, X @ w + b + offset)
        + alpha * sum over groups of weight * (l1_ratio * |w| + (1 - l1_ratio) / 2 * |w|_2^2)

    Parameters
    ----------
    X : sparse matrix, array, DataFrame, LinearOperator or Dask array, of shape (rows, columns)
        Never modified. CSR, CSC and contiguous arrays of float32 or float64 are read in place.
        A frame with strings or categories goes through the default `Encoder`, and an option that
        is given for one of its columns covers all that column's levels.
    y : array-like of shape (rows,), or array or sparse matrix of shape (rows, targets)
        Numbers, or labels of any kind. Of two labels, the larger is the positive one. Each of many
        targets gets the fit that it would get alone, unless there are `groups`, which span them
        all. Multi-label data is a matrix of 0 and 1. If y is sparse, so is the fit's `coef`. For
        the Cox loss, y has the columns (time, event) and optionally the stratum, or is
        a structured array, from `spl1.survival` or scikit-survival.
    alpha : float, or array-like of shape (targets,)
        The strength of the penalty, on the scale of glmnet and scikit-learn's Lasso.
    loss : str or spl1.losses.Loss
        For numbers: "squared", which is ``(y - z)**2 / 2``; "poisson", which is half the deviance;
        "binomial", for shares from 0 to 1; `spl1.losses.Huber` or `spl1.losses.Tweedie`. For
        labels: "logistic", "probit", "squared_hinge" or "multinomial". For survival times: "cox"
        or `spl1.losses.Cox`, which have no intercept.
    solver : {"auto", "abcr", "active_bcdm", "pdncg", "oba"} or an object from spl1.solvers
        The default is a proximal Newton method with working sets, which supports every option.
    l1_ratio : float
        The elastic net's mixing parameter, from 0 (ridge) to 1 (the Lasso).
    penalty_weights : array-like or "sqrt_size", optional
        One for each column, or for each group in sorted label order. Zero means no penalty, and
        infinity leaves the column out. "sqrt_size" is the square root of each group's size.
    groups : array-like of shape (columns,), optional
        A label for each column. Columns with the same label enter the model together.
    group_norm : {"l2", "linf"}
        The norm ``|w|`` of a group's coefficients: Euclidean, or the largest magnitude.
    group_l1 : float
        From 0 to 1. The sparse-group penalty, which also drops columns within a group:
        ``weight * |w|`` becomes ``(1 - group_l1) * weight * |w| + group_l1 * |w|_1``.
    bounds : (lower, upper), optional
        Numbers or arrays, in the units of X. They may be infinite, equal, or exclude zero.
    fit_intercept : bool
        Whether to fit the intercept b, which is never penalised.
    standardize : bool
        Fit as if each column were scaled to a weighted standard deviation of one. X stays sparse,
        and the coefficients are returned in its original units.
    sample_weight : array-like of shape (rows,), optional
        Non-negative weights of the rows. A row of weight zero has no effect at all.
    offset : array-like of shape (rows,), or with a column for each class or target, optional
        A known term of the linear predictor, such as the logarithm of an exposure.
    tol : float
        Stop when ``gap <= tol * objective``. Where there is no gap (``alpha=0``, or a loss with no
        conjugate), stop when the subgradient is this small relative to the null model's.
    max_iter : int, optional
        The limit on outer iterations. Its default depends on the solver, and is seldom reached.
    max_time : float, optional
        The time limit for the whole call, in seconds.
    init : Fit or array-like, optional
        An earlier fit, or coefficients, to start from.
    random_state : int, numpy.random.Generator or None
        The same seed and number of threads give bit-for-bit the same result.
    callback : callable, optional
        Called with each new `Record` of the history, whose `coef` is then the iterate. It stops
        the fit by returning true. Many targets are fitted in batches, and it sees the records of
        each batch.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the fit does not reach `tol`. The best point is returned, with its true gap.

    Examples
    --------
    >>> import spl1
    >>> fit = spl1.solve([[0, 1], [1, 0], [2, 0], [3, 1]], [1, 3, 5, 7], alpha=0.5, tol=1e-9)
    >>> fit.coef.round(3).tolist(), fit.converged
    ([1.6, 0.0], True)
    """
    controls = Controls(
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        random_state=random_state,
        callback=callback,
        verbose=verbose,
    )
    options = ObjectiveOptions(
        loss=loss,
        l1_ratio=l1_ratio,
        penalty_weights=penalty_weights,
        groups=groups,
        group_norm=group_norm,
        group_l1=group_l1,
        bounds=bounds,
        fit_intercept=fit_intercept,
        standardize=standardize,
        sample_weight=sample_weight,
        offset=offset,
    )
    with fit_context():
        task = checked_task(X, y, options)
        return _fit.fit_at(task, task.checked_alpha(alpha), controls, init=_coef_of(init, task))


def path(
    X: Any,
    y: Any,
    alphas: int | ArrayLike = 100,
    *,
    min_ratio: float = 0.01,
    max_nonzeros: int | None = None,
    solver: str | Solver = "auto",
    init: Fit | ArrayLike | None = None,
    **options: Any,
) -> Path:
    """Fit a regularisation path: a model for each alpha, warm-started from the one before.

    Parameters
    ----------
    X, y
        As for `solve`.
    alphas : int or array-like
        The alphas, which are sorted from large to small, or how many to space geometrically from
        `alpha_max` down. Ridge has none, and starts at that of ``l1_ratio=0.001``.
    min_ratio : float
        The smallest alpha as a fraction of `alpha_max`, when `alphas` is a count.
    max_nonzeros : int, optional
        End the path before the first model that has more nonzero coefficients, in all its classes
        or targets together. If the first model has more, the path is empty.
    solver, init, **options
        As for `solve`. `max_iter` is for each alpha. When `max_time` runs out or the callback
        returns true, the path ends there, with a warning.

    Returns
    -------
    Path
    """
    if max_nonzeros is not None:
        max_nonzeros = check.checked_count("max_nonzeros", max_nonzeros)
    controls = Controls(**_take(options, Controls), solver=solver, max_nonzeros=max_nonzeros)
    objective = _objective_options(options, "path")
    grid, relative = checked_grid(alphas, min_ratio)
    with fit_context():
        task = checked_task(X, y, objective)
        if relative and not task.penalty.l1_ratio:
            grid, relative = grid * _fit.alpha_max(task.with_l1_ratio(RIDGE_L1_RATIO)), False
        return _fit.fit(task, grid.tolist(), controls, relative=relative, init=_coef_of(init, task))


def alpha_max(X: Any, y: Any, **options: Any) -> float:
    """Return the smallest alpha at which every penalised coefficient, of any target, is zero.

    Parameters
    ----------
    X, y
        As for `solve`.
    **options
        Those of `solve` that define the objective: `loss`, `l1_ratio`, `penalty_weights`,
        `groups`, `group_norm`, `group_l1`, `bounds`, `fit_intercept`, `standardize`,
        `sample_weight`, `offset`.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If there is no such alpha: with ``l1_ratio=0``, or bounds that exclude zero.
    """
    return _fit.alpha_max(checked_task(X, y, _objective_options(options, "alpha_max")))


def _coef_of(init: Fit | ArrayLike | None, task: Task) -> Any:
    if isinstance(init, Fit):
        return init.coef
    return frames.by_position("init", init, task.design.labels)


def _take(options: dict[str, Any], kind: type) -> dict[str, Any]:
    names = (field.name for field in fields(kind) if field.init)
    return {name: options.pop(name) for name in names if name in options}


def _objective_options(options: dict[str, Any], function: str) -> ObjectiveOptions:
    objective = ObjectiveOptions(**_take(options, ObjectiveOptions))
    if options:
        raise TypeError(f"{function}() got an unexpected keyword argument {min(options)!r}")
    return objective
