"""Operations on a float or an array alike. NumPy's own take microseconds on a float."""

import numpy as np
from numpy.typing import NDArray

from spl1._runtime.typing import PerTarget, Vector

Conditions = bool | np.bool_ | NDArray[np.bool_]


def total(numbers: float | Vector) -> float:
    return float(numbers.sum() if isinstance(numbers, np.ndarray) else numbers)


def largest(numbers: float | Vector) -> float:
    return float(numbers.max() if isinstance(numbers, np.ndarray) else numbers)


def every(conditions: Conditions) -> bool:
    return bool(conditions.all() if isinstance(conditions, np.ndarray) else conditions)


def some(conditions: Conditions) -> bool:
    return bool(conditions.any() if isinstance(conditions, np.ndarray) else conditions)


def where(conditions: Conditions, if_true: PerTarget, if_false: PerTarget) -> PerTarget:
    if isinstance(conditions, np.ndarray):
        return np.where(conditions, if_true, if_false)
    return if_true if conditions else if_false
