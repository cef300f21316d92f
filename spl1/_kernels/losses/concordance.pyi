import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import Columns, Vector

LEAVE: int
JOIN: int
COMPARE: int

def weigh_pairs(
    actions: Columns,
    places: Columns,
    weights: Vector,
    new_stratum: NDArray[np.bool_],
    new_risk: NDArray[np.bool_],
) -> tuple[float, float, float]: ...
