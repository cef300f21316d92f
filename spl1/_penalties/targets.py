"""Which columns belong to which target, where separate targets are fitted at once."""

from typing import NamedTuple

import numpy as np

from spl1._kernels.runtime.arrays import dot
from spl1._runtime.typing import Columns, Conditions, PerTarget, Vector


class Targets(NamedTuple):
    """Target t owns the columns from cuts[t] to cuts[t + 1]. Without cuts, one owns them all."""

    cuts: Columns | None = None

    @classmethod
    def batch(cls, count: int, width: int) -> "Targets":
        """So many targets, with `width` columns each."""
        return cls(np.arange(count + 1) * width)

    @property
    def separate(self) -> bool:
        return self.cuts is not None

    def on(self, columns: Columns) -> "Targets":
        """The owners of these columns alone."""
        return self if self.cuts is None else Targets(columns.searchsorted(self.cuts))

    def owned(self) -> dict[int, Columns]:
        """The columns of each separate target that has any."""
        assert self.cuts is not None
        owners = np.flatnonzero(np.diff(self.cuts)).tolist()
        return {target: np.arange(self.cuts[target], self.cuts[target + 1]) for target in owners}

    def inner(self, left: Vector, right: Vector) -> PerTarget:
        """left @ right, over each target's columns."""
        if self.cuts is None:
            return dot(left, right)
        sums = np.zeros(len(self.cuts) - 1)
        owners = np.flatnonzero(np.diff(self.cuts))
        sums[owners] = np.add.reduceat(left * right, self.cuts[owners])
        return sums

    def by_column(self, values: PerTarget | Conditions) -> np.ndarray:
        """Each target's value, repeated for its columns. That of a single one has no axis."""
        return np.asarray(values) if self.cuts is None else np.repeat(values, np.diff(self.cuts))


ONE_TARGET = Targets()
