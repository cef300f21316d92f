"""Find the columns with a large gradient without reading the rest.

Both tests are Hölder's inequality. |x'v| <= |x|_1 |v|_inf rules out rare columns for good, and
|x'v| <= |x'u| + |x|_1 |v - u|_inf rules out those that were well short at an earlier vector u.
"""

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.base import Datafit, RowVector
from spl1._kernels.penalties.screening import ScreeningTest, entries_above
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import places
from spl1._penalties.base import Pooling
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, PerOutput, Vector

# The list of candidates is drawn up to last until the threshold has fallen by this factor.
HEADROOM = 1.5


class GradientScreen:
    """What is known about the gradient X'v of one output, as v changes.

    Attributes
    ----------
    candidates : the columns that the first test cannot rule out.
    cached_gradient, error_bound : on those, the gradient at `vector` is that far from it at most.
    max_abs : the size of the vector's largest entry.
    """

    def __init__(self, datafit: Datafit, vector: RowVector) -> None:
        self.datafit = datafit
        self.vector = vector
        self.max_abs = float(datafit.max_abs_change(vector, vector)[1])
        self.candidates = NO_COLUMNS
        self.cached_gradient = self.error_bound = self.candidate_norms = NO_VALUES
        self.least_norm = np.inf  # every column whose norm exceeds this times its weight is listed
        self.weights: Vector | None = None

    def screened_gradient(
        self,
        vector: RowVector,
        whole: Vector | None,
        threshold: float,
        weights: Vector | None,
        keep: Columns,
    ) -> tuple[Columns, Vector]:
        """`Dual.screened_gradient`. `whole` is the vector's gradient, if that is known."""
        change = 0.0
        if vector is not self.vector:
            change, self.max_abs = map(float, self.datafit.max_abs_change(vector, self.vector))
            self.vector = vector
        least_norm = threshold / self.max_abs if self.max_abs else np.inf
        kept = self._extend_candidates(least_norm, weights, keep)
        if whole is not None:
            self.cached_gradient = whole[self.candidates]
            self.error_bound = np.zeros(len(self.candidates))
            change = 0.0
        test = self._test(threshold, weights)
        stale = test.to_recompute(kept, change, self.max_abs)
        return test.survivors(self.datafit.rmatvec(vector, stale) if len(stale) else NO_VALUES)

    def gradient_near(
        self, threshold: float, weights: Vector | None, reach: float
    ) -> tuple[Columns, Vector]:
        """`Dual.gradient_near`, at the last vector."""
        return self._test(threshold, weights).near(reach)

    def _test(self, threshold: float, weights: Vector | None) -> ScreeningTest:
        known = self.candidate_norms, self.cached_gradient, self.error_bound
        return ScreeningTest(self.candidates, *known, threshold, weights)

    def _extend_candidates(
        self, least_norm: float, weights: Vector | None, keep: Columns
    ) -> Columns:
        """List the columns above this norm and those to keep, and return the latter's places."""
        if least_norm < self.least_norm or weights is not self.weights:
            self.least_norm = least_norm / HEADROOM
            self.weights = weights
            with np.errstate(invalid="ignore"):
                floor = self.least_norm if weights is None else self.least_norm * weights
            self._add_candidates(self.datafit.norms > floor)
        if ((kept := places(self.candidates, keep)) < 0).any():
            wanted = np.zeros(self.datafit.shape[1], bool)
            wanted[keep] = True
            self._add_candidates(wanted)
            return places(self.candidates, keep)
        return kept

    def _add_candidates(self, wanted: NDArray[np.bool_]) -> None:
        wanted[self.candidates] = True
        candidates = np.flatnonzero(wanted)
        old = places(candidates, self.candidates)
        gradient = np.zeros(len(candidates))
        error_bound = np.full(len(candidates), np.inf)
        gradient[old] = self.cached_gradient
        error_bound[old] = self.error_bound
        self.candidates = candidates
        self.cached_gradient = gradient
        self.error_bound = error_bound
        self.candidate_norms = self.datafit.norms.take(candidates)


def screened_table(
    datafit: Datafit,
    vectors: RowVector,
    max_abs: PerOutput,
    threshold: float,
    weights: Vector | None,
    keep: Columns,
    pooling: Pooling,
) -> tuple[Columns, Vector]:
    """`Dual.screened_gradient` for several outputs, whose vectors have no entry above `max_abs`.

    One reading of a column serves all outputs. The second test would seldom rule a column out for
    them all, so only the first is used.
    """
    width = datafit.shape[1]
    least_weights = np.ones(width) if weights is None else weights.reshape(-1, width).min(axis=0)
    levels = threshold * least_weights
    bound = np.linalg.norm(max_abs, pooling.value)
    kept = np.zeros(width, bool)
    kept[keep % width] = True
    screens = datafit.exact_norms and routes.taken("screening")
    candidates = np.flatnonzero(kept | (datafit.norms * bound > levels) | (not screens))
    table = datafit.rmatmat(vectors, candidates)
    if pooling is Pooling.NONE:
        return entries_above(table, candidates, width, threshold, weights, keep)
    sizes = np.linalg.norm(table, pooling.value, axis=0)
    above = np.flatnonzero(kept[candidates] | (sizes > levels[candidates]))
    numbers = np.arange(len(table))[:, None] * width + candidates[above]
    return numbers.ravel(), table.take(above, axis=1).ravel()
