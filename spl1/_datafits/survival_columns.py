"""The forms that y may take for Cox's model: which column is which, and what each may hold."""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spl1._runtime.typing import Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check
from spl1._validation import frames

EXPECTED = "the columns (time, event) or (time, event, stratum)"
ROLES = "time", "event", "stratum"
# Names that are seldom right for a column that has a role only by its position.
SUSPECT_NAMES = {
    "time": r"^(index|level_0|unnamed: 0|rownames|(.*[_ .])?id)$",
    "event": r"^(is_)?(censored|alive)$",
    "stratum": r"time|duration|days|weight|^(status|dead|died|death|stop|start|entry)$",
}


def columns_by_role(y: Any) -> dict[str, NDArray[Any]]:
    """A column that is named after a role has it, and the others take the rest in order.

    A boolean first column is the event, as in scikit-survival. The start is known only by its name,
    beside a column named "time" or "stop".
    """
    names, columns = _named_columns(y)
    found = {}
    if "start" in names and {"time", "stop"} & set(names):
        found["start"] = columns.pop(names.index("start"))
        names.remove("start")
        names = ["time" if name == "stop" else name for name in names]
    if len(columns) not in (2, 3):
        raise ValueError(
            f"for the Cox loss, y must have {EXPECTED}, but has shape {np.shape(y)}. "
            "spl1.survival builds it from separate columns."
        )
    roles = list(ROLES[: len(columns)])
    if columns[0].dtype == bool:
        roles[:2] = "event", "time"
    places = {role: names.index(role) for role in roles if names.count(role) == 1}
    unnamed = [place for place in range(len(columns)) if place not in places.values()]
    for role, place in zip([role for role in roles if role not in places], unnamed, strict=True):
        places[role] = place
        if re.search(SUSPECT_NAMES[role], names[place]):
            warn(
                f"y's column {names[place]!r} is read as the {role}, because y has {EXPECTED}, "
                f"with 1 for an event. To say which column is which, use spl1.survival.",
                UserWarning,
            )
    return found | {role: columns[place] for role, place in places.items()}


def _named_columns(y: Any) -> tuple[list[str], list[NDArray[Any]]]:
    """The names in lower case, which are empty for a plain array, and the columns."""
    if sp.issparse(y):
        raise ValueError(f"for the Cox loss, y must be dense, with {EXPECTED}")
    named: list[tuple[object, Any]]
    if frames.is_pandas(y, "DataFrame"):  # narwhals refuses repeated names, which pandas allows
        named = list(y.items())
    elif isinstance(table := nw.from_native(y, eager_only=True, pass_through=True), nw.DataFrame):
        named = [(column.name, column) for column in table.iter_columns()]
    elif (array := np.ma.asarray(y) if np.ma.isMaskedArray(y) else np.asarray(y)).dtype.names:
        named = [(name, array[name]) for name in array.dtype.names]
    else:
        named = [("", column) for column in array.T] if array.ndim == 2 else []
    columns = [as_column(f"y's column {name or k!r}", one) for k, (name, one) in enumerate(named)]
    return [str(name).strip().lower() for name, _ in named], columns


def as_column(name: str, values: Any) -> NDArray[Any]:
    """An array of the values' own type, from a column of any library. None may be missing."""
    values = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, nw.Series):
        _refuse_missing(name, values.is_null().to_numpy())
        values = values.to_numpy()
    elif np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries, and must be dense and unmasked")
    column = np.asarray(values)
    if column.dtype.kind == "U" and column is not values:  # NumPy has turned any NaN into "nan"
        column = np.asarray(values, object)
    if column.dtype == object and len(set(map(type, column.flat))) == 1:
        column = np.array(column.tolist())  # as from a frame of mixed types
    if column.dtype.kind in "fmM":
        _refuse_missing(name, np.isnan(column))
    return column


def _refuse_missing(name: str, missing: NDArray[np.bool_]) -> None:
    if missing.any():
        raise ValueError(
            f"{name} has a missing value (NaN, NaT or null), at position {missing.argmax()}"
        )


def as_days(name: str, times: NDArray[Any]) -> Vector:
    """Numbers as they are, durations in days, and dates in days since 1970."""
    if times.dtype.kind in "mM" and np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "D")
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "D")
    return check.checked_finite(name, times)


def checked_events(column: NDArray[Any], times: Vector) -> NDArray[np.bool_]:
    """The times serve only to explain a mistake."""
    try:
        codes = None if column.dtype.kind in "mM" else check.as_floats("y's event", column)
    except ValueError:
        codes = None
    if codes is not None and np.isin(codes, (0, 1)).all():
        return codes == 1
    found = column if codes is None else codes[~np.isin(codes, (0, 1))]
    if np.isin(times, (0, 1)).all() and times.any():
        advice = "The first two columns seem to be in the other order."
    elif codes is not None and np.isin(codes, (1, 2)).all():
        advice = "If 1 is censored and 2 is the event, as R allows, pass `status == 2`."
    else:
        advice = (
            "Compare them with the code of the event. If the columns are in another order, or "
            "include a start, name them in spl1.survival(time, event, start)."
        )
    raise ValueError(
        f"y must have {EXPECTED}, with 1 for an event and 0 for a censored time, "
        f"but its events hold {found[0]}. {advice}"
    )
