"""Proximal steps on blocks of neighbouring columns, with Lipschitz constants for curvature."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.blocks import BlockKernel
from spl1._kernels.indices import union
from spl1._matrix import StoredMatrix
from spl1._problem.linear import LinearModel, LinearPoint
from spl1._problem.losses import Logistic, Loss, Probit, Squared
from spl1._problem.samples import LocalSamples
from spl1._problem.separable import SeparablePenalty
from spl1._problem.smooth import Point
from spl1._typing import Columns

Blocks = NDArray[np.int64]

# Each loss's name in the kernel, and the largest that its second derivative can be.
LOSSES: dict[type[Loss], tuple[str, float]] = {
    Squared: ("squared", 1.0),
    Logistic: ("logistic", 0.25),
    Probit: ("probit", 1.0),
}
# A spread below this share of the mean may be no more than the rounding of a long column's sum.
CONSTANT = 1e-11


class BlockSteps:
    """The columns of a linear model, in `count` blocks of `size`. The last may be shorter.

    Any block may be asked for next, so from here on the model holds its matrix by columns.

    Attributes
    ----------
    lipschitz : for each block, a diagonal that dominates the Hessian of the loss at every point.
        It is zero for a column that cannot move the predictions.
    """

    def __init__(self, model: LinearModel, size: int, interrupted: Callable[[], bool]) -> None:
        samples = model.samples
        assert isinstance(samples, LocalSamples)
        assert isinstance(samples.matrix, StoredMatrix)
        samples.matrix = matrix = samples.matrix.by_columns()
        lines, _ = next(matrix.pieces(None))
        self.size = min(size, model.size)
        self.count = -(-model.size // self.size)
        self._w = np.zeros(model.size)  # and zero again after each cycle

        loss, steepest = LOSSES[type(samples.loss)]
        means, diagonal = lines.moments(samples.weights, float(model.fit_intercept))
        squared_means = means * means
        # A mean above the spread needs entries in half of the rows, so centring costs little more.
        centred = squared_means > diagonal
        diagonal[diagonal <= CONSTANT**2 * squared_means] = 0
        if loss != "squared":
            np.add(diagonal, squared_means, out=diagonal, where=~centred)
        if matrix.scale is not None:
            diagonal *= matrix.scale**2
        self._kernel = BlockKernel(
            lines, self.size, matrix.scale, means, centred, loss, samples.y, samples.weights
        )
        bounds = diagonal if self.size == 1 else self._kernel.block_bounds(diagonal, interrupted)
        self.lipschitz = steepest * bounds

    def blocks_of(self, columns: Columns) -> Blocks:
        """The blocks that hold these columns, sorted."""
        return columns if self.size == 1 else np.unique(columns // self.size)

    def columns_of(self, blocks: Blocks) -> Columns:
        """The columns of these blocks, block by block."""
        if self.size == 1:
            return blocks
        columns = (blocks[:, None] * self.size + np.arange(self.size)).ravel()
        return columns[columns < len(self._w)]

    def cycle(
        self,
        point: Point,
        penalty: SeparablePenalty,
        order: Blocks,
        interrupted: Callable[[], bool],
    ) -> Point:
        """The point after a step on each block of `order` in turn."""
        assert isinstance(point, LinearPoint)
        w, state = self._w, point.state
        w[point.support] = point.values
        self._kernel.cycle(
            order, self.lipschitz, penalty.kernel, w, state.z, state.slopes, interrupted
        )
        visited = self.columns_of(order if self.size == 1 else np.unique(order))
        columns = union(point.support, np.unique(visited[w[visited] != 0]))
        values, w[columns] = w[columns], 0
        if np.array_equal(values, point.coefficients(columns)):
            return point
        return point.moved(columns, values)
