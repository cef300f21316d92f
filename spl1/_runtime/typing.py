"""Names for the arrays that pass between the layers."""

from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Columns = NDArray[np.int64]
"""Column numbers, sorted and distinct. Where None is allowed it means every column."""
Shape = tuple[int, ...]
Coefficients: TypeAlias = Vector | sp.csr_array
"""A vector, or a dense or sparse table with a row for each output."""
PerOutput: TypeAlias = float | Vector
"""A float if each row has one prediction, and else an array with an entry for each of them."""
PerTarget: TypeAlias = float | Vector
"""A float, or an array with an entry for each target where separate targets are fitted at once."""
Conditions: TypeAlias = bool | np.bool_ | NDArray[np.bool_]
"""What comparing those gives."""
Numbers = TypeVar("Numbers", float, Vector)
"""For a formula that gives a float of floats, and an array of arrays."""

NO_COLUMNS: Columns = np.empty(0, np.int64)
NO_VALUES: Vector = np.empty(0)
EPSILON = float(np.finfo(float).eps)
