import numpy as np

from spl1._kernels.lines import Lines
from spl1._typing import Columns

class Selection:
    counts: np.ndarray
    has_duplicates: bool
    def __init__(self, rows: Lines, columns: Columns) -> None: ...
    def copy(self, starts: Columns, values: np.ndarray, indices: np.ndarray | None) -> None: ...

def copy_dense_columns(rows: Lines, columns: Columns, values: np.ndarray) -> None: ...
