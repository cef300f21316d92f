"""Active BCDM's proximal steps on blocks: compiled for a linear model, and for any smooth part."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.losses import CompiledLoss
from spl1._datafits.separable import SeparableDatafit, SeparableState
from spl1._kernels.descent.block_cycles import Cycles
from spl1._kernels.descent.blocks import BlockKernel
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import union
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.groups import GroupPenalty
from spl1._problem.glm import GLMObjective, GLMPoint
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, Vector
from spl1.solvers._partition import Blocks, Partition

# A spread below this share of the mean may be no more than the rounding of a long column's sum.
CONSTANT = 1e-11
# `PointSteps` keeps a step that met at most this multiple of its constants. Below two, it descends.
MOST_CURVATURE = 1.5
# The constants are then rescaled to the curvature that it met, within these factors.
RESCALINGS = 0.1, 100.0
MOST_BACKTRACKS = 30


class BlockSteps(ABC):
    """Steps on the blocks of a partition. Each is measured at its first visit, if there is one."""

    def __init__(self, partition: Partition, size: int) -> None:
        self.partition = partition
        self._measured = np.zeros(partition.count, bool)
        self._lipschitz = np.zeros(size)  # whose pages cost nothing until they are written

    def lipschitz(self, columns: Columns) -> Vector:
        """A diagonal that dominates the Hessian within each block, or an estimate of one.

        It is zero for a column that cannot move the predictions.
        """
        self._ensure_measured(self.partition.blocks_of(columns))
        return self._lipschitz[columns]

    def hessian_diagonal(self, point: Point, columns: Columns) -> Vector:
        """The diagonal at the point. Where it is hidden, the Lipschitz constants stand in."""
        diagonal = point.hessian(columns).diagonal
        return self.lipschitz(columns) if diagonal is None else diagonal

    @abstractmethod
    def cycle(self, point: Point, penalty: Penalty, order: Blocks) -> Point:
        """The point after a step on each block of `order` in turn."""

    def counts(self) -> dict[str, int]:
        """Tallies for the history."""
        return {}

    def _ensure_measured(self, blocks: Blocks) -> None:
        blocks = blocks[~self._measured[blocks]]
        if len(blocks):
            self._measure(blocks, self.partition.columns_of(blocks))
            self._measured[blocks] = True

    @abstractmethod
    def _measure(self, blocks: Blocks, columns: Columns) -> None:
        """Fill in the Lipschitz constants of these blocks, which have these columns."""


def block_steps(
    problem: Problem, partition: Partition, parallel: bool, interrupted: Callable[[], bool]
) -> BlockSteps:
    smooth = problem.smooth
    if (
        isinstance(smooth, GLMObjective)
        and isinstance(smooth.datafit, SeparableDatafit)
        and isinstance(smooth.datafit.loss, CompiledLoss)
        and not smooth.datafit.outputs
    ):
        return ColumnSteps(smooth, partition, parallel, interrupted)
    return PointSteps(problem, partition, interrupted)


class ColumnFacts(NamedTuple):
    """What is known of each column, once its block has been measured."""

    means: Vector  # weighted and unscaled, or zero if there is no intercept
    centred: NDArray[np.bool_]  # whether the kernel takes the mean out of each entry
    squares: Vector  # the weighted mean square of the column, as the kernel uses it
    lipschitz: Vector


class ColumnSteps(BlockSteps):
    """For a built-in loss of one output: a step reads and updates only its columns' rows.

    Any block may be asked for next, so the whole matrix is held by columns. The constants come from
    the loss's largest curvature. If it has none, they start from the null model's and backtrack.
    """

    def __init__(
        self,
        model: GLMObjective,
        partition: Partition,
        parallel: bool,
        interrupted: Callable[[], bool],
    ) -> None:
        super().__init__(partition, model.size)
        datafit = model.datafit
        assert isinstance(datafit, SeparableDatafit)
        matrix = datafit.matrix.by_columns()
        self._datafit = datafit
        self._lines, _ = next(matrix.pieces(None))
        self._scale = matrix.scale
        self._curvature = datafit.loss._largest_curvature
        backtracks = math.isinf(self._curvature)
        if backtracks:
            self._curvature = total(model.null.state.sums.curvature) or 1.0
        self._w, means, squares = np.zeros((3, model.size))  # w is zero between cycles
        self._facts = ColumnFacts(means, np.zeros(model.size, bool), squares, self._lipschitz)
        self._kernel = BlockKernel(
            self._lines, self._scale, self._facts, partition, datafit, backtracks, interrupted
        )
        self._cycles = Cycles(self._kernel, partition.count, parallel)

    def hessian_diagonal(self, point: Point, columns: Columns) -> Vector:
        if not self._datafit.quadratic:
            return super().hessian_diagonal(point, columns)
        self._ensure_measured(self.partition.blocks_of(columns))
        return self._facts.squares[columns]

    def cycle(self, point: Point, penalty: Penalty, order: Blocks) -> Point:
        assert isinstance(point, GLMPoint)
        assert isinstance(point.state, SeparableState)
        assert isinstance(penalty, SeparablePenalty | GroupPenalty)
        w = self._w
        visited = self.partition.distinct(order)
        self._ensure_measured(visited)
        w[point.support] = point.values
        self._cycles.run(order, penalty.kernel, w, point.state.z, point.state.raw_grad)
        columns = self.partition.columns_of(visited)
        columns = union(point.support, columns[w[columns] != 0])
        values = w[columns]
        w[columns] = 0
        if np.array_equal(values, point.coefficients(columns)):
            return point
        return point.moved(columns, values)

    def counts(self) -> dict[str, int]:
        return {"parallel_rounds": self._cycles.kept, "undone_rounds": self._cycles.undone}

    def _measure(self, blocks: Blocks, columns: Columns) -> None:
        datafit = self._datafit
        facts = self._facts
        means, squares = self._lines.moments(datafit.weights, float(datafit.fit_intercept), columns)
        # A mean above the spread needs entries in half of the rows, so centring costs little more.
        centred = means**2 > squares
        squares[squares <= (CONSTANT * means) ** 2] = 0
        if not datafit.quadratic:
            squares += np.where(centred, 0, means**2)
        if self._scale is not None:
            squares = squares * self._scale[columns] * self._scale[columns]
        facts.means[columns] = means
        facts.centred[columns] = centred
        facts.squares[columns] = squares
        if self.partition.largest == 1:
            facts.lipschitz[columns] = squares
        else:
            self._kernel.block_bounds(blocks, facts.squares, facts.lipschitz)
        facts.lipschitz[columns] *= self._curvature


class PointSteps(BlockSteps):
    """For any smooth part: a step costs a partial gradient and, if it moves, an evaluation.

    No Lipschitz constant is known, so each block's are found by backtracking.
    """

    def __init__(
        self, problem: Problem, partition: Partition, interrupted: Callable[[], bool]
    ) -> None:
        super().__init__(partition, problem.smooth.size)
        self._null = problem.smooth.null
        self._interrupted = interrupted
        self._diagonal = self._null.hessian().diagonal

    def cycle(self, point: Point, penalty: Penalty, order: Blocks) -> Point:
        self._ensure_measured(self.partition.distinct(order))
        for block in order[:, None]:
            columns = self.partition.columns_of(block)
            point = self._step(point, penalty.on(columns), columns)
            if self._interrupted():
                break
        return point

    def _step(self, point: Point, penalty: Penalty, columns: Columns) -> Point:
        w = point.coefficients(columns)
        gradient = point.gradient(columns)
        for _ in range(MOST_BACKTRACKS):
            lipschitz = self._lipschitz[columns]
            new = penalty.prox(w, gradient, lipschitz)
            if not (step := new - w).any():
                break
            trial = point.moved(columns, new)
            if not (squared := dot(step, lipschitz * step)):  # only the penalty has changed
                return trial if math.isfinite(trial.value) else point
            met = 2 * (trial.change - dot(gradient, step)) / squared
            self._lipschitz[columns] *= (
                RESCALINGS[1] if math.isnan(met) else np.clip(met, *RESCALINGS)
            )
            if met <= MOST_CURVATURE:
                return trial
        return point

    def _measure(self, blocks: Blocks, columns: Columns) -> None:
        if self._diagonal is not None:
            self._lipschitz[columns] = self._diagonal[columns]
        else:  # the curvature at which a gradient step would gain about the function's value
            gradient = self._null.gradient()
            curvature = dot(gradient, gradient) / (abs(total(self._null.value)) or 1)
            self._lipschitz[columns] = curvature or 1
