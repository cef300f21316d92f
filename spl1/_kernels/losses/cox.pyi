import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import Columns, Vector

TIE: np.dtype[np.void]
LEAVE: int
JOIN: int
COMPARE: int

class RiskGraph:
    def __init__(
        self,
        *,
        nodes: Columns,
        split: Columns,
        weights: Vector,
        events: Vector,
        parents: Columns,
        children: Columns,
        observed: Vector,
        deaths: Vector,
        ties: NDArray[np.void],
    ) -> None: ...

class PartialLikelihood:
    value: float
    expected: Vector
    log_totals: memoryview
    def __init__(self, graph: RiskGraph, predictions: Vector) -> None: ...
    def coupling(self, change: Vector) -> Vector: ...
    def fenchel_young_gap(self, scale: float, change: Vector | None = None) -> float: ...

def weigh_pairs(
    actions: Columns,
    places: Columns,
    weights: Vector,
    new_stratum: NDArray[np.bool_],
    new_risk: NDArray[np.bool_],
) -> tuple[float, float, float]: ...
