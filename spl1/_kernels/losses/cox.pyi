import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import Columns, Vector

class RiskSets:
    deaths: Vector
    def __init__(
        self,
        levels: Columns,
        order: Columns,
        first: NDArray[np.bool_],
        weights: Vector,
        events: Vector,
    ) -> None: ...

class PartialLikelihood:
    value: float
    expected: Vector
    def __init__(self, sets: RiskSets, z: Vector) -> None: ...
    def coupling(self, change: Vector) -> Vector: ...
    def fenchel_young_gap(self, dual: Vector, scale: float) -> float: ...
