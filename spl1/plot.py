"""Pictures of paths, cross-validation and convergence. They need the extra ``spl1[plot]``."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spl1._results import Fit, Path, Record
from spl1._runtime.typing import EPSILON, Columns, Vector
from spl1._select.scores import mean_and_error
from spl1._validation.arguments import checked_choice, checked_count

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
except ModuleNotFoundError as error:
    raise ImportError("plots need matplotlib: pip install 'spl1[plot]'") from error

__all__ = ["coefficients", "convergence", "cross_validation"]

_MOST_CURVES = 2000  # more cannot be told apart
_MEASURES = {"gap": "duality gap / objective", "error": "(objective - optimum) / optimum"}


def coefficients(
    path: Path,
    feature_names: ArrayLike | None = None,
    *,
    top: int = 10,
    target: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coefficients against alpha, and name those that grow largest.

    Parameters
    ----------
    path : Path
        Up to 2,000 of its coefficients are drawn, the largest. An alpha of zero is left out.
    feature_names : array-like of shape (columns,), optional
        By default, those of `Fit.named_coef`. The class or target follows each name.
    top : int
        How many curves to colour and name.
    target : optional
        Draw only this class of a multinomial path, or this one of many targets, by name or number.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    top = checked_count("top", top)
    if not isinstance(path, Path):
        raise TypeError(f"path must be a whole Path, not a {type(path).__name__}")
    shown = np.flatnonzero(path.alphas > 0)
    if not len(shown):
        raise ValueError("the path has no alpha above zero to draw")
    alphas = path.alphas[shown]
    width = path._shape[-1]
    model = path[0]._model
    names = model.names(feature_names)
    outputs = model.output_names()
    output = None if target is None else model.output_of(target)
    chosen, curves = _largest_curves(path, shown, output)

    ax = _axes(ax, "alpha", "coefficient")
    _falling_alphas(ax)
    rest = [np.column_stack([alphas, curve]) for curve in curves[top:]]
    ax.add_collection(LineCollection(rest, colors="0.8", linewidths=0.5))
    lines = [ax.plot(alphas, curve)[0] for curve in curves[:top]]
    ax.autoscale_view()
    low, high = ax.get_ylim()
    heights = _spread((curves[:top, -1] - low) / (high - low), min(0.04, 1 / max(top, 1)))
    for place, curve, line, height in zip(chosen, curves, lines, heights, strict=False):
        row, column = divmod(int(place), width)
        ax.annotate(
            f"{names[column]}" + (f" ({outputs[row]})" if outputs and target is None else ""),
            (alphas[-1], curve[-1]),
            (1.04, height),
            textcoords="axes fraction",
            color=line.get_color(),
            va="center",
            parse_math=False,
            annotation_clip=False,
            arrowprops={
                "arrowstyle": "-",
                "color": line.get_color(),
                "lw": 0.5,
                "relpos": (0, 0.5),
            },
        )
    return ax


def cross_validation(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the mean held-out score against alpha, with its standard error and the chosen alpha.

    Parameters
    ----------
    estimator : a fitted estimator such as LassoCV
        Each of its values of `l1_ratio` and of gamma gets a curve. With
        `alpha_per_target`, bars along the bottom show how many targets chose each alpha.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(estimator, "scores_"):
        raise ValueError("estimator has no scores_: it must be a fitted CV estimator")
    scoring = "minus the loss" if estimator.scoring is None else estimator.scoring
    ax = _axes(ax, "alpha", f"{scoring if isinstance(scoring, str) else 'score'}, held out")
    _falling_alphas(ax)
    grids = np.atleast_2d(estimator.alphas_)
    ratios = [f"l1_ratio={r:g}" for r in estimator.l1_ratio] if len(grids) > 1 else [""]
    gammas = [f"gamma={gamma:g}" for gamma in getattr(estimator, "gammas_", ())] or [""]
    means, errors = (each.reshape(-1, grids.shape[1]) for each in mean_and_error(estimator.scores_))
    curves = zip(product(ratios, gammas), grids.repeat(len(gammas), 0), means, errors, strict=True)
    for names, alphas, mean, error in curves:
        label = ", ".join(filter(None, names)) or "mean ± standard error"
        (line,) = ax.plot(alphas, mean, marker=".", label=label)
        ax.fill_between(alphas, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0)
    if np.ndim(estimator.alpha_):
        alphas, counts = _histogram(estimator.alpha_, grids.shape[1])
        label = f"targets that chose each alpha, up to {counts.max():,}"
        heights = 0.25 * counts / counts.max()
        bottom = ax.get_xaxis_transform()
        ax.vlines(alphas, 0, heights, color="0.3", linewidth=4, transform=bottom, label=label)
    else:
        label = f"chosen alpha, {estimator.alpha_:.3g}"
        ax.axvline(estimator.alpha_, color="0.3", linestyle="--", linewidth=1, label=label)
    ax.legend(frameon=False, loc="center right" if np.ndim(estimator.alpha_) else "best")
    return ax


def convergence(
    fits: Mapping[str, Fit],
    *,
    x: str = "seconds",
    y: str = "gap",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how several fits of one problem approach its optimum.

    Parameters
    ----------
    fits : mapping from name to Fit
    x : str
        ``"seconds"``, ``"iteration"``, or a key of the records' `counts` that every fit has, such
        as the ``"products"`` with the Hessian of ``"oba"`` and ``"pdncg"``.
    y : {"gap", "error"}
        The duality gap over the objective, for the steps that have one; or the objective's
        relative error. A value below rounding is drawn at rounding.
    optimum : float, optional
        What errors are measured from. By default, the least objective of all the fits.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    checked_choice("y", y, _MEASURES)
    if optimum is None:
        optimum = min((fit.objective for fit in fits.values()), default=0.0)
    elif not np.isfinite(optimum):
        raise ValueError(f"optimum must be finite, not {optimum!r}")
    curves = {name: _curve(name, fit.history, x, y, optimum) for name, fit in fits.items()}
    ax = _axes(ax, x, _MEASURES[y])
    for name, (costs, distances) in curves.items():
        ax.semilogy(costs, distances, marker=".", label=name)
    ax.set_xlim(left=0)
    ax.legend(frameon=False)
    return ax


def _curve(
    name: str, history: list[Record], x: str, y: str, optimum: float
) -> tuple[Vector, Vector]:
    """What a fit had spent at each step, and how far from the optimum it was."""
    if not history:
        raise ValueError(f"the fit {name!r} has no history, as when it is loaded from a file")
    if x in ("seconds", "iteration"):
        costs = np.array([getattr(record, x) for record in history])
    elif len(history) == 1 or x in history[-1].counts:  # the starting point has no counts
        costs = np.array([record.counts.get(x, 0) for record in history])
    else:
        known = ["seconds", "iteration", *history[-1].counts]
        raise ValueError(f"the fit {name!r} does not count {x!r}: x must be one of {known}")
    if y == "gap":
        distances = np.array([record.gap / (record.objective or 1) for record in history])
    else:
        distances = np.array([record.objective - optimum for record in history])
        distances /= abs(optimum) or 1
    shown = np.isfinite(distances)
    if not shown.any():
        raise ValueError(f"the fit {name!r} has no duality gap in its history: use y='error'")
    return costs[shown], np.maximum(distances[shown], EPSILON)


def _histogram(chosen: Vector, bars: int) -> tuple[Vector, Columns]:
    """How many targets chose each alpha. Targets on grids of their own are counted in bins."""
    alphas, counts = np.unique(chosen, return_counts=True)
    if len(alphas) <= bars or not alphas[0]:
        return alphas, counts
    counts, edges = np.histogram(np.log(chosen), bars)
    return np.exp((edges[:-1] + edges[1:]) / 2), counts


def _largest_curves(path: Path, models: Columns, output: int | None) -> tuple[Columns, Vector]:
    """The places in `path.coefs` of the coefficients that grow largest, and their values."""
    entries = path.coefs[models].tocoo()
    kept = slice(None) if output is None else entries.col // path._shape[-1] == output
    values = entries.data[kept]
    places, numbers = np.unique(entries.col[kept], return_inverse=True)
    peaks = np.zeros(len(places))
    np.maximum.at(peaks, numbers, np.abs(values))
    largest = np.argsort(-peaks, kind="stable")[:_MOST_CURVES]
    curves = sp.csr_array((values, (numbers, entries.row[kept])), (len(places), len(models)))
    return places[largest], curves[largest].toarray()


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _falling_alphas(ax: Axes) -> None:
    """Models grow from left to right."""
    ax.set_xscale("log")
    ax.xaxis.set_minor_locator(ticker.LogLocator(subs=(2, 5)))  # the default's labels collide
    ax.xaxis.set_minor_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(1, 2)))
    ax.xaxis.set_inverted(True)
    ax.set_xmargin(0)


def _spread(heights: Vector, gap: float) -> Vector:
    """Heights from 0 to 1, in the same order as these and near them, but at least `gap` apart."""
    order = np.argsort(heights)
    steps = gap * np.arange(len(heights))
    tight = heights[order] - steps
    raised = np.maximum.accumulate(tight)
    lowered = np.minimum.accumulate(tight[::-1])[::-1]
    return (((raised + lowered) / 2).clip(0, 1 - steps.max(initial=0)) + steps)[np.argsort(order)]
