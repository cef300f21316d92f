"""Survival times: their risk sets, and the concordance index."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.survival_columns import checked_events, checked_times, columns_by_role
from spl1._kernels.losses.concordance import COMPARE, JOIN, weigh_pairs
from spl1._kernels.losses.cox import RiskSets
from spl1._runtime.typing import Columns, Vector
from spl1._runtime.warnings import warn
from spl1._validation import arguments as check


class Survival(NamedTuple):
    """Each row's time, whether it ended in the event or was censored, and its stratum's number."""

    times: Vector
    events: NDArray[np.bool_]
    strata: Columns

    def records(self) -> NDArray[Any]:
        """A structured array: scikit-survival's, with a third field if there are strata."""
        fields = [("event", bool), ("time", float), ("stratum", np.int64)][: 2 + self.strata.any()]
        records = np.empty(len(self.times), fields)
        for (name, _), values in zip(fields, (self.events, self.times, self.strata), strict=False):
            records[name] = values
        return records

    def risk_sets(self, weights: Vector) -> RiskSets:
        """For weights that sum to one. Rows of weight zero are never at risk."""
        order, distinct = self._latest_first(weights)
        strata = self.strata[order[np.flatnonzero(np.diff(distinct, prepend=-1))]]
        has_event = np.bincount(distinct, self.events[order]) > 0
        # A time's level is that of the next time in this order, from itself on, that has an event.
        levels = has_event.cumsum() - has_event
        level_strata = strata[has_event]
        levels = np.where(np.append(level_strata, -1)[levels] == strata, levels + 1, 0)[distinct]
        row_levels = np.zeros(len(weights), np.int64)
        row_levels[order] = levels
        first = np.append(True, np.diff(level_strata, prepend=-1) != 0)
        terms = weights / weights.max(), weights * self.events
        return RiskSets(row_levels, order[levels > 0], first, *terms)

    def concordance(self, z: Vector, weights: Vector) -> float:
        """Harrell's index: of the pairs whose order is known, the share that z puts in that order.

        A pair weighs the product of its rows' weights, and must lie in one stratum. A row that is
        censored at the time of an event outlives it. Without any pair the index is NaN.
        """
        # From the latest time to the earliest: the censored rows join those that are known to
        # live longer, the events are compared with all of those, and then they join too.
        every_row = np.arange(len(z))
        rows = np.r_[every_row[~self.events], every_row[self.events], every_row[self.events]]
        deaths = np.count_nonzero(self.events)
        actions = np.repeat([JOIN, COMPARE, JOIN], [len(z) - deaths, deaths, deaths])
        sweep = np.argsort(-self.times[rows], kind="stable")

        by_risk = np.lexsort((z, self.strata))
        places = np.empty_like(by_risk)
        places[by_risk] = every_row
        strata, z = self.strata[by_risk], z[by_risk]
        new_stratum = np.append(True, strata[1:] != strata[:-1])
        new_risk = new_stratum | np.append(True, z[1:] != z[:-1])
        lower, tied, higher = weigh_pairs(
            actions[sweep], places[rows[sweep]], weights[by_risk], new_stratum, new_risk
        )
        total = lower + tied + higher
        return (lower + tied / 2) / total if total else math.nan

    def _latest_first(self, weights: Vector) -> tuple[Columns, Columns]:
        """The rows with weight by stratum and falling time, and a count of those distinct pairs."""
        order = np.flatnonzero(weights)
        order = order[np.argsort(-self.times[order])]
        if self.strata.any():
            order = order[self.strata[order].argsort(kind="stable")]
        changes = (np.diff(self.times[order]) != 0) | (np.diff(self.strata[order]) != 0)
        return order, np.append(0, changes.cumsum())


def checked_survival(y: object, rows: int) -> Survival:
    if isinstance(y, Survival):
        return y
    columns = columns_by_role(y)
    for column in columns.values():
        check.one_for_each("y", column, rows, "rows of X")
    times = checked_times("y's time", columns["time"].ravel())
    if columns["time"].dtype.kind != "M" and times.min(initial=0) < 0:
        warn(
            f"y holds the negative time {times.min():g}, which is taken to be the earliest. "
            "If it stands for a missing time, drop those rows.",
            UserWarning,
        )
    strata = np.zeros(rows, np.int64)
    if "stratum" in columns:
        labels = check.checked_labels("y's stratum", columns["stratum"], rows, "rows of X")
        strata[:] = np.unique(labels, return_inverse=True)[1]
    return Survival(times, checked_events(columns["event"].ravel(), times), strata)
