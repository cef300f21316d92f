from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spl1._kernels.lines import Lines
from spl1._kernels.separable import SeparableKernel
from spl1._typing import Vector

class BlockKernel:
    def __init__(
        self,
        lines: Lines,
        size: int,
        scale: Vector | None,
        means: Vector,
        centred: NDArray[np.bool_],
        loss: str,
        y: Vector,
        weights: Vector,
    ) -> None: ...
    def cycle(
        self,
        order: NDArray[np.int64],
        lipschitz: Vector,
        penalty: SeparableKernel,
        w: Vector,
        z: Vector,
        slopes: Vector,
        interrupted: Callable[[], bool],
    ) -> None: ...
    def block_bounds(self, diagonal: Vector, interrupted: Callable[[], bool]) -> Vector: ...
