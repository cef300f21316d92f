from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.descent.weighted_columns import WeightedColumns
from spl1._runtime.typing import Vector

class Residual:
    diagonal: Vector
    def cleared(self, unit: float = 0) -> Self: ...
    def copy(self) -> Self: ...
    def extrapolate(self, earlier: Self, momentum: float) -> None: ...
    def product(self) -> Vector: ...
    def form(self, step: Vector) -> float: ...
    def advance(self, step: Vector) -> None: ...

class ProductResidual(Residual):
    def __init__(self, matvec: Callable[[Vector], Vector], count: int) -> None: ...
    def add_product(self, product: Vector) -> None: ...

class GramResidual(ProductResidual):
    def __init__(self, gram: Vector) -> None: ...

class ColumnResidual(Residual):
    design: WeightedColumns
    def __init__(self, design: WeightedColumns, diagonal: Vector, unit: float = 1) -> None: ...
    def holding(self, u: NDArray[np.float32], mean_component: float, unit: float) -> Self: ...

class CoupledResidual(ColumnResidual):
    def __init__(
        self,
        design: WeightedColumns,
        diagonal: Vector,
        coupled_part: Callable[[NDArray[np.float32], float], tuple[Vector, float]],
        unit: float = 1,
    ) -> None: ...

class TableResidual(Residual):
    def __init__(
        self,
        design: WeightedColumns,
        weights: NDArray[np.float32],
        weight_unit: float,
        p: NDArray[np.float32] | None,
        coupled: bool,
        inverse: Vector,
    ) -> None: ...
    def measure(self, curvatures: NDArray[np.float32]) -> None: ...

def by_rows(table: Vector, factor: float = 1) -> NDArray[np.float32]: ...
