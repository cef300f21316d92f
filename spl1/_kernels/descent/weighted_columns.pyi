import numpy as np

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._runtime.typing import Columns, Vector

RECORD: np.dtype[np.void]
COLUMN: np.dtype

def normalised_sqrt_weights(weights: Vector, total: float) -> np.ndarray: ...
def over_roots(
    vector: Vector, sqrt_weights: np.ndarray, factor: float
) -> tuple[np.ndarray, float]: ...
def pack_columns(
    lines: MajorAxisView,
    chosen: Columns,
    norms: Vector,
    weights: Vector,
    total: float,
    sqrt_weights: np.ndarray,
    centred: bool,
    table: np.ndarray,
) -> object: ...

class WeightedColumns:
    table: np.ndarray
    sqrt_weights: np.ndarray
    memory: object
    work: float
    def __init__(self, table: np.ndarray, sqrt_weights: np.ndarray, memory: object) -> None: ...
    def take(self, places: Columns) -> WeightedColumns: ...
    def reweight(self, sqrt_weights: np.ndarray, factor: float, centred: bool) -> None: ...
    def matvec(
        self, step: Vector, residual_scale: float = 0, u: np.ndarray | None = None
    ) -> tuple[np.ndarray, float, float]: ...
    def rmatvec(self, u: np.ndarray, mean_component: float, residual_scale: float) -> Vector: ...
    def squared_norm(
        self, u: np.ndarray, mean_component: float, residual_scale: float
    ) -> float: ...
