"""Solvers for positive semi-definite systems: Cholesky, and conjugate gradients."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from spl1._kernels.runtime.arrays import dot
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import Vector


def solve_dense(matrix: Vector, target: Vector, least_ridge: float = 1e-12) -> Vector:
    """Solve a positive semi-definite system by Cholesky, with the least ridge that allows it.

    The ridge is relative to the diagonal, so the scale of each unknown does not matter. `target`
    may have several columns.
    """
    if not target.size:
        return np.zeros(target.shape)
    diagonal = matrix.diagonal()
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), np.zeros(len(target)), where=diagonal > 0)
    with serial_blas():
        for ridge in (least_ridge, 1e-9, 1e-6, 1e-3, 1):
            scaled = matrix * scale * scale[:, None]
            scaled.flat[:: len(target) + 1] = 1 + ridge
            _, solution, failed = lapack.dposv(scaled.T, (scale * target.T).T, overwrite_a=True)
            if not failed:
                return (scale * solution.T).T
    return np.zeros(target.shape)


def conjugate_gradients(
    matvec: Callable[[Vector], Vector],
    target: Vector,
    diagonal: Vector | None,
    finished: Callable[[Vector, Vector], bool],
    max_steps: int,
) -> tuple[Vector, int]:
    """Solve matvec(x) = target from x = 0, preconditioned by the diagonal if one is given.

    Stops when `finished(x, residual)`, and returns x with the number of products taken.
    """
    inverse: Vector | float = 1.0
    if diagonal is not None:
        inverse = np.divide(1, diagonal, np.zeros(len(target)), where=diagonal > 0)
    solution = np.zeros(len(target))
    residual = target.copy()
    direction = inverse * residual
    alignment = dot(residual, direction)
    for steps in range(max_steps):
        if not alignment > 0 or (steps and finished(solution, residual)):
            return solution, steps
        product = matvec(direction)
        curvature = dot(direction, product)
        if not curvature > 0:  # a flat direction: a singular system, or rounding
            return solution if steps else direction, steps + 1
        solution += alignment / curvature * direction
        residual -= alignment / curvature * product
        preconditioned = inverse * residual
        earlier = alignment
        alignment = dot(residual, preconditioned)
        direction = preconditioned + alignment / earlier * direction
    return solution, max_steps
