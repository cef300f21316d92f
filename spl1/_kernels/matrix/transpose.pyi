import numpy as np

from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._runtime.typing import Columns

MOST_COPIED: int
SPARE: int

class Transposer:
    def __init__(self, rows: MajorAxisView) -> None: ...
    def lengths(self, columns: Columns) -> Columns: ...
    def copy(
        self, columns: Columns, starts: Columns, values: np.ndarray | None, indices: np.ndarray
    ) -> None: ...

def lists_a_row_twice(columns: MajorAxisView) -> bool: ...
def copy_dense_columns(rows: MajorAxisView, columns: Columns, values: np.ndarray) -> None: ...
