from spl1._kernels.descent.residuals import Residual
from spl1._kernels.penalties.groups import GroupKernel
from spl1._runtime.typing import Vector

class GroupDescent:
    slopes: Vector
    def __init__(self, penalty: GroupKernel, residual: Residual) -> None: ...
    def sweep(
        self,
        penalty: GroupKernel,
        gradient: Vector,
        w: Vector,
        residual: Residual,
        relaxation: float,
        alone: bool,
    ) -> float: ...
