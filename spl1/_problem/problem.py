"""A smooth part plus a penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import lookup, union
from spl1._penalties.base import Penalty
from spl1._problem.smooth import Dual, LossDual, Point, Screened, SmoothObjective
from spl1._problem.unpenalised import UnpenalisedBlock
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, PerTarget, Vector

T = TypeVar("T")

# A KKT check also lists the columns within this share of entering, as they are likely to next.
NEARLY = 0.9


class KKTCheck(NamedTuple):
    """The columns that matter at a point. Every other one is zero, and is optimal there."""

    columns: Columns
    w: Vector
    gradient: Vector
    penalty: Penalty  # on these columns


class Problem:
    """Minimise smooth + penalty, over all columns or over `columns` with the rest held at zero."""

    def __init__(
        self,
        smooth: SmoothObjective,
        penalty: Penalty,
        columns: Columns | None = None,
        unpenalised: UnpenalisedBlock | None = None,
    ) -> None:
        self.smooth = smooth
        self.penalty = penalty
        self.columns = columns
        self.unpenalised = unpenalised or UnpenalisedBlock(penalty.unpenalised)
        self._cache: dict[Callable[..., Any], tuple[Point | None, Any]] = {}

    def at(self, alpha: float) -> "Problem":
        """The same problem at another strength of the penalty."""
        return Problem(self.smooth, self.penalty.at(alpha), self.columns, self.unpenalised)

    def restricted(self, columns: Columns | None) -> "Problem":
        """The problem on these columns, which include the unpenalised ones."""
        return Problem(self.smooth, self.penalty, columns, self.unpenalised)

    @property
    def takes_proposals(self) -> bool:
        """Whether a repaired dual point can pay. One for some columns would not serve for all."""
        smooth = self.smooth
        has_gap = smooth.has_conjugate and self.penalty.l1 > 0
        return has_gap and smooth.repairable and self.columns is None and routes.taken("repair")

    def objectives(self, point: Point) -> PerTarget:
        return point.value + self.penalty.on(point.support).value(point.values)

    def objective(self, point: Point) -> float:
        """Their sum."""
        return total(self.objectives(point))

    def change(self, old: Point, new: Point) -> float:
        """objective(new) - objective(old), accurate even when tiny, for new = old.moved(...)."""
        columns = union(old.support, new.support)
        penalty = self.penalty.on(columns)
        ends = old.coefficients(columns), new.coefficients(columns)
        return total(new.change + penalty.change(*ends))

    def cached(self, function: Callable[["Problem", Point], T], point: Point) -> T:
        """function(self, point), which is kept for the last point that it was asked for."""
        last_point, result = self._cache.get(function, (None, None))
        if last_point is not point:
            result = function(self, point)
            self._cache[function] = point, result
        return result

    def kkt_check(self, point: Point) -> KKTCheck:
        """Look at the whole gradient. The certificate and the next step share one look."""
        return self.cached(Problem.kkt_check_of, point)

    def kkt_check_of(self, point: Point, dual: Dual | None = None) -> KKTCheck:
        penalty = self.penalty
        dual = dual or point.dual
        whole = dual.whole if isinstance(dual, LossDual) else None
        if self.columns is not None:
            columns = self.columns
            gradient = dual.gradient(columns)
        elif self.smooth.batches_gradients and whole is not None:
            keep = union(point.support, penalty.unpenalised)
            columns = penalty.above(whole, NEARLY * penalty.l1, keep)
            gradient = whole[columns]
        else:
            columns, gradient = self._screened(point, dual)
        return KKTCheck(columns, point.coefficients(columns), gradient, penalty.on(columns))

    def _screened(self, point: Point, dual: Dual) -> tuple[Columns, Vector]:
        """On a path it looks far enough down to serve the next alpha, which starts here too."""
        penalty = self.penalty
        threshold = NEARLY * penalty.l1
        weights = penalty.screening_weights
        known = dual.screened
        if known and known.threshold <= threshold and known.weights is weights:
            return known.columns, known.gradient
        threshold /= self.smooth.headroom
        keep = union(point.support, penalty.unpenalised)
        columns, gradient = dual.screened_gradient(threshold, weights, keep, penalty.pooling)
        if len(closed := penalty.closure(columns)) > len(columns):
            gradient = lookup(columns, gradient, closed, np.nan)
            gradient[np.isnan(gradient)] = dual.gradient(closed[np.isnan(gradient)])
            columns = closed
        dual.screened = Screened(threshold, weights, columns, gradient)
        return columns, gradient
