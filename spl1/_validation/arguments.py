"""Checks of single arguments. Each error names the argument and what is wrong with it."""

import math
import numbers
import sys
from collections.abc import Collection, Set
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._runtime.typing import Vector

if TYPE_CHECKING:
    import dask.dataframe as dd

NAT_AS_FLOAT = -(2.0**63)  # what NumPy makes of a missing date or duration
_COLLECTIONS = (
    "If a row may have several labels, pass a matrix of 0 and 1, as MultiLabelBinarizer makes."
)


def is_dask_array(value: Any) -> bool:
    """Whether it is one, found out without importing Dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_dask_frame(value: object) -> TypeGuard["dd.DataFrame | dd.Series"]:
    """Whether it is a DataFrame or Series of Dask's."""
    module = sys.modules.get("dask.dataframe")
    return any(isinstance(value, getattr(module, kind, ())) for kind in ("DataFrame", "Series"))


def is_dask(value: Any) -> bool:
    return is_dask_array(value) or is_dask_frame(value)


def checked_number(name: str, value: Any, low: float = 0, high: float = math.inf) -> float:
    """A finite number from low to high."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high or math.isinf(value):
        limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a finite number, {limits}, not {value!r}")
    return float(value)


def checked_positive(name: str, value: Any, high: float = math.inf) -> float:
    """A number above zero, and up to high."""
    if checked_number(name, value, 0, high) == 0:
        raise ValueError(f"{name} must be above zero")
    return float(value)


def checked_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def checked_count(name: str, value: Any, low: int = 0) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name} must be a whole number, at least {low}, not {value!r}")
    return int(value)


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_rng(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):  # default_rng takes one from NumPy 2.2 on
        random_state = random_state._bit_generator
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(f"random_state must be a seed or a Generator: {error}") from None


def as_floats(name: str, values: Any) -> Vector:
    try:
        given = np.asarray(values)
        if np.iscomplexobj(given) or np.ma.is_masked(values):
            raise TypeError("it has complex or masked entries")
        array = np.require(np.asarray(values, dtype=float), requirements=["C", "A"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if given.dtype.kind in "mMO" and len(missing := np.flatnonzero(array == NAT_AS_FLOAT)):
        raise ValueError(f"{name} holds NaT, a missing time, at position {missing[0]}")
    return array


def checked_finite(name: str, values: Any) -> Vector:
    array = as_floats(name, values)
    if not np.isfinite(array).all():
        place = np.flatnonzero(~np.isfinite(array))[0]
        kind = "NaN" if np.isnan(array.flat[place]) else "inf"
        raise ValueError(f"{name} holds {kind}, at position {place}")
    return array


def one_for_each(name: str, array: NDArray[Any], count: int, what: str) -> NDArray[Any]:
    """A vector, or a single column, of the right length."""
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} has shape {array.shape}, but needs one entry for each of the {count} {what}"
        )
    return array.reshape(count)


def checked_weights(name: str, values: Any, count: int, what: str) -> Vector:
    weights = checked_finite(name, values)
    weights = (
        np.full(count, weights) if not weights.ndim else one_for_each(name, weights, count, what)
    )
    if weights.min(initial=0) < 0:
        raise ValueError(f"{name} must not be negative, but holds {weights.min()}")
    return weights


def checked_offset(offset: Any, shape: tuple[int, ...]) -> Vector:
    array = checked_finite("offset", offset)
    if not array.ndim:
        return np.full(shape, array)
    if len(shape) == 1:
        return one_for_each("offset", array, shape[0], "rows of X")
    if array.shape != shape:
        raise ValueError(f"offset has shape {array.shape}, but needs {shape}: rows by classes")
    return array


def checked_labels(name: str, values: Any, count: int, what: str) -> NDArray[Any]:
    """A vector of labels of any one kind, none of them missing."""
    if sp.issparse(values):
        raise ValueError(f"{name} must be a dense vector, not a sparse matrix")
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries")
    try:
        array = np.asarray(values)
    except ValueError:
        message = f"{name} is ragged, but needs one label for each of the {what}. {_COLLECTIONS}"
        raise ValueError(message) from None
    labels = one_for_each(name, array, count, what)
    if labels.dtype.kind in "fc":
        checked_finite(name, labels)
    elif labels.dtype.kind in "mM" and np.isnat(labels).any():
        raise ValueError(f"{name} holds NaT, a missing time, which is not a valid label")
    elif labels.dtype == object:
        _check_one_kind(name, labels)
    elif labels.dtype.kind == "U" and array is not values:  # NumPy has turned any NaN into "nan"
        _check_one_kind(name, np.asarray(values, object).ravel())
    return labels


def _check_one_kind(name: str, labels: NDArray[Any]) -> None:
    if len(labels) and isinstance(labels[0], Set | list | np.ndarray):  # sets have no total order
        raise ValueError(f"{name} holds a {type(labels[0]).__name__} as a label. {_COLLECTIONS}")
    try:
        missing = [label for label in sorted(set(labels)) if label is None or label != label]
    except TypeError as error:
        raise ValueError(f"{name} has missing labels, or labels of mixed kinds: {error}") from None
    if missing:
        raise ValueError(f"{name} holds {missing[0]}, which is not a valid label")


def checked_bounds(
    bounds: Any, shape: tuple[int, ...], what: str = "columns of X"
) -> tuple[Vector, Vector]:
    """Each side as a flat vector, for coefficients of this shape."""
    columns = shape[-1]
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r}") from None
    sides = []
    for side, absent in ((lower, -np.inf), (upper, np.inf)):
        array = as_floats("bounds", absent if side is None else side)
        if np.isnan(array).any() or (array == -absent).any():
            raise ValueError("bounds must not hold NaN, a lower bound of inf, or an upper of -inf")
        if array.ndim and array.shape != shape:
            array = one_for_each("bounds", array, columns, what)
        sides.append(np.full(shape, array).ravel())
    if len(crossed := np.flatnonzero(sides[0] > sides[1])):
        column = crossed[0] % columns
        raise ValueError(f"bounds has a lower bound above the upper bound in column {column}")
    return sides[0], sides[1]
