"""Apply a fitted model to new rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from spl1._checks import checked_offset
from spl1._matrix import as_matrix
from spl1._problem.losses import LOSSES, Loss
from spl1._threads import share_of_cores
from spl1._typing import Vector


def linear_predictions(X: Any, coef: Vector, intercept: Any, offset: ArrayLike | None) -> Vector:
    matrix = as_matrix(X)
    rows, columns = matrix.shape
    if columns != coef.shape[-1]:
        raise ValueError(f"X has {columns} columns, but the model has {coef.shape[-1]}")
    with share_of_cores():
        matrix.check()
        z = np.transpose([matrix.times(np.ascontiguousarray(w)) for w in np.atleast_2d(coef)])
    z = z.reshape(rows, *coef.shape[:-1]) + intercept
    return z if offset is None else z + checked_offset(offset, z.shape)


def mean_prediction(loss: str | Loss | None, z: Vector) -> Vector:
    if loss is None:
        return z
    if loss == "multinomial":
        return softmax(z, axis=1)
    return (LOSSES[loss] if isinstance(loss, str) else loss).mean(z)
