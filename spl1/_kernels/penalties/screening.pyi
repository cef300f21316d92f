from spl1._runtime.typing import Columns, Vector

class ScreeningTest:
    def __init__(
        self,
        candidates: Columns,
        norms: Vector,
        cached_gradient: Vector,
        error_bound: Vector,
        threshold: float,
        weights: Vector | None,
    ) -> None: ...
    def to_recompute(self, kept: Columns, max_abs_change: float, max_abs: float) -> Columns: ...
    def survivors(self, computed: Vector) -> tuple[Columns, Vector]: ...
    def near(self, reach: float) -> tuple[Columns, Vector]: ...

def entries_above(
    table: Vector, columns: Columns, width: int, level: float, weights: Vector | None, kept: Columns
) -> tuple[Columns, Vector]: ...
