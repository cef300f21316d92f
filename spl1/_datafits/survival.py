"""Survival times: how a caller gives them, their checked form, and the concordance index."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.survival_columns import as_column, as_days, checked_events, columns_by_role
from spl1._kernels.losses.cox import COMPARE, JOIN, LEAVE, weigh_pairs
from spl1._runtime.typing import Columns, Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check
from spl1._validation.frames import check_same_order


class Survival(NamedTuple):
    """Each row is at risk in (start, time], and then has the event or is censored.

    Attributes
    ----------
    starts : None if all rows are at risk from the beginning.
    strata : each row's place among the sorted `labels`, which are None without strata.
    """

    times: Vector
    events: NDArray[np.bool_]
    starts: Vector | None
    strata: Columns
    labels: NDArray[Any] | None

    def concordance(self, z: Vector, weights: Vector) -> float:
        """Harrell's index: of the pairs whose order is known, the share that z puts in that order.

        An event is paired with each row of its stratum that is at risk then and has no event then.
        A pair weighs the product of its rows' weights. Without any pair the index is NaN.
        """
        every_row = np.arange(len(z))
        dying, censored = every_row[self.events], every_row[~self.events]
        # The sweep goes back in time, and does what falls at one time in this order.
        steps = [(JOIN, censored), (COMPARE, dying), (JOIN, dying)]
        times = [self.times[rows] for _, rows in steps]
        if self.starts is not None:
            steps.insert(0, (LEAVE, every_row))
            times.insert(0, self.starts)
        sweep = np.argsort(-np.concatenate(times), kind="stable")
        actions = np.concatenate([np.full(len(rows), action) for action, rows in steps])[sweep]
        rows = np.concatenate([rows for _, rows in steps])[sweep]

        by_risk = np.lexsort((z, self.strata))
        places = np.empty_like(by_risk)
        places[by_risk] = every_row
        strata, z = self.strata[by_risk], z[by_risk]
        new_stratum = np.append(True, strata[1:] != strata[:-1])
        new_risk = new_stratum | np.append(True, z[1:] != z[:-1])
        lower, tied, higher = weigh_pairs(
            actions, places[rows], weights[by_risk], new_stratum, new_risk
        )
        total = lower + tied + higher
        return (lower + tied / 2) / total if total else math.nan


def survival(
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
) -> NDArray[np.void]:
    """Build y for Cox's model, like R's ``Surv``.

    Parameters
    ----------
    time : array-like of shape (rows,)
        When each row had its event or was censored: numbers, durations or dates.
    event : array-like of shape (rows,)
        1 or True for an event, and 0 or False for a censored time.
    start : array-like of shape (rows,), optional
        When each row entered, for late entry or for covariates that change over time. A row is at
        risk after its start, and up to and including its time.
    stratum : array-like of shape (rows,), optional
        Labels of any one kind. Each stratum has a baseline hazard of its own.

    Returns
    -------
    structured ndarray of shape (rows,)
        With the fields ``event`` and ``time``, as in scikit-survival, and then those of ``start``
        and ``stratum`` that were given. It can be indexed and split like any other y. It has no
        row labels, so its rows are paired with those of X by position.

    Examples
    --------
    >>> import spl1
    >>> spl1.survival([5, 8], [1, 0], start=[0, 2])["event"]
    array([ True, False])
    """
    given = {"event": event, "time": time, "start": start, "stratum": stratum}
    check_same_order(**given)
    columns = {role: as_column(role, one) for role, one in given.items() if one is not None}
    rows = np.size(time)
    columns = {role: check.one_for_each(role, one, rows, "times") for role, one in columns.items()}
    columns["event"] = _from_columns(columns).events
    records = np.empty(rows, [(role, column.dtype) for role, column in columns.items()])
    for role, column in columns.items():
        records[role] = column
    return records


def checked_survival(y: object, rows: int) -> Survival:
    if isinstance(y, Survival):
        return y
    columns = {
        role: check.one_for_each("y", column, rows, "rows of X")
        for role, column in columns_by_role(y).items()
    }
    checked = _from_columns(columns)
    earliest = checked.times.min(initial=0)
    if earliest < 0 and checked.starts is None and columns["time"].dtype.kind != "M":
        warn(
            f"y holds the negative time {earliest:g}, which is taken to be the earliest. "
            "If it stands for a missing time, drop those rows.",
            UserWarning,
        )
    return checked


def _from_columns(columns: dict[str, NDArray[Any]]) -> Survival:
    times = as_days("y's time", columns["time"])
    events = checked_events(columns["event"], times)
    starts = labels = None
    if "start" in columns:
        starts = as_days("y's start", columns["start"])
        _check_intervals(columns["start"], columns["time"], starts >= times)
    strata = np.zeros(len(times), np.int64)
    if "stratum" in columns:
        labels = check.checked_labels("y's stratum", columns["stratum"], len(times), "times")
        labels, strata[:] = np.unique(labels, return_inverse=True)
    return Survival(times, events, starts, strata, labels)


def _check_intervals(starts: NDArray[Any], times: NDArray[Any], empty: NDArray[np.bool_]) -> None:
    kinds = {starts.dtype.kind, times.dtype.kind}
    if len(kinds) > 1 and kinds & set("mM"):
        raise ValueError(
            "y's start and time must both be numbers, both durations or both dates, "
            f"but are {starts.dtype} and {times.dtype}"
        )
    if empty.any():
        row = empty.argmax()
        raise ValueError(
            "each start must come before its time, as a row is at risk in (start, time], "
            f"but row {row} of y has the start {starts[row]} and the time {times[row]}"
        )
