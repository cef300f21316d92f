"""Breslow's estimate of the baseline hazard, which turns Cox's predictions into survival curves."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.survival_columns import as_column, as_days
from spl1._runtime.typing import Columns, Vector
from spl1._validation import arguments as check


class BaselineHazard(NamedTuple):
    """The hazard of a row with z = 0, at the event times of each stratum in turn.

    It is kept as a logarithm, because z = 0 may be far from any row, as beside a column of years.

    Attributes
    ----------
    times : rising within each stratum.
    log_hazards : the weight of each time's events, over the sum of weight * exp(z) at risk.
    cuts : where each stratum's times start, and where the last one's end.
    labels : the strata's, sorted, or None without strata.
    """

    times: Vector
    log_hazards: Vector
    cuts: Columns
    labels: NDArray[Any] | None

    def survival(self, z: Vector, times: ArrayLike, stratum: ArrayLike | None = None) -> Vector:
        """The chance that each row has no event up to and including each time: (rows, times)."""
        times = as_days("times", np.atleast_1d(as_column("times", times)))
        if times.ndim > 1:
            raise ValueError(f"times must be a vector, but has shape {times.shape}")
        used, places = np.unique(self._strata(stratum, len(z)), return_inverse=True)
        log_totals = np.empty((len(used), len(times)))
        for place, own in enumerate(map(slice, self.cuts[used], self.cuts[used + 1])):
            running = np.logaddexp.accumulate(np.append(-np.inf, self.log_hazards[own]))
            log_totals[place] = running[self.times[own].searchsorted(times, "right")]
        with np.errstate(over="ignore"):  # an infinite hazard leaves no survivor
            return np.exp(-np.exp(z[:, None] + log_totals[places]))

    def _strata(self, stratum: ArrayLike | None, rows: int) -> Columns:
        """Each row's place among the labels. One label serves all the rows."""
        if self.labels is None:
            if stratum is not None:
                raise ValueError("stratum was given, but the model was fitted without strata")
            return np.zeros(rows, np.int64)
        if stratum is None:
            raise ValueError("the model was fitted with strata, so it needs each row's stratum")
        given = as_column("stratum", stratum)
        given = given if given.ndim else given.repeat(rows)
        given = check.checked_labels("stratum", given, rows, "rows of X")
        distinct, which = np.unique(given, return_inverse=True)
        if distinct.dtype.kind == self.labels.dtype.kind == "M":  # dates, in the same unit
            distinct = distinct.astype(self.labels.dtype)
        places = {label: place for place, label in enumerate(self.labels.tolist())}
        try:
            return np.array([places[label] for label in distinct.tolist()], np.int64)[which]
        except KeyError as error:
            raise ValueError(f"stratum holds {error}, which the model was not fitted on") from None
