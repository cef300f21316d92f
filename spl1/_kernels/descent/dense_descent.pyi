from collections.abc import Callable

from spl1._kernels.descent.residuals import Residual
from spl1._kernels.penalties.separable import SeparableKernel
from spl1._runtime.typing import Vector

class GramDescent:
    slopes: Vector
    def __init__(self, count: int) -> None: ...
    def sweep(
        self,
        penalty: SeparableKernel,
        gradient: Vector,
        w: Vector,
        residual: Residual,
        relaxation: float,
        alone: bool,
    ) -> float: ...

class ActiveSet:
    def __init__(self, gram: Vector, penalty: SeparableKernel) -> None: ...
    def descend(
        self, gradient: Vector, w: Vector, residual: Residual, interrupted: Callable[[], bool]
    ) -> float: ...
