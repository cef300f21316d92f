"""A Hessian for the inner solver from some of the rows, so that its products take no rounds.

The client gets those rows of the working columns, and a local datafit makes their Hessian. That
serves several outputs, and working sets too large for a Gram matrix. The gradient stays exact.

Few rows are all sent. Otherwise row i is drawn with probability min(1, c * score_i), and weighted
by the inverse of that. Its score is its share of each diagonal entry of the Hessian, summed over
the working set: its leverage, if the columns were uncorrelated. So rare columns keep all their
rows, each diagonal entry is right to about 1 / sqrt(c), and there are at most about c rows for each
coefficient, however many X has.

References
----------
Xu, Yang, Roosta-Khorasani, Ré and Mahoney (2016). Sub-sampled Newton methods with non-uniform
    sampling.
"""

from typing import NamedTuple

import numpy as np

from spl1._datafits.targets import Rows
from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._matrix import MatrixView, as_matrix
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import Columns, Vector
from spl1.distributed._blocks import Chunk, stacked
from spl1.distributed._matrix import DistributedMatrix
from spl1.distributed._rows import joined
from spl1.distributed._tasks import Local, Model

# The size of a sample counts its entries of X, and a number for each output of each row.
USUAL_SIZE = 2**22  # 50 MB
LARGEST_SIZE = 2**26
# c is what the usual size allows, within these limits. Only the largest size takes it lower.
LEAST_OVERSAMPLING = 32
MOST_OVERSAMPLING = 1024
USELESS_OVERSAMPLING = 8  # below this, Newton steps overshoot by more than they gain


class Plan(NamedTuple):
    whole: bool  # whether to send every row
    size_per_row: float  # of X, for a sample of the usual size
    least_oversampling: float


class Scores(NamedTuple):
    """The working set's coefficients and moments, and each intercept's curvature or zero."""

    coefficients: Columns
    means: Vector
    squares: Vector
    totals: Vector

    def of_rows(self, A: Chunk, curvatures: Vector) -> Vector:
        """The sum over the coefficients of curvature * (entry - mean)**2 / squares."""
        inverse, means = np.zeros((2, len(self.totals), A.shape[1]))
        inverse.flat[self.coefficients] = _inverse(self.squares)
        means.flat[self.coefficients] = self.means
        A = A.astype(float, copy=False)
        with serial_blas():
            shares = (A * A) @ inverse.T - A @ (2 * inverse * means).T
        shares += (inverse * means * means).sum(axis=1)
        return (curvatures * (shares.clip(0) + _inverse(self.totals)).T).sum(axis=0)


def _inverse(values: Vector) -> Vector:
    return np.divide(1, values, np.zeros(len(values)), where=values > 1e-300)


class Drawn(NamedTuple):
    A: Chunk
    rows: Rows  # with the predictions as their offsets


def plan(
    X: DistributedMatrix, columns: int, coefficients: int, outputs: int, whole: bool
) -> Plan | None:
    """How to draw, or None if the client could not hold enough rows. `whole` asks for all."""
    rows = X.shape[0]
    per_row = min(columns, X.entries / rows) + outputs  # at most, in the mean
    if not coefficients or (whole and rows * per_row > LARGEST_SIZE):
        return None
    if whole or rows * per_row <= USUAL_SIZE:
        return Plan(True, np.inf, np.inf)
    affordable = np.inf if rows * per_row <= LARGEST_SIZE else LARGEST_SIZE / per_row / coefficients
    if affordable < USELESS_OVERSAMPLING:
        return None
    return Plan(False, USUAL_SIZE / rows, min(affordable, LEAST_OVERSAMPLING))


def draw(
    local: Local,
    z: Vector,
    columns: Columns,
    plan: Plan,
    scores: Scores | None,
    seed: tuple[int, int],
) -> list[Drawn]:
    """One shard's sample. Each shard finds its own c, from its share of the usual size."""
    y, weights, _ = local.rows
    A = local.shard.copy_of(columns)
    kept = np.flatnonzero(weights)
    A = A if len(kept) == len(weights) else A[kept]
    weights = weights[kept]
    if scores is not None and len(kept):
        score = scores.of_rows(A, local.state(z).raw_hessian[..., kept])
        entries = A.shape[1] if isinstance(A, np.ndarray) else np.diff(A.indptr)
        sizes = entries + len(scores.totals)
        allowed = plan.size_per_row * z.shape[-1] / ((score * sizes).sum() or 1)
        chances = score * np.clip(allowed, plan.least_oversampling, MOST_OVERSAMPLING)
        drawn = np.flatnonzero(np.random.default_rng(seed).random(len(kept)) < chances)
        A = A[drawn]
        kept = kept[drawn]
        weights = weights[drawn] / chances[drawn].clip(max=1)
    return [Drawn(A, Rows(y.take(kept, axis=-1), weights, z.take(kept, axis=-1)))]


def hessian(
    drawn: list[Drawn],
    model: Model,
    scale: Vector | None,
    fit_intercept: bool,
    coefficients: Columns,
) -> Hessian | None:
    rows = joined([each.rows for each in drawn])
    if not len(rows.weights):
        return None
    A = stacked([each.A for each in drawn])
    drawn.clear()  # before the next copy is made
    datafit = model.datafit(MatrixView(as_matrix(A).by_columns(), scale=scale), rows, fit_intercept)
    state = datafit.evaluate(None, rows.offset, 0.0)
    return datafit.fast_hessian(state, coefficients, Workspace(), fresh=True)
