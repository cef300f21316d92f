"""`minimize`: a caller's own smooth function plus the penalty."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spl1._fit import Controls
from spl1._fit.reporting import observer
from spl1._fit.setup import Setup
from spl1._fit.solutions import as_path
from spl1._penalties.base import Penalty
from spl1._problem.function import Callables, Function
from spl1._problem.problem import Problem
from spl1._results import Fit, Record
from spl1._runtime.context import fit_context
from spl1._task.options import ObjectiveOptions, PenaltyOptions, checked_penalty
from spl1._validation import arguments as check
from spl1.solvers._abcr import ABCR
from spl1.solvers._active_bcdm import ActiveBCDM
from spl1.solvers._base import Solver
from spl1.solvers._oba import OBA
from spl1.solvers._registry import choose_solver


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    alpha: float,
    *,
    jac: Callable[..., ArrayLike] | bool,
    partial_jac: Callable[..., ArrayLike] | None = None,
    hessp: Callable[..., ArrayLike] | None = None,
    hess_diagonal: Callable[..., ArrayLike] | None = None,
    args: tuple[Any, ...] = (),
    solver: str | Solver | None = None,
    l1_ratio: float = 1.0,
    penalty_weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    group_norm: str = "l2",
    group_l1: float = 0.0,
    bounds: tuple[Any, Any] | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: int | np.random.Generator | None = 0,
    callback: Callable[[Record], Any] | None = None,
    verbose: bool = False,
) -> Fit:
    """Minimise a smooth convex function plus an L1 penalty.

    Minimises, over x::

        fun(x) + alpha * sum of weight * (l1_ratio * |x| + (1 - l1_ratio) / 2 * x^2)

    With `groups`, the sum is over the groups and ``|x|`` is a group's norm.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number, of either sign. Outside its domain it should return
        inf or NaN rather than raise. It is evaluated only within `bounds`, and whatever `x0` is,
        at the point there that is nearest to zero.
    x0 : array-like
        The starting point, inside the domain. It may have any shape, which x then has. It is
        clipped to `bounds`.
    alpha : float
        The strength of the penalty.
    jac : callable or True
        ``jac(x, *args)`` returns the gradient. True means that `fun` returns (value, gradient).
    partial_jac : callable, optional
        ``partial_jac(x, indices, *args)`` returns ``jac(x, *args).ravel()[indices]``. Give it if
        that is much cheaper than the whole gradient: ``"abcr"`` and ``"active_bcdm"`` then call
        `jac` only to check all the variables.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns the Hessian at x times v. ``"auto"`` and ``"pdncg"`` need it.
        Without it, ``"abcr"`` and ``"active_bcdm"`` take no Newton steps, and ``"oba"`` uses its
        limited-memory BFGS model. ``"oba"`` begins with that model anyway unless it has
        `hess_diagonal` too, because a product costs as much as a gradient and tells less.
    hess_diagonal : callable, optional
        ``hess_diagonal(x, *args)`` returns the Hessian's diagonal, as a preconditioner. It helps
        when the variables differ in scale.
    args : tuple
        Further arguments for all these functions.
    solver : {"oba", "pdncg", "auto", "abcr", "active_bcdm"} or an object from spl1.solvers
        The first two take neither `bounds` nor `groups`. By default "oba", or with those options
        "auto" if there is a `hessp`, and "abcr" if not.
    l1_ratio : float
        The elastic net's mixing parameter, from 0 (ridge) to 1 (the Lasso).
    penalty_weights : array-like of the shape of x0, optional
        Zero means no penalty. With `groups`, one for each group, in the order of their labels.
    groups : array-like of the shape of x0, optional
        Each variable's label. A group is zero or nonzero as a whole.
    group_norm, group_l1
        As for `solve`.
    bounds : (lower, upper), optional
        Each side is a number, an array of the shape of x0, or None.
    tol : float
        Stop when the norm of the minimum-norm subgradient is this fraction of the gradient's norm
        at zero, or at `x0` if zero is outside the domain.
    max_iter, max_time, random_state, callback, verbose
        As for `solve`.

    Returns
    -------
    Fit
        Its `coef` is the minimiser, with exact zeros. Its `gap` is NaN, since a duality gap would
        need the function's conjugate.

    Warns
    -----
    ConvergenceWarning
        If it does not reach `tol`. The best point is returned.

    Examples
    --------
    >>> import numpy as np, spl1
    >>> c = np.array([3.0, 0.5, -2.0])
    >>> fit = spl1.minimize(
    ...     lambda x: (x - c) @ (x - c) / 2, np.zeros(3), 1.0, jac=lambda x: x - c,
    ...     hessp=lambda x, v: v,
    ... )
    >>> fit.coef.round(3).tolist()
    [2.0, 0.0, -1.0]
    """
    controls = Controls(
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        random_state=random_state,
        callback=callback,
        verbose=verbose,
    )
    alpha = check.checked_number("alpha", alpha)
    run = controls.new_run()
    start = np.atleast_1d(check.checked_finite("x0", x0))
    if not start.size:
        raise ValueError("x0 must have at least one entry")
    callables = Callables(
        fun=fun,
        jac=jac,
        partial_jac=partial_jac,
        hessp=hessp,
        hess_diagonal=hess_diagonal,
        args=args if isinstance(args, tuple) else (args,),
        shape=start.shape,
    )
    options = ObjectiveOptions(
        l1_ratio=l1_ratio,
        penalty_weights=_flat(penalty_weights, start.shape),
        groups=_flat(groups, start.shape),
        group_norm=group_norm,
        group_l1=group_l1,
        bounds=bounds,
    )
    checked = checked_penalty(options, start.size, "entries of x0")
    penalty = _penalty(checked, start.shape)
    chosen = choose_solver(_suited(solver, callables, checked), checked.features())
    with fit_context():
        function = Function(callables, start.ravel(), penalty.at(alpha))
        if hessp is not None:  # a mistake in it is reported now, though it may be needed only late
            function.start.hessian().matvec(function.start.gradient())
        with closing(Setup(Problem(function, penalty), start.shape)) as setup:
            with observer(controls.callback, controls.verbose, 1) as observe:
                driver = replace(controls.driver(chosen, run, observe), view=setup)
                _, solution = driver.solve(setup.problem.at(alpha), function.start)
            return as_path([solution], [alpha], setup.shape, run.tol, classes=None, loss=None)[0]


def _flat(given: Any, shape: tuple[int, ...]) -> Any:
    """An option in C order, if it has the shape of x0."""
    with suppress(ValueError):  # a ragged one is refused later, by name
        if len(shape) > 1 and np.shape(given) == shape:
            return np.ravel(given)
    return given


def _penalty(checked: PenaltyOptions, shape: tuple[int, ...]) -> Penalty:
    size = math.prod(shape)
    if checked.left_out is not None:
        raise ValueError("penalty_weights holds inf: use bounds to hold a variable at zero")
    if (bounds := checked.bounds) is None:
        return checked.penalty((), None)
    if isinstance(bounds, tuple | list):
        bounds = [_flat(side, shape) for side in bounds]
    return checked.penalty((), check.checked_bounds(bounds, (size,), "entries of x0"))


def _suited(
    solver: str | Solver | None, callables: Callables, options: PenaltyOptions
) -> str | Solver:
    """A solver that was named, or left out, with the settings that suit what is known of fun."""
    has_products = callables.hessp is not None
    if solver is None and options.features():
        solver = "auto" if has_products else "abcr"
    if solver is None or solver == "oba":
        if not has_products:
            return OBA(hessian="lbfgs")
        return OBA(hessian="auto" if callables.hess_diagonal is None else "exact")
    if solver == "abcr" and not has_products:
        return ABCR(hessian_fraction=None)
    if solver == "active_bcdm" and not has_products:
        return ActiveBCDM(hessian="none")
    return solver
