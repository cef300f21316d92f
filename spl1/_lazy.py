"""Operations on rows that may be Dask's. Dask is imported only if they are."""

from collections.abc import Callable
from typing import Any

from spl1._validation.arguments import is_dask


def rowwise(function: Callable[[Any], Any], array: Any) -> Any:
    """Apply a function that treats each row by itself: block by block, to a Dask array."""
    if not is_dask(array):
        return function(array)
    from spl1.distributed._arrays import map_rows

    return map_rows(function, array)


def collected(values: Any) -> Any:
    """The values in this process, if they are Dask's. Sparse blocks stay sparse."""
    if not is_dask(values):
        return values
    from spl1.distributed._arrays import computed

    return computed(values)
