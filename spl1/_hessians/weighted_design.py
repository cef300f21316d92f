"""A cache of the weighted design of IRLS: columns of X times the square root of the curvature."""

import math

import numpy as np

from spl1._hessians.base import KnownGram, WeightedHessian, WorkingResidual
from spl1._hessians.workspace import Workspace
from spl1._kernels.descent import weighted_columns
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.arrays import within_ratio
from spl1._kernels.runtime.indices import places, union
from spl1._matrix.base import Matrix
from spl1._runtime.typing import NO_COLUMNS, Columns, Vector

# The stored columns may be reused until some row's curvature has changed by this factor.
MAX_CURVATURE_RATIO = 1.1
# For a short correction they serve until the rows' changes add up to this share of the total.
MOST_DRIFT = 0.3
# Memory is freed only with the whole cache. So it is given up once the number of columns ever
# packed exceeds this multiple of those now wanted, plus an allowance for small working sets.
MAX_PACKED_RATIO = 4
PACKED_ALLOWANCE = 1000


class WeightedDesign:
    """A, with A'A = X' diag(curvature) X, on the columns asked for so far.

    `total` is curvature.sum(). If `centred`, X's columns are taken less their weighted means.
    """

    def __init__(self, matrix: Matrix, curvature: Vector, total: float, centred: bool):
        self.matrix = matrix
        self.curvature = curvature
        self.total = total
        self.centred = centred
        self.sqrt_weights = weighted_columns.normalised_sqrt_weights(curvature, total)
        self.columns = NO_COLUMNS
        self.table = np.empty(0, weighted_columns.RECORD)
        self.packed = 0  # the number of columns in `memory`, including those since dropped
        self.memory: list[object] = []
        self.known = KnownGram()

    def outgrown(self, columns: Columns) -> bool:
        """Whether most of the memory holds other columns than these."""
        return self.packed > MAX_PACKED_RATIO * len(columns) + PACKED_ALLOWANCE

    def resembles(self, curvature: Vector) -> bool:
        """Whether this curvature is near enough to its own on the whole, if not on every row."""
        if curvature is self.curvature:
            return True
        return bool(np.abs(curvature - self.curvature).sum() < MOST_DRIFT * self.total)

    def try_reweight(
        self, curvature: Vector, total: float, columns: Columns, exactly: bool
    ) -> bool:
        """Adapt the cache to this curvature and these columns, or return False if it cannot be.

        Unless `exactly`, it may keep a slightly different curvature, or be reweighted in place.
        That is much cheaper than reading X again, but invalidates the earlier results of `take`.
        """
        if self.outgrown(columns):
            return False
        if curvature is self.curvature:
            return True
        if within_ratio(curvature, self.curvature, 1 if exactly else MAX_CURVATURE_RATIO):
            return True
        return (
            not exactly
            and routes.taken("reweighting")
            and self._reweight(curvature, total, columns)
        )

    def _reweight(self, curvature: Vector, total: float, columns: Columns) -> bool:
        sqrt_weights = weighted_columns.normalised_sqrt_weights(curvature, total)
        # A row of weight zero was stored as zeros, so it cannot be given a weight.
        if not self.total or sqrt_weights[self.sqrt_weights == 0].any():
            return False
        kept = np.flatnonzero(places(columns, self.columns) >= 0)
        if len(kept) < len(self.columns):
            self.columns = self.columns[kept]
            self.table = self.table.take(kept)
        stored = weighted_columns.WeightedColumns(
            self.table.view(weighted_columns.COLUMN), self.sqrt_weights, self.memory
        )
        stored.reweight(sqrt_weights, math.sqrt(total / self.total), self.centred)
        self.curvature = curvature
        self.total = total
        self.sqrt_weights = sqrt_weights
        self.known = KnownGram()
        return True

    def take(self, columns: Columns) -> weighted_columns.WeightedColumns:
        """These columns of A. Only those that are new are read from X."""
        if len(new := columns[places(self.columns, columns) < 0]):
            merged = union(self.columns, new)
            table = np.empty(len(merged), weighted_columns.RECORD)
            table.put(places(merged, self.columns), self.table)
            table.put(places(merged, new), self._pack(new))
            self.columns, self.table = merged, table
        table = self.table
        if len(columns) < len(table):
            table = table.take(places(self.columns, columns))
        table = table.view(weighted_columns.COLUMN)
        return weighted_columns.WeightedColumns(table, self.sqrt_weights, self.memory)

    def hessian(self, columns: Columns, exponential: bool = False) -> WeightedHessian:
        """The block of A'A. If it is written out, the next one needs only its new columns."""
        self.known.uses += 1
        return WeightedHessian(self.take(columns), exponential, self.known, columns)

    def residual_of(self, vector: Vector, scale: float) -> WorkingResidual:
        """The v with A'v = X' @ vector, for X's centred columns. `scale` is about its norm."""
        factor = 1 / scale / math.sqrt(self.total)
        u, along = weighted_columns.over_roots(vector, self.sqrt_weights, factor)
        mean_component = along if self.centred else 0.0
        return u, mean_component, scale

    def _pack(self, columns: Columns) -> np.ndarray:
        scale = 1.0 if self.matrix.scale is None else self.matrix.scale[columns]
        norms = self.matrix.unscaled_norms[columns]
        table = np.zeros(len(columns), weighted_columns.COLUMN)
        self.packed += len(columns)
        done = 0
        for lines, chosen in self.matrix.pieces(columns):
            assert chosen is not None
            part = slice(done, done + len(chosen))
            memory = weighted_columns.pack_columns(
                lines,
                chosen,
                norms[part],
                self.curvature,
                self.total,
                self.sqrt_weights,
                self.centred,
                table[part],
            )
            self.memory.append(memory)
            done = part.stop
        if self.matrix.scale is not None:
            for name in ("scale", "centre", "mean_abs_entry"):
                table[name] *= scale
            table["curvature"] *= scale * scale
        return table.view(weighted_columns.RECORD)


def reweighted_design(
    workspace: Workspace,
    matrix: Matrix,
    curvature: Vector,
    total: float,
    centred: bool,
    columns: Columns,
    exactly: bool,
) -> WeightedDesign:
    """The workspace's design after `try_reweight`, or a new one in its place."""
    design = workspace.get(WeightedDesign)
    if design and design.try_reweight(curvature, total, columns, exactly):
        return design
    return workspace.keep(WeightedDesign(matrix, curvature, total, centred))
