from spl1._kernels.descent.residuals import Residual
from spl1._kernels.penalties.separable import SeparableKernel
from spl1._runtime.typing import Vector

class CoordinateDescent:
    slopes: Vector
    at_once: int
    def __init__(self, residual: Residual) -> None: ...
    def sweep(
        self,
        penalty: SeparableKernel,
        gradient: Vector,
        w: Vector,
        residual: Residual,
        relaxation: float,
        alone: bool,
    ) -> float: ...
