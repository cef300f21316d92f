import numpy as np
from numpy.typing import NDArray

from spl1._kernels.descent.weighted_columns import WeightedColumns
from spl1._kernels.penalties.separable import SeparableKernel
from spl1._runtime.typing import Columns, Vector

class TargetDescent:
    shrink_below: float
    def __init__(
        self,
        design: WeightedColumns,
        cuts: Columns,
        z: Vector,
        weights: NDArray[np.float32],
        weight_unit: float,
        centred: bool,
        units: Vector | None = None,
    ) -> None: ...
    def begin(self, penalty: SeparableKernel, w: Vector, trend: Vector, shifts: Vector) -> None: ...
    def epoch(self, momenta: Vector, allowances: Vector) -> Vector: ...
    def shifts(self, start: Vector) -> Vector: ...

class ClassDescent(TargetDescent): ...

class PathFollower:
    def __init__(
        self, descent: TargetDescent, decrease_goal: float, gap_goal: float, most_epochs: int
    ) -> None: ...
    def follow(
        self, alphas: Vector, strides: Vector, loss: float
    ) -> tuple[Vector, Vector, Columns]: ...
