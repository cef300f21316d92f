"""Columns of X, weighted by the rows' curvature and packed for the inner loops."""

import numpy as np

from spl1._kernels import packed
from spl1._kernels.rows import within_ratio
from spl1._matrix.base import StoredMatrix
from spl1._typing import NO_COLUMNS, Columns, Vector

# NumPy copies plain bytes many times faster than it copies fields.
RECORD = np.dtype((np.void, packed.COLUMN.itemsize))


class Pack:
    """A square root of X' diag(curvature) X, centred or not, on the columns asked for so far."""

    def __init__(self, matrix: StoredMatrix, curvature: Vector, total: float, centred: bool):
        self.matrix, self.curvature, self.total, self.centred = matrix, curvature, total, centred
        self.root = packed.unit_root(curvature, total)
        self.columns = NO_COLUMNS
        self.table = np.empty(0, RECORD)
        self.memory: list[np.ndarray] = []

    def serves(self, curvature: Vector, count: int, ratio: float) -> bool:
        """Whether to keep using this for `count` columns, with curvatures right within a ratio."""
        if len(self.columns) > 4 * count + 1000:  # mostly columns that are no longer wanted
            return False
        return curvature is self.curvature or within_ratio(curvature, self.curvature, ratio)

    def take(self, columns: Columns) -> packed.PackedColumns:
        """The packed columns. Only those that are new are read from X."""
        if not len(self.columns):
            self.columns, self.table = columns, self._pack(columns)
            return packed.PackedColumns(self.table.view(packed.COLUMN), self.root, self.memory)
        places = self.columns.searchsorted(columns)
        new = columns[self.columns.take(places, mode="clip") != columns]
        if len(new):
            merged = np.concatenate([self.columns, new])
            order = merged.argsort(kind="stable")
            self.table = np.concatenate([self.table, self._pack(new)]).take(order)
            self.columns = merged[order]
            places = self.columns.searchsorted(columns)
        return packed.PackedColumns(
            self.table.take(places).view(packed.COLUMN), self.root, self.memory
        )

    def _pack(self, columns: Columns) -> np.ndarray:
        scale = 1.0 if self.matrix.scale is None else self.matrix.scale[columns]
        norms = self.matrix.norms[columns] / scale
        table = np.zeros(len(columns), packed.COLUMN)
        done = 0
        for lines, chosen in self.matrix.pieces(columns):
            assert chosen is not None
            part = slice(done, done + len(chosen))
            self.memory.append(packed.pack(self, lines, chosen, norms[part], table[part]))
            done = part.stop
        if self.matrix.scale is not None:
            for name in ("scale", "mean", "typical"):
                table[name] *= scale
            table["curvature"] *= scale * scale
        return table.view(RECORD)
