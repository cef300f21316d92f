"""One switch for the routes that a fit may take, for tests and benchmarks.

A route changes the time that a fit takes, and its answer only within the tolerance. Each is chosen
where its costs are known, some in the middle of a fit, and that choice passes through `taken`.
docs/structure.md describes them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

Route = Literal[
    # Ways to pose or to walk a path
    "gram_matrix",
    "small_path",
    "look_ahead",
    "following",
    "extrapolation",
    "forecast",
    "batches",
    # The certificate
    "screening",
    "headroom",
    "repair",
    # The default solver's steps
    "continuation",
    "fast_growth",
    "coordinate_newton",
    "within_reach",
    "expansion",
    "doubling",
    # Its models
    "column_cache",
    "reweighting",
    "dense_hessian",
    "float64_hessian",
    "merged_copies",
    "secant",
    "damping",
    # Its descent on a model
    "loose_forcing",
    "face_newton",
    "momentum",
    "random_order",
    "greedy_passes",
    # Threads, and the cache
    "row_blocks",
    "waves",
    "ranges",
    "time_sharing",
]
ROUTES: tuple[Route, ...] = get_args(Route)

_forced: dict[str, bool] = {}


def taken(route: Route, pays: bool = True) -> bool:
    """Whether to take a route that would be correct here. `pays` is the usual rule's answer."""
    return _forced.get(route, pays)


@contextmanager
def forced(**choices: bool) -> Iterator[None]:
    """In all threads of this process, take these routes wherever they are correct, or never."""
    if unknown := choices.keys() - set(ROUTES):
        raise ValueError(f"no such routes: {sorted(unknown)}")
    earlier = _forced.copy()
    _forced.update(choices)
    try:
        yield
    finally:
        _forced.clear()
        _forced.update(earlier)
