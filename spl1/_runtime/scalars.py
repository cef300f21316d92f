"""Operations on a float or an array alike. NumPy's own take microseconds on a float."""

import numpy as np

from spl1._runtime.typing import Conditions, PerTarget


def total(numbers: PerTarget) -> float:
    return float(numbers.sum() if isinstance(numbers, np.ndarray) else numbers)


def largest(numbers: PerTarget) -> float:
    return float(numbers.max() if isinstance(numbers, np.ndarray) else numbers)


def magnitude(numbers: PerTarget) -> PerTarget:
    """`abs`, whose own signature loses the type of a union."""
    return numbers.__abs__()


def every(conditions: Conditions) -> bool:
    return bool(conditions.all() if isinstance(conditions, np.ndarray) else conditions)


def some(conditions: Conditions) -> bool:
    return bool(conditions.any() if isinstance(conditions, np.ndarray) else conditions)


def where(conditions: Conditions, if_true: PerTarget, if_false: PerTarget) -> PerTarget:
    if isinstance(conditions, np.ndarray):
        return np.where(conditions, if_true, if_false)
    return if_true if conditions else if_false
